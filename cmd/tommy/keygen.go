package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"example.com/tommy/internal/keys"
)

func init() { commands = append(commands, newKeygenCommand) }

func newKeygenCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "keygen CLIENT...",
		Short: "Make keys for clients",
		Long: `Make a key for each client, given as an id from 1 to 1024 or a range of them.
The sequencer reads the whole folder. Give each gateway its own file and no other.
An existing key is never overwritten.`,
		Example: `  tommy keygen 1 2 3
  tommy keygen --keys /etc/tommy/keys 10-19`,
	}
	dir := cmd.Flags().String("keys", "keys", "the `directory` of keys")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		ids, err := keys.ParseIDs(args)
		if err != nil {
			return err
		}
		paths, err := keys.WriteAll(*dir, ids)
		for _, path := range paths {
			fmt.Fprintln(cmd.OutOrStdout(), path)
		}
		return err
	}
	return cmd
}

package main

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"example.com/tommy/internal/config"
)

func newConfigCommand() *cobra.Command {
	return newGroup("config", "Work with a config file", "  tommy config check tommy.toml", newConfigCheckCommand())
}

func newConfigCheckCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "check [FILE]",
		Short: "Check a config and its keys, and change nothing",
		Long: `Check a config and its keys. Each fault comes with its file, line and key, and makes it exit 1.
It changes nothing and opens no socket; 'tommy doctor' checks the host.`,
		Example: "  tommy config check tommy.toml\n  sudo -u tommy tommy config check",
		Args:    cobra.MaximumNArgs(1),
	}
	named := cmd.Flags().String("config", "", "TOML config `file` (default "+installedConfig+")")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		path := cmp.Or(*named, installedConfig)
		if len(args) == 1 {
			if path = args[0]; *named != "" || path == "" {
				return errors.New("name one file, either as FILE or with --config")
			}
		}
		settings, err := config.Load(path)
		if err != nil {
			return err
		}
		changes, err := settings.LoadChanges()
		if err != nil {
			return err
		}
		roster, err := settings.Roster(changes)
		if err != nil {
			return err
		}
		_, err = fmt.Fprintf(cmd.OutOrStdout(), "%s is valid: events on %s by %s; clients admitted: %d\n", path, settings.Listen, settings.Datapath, len(roster))
		return err
	}
	return cmd
}

package main

import (
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"example.com/tommy/internal/config"
	"example.com/tommy/internal/config/certs"
	"example.com/tommy/internal/config/keys"
	"example.com/tommy/internal/protocol/wire"
)

func newKeygenCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "keygen [CLIENT...]",
		Short: "Make keys for clients, and certificates for replicas",
		Long: `Make a key for each client, given as an id from 1 to 1024 or a range of them.
The sequencer reads the whole folder. Give each gateway its own file and no other.
An existing key is never overwritten.

With --replicas it makes an authority, ca.pem, and a replica-N.pem for each replica. A replica
needs those two; keep ca-private.pem elsewhere, for adding replicas later.`,
		Example: `  tommy keygen 1 2 3
  tommy keygen --keys /etc/tommy/keys 10-19
  tommy keygen --replicas 3
  tommy keygen --replica 4`,
	}
	dir := cmd.Flags().String("keys", "keys", "the `directory` of keys")
	count := cmd.Flags().Int("replicas", 0, "make certificates for replicas 1 to this `number`")
	replicas := cmd.Flags().IntSlice("replica", nil, "make a certificate for the replica with this `number`")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		paths, err := makeKeys(*dir, args, *count, *replicas)
		for _, path := range paths {
			fmt.Fprintln(cmd.OutOrStdout(), path)
		}
		return err
	}
	return cmd
}

func makeKeys(dir string, clients []string, count int, replicas []int) (paths []string, err error) {
	if count < 0 || count > wire.MaxReplicas || slices.ContainsFunc(replicas, func(r int) bool { return r < 1 || r > config.MaxReplica }) {
		return nil, fmt.Errorf("a cluster has up to %d replicas, numbered from 1 to %d", wire.MaxReplicas, config.MaxReplica)
	}
	for replica := range count {
		replicas = append(replicas, replica+1)
	}
	if len(clients) > 0 || len(replicas) == 0 {
		ids, err := keys.ParseIDs(clients)
		if err != nil {
			return nil, err
		}
		if paths, err = keys.WriteAll(dir, ids); err != nil || len(replicas) == 0 {
			return paths, err
		}
	}
	issued, err := certs.Issue(dir, replicas)
	return append(paths, issued...), err
}

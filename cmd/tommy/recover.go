package main

import (
	"errors"
	"fmt"
	"log/slog"

	"github.com/spf13/cobra"

	"example.com/tommy/internal/config/certs"
	"example.com/tommy/internal/store/cluster"
	"example.com/tommy/internal/store/journal"
)

func newClusterRecoverCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "recover",
		Short: "Make a stopped survivor the only member, after a majority is lost for good",
		Long: `Make a stopped survivor the only member, after a majority is lost for good.
Run it on the survivor with the longest journal, as the sequencer's user. It says what may be lost,
and changes nothing without --accept-data-loss. The feed goes on in a new session.`,
		Example: "  tommy cluster recover --config /etc/tommy/tommy.toml\n  tommy cluster recover --config /etc/tommy/tommy.toml --accept-data-loss",
		Args:    cobra.NoArgs,
	}
	load := addConfigFlags(cmd, "replica", "peer", "keys", "journal")
	accepted := cmd.Flags().Bool("accept-data-loss", false, "go ahead, and give up whatever only the other replicas had")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		preferInstalledConfig(cmd)
		settings, err := load()
		if err != nil {
			return err
		}
		if settings.Cluster.Replica == 0 {
			return settings.Problem("cluster.replica", "it is not set; give the survivor's config with --config")
		}
		survivor := cluster.Config{
			Replica: settings.Cluster.Replica, Peers: settings.Cluster.Peers, Dir: journal.Dir(settings.Journal.Dir), Log: slog.New(slog.DiscardHandler),
			Journal: journal.Config{SegmentSize: int64(settings.Journal.Segment), Retention: int64(settings.Journal.Retention), Witness: true},
		}
		if survivor.TLS, err = certs.Load(settings.Cluster.Certificates, survivor.Replica); err != nil {
			return err
		}
		if survivor.Journal.BootID, err = journal.BootID(); err != nil {
			return err
		}
		lock, err := survivor.Dir.Lock()
		if err != nil {
			return fmt.Errorf("the survivor must be stopped: %w", err)
		}
		defer lock.Close()
		recovery, err := cluster.PlanRecovery(survivor)
		if err != nil {
			return err
		}
		if fmt.Fprint(cmd.OutOrStdout(), recovery); !*accepted {
			return errors.New("nothing was changed; to go ahead, add --accept-data-loss")
		}
		if err := recovery.Apply(); err != nil {
			return err
		}
		_, err = fmt.Fprintf(cmd.OutOrStdout(), "Replica %d is now the only member. Start it; then start each other with an empty folder, and run 'tommy cluster add' for it.\n", survivor.Replica)
		return err
	}
	return cmd
}

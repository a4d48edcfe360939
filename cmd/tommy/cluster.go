package main

import (
	"fmt"
	"strconv"

	"github.com/spf13/cobra"

	"example.com/tommy/internal/config"
	"example.com/tommy/internal/config/certs"
	"example.com/tommy/internal/store/cluster"
)

func newClusterCommand() *cobra.Command {
	group := newGroup("cluster", "See and change a cluster of replicas", "  tommy cluster status --config /etc/tommy/tommy.toml",
		newClusterStatusCommand(),
		newClusterRequest("transfer", "[REPLICA]", "Hand the lead to a replica, or to the most up-to-date one", "2", cobra.MaximumNArgs(1)),
		newClusterRequest("add", "REPLICA=HOST:PORT", "Add a running replica; it votes once it has caught up", "4=192.0.2.4:7404", cobra.ExactArgs(1)),
		newClusterRequest("remove", "REPLICA", "Remove a replica", "3", cobra.ExactArgs(1)),
	)
	group.Long = "See and change a cluster of replicas. Run these on any replica's host, with its config."
	return group
}

// addOperatorFlags adds the flags that lead to a cluster, and returns the way to it.
func addOperatorFlags(cmd *cobra.Command) func() (cluster.Operator, error) {
	load := addConfigFlags(cmd, "replica", "peer", "keys")
	return func() (operator cluster.Operator, err error) {
		preferInstalledConfig(cmd)
		settings, err := load()
		if err != nil {
			return operator, err
		}
		if settings.Cluster.Replica == 0 {
			return operator, settings.Problem("cluster.replica", "it is not set; give a replica's config with --config")
		}
		operator.Peers = settings.Cluster.Peers
		operator.TLS, err = certs.Load(settings.Cluster.Certificates, settings.Cluster.Replica)
		return operator, err
	}
}

func newClusterStatusCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "status",
		Short:   "Show each replica's role and progress; exit 1 if none leads",
		Example: "  tommy cluster status --config /etc/tommy/tommy.toml",
		Args:    cobra.NoArgs,
	}
	reach := addOperatorFlags(cmd)
	asJSON := cmd.Flags().Bool("json", false, "print a JSON list")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		operator, err := reach()
		if err != nil {
			return err
		}
		overview := operator.Survey()
		err = printResult(cmd, overview, *asJSON)
		if err == nil {
			_, err = overview.Leader()
		}
		return err
	}
	return cmd
}

func newClusterRequest(op, argument, short, example string, args cobra.PositionalArgs) *cobra.Command {
	cmd := &cobra.Command{
		Use: op + " " + argument, Short: short, Args: args,
		Example: fmt.Sprintf("  tommy cluster %s %s --config /etc/tommy/tommy.toml", op, example),
	}
	reach := addOperatorFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		operator, err := reach()
		if err != nil {
			return err
		}
		var peer config.Peer
		if op == "add" {
			peer, err = config.ParsePeer(args[0])
		} else if len(args) > 0 {
			if peer.Replica, err = strconv.Atoi(args[0]); err != nil || peer.Replica < 1 {
				err = fmt.Errorf("%q is not a replica's number; 'tommy cluster status' lists them", args[0])
			}
		}
		if err == nil {
			err = operator.Request(op, peer.Replica, peer.Address.String())
		}
		if err == nil {
			_, err = fmt.Fprint(cmd.OutOrStdout(), operator.Survey())
		}
		return err
	}
	return cmd
}

package main

import (
	"encoding/json"
	"fmt"
	"strconv"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"example.com/tommy/internal/config"
	"example.com/tommy/internal/config/certs"
	"example.com/tommy/internal/server/control"
	"example.com/tommy/internal/store/cluster"
)

func newClientsCommand() *cobra.Command {
	group := newGroup("clients", "List and change the clients of a running sequencer", "  tommy clients list\n  tommy clients suspend 7",
		newClientsListCommand(),
		newClientsChange("add", "Admit a client, and make its key if it has none"),
		newClientsChange("remove", "End a client's login, and admit it no more"),
		newClientsChange("suspend", "Reject a client's events; this shows on the feed and survives a restart"),
		newClientsChange("resume", "Take a suspended client's events again"),
		newClientsChange("rotate", "Make a new key for a client; the old one works until it is retired"),
		newClientsChange("retire", "Stop accepting the key that 'rotate' replaced"),
		newClientsChange("rate", "Limit a client's events a second; 0 is no limit, and 'config' is the config's"),
	)
	group.Long = `List and change the clients of a running sequencer, through its control socket.
Give the sequencer's --config. Without one, these look in ./tommy-journal and then in /etc/tommy/tommy.toml.`
	return group
}

// addControlFlags adds the flags that lead to the control socket, and returns the way to call it.
func addControlFlags(cmd *cobra.Command) func(control.Request) (control.Reply, error) {
	load := addConfigFlags(cmd, "journal", "control")
	return func(request control.Request) (control.Reply, error) {
		preferInstalledConfig(cmd)
		settings, err := load()
		if err != nil {
			return control.Reply{}, err
		}
		if settings.ControlSocket() == "" {
			return control.Reply{}, settings.Problem("control", "a sequencer without a journal has no control socket unless this names one")
		}
		return control.Call(settings.ControlSocket(), request)
	}
}

func newClientsListCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "list", Short: "List the admitted clients", Example: "  tommy clients list --json", Args: cobra.NoArgs}
	call := addControlFlags(cmd)
	asJSON := cmd.Flags().Bool("json", false, "print a JSON list")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		reply, err := call(control.Request{Op: "list"})
		if err != nil {
			return err
		}
		if *asJSON {
			return json.NewEncoder(cmd.OutOrStdout()).Encode(append([]control.Client{}, reply.Clients...))
		}
		table := tabwriter.NewWriter(cmd.OutOrStdout(), 0, 0, 2, ' ', 0)
		fmt.Fprintln(table, "CLIENT\tNAME\tSTATE\tRATE\tDONE\tROTATING")
		for _, c := range reply.Clients {
			fmt.Fprintf(table, "%d\t%q\t%s\t%d\t%d\t%v\n", c.ID, c.Name, c.State, c.Rate, c.Done, c.Rotating)
		}
		return table.Flush()
	}
	return cmd
}

func newClientsChange(op, short string) *cobra.Command {
	cmd := &cobra.Command{Use: op + " CLIENT", Short: short, Example: "  tommy clients " + op + " 7", Args: cobra.ExactArgs(1)}
	if op == "rate" {
		cmd.Use, cmd.Example, cmd.Args = cmd.Use+" RATE", cmd.Example+" 5000", cobra.ExactArgs(2)
	}
	call := addControlFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		request := control.Request{Op: op}
		if request.Client, err = strconv.Atoi(args[0]); err != nil {
			return fmt.Errorf("%q is not a client id; 'tommy clients list' shows them", args[0])
		}
		if op == "rate" && args[1] != "config" {
			rate, err := strconv.Atoi(args[1])
			if err != nil {
				return fmt.Errorf("%q is not a rate; give whole events a second, or 'config'", args[1])
			}
			request.Rate = &rate
		}
		reply, err := call(request)
		if err == nil {
			_, err = fmt.Fprintln(cmd.OutOrStdout(), reply.Message)
		}
		return err
	}
	return cmd
}

func newClusterCommand() *cobra.Command {
	group := newGroup("cluster", "See and change a cluster of replicas", "  tommy cluster status --config /etc/tommy/tommy.toml",
		newClusterStatusCommand(),
		newClusterRequest("transfer", "[REPLICA]", "Hand the lead to a replica, or to any that is up to date", "2", cobra.MaximumNArgs(1)),
		newClusterRequest("add", "REPLICA=HOST:PORT", "Add a running replica; it votes once it has caught up", "4=192.0.2.4:7404", cobra.ExactArgs(1)),
		newClusterRequest("remove", "REPLICA", "Remove a replica", "3", cobra.ExactArgs(1)),
		newClusterRecoverCommand(),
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

package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"example.com/tommy/internal/config/keys"
	"example.com/tommy/internal/tools/setup"
)

func newInitCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "init",
		Short: "Write a working config and keys for an interface and its clients",
		Long: `Write tommy.toml and a folder of keys, and print the next steps. The sequencer will listen on
the interface's address, and answer re-requests from its subnet. The journal goes beside the
config, or in /var/lib/tommy if the folder is /etc/tommy, where the service looks.

It replaces the package's untouched config, and any other only with --force. It never replaces a key.`,
		Example: `  sudo tommy init --interface eth1 --clients 1-10 --dir /etc/tommy
  tommy init --interface lo --clients 1,2
  tommy init --interface ens5 --clients 1-4 --feed 192.0.2.20:7410 --feed 192.0.2.21:7410`,
		Args: cobra.NoArgs,
	}
	var options setup.Options
	flags := cmd.Flags()
	flags.StringVar(&options.Interface, "interface", "", "the network `interface` that faces the gateways")
	clients := flags.StringSlice("clients", nil, "the clients' `ids`, such as 1-10 or 1,2,7")
	flags.StringVar(&options.Dir, "dir", ".", "the `directory` to write in")
	flags.StringVar(&options.Address, "address", "", "which of the interface's `addresses` to listen on (default: its first)")
	flags.StringVar(&options.Datapath, "datapath", "", "`path` of packets: udp or af_xdp (default: af_xdp, but udp on loopback)")
	flags.StringSliceVar(&options.Feed, "feed", nil, "`address` of a multicast group or a subscriber; repeatable (default 239.77.0.1:7410)")
	flags.BoolVar(&options.Force, "force", false, "replace an existing config")
	cmd.RunE = func(cmd *cobra.Command, _ []string) (err error) {
		if options.Interface == "" || len(*clients) == 0 {
			return errors.New("name the interface and the clients, as in 'tommy init --interface eth1 --clients 1-10'")
		}
		if options.Clients, err = keys.ParseIDs(*clients); err != nil {
			return fmt.Errorf("--clients: %w", err)
		}
		result, err := setup.Write(options)
		if err == nil {
			_, err = fmt.Fprint(cmd.OutOrStdout(), result.NextSteps())
		}
		return err
	}
	return cmd
}

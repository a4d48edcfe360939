package main

import (
	"encoding/json"
	"log/slog"
	"runtime/debug"

	"github.com/spf13/cobra"

	"example.com/tommy/internal/clock"
	"example.com/tommy/internal/server"
)

func init() { commands = append(commands, newServeCommand) }

func newServeCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "serve",
		Short: "Run the sequencer",
		Long: `Run the sequencer. With no config it stays on loopback and needs no privileges.
Flags win over the config file. Once ready, it prints its addresses as one line of JSON.
On SIGTERM or Ctrl-C it releases what waits, ends the feed and detaches.`,
		Example: `  tommy serve
  tommy serve --config /etc/tommy/tommy.toml
  tommy serve --listen 192.0.2.1:7400 --datapath af_xdp --keys keys --cpu 3`,
		Args: cobra.NoArgs,
	}
	load := addConfigFlags(cmd)
	skew := cmd.Flags().Duration("drill-clock-skew", 0, "for drills: run this process's clock so far ahead")
	cmd.Flags().Lookup("drill-clock-skew").Hidden = true
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		settings, err := load()
		if err != nil {
			return err
		}
		clock.Skew(*skew)
		// Most of the heap is buffers that last for good; the default would let garbage match them.
		debug.SetGCPercent(15)
		log := slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), nil))
		sequencer, err := server.Open(settings, log)
		if err != nil {
			return err
		}
		return sequencer.Run(cmd.Context(), func() {
			info := sequencer.Info()
			log.Info("serving", "listen", info.Listen, "mode", info.Mode, "session", info.Session)
			if err := json.NewEncoder(cmd.OutOrStdout()).Encode(info); err != nil {
				log.Warn("cannot print the addresses", "error", err)
			}
		})
	}
	return cmd
}

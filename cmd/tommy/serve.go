package main

import (
	"context"
	"encoding/json"
	"log/slog"
	"os"
	"os/signal"
	"runtime/debug"
	"syscall"

	"github.com/spf13/cobra"

	"example.com/tommy/internal/clock"
	"example.com/tommy/internal/config"
	"example.com/tommy/internal/server"
	"example.com/tommy/internal/server/monitor"
)

func newServeCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "serve",
		Short: "Run the sequencer",
		Long: `Run the sequencer. With no config it stays on loopback and needs no privileges.
Flags win over the config file. Once ready, it prints its addresses as one line of JSON.
On SIGTERM or Ctrl-C it releases what waits, ends the feed and detaches.
On SIGHUP it reloads the clients, their rates and their keys.`,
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
		log := monitor.NewLogger(cmd.ErrOrStderr(), settings.LogFormat)
		hangups := make(chan os.Signal, 1)
		signal.Notify(hangups, syscall.SIGHUP)
		defer signal.Stop(hangups)
		sequencer, err := server.Open(settings, log)
		if err != nil {
			return err
		}
		return sequencer.Run(cmd.Context(), func() {
			go reloadOn(cmd.Context(), hangups, load, sequencer, log)
			info := sequencer.Info()
			log.Info("serving", "listen", info.Listen, "mode", info.Mode, "session", info.Session)
			if err := json.NewEncoder(cmd.OutOrStdout()).Encode(info); err != nil {
				log.Warn("cannot print the addresses", "error", err)
			}
		})
	}
	return cmd
}

func reloadOn(ctx context.Context, hangups <-chan os.Signal, load func(...config.Override) (*config.Config, error), sequencer *server.Server, log *slog.Logger) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-hangups:
		}
		needsRestart := false
		settings, err := load()
		if err == nil {
			needsRestart, err = sequencer.Reload(settings)
		}
		switch {
		case err != nil:
			log.Error("not reloaded; the old settings stay", "error", err)
		case needsRestart:
			log.Warn("reloaded the clients, rates and keys; the other changes take a restart")
		default:
			log.Info("reloaded the clients, rates and keys")
		}
	}
}

package main

import (
	"time"

	"github.com/spf13/cobra"

	"example.com/tommy/internal/config"
	"example.com/tommy/internal/store/journal"
	"example.com/tommy/internal/tools/replay"
)

func newReplayCommand() *cobra.Command {
	var options replay.Options
	cmd := &cobra.Command{
		Use:   "replay JOURNAL",
		Short: "Publish a journal's feed again",
		Long: `Publish a journal's feed again, with its own sessions and message numbers, and answer
re-requests meanwhile. Subscribers cannot tell it from the original, so keep it off a production feed.`,
		Example: `  tommy replay tommy-journal
  tommy replay tommy-journal --speed 1 --listen 192.0.2.1:0 --feed 239.77.9.1:7410`,
		Args: cobra.ExactArgs(1),
	}
	load := addConfigFlags(cmd, "listen", "interface", "feed", "rerequest-listen", "rerequest-allow")
	flags := cmd.Flags()
	flags.Lookup("listen").Usage = "local `address` to publish from (default 127.0.0.1)"
	flags.StringVar(&options.Session, "session", "", "only the session with this `name` (default: each in turn)")
	flags.IntVar(&options.Rate, "rate", 500_000, "most messages a second")
	flags.Float64Var(&options.Speed, "speed", 0, "keep this multiple of the original pace (default: as fast as --rate allows)")
	flags.DurationVar(&options.Linger, "linger", time.Second, "how long to answer re-requests after a session's end")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		// A replay admits no client, so it needs no keys.
		settings, err := load(config.Override{Key: "allow_keyless", Value: true})
		if err != nil {
			return err
		}
		messages, err := replay.Run(cmd.Context(), journal.Dir(args[0]), settings, options)
		if err == nil {
			cmd.PrintErrln("messages published:", messages)
		}
		return err
	}
	return cmd
}

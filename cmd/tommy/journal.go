package main

import (
	"time"

	"github.com/spf13/cobra"

	"example.com/tommy/internal/config"
	"example.com/tommy/internal/store/journal"
	"example.com/tommy/internal/tools/inspect"
	"example.com/tommy/internal/tools/replay"
)

func newJournalCommand() *cobra.Command {
	return newGroup("journal", "Print or check a journal", "  tommy journal verify tommy-journal", newDumpCommand(), newVerifyCommand())
}

func newDumpCommand() *cobra.Command {
	var options inspect.DumpOptions
	cmd := &cobra.Command{
		Use:     "dump JOURNAL",
		Short:   "Print a journal's feed, as 'tommy listen' does",
		Example: "  tommy journal dump tommy-journal\n  tommy journal dump tommy-journal --notes --format jsonl",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			torn, err := inspect.Dump(cmd.Context(), journal.Dir(args[0]), cmd.OutOrStdout(), options)
			if torn != nil {
				cmd.PrintErrln("left out a torn tail:", torn)
			}
			return err
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&options.Format, "format", "text", "text or jsonl")
	flags.StringVar(&options.Session, "session", "", "only the session with this `name`")
	flags.Uint64Var(&options.From, "from", 0, "first message `number` to print")
	flags.BoolVar(&options.Notes, "notes", false, "also print logins, rejections, model epochs and deadlines")
	return cmd
}

func newVerifyCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "verify JOURNAL",
		Short: "Check every checksum, number and rank in a journal",
		Long: `Check every checksum, number and rank in a journal, which may be in use.
It names file and offset, and exits 1, at the first damage. It changes nothing.`,
		Example: "  tommy journal verify tommy-journal",
		Args:    cobra.ExactArgs(1),
	}
	asJSON := cmd.Flags().Bool("json", false, "print the summary as JSON")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		summary, err := inspect.Verify(cmd.Context(), journal.Dir(args[0]))
		if err != nil {
			return err
		}
		return printResult(cmd, summary, *asJSON)
	}
	return cmd
}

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

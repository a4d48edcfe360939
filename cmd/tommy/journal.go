package main

import (
	"errors"
	"time"

	"github.com/spf13/cobra"

	"example.com/tommy/internal/config"
	"example.com/tommy/internal/store/journal"
	"example.com/tommy/internal/tools/backup"
	"example.com/tommy/internal/tools/inspect"
	"example.com/tommy/internal/tools/replay"
)

func newJournalCommand() *cobra.Command {
	return newGroup("journal", "Print, check, back up or restore a journal", "  tommy journal verify tommy-journal",
		newDumpCommand(), newVerifyCommand(), newBackupCommand(), newRestoreCommand())
}

func warnOfCheckpoints(cmd *cobra.Command, dir string, need journal.Need) {
	for _, warning := range journal.CheckpointWarnings(journal.Dir(dir), need) {
		cmd.PrintErrln("warning:", warning)
	}
}

func newDumpCommand() *cobra.Command {
	var options inspect.DumpOptions
	cmd := &cobra.Command{
		Use:     "dump JOURNAL",
		Short:   "Print a journal's feed, as 'tommy listen' does",
		Example: "  tommy journal dump tommy-journal\n  tommy journal dump tommy-journal --notes --format jsonl",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			warnOfCheckpoints(cmd, args[0], options.Need())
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
	flags.BoolVar(&options.Notes, "notes", false, "also print logins, rejections, model epochs, deadlines and checksums")
	return cmd
}

func newVerifyCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "verify JOURNAL [OTHER]",
		Short: "Check every checksum, number and rank in a journal, or compare two",
		Long: `Check every checksum, number and rank in a journal, which may be in use.
It names file and offset, and exits 1, at the first damage. It changes nothing.
Given two, it checks both and compares them. It exits 0 if they are the same or one is a prefix of
the other. Otherwise it names the first message at which they differ, and exits 1.`,
		Example: "  tommy journal verify tommy-journal\n  tommy journal verify tommy-journal backup",
		Args:    cobra.RangeArgs(1, 2),
	}
	asJSON := cmd.Flags().Bool("json", false, "print the summary as JSON")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if len(args) == 2 {
			return compareJournals(cmd, args, *asJSON)
		}
		summary, err := inspect.Verify(cmd.Context(), journal.Dir(args[0]))
		if err != nil {
			return err
		}
		return printResult(cmd, summary, *asJSON)
	}
	return cmd
}

func compareJournals(cmd *cobra.Command, dirs []string, asJSON bool) error {
	comparison, err := inspect.Compare(cmd.Context(), [2]journal.Disk{journal.Dir(dirs[0]), journal.Dir(dirs[1])})
	if err == nil {
		err = printResult(cmd, comparison, asJSON)
	}
	if err == nil && !comparison.Agree() {
		return errors.New("the journals are " + comparison.Relation)
	}
	return err
}

func newBackupCommand() *cobra.Command {
	return withCopy(&cobra.Command{
		Use:   "backup JOURNAL BACKUP",
		Short: "Copy a journal, which may be in use, and verify the copy",
		Long: `Copy the journal of a server or a replica, which may be running, to a new or empty folder, and
verify the copy. It holds all that the journal held when the command began.`,
		Example: "  tommy journal backup tommy-journal backup",
	})
}

func newRestoreCommand() *cobra.Command {
	return withCopy(&cobra.Command{
		Use:   "restore BACKUP JOURNAL",
		Short: "Make a journal's folder from a backup",
		Long: `Copy a backup to a new or empty folder, and verify the copy. Run it as the sequencer's user.
A single server that starts there begins a new session, without what was published after the backup.
A replica sets the copy aside, and rebuilds from its peers.`,
		Example: "  tommy journal restore backup tommy-journal",
	})
}

// withCopy makes a command copy the journal in its first argument to its second.
func withCopy(cmd *cobra.Command) *cobra.Command {
	asJSON := cmd.Flags().Bool("json", false, "print the copy's summary as JSON")
	cmd.Args = cobra.ExactArgs(2)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		summary, err := backup.Copy(cmd.Context(), journal.Dir(args[0]), journal.Dir(args[1]))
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
		warnOfCheckpoints(cmd, args[0], journal.NeedMessages)
		messages, err := replay.Run(cmd.Context(), journal.Dir(args[0]), settings, options)
		if err == nil {
			cmd.PrintErrln("messages published:", messages)
		}
		return err
	}
	return cmd
}

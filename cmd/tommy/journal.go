package main

import (
	"github.com/spf13/cobra"

	"example.com/tommy/internal/store/journal"
	"example.com/tommy/internal/tools/inspect"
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
	flags.BoolVar(&options.Notes, "notes", false, "also print logins, rejections and model epochs")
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

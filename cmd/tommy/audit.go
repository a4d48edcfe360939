package main

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/schollz/progressbar/v3"
	"github.com/spf13/cobra"
	"golang.org/x/term"

	"example.com/tommy/internal/store/journal"
	"example.com/tommy/internal/tools/audit"
)

func newAuditCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "audit JOURNAL",
		Short: "Recheck a journal's order against its models, and show how each client fared",
		Long: `Recheck every batch of a journal against the model then in force, with the Tommy paper's
algorithm and not the production core. It exits 1, and names the place, if an order is wrong.`,
		Example: "  tommy audit tommy-journal\n  tommy audit tommy-journal --json --html audit.html",
		Args:    cobra.ExactArgs(1),
	}
	asJSON := cmd.Flags().Bool("json", false, "print the report as JSON")
	page := cmd.Flags().String("html", "", "also write the report, with plots, to this `file`")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		warnOfCheckpoints(cmd, args[0], journal.NeedState)
		update, finish := progressBar(cmd.ErrOrStderr(), "auditing")
		report, err := audit.Check(cmd.Context(), journal.Dir(args[0]), update)
		if finish(); err != nil {
			return err
		}
		err = printResult(cmd, report, *asJSON)
		var html bytes.Buffer
		if err == nil && *page != "" {
			if err = report.WriteHTML(&html); err == nil {
				err = os.WriteFile(*page, html.Bytes(), 0o644)
			}
		}
		if err == nil && !report.Sound {
			return fmt.Errorf("wrong order at %v", report.Faults[0])
		}
		return err
	}
	return cmd
}

func newExplainCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "explain JOURNAL CLIENT:NUMBER [CLIENT:NUMBER]",
		Short:   "Say why an event left when it did, or why two events stand as they do",
		Example: "  tommy explain tommy-journal 7:1204 12:88\n  tommy explain tommy-journal 7:1204",
		Args:    cobra.RangeArgs(2, 3),
		RunE: func(cmd *cobra.Command, args []string) error {
			warnOfCheckpoints(cmd, args[0], journal.NeedState)
			update, finish := progressBar(cmd.ErrOrStderr(), "searching")
			text, err := audit.Explain(cmd.Context(), journal.Dir(args[0]), args[1:], update)
			if finish(); err == nil {
				_, err = fmt.Fprint(cmd.OutOrStdout(), text)
			}
			return err
		},
	}
}

// progressBar draws on a terminal, and nowhere else.
// It returns a function to call with the bytes done and in all, and one to call at the end.
func progressBar(out io.Writer, what string) (update func(done, total int64), finish func()) {
	file, isFile := out.(*os.File)
	bar := progressbar.NewOptions64(1, progressbar.OptionSetWriter(out), progressbar.OptionSetDescription(what),
		progressbar.OptionShowBytes(true), progressbar.OptionThrottle(100*time.Millisecond),
		progressbar.OptionSetVisibility(isFile && term.IsTerminal(int(file.Fd()))))
	update = func(done, total int64) {
		bar.ChangeMax64(total + 1) // so that it does not finish by itself
		_ = bar.Set64(done)
	}
	return update, func() { _ = bar.Clear() }
}

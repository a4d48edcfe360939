// Command tommy is the fair-ordering sequencer and its tools.
package main

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/signal"
	"runtime"
	"runtime/debug"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"example.com/tommy/bench"
)

// commands holds a constructor for each subcommand but those of package bench.
var commands = []func() *cobra.Command{
	newAuditCommand, newExplainCommand, newClientsCommand, newClusterCommand, newConfigCommand, newDoctorCommand,
	newInitCommand, newJournalCommand, newKeygenCommand, newListenCommand, newOrderCommand, newReplayCommand,
	newSendCommand, newServeCommand, newSessionCommand, newStatusCommand, newVersionCommand,
}

func main() { os.Exit(run()) }

func run() int {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	// The first signal asks for an orderly end; a second one kills.
	context.AfterFunc(ctx, stop)

	if err := newRootCommand().ExecuteContext(ctx); err != nil {
		fmt.Fprintln(os.Stderr, "tommy:", err)
		return 1
	}
	return 0
}

func newRootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:           "tommy",
		Short:         "Order events by when they probably happened, not by when they arrived",
		Example:       "  tommy demo",
		Version:       fullVersion(),
		SilenceUsage:  true,
		SilenceErrors: true,
	}
	root.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error {
		return fmt.Errorf("%w; see '%s --help'", err, cmd.CommandPath())
	})
	root.AddCommand(bench.Commands()...)
	for _, newCommand := range commands {
		root.AddCommand(newCommand())
	}
	addCobraCommands(root)
	return root
}

// addCobraCommands adds help and completion now, so that they too can have examples.
func addCobraCommands(root *cobra.Command) {
	root.InitDefaultHelpCmd()
	root.InitDefaultCompletionCmd()
	for _, cmd := range root.Commands() {
		switch cmd.Name() {
		case "help":
			cmd.Example = "  tommy help clients add"
		case "completion":
			cmd.Example = "  source <(tommy completion bash)"
			for _, shell := range cmd.Commands() {
				shell.Example = fmt.Sprintf("  tommy completion %s > tommy.%[1]s", shell.Name())
			}
		}
	}
}

// newGroup returns a command that only holds others, and fails on a name that is not among them.
func newGroup(name, short, example string, members ...*cobra.Command) *cobra.Command {
	group := &cobra.Command{
		Use: name, Short: short, Example: example, Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	group.AddCommand(members...)
	return group
}

// printResult prints a result as JSON, or else as its String method has it.
func printResult(cmd *cobra.Command, result fmt.Stringer, asJSON bool) error {
	if asJSON {
		return json.NewEncoder(cmd.OutOrStdout()).Encode(result)
	}
	_, err := fmt.Fprint(cmd.OutOrStdout(), result)
	return err
}

// version is set by the Makefile.
var version string

func newVersionCommand() *cobra.Command {
	return &cobra.Command{
		Use: "version", Short: "Print the version", Example: "  tommy version", Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			_, err := fmt.Fprintln(cmd.OutOrStdout(), "tommy version", fullVersion())
			return err
		},
	}
}

func fullVersion() string {
	number := version
	if info, ok := debug.ReadBuildInfo(); ok && number == "" {
		number = strings.Trim(info.Main.Version, "v()")
	}
	return fmt.Sprintf("%s (%s, %s/%s)", number, runtime.Version(), runtime.GOOS, runtime.GOARCH)
}

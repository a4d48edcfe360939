//go:build manual

package main

import (
	"errors"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/cobra/doc"
	"github.com/spf13/pflag"
)

func init() { commands = append(commands, newManualCommand) }

// newManualCommand is for 'make manual'. The build tag keeps its libraries out of the product.
func newManualCommand() *cobra.Command {
	return &cobra.Command{
		Use: "manual DIR", Short: "Write man pages and shell completion", Example: "  tommy manual bin/manual",
		Hidden: true, Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error { return writeManual(cmd.Root(), args[0]) },
	}
}

func writeManual(root *cobra.Command, dir string) error {
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return err
	}
	root.DisableAutoGenTag = true
	escapeMarkdown(root)
	return errors.Join(
		doc.GenManTree(root, &doc.GenManHeader{Source: "Tommy " + version, Manual: "Tommy manual"}, dir),
		root.GenBashCompletionFileV2(filepath.Join(dir, "tommy"), true),
		root.GenZshCompletionFile(filepath.Join(dir, "_tommy")),
		root.GenFishCompletionFile(filepath.Join(dir, "tommy.fish"), true))
}

// escapeMarkdown protects help text from the generator, which would take <id> for HTML and drop it.
func escapeMarkdown(cmd *cobra.Command) {
	escape := strings.NewReplacer("<", `\<`, "*", `\*`).Replace
	if cmd.Name() != "completion" { // cobra's own text is Markdown
		cmd.Long = escape(cmd.Long)
		cmd.LocalFlags().VisitAll(func(flag *pflag.Flag) {
			flag.Usage = escape(strings.ReplaceAll(flag.Usage, "`", ""))
		})
		for _, child := range cmd.Commands() {
			escapeMarkdown(child)
		}
	}
}

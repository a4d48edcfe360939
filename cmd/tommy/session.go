package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"example.com/tommy/internal/server/control"
)

func newSessionCommand() *cobra.Command {
	end := &cobra.Command{
		Use: "end", Short: "End the feed's session and begin the next, without a restart", Args: cobra.NoArgs,
		Long: `End the feed's session and begin the next, without a restart. In a cluster, run it on the leader.
Senders notice nothing, and each event is in one of the two sessions. Subscribers get the end of the feed.`,
		Example: "  tommy session end --config /etc/tommy/tommy.toml",
	}
	call := addControlFlags(end)
	end.RunE = func(cmd *cobra.Command, _ []string) error {
		reply, err := call(control.Request{Op: "end-session"})
		if err == nil {
			_, err = fmt.Fprintln(cmd.OutOrStdout(), reply.Message)
		}
		return err
	}
	return newGroup("session", "Change the session of a running sequencer's feed", end.Example, end)
}

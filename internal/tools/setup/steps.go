package setup

import (
	"fmt"
	"regexp"
	"strings"

	"example.com/tommy/internal/config/keys"
)

// NextSteps says what was written, and gives the commands that lead from there to a first event.
func (r *Result) NextSteps() string {
	c, path, first := r.Config, shellWord(r.Path), r.Clients[0]
	device, key := shellWord(c.Interface), shellWord(keys.Path(c.Keys, first))
	var text strings.Builder
	say := func(format string, args ...any) { fmt.Fprintf(&text, format+"\n", args...) }

	say("Wrote %s: events on %s, by %s on %s.", path, c.Listen, c.Datapath, device)
	say("Keys in %s: %d new, %d kept.", shellWord(c.Keys), len(r.Clients)-r.KeptKeys, r.KeptKeys)
	sudo := ""
	if r.Service || c.Datapath == "af_xdp" {
		sudo = "sudo "
	}
	say("\nCheck the host, start the sequencer, and watch it:")
	say("  %stommy doctor --interface %s --config %s", sudo, device, path)
	if r.Service {
		say("  sudo systemctl enable tommy && sudo systemctl restart tommy")
	} else {
		say("  %stommy serve --config %s", sudo, path)
	}
	say("  tommy status --watch")

	feed := shellWord(c.Feed.Destinations[0].String())
	if c.Listen.Addr().IsLoopback() {
		say("\nRead the feed, and send an event:")
	} else {
		say("\nOn a subscriber's host, with its own interface for IF, read the feed:")
		device = "IF"
	}
	say("  tommy listen --feed %s --interface %s --rerequest %s --from 1", feed, device, shellWord(c.Rerequest.Listen.String()))
	if !c.Listen.Addr().IsLoopback() {
		say("\nCopy %s to that client's gateway, and send an event from there:", key)
		key, sudo = keys.Path("", first), ""
	}
	say("  echo hello | %stommy send --server %s --client %d --key %s", sudo, shellWord(c.Listen.String()), first, key)
	return text.String()
}

var plainWord = regexp.MustCompile(`^[\w./:@+-]+$`)

// shellWord quotes text so that a command can be pasted.
func shellWord(text string) string {
	if plainWord.MatchString(text) {
		return text
	}
	return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'"
}

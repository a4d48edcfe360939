package fixtest

import (
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"example.com/tommy/internal/config/keys"
	"example.com/tommy/internal/lab/rig"
	"example.com/tommy/internal/lab/testenv"
)

const (
	patience   = 30 * time.Second
	root       = "../../.."
	exampleDir = root + "/examples/fix"
	clientID   = 7 // as in gateway.cfg
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// build builds tommy, libtommy, the gateway and the initiator into one folder.
func build(t *testing.T) string {
	testenv.Tool(t, "g++")
	if exec.Command(testenv.Tool(t, "pkg-config"), "--exists", "quickfix").Run() != nil {
		testenv.Missing(t, "needs libquickfix-dev")
	}
	// go test would otherwise reuse its result after a change to a file that only make reads.
	for _, sources := range []string{exampleDir, root + "/libtommy"} {
		_, err := os.ReadDir(sources)
		check(t, err)
	}
	dir := t.TempDir()
	testenv.Build(t, dir)
	for _, args := range [][]string{
		{"-C", root, "install-libtommy", "BIN=" + filepath.Join(dir, "build"), "PREFIX=" + dir},
		{"-C", exampleDir, "-j2", "OUT=" + dir, "CXXFLAGS=-O0"},
	} {
		cmd := exec.CommandContext(t.Context(), testenv.Tool(t, "make"), args...)
		cmd.Env = append(os.Environ(), "PKG_CONFIG_PATH="+filepath.Join(dir, "lib/pkgconfig"))
		if output, err := cmd.CombinedOutput(); err != nil {
			t.Fatalf("%v: %v\n%s", cmd, err, output)
		}
	}
	return dir
}

// site is a sequencer on one host, and the gateway and its customer on another. The hosts are
// network namespaces, so even a gateway that listened on every interface would be out of reach.
type site struct {
	*rig.Rig
	programs          string
	sequencer         *rig.Server
	gateway, customer *rig.Process
	replies           chan message
}

func newSite(t *testing.T, programs string) *site {
	r, err := rig.New(rig.Config{Program: filepath.Join(programs, "tommy"), Servers: 1, Clients: clientID, Namespaces: true, Settings: `
		clocks.max_uncertainty = "50ms"
		ordering.max_hold = "250ms"`})
	check(t, err)
	t.Cleanup(func() { check(t, r.Close()) })
	s := &site{Rig: r, programs: programs, sequencer: r.Servers[0], replies: make(chan message, 1000)}
	check(t, rig.Start(t.Context(), s.sequencer))
	s.startGateway(t)
	s.customer = s.spawn(t, "initiator")
	go func() {
		defer close(s.replies)
		for {
			line, err := s.customer.Stdout.ReadString('\n')
			if err != nil {
				return
			}
			s.replies <- parse(line, "|")
		}
	}()
	awaitLog(t, s.customer, "logged on", 1)
	return s
}

// spawn starts a program with the example's own settings, changed only in paths and addresses.
func (s *site) spawn(t *testing.T, name string, environment ...string) *rig.Process {
	example, err := os.ReadFile(filepath.Join(exampleDir, name+".cfg"))
	check(t, err)
	settings := strings.NewReplacer("fix-store", s.Path("fix-store"), "127.0.0.1:7400", s.sequencer.Listen.String(),
		"#TommyKeyFile=keys/7.key", "TommyKeyFile="+keys.Path(s.Keys, clientID)).Replace(string(example))
	path := s.Path(name + ".cfg")
	check(t, os.WriteFile(path, []byte(settings), 0o600))
	args := append([]string{"-i", "LD_LIBRARY_PATH=" + filepath.Join(s.programs, "lib")}, environment...)
	process, err := s.Spawn(s.Client, "env", append(args, filepath.Join(s.programs, name), path)...)
	check(t, err)
	return process
}

func (s *site) startGateway(t *testing.T, environment ...string) {
	t.Helper()
	s.gateway = s.spawn(t, "gateway", environment...)
	awaitLog(t, s.gateway, "ready", 1)
}

func awaitLog(t *testing.T, p *rig.Process, text string, times int) {
	t.Helper()
	check(t, rig.Await(t.Context(), patience, 5*time.Millisecond, func() error {
		log := p.Log.String()
		return rig.Unless(strings.Count(log, text) >= times, "no %q in this log:\n%s", text, log)
	}))
}

// message holds a FIX message's values by tag.
type message map[string]string

func parse(text, separator string) message {
	m := message{}
	for field := range strings.SplitSeq(strings.TrimSpace(text), separator) {
		tag, value, _ := strings.Cut(field, "=")
		m[tag] = value
	}
	return m
}

func order(id string) string {
	return fmt.Sprintf("35=D|11=%s|55=ACME|54=1|38=100|40=2|44=9.5", id)
}

func (s *site) send(t *testing.T, line string) {
	t.Helper()
	_, err := io.WriteString(s.customer.Stdin, line+"\n")
	check(t, err)
}

// expect checks the customer's next reply: it has these fields, and its Text begins with this text.
func (s *site) expect(t *testing.T, fields, text string) (reply message) {
	t.Helper()
	select {
	case reply = <-s.replies:
	case <-time.After(patience):
	}
	matches := strings.HasPrefix(reply["58"], text)
	for tag, value := range parse(fields, "|") {
		matches = matches && reply[tag] == value
	}
	if !matches {
		t.Fatalf("the reply is %v, want %s with the text %q; the gateway said:\n%s", reply, fields, text, s.gateway.Log.String())
	}
	return reply
}

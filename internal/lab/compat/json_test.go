//go:build compat

package compat

import (
	"encoding/json"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"example.com/tommy/internal/lab/rig"
)

// occasional are the keys that come and go with the machine's load. TestJSONTags covers them.
var occasional = []string{"error", "excluded_for", "note", "notes", "problem", "torn_tail"}

func TestJSONKeys(t *testing.T) {
	eachRelease(t, func(t *testing.T, old, today version) {
		printed(t, old, old).keptBy(t, printed(t, today, old))
	})
}

// printed returns the keys, with their types, of all the JSON that a version prints.
func printed(t *testing.T, v, release version) facts {
	f := facts{}
	s := newSite(t, v, 1)
	server, journal := s.Servers[0], string(s.Servers[0].Journal)
	add := func(name string, args ...string) {
		f.addJSON(t, name, s.run(v, append(strings.Fields(name), args...)...))
	}

	s.startLoad(v)
	s.progress()
	f.addJSON(t, "status", s.awaitClocks(v))
	add("clients list", "--json", "--journal", journal)
	add("listen", append(s.listenFlags(), "--count", "1")...)
	s.stopLoad()
	// The generator's payloads are not text, and so have a key of their own.
	add("gen", "--json", "--server", server.Listen.String(), "--keys", s.Keys, "--clients", "2", "--events", "50", "--gap", "1ms")
	must(t, server.Stop())
	add("journal dump", journal, "--notes", "--format", "jsonl")
	add("journal verify", journal, "--json")
	add("audit", journal, "--json")

	// The rig keeps the start line to itself.
	bare, err := s.Spawn(s.Client, v.program, "serve", "--listen", "127.0.0.1:0", "--http", "127.0.0.1:0", "--interface", s.Client.Interface,
		"--journal", "", "--feed", s.Feeds[0].String())
	must(t, err)
	line, _ := bare.Stdout.ReadString('\n') // if there is none, Stop says why
	must(t, bare.Stop())
	f.addJSON(t, "serve", line)

	findings, _ := v.try(t, s.Dir, "doctor", "--json", "--interface", "lo") // it may find fault with this host
	f.addJSON(t, "doctor", findings)
	examples := filepath.Join(release.source, "examples/order")
	add("order", "--format", "jsonl", "--events", examples+"/events.csv", "--corrections", examples+"/corrections.csv")
	add("sim", "--json", "--clients", "4", "--moments", "2", "--warm-up", "2s", "--duration", "1s")
	add("demo", "--json", "--datapath", "udp", "--clients", "4", "--events", "500", "--gap", "1ms")
	add("bench", "--json", "--quick", "--only", "core")

	replicas := newSite(t, v, 3)
	replicas.startLoad(v)
	replicas.progress()
	f.addJSON(t, "cluster status", replicas.cluster(v, "status", "--json"))
	replicas.stopLoad()
	must(t, rig.Stop(replicas.Servers...))
	return f
}

// addJSON adds the path and the type of each value in a command's output.
func (f facts) addJSON(t *testing.T, command, output string) {
	t.Helper()
	decoder := json.NewDecoder(strings.NewReader(output))
	for more := true; more; more = decoder.More() {
		var value any
		if err := decoder.Decode(&value); err != nil {
			t.Fatalf("tommy %s: %v in %q", command, err, output)
		}
		f.addValue("tommy "+command+": ", value)
	}
}

func (f facts) addValue(path string, value any) {
	switch value := value.(type) {
	case nil:
	case map[string]any:
		for _, kind := range []string{"type", "check"} { // each kind of line has its own keys
			if name, has := value[kind].(string); has {
				path += "(" + name + ")"
			}
		}
		for key, inner := range value {
			if !slices.Contains(occasional, key) {
				f.addValue(path+"."+key, inner)
			}
		}
	case []any:
		f[path] = "a list"
		for _, item := range value {
			f.addValue(path+"[]", item)
		}
	default:
		f[path] = fmt.Sprintf("a %T", value)
	}
}

var jsonTag = regexp.MustCompile("`json:\"(\\w+)")

// Some keys show only after a fault, a drill or a long benchmark. Their names at least must
// still be in the source.
func TestJSONTags(t *testing.T) {
	eachRelease(t, func(t *testing.T, old, today version) { tags(t, old).keptBy(t, tags(t, today)) })
}

func tags(t *testing.T, v version) facts {
	f := facts{}
	must(t, filepath.WalkDir(v.source, func(path string, _ fs.DirEntry, err error) error {
		if err != nil || !strings.HasSuffix(path, ".go") || strings.HasSuffix(path, "_test.go") {
			return err
		}
		source, err := os.ReadFile(path)
		for _, tag := range jsonTag.FindAllSubmatch(source, -1) {
			f["the JSON key "+string(tag[1])] = "in use"
		}
		return err
	}))
	return f
}

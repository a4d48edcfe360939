package guidetest

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"example.com/tommy/internal/lab/rig"
	"example.com/tommy/internal/lab/testenv"
)

const patience = time.Minute

var scratch string

func TestMain(m *testing.M) {
	var err error
	if scratch, err = os.MkdirTemp("", "tommy-guidetest-"); err != nil {
		panic(err)
	}
	defer os.RemoveAll(scratch)
	m.Run()
}

// build runs commands in a folder, where Go can fetch only what is in this machine's module cache.
func build(t *testing.T, folder, commands string, environment ...string) string {
	t.Helper()
	checkout, err := filepath.Abs("../../..")
	must(t, err)
	cache, err := exec.Command(testenv.Tool(t, "go"), "env", "GOMODCACHE").Output()
	must(t, err)
	cmd := exec.Command("sh", "-ec", commands)
	cmd.Dir = folder
	cmd.Env = append(os.Environ(), "TOMMY="+checkout, "GOPROXY=file://"+strings.TrimSpace(string(cache))+"/cache/download",
		"GONOPROXY=", "GOSUMDB=off", "GOFLAGS=-modcacherw")
	cmd.Env = append(cmd.Env, environment...)
	output, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%s\n%v: %s", commands, err, output)
	}
	return string(output)
}

func TestGoFromACheckout(t *testing.T) {
	t.Parallel()
	p := readPage(t)
	folder := p.save(t, "go")
	build(t, folder, p.commands(t, "tommy=$TOMMY")+p.commands(t, "go build")+"go vet ./...")
	if untidy := build(t, folder, "gofmt -l ."); untidy != "" {
		t.Errorf("not formatted: %s", untidy)
	}
	follow(t, p, folder)
}

func TestGoFromAGitURL(t *testing.T) {
	t.Parallel()
	testenv.Tool(t, "git")
	p, host := readPage(t), t.TempDir()
	// Git takes the guide's host to mean a local folder. A cache of its own keeps the copy out of the user's.
	environment := []string{"GIT_CONFIG_GLOBAL=" + filepath.Join(host, "config"), "GOMODCACHE=" + t.TempDir()}
	build(t, host, `
		git config --global url."file://$PWD/".insteadOf https://git.example.com/
		git config --global protocol.allow never
		git config --global protocol.file.allow always
		git config --global user.name Reader
		git config --global user.email reader@example.com
		git init -q --bare -b main venue/tommy.git
		export GIT_DIR="$PWD/venue/tommy.git" GIT_WORK_TREE="$TOMMY"
		git add -A
		git commit -qm Tommy`, environment...)
	folder := p.save(t, "go")
	built := build(t, folder, p.commands(t, "tommy.git@")+p.commands(t, "go build")+"go version -m bin/gateway bin/consumer", environment...)
	if strings.Count(built, "=>\tgit.example.com/venue/tommy.git\tv0.0.0-") != 2 {
		t.Errorf("the programs were not built from a commit of the repository:\n%s", built)
	}
}

func TestC(t *testing.T) {
	t.Parallel()
	for _, tool := range []string{"make", "cc", "pkg-config"} {
		testenv.Tool(t, tool)
	}
	p := readPage(t)
	folder := p.save(t, "c")
	build(t, folder, p.commands(t, "pkg-config"), "MAKEFLAGS=BIN="+t.TempDir()) // not into the checkout
	follow(t, p, folder)
}

// terminal runs commands in a reader's folder, in a namespace where the default ports are free.
type terminal struct {
	*testing.T
	rig    *rig.Rig
	folder string
}

func (t terminal) start(command string) *rig.Process {
	p, err := t.rig.Spawn(t.rig.Client, "sh", "-ec", `cd "$1"; PATH="$2:$PATH"; `+command, "sh", t.folder, filepath.Dir(t.rig.Program))
	must(t.T, err)
	return p
}

// expect reads a line for each line of want, which is a regular expression.
func (t terminal) expect(p *rig.Process, want string) {
	t.Helper()
	defer time.AfterFunc(patience, func() { _ = p.Cmd.Process.Kill() }).Stop()
	for line := range strings.Lines(want) {
		if got, err := p.Stdout.ReadString('\n'); !regexp.MustCompile("^" + line + "$").MatchString(got) {
			t.Fatalf("got %q (%v), want %q; its log: %s", got, err, line, &p.Log)
		}
	}
}

func (t terminal) serve(command string) *rig.Process {
	server := t.start("exec " + command)
	if _, err := server.Stdout.ReadString('\n'); err != nil { // it prints a line when it is ready
		t.Fatalf("%v: %s", err, &server.Log)
	}
	return server
}

func (t terminal) order(gateway *rig.Process, order, answer string) {
	t.Helper()
	_, err := fmt.Fprintln(gateway.Stdin, order)
	must(t.T, err)
	t.expect(gateway, answer+"\n")
}

// follow runs the page's transcripts with the programs in a folder, and then crashes each party.
func follow(test *testing.T, p page, folder string) {
	testenv.Root(test)
	r, err := rig.New(rig.Config{Program: testenv.Build(test, scratch), Namespaces: true})
	must(test, err)
	defer r.Close()
	t, serve := terminal{test, r, folder}, p.commands(test, "tommy serve")
	server := t.serve(serve)

	var consumer *rig.Process
	for _, transcript := range p["console"] {
		command, output, _ := strings.Cut(strings.TrimPrefix(transcript, "$ "), "\n")
		if command == "bin/consumer" {
			consumer = t.start("exec " + command)
			t.expect(consumer, output)
			continue
		}
		gateway := t.start(command)
		t.expect(gateway, output)
		must(test, gateway.Wait())
	}
	if consumer == nil {
		t.Fatal("the page does not run the consumer")
	}
	consumer.Kill()

	resume := func(sent int) *rig.Process {
		gateway := t.start("exec bin/gateway")
		for number := 1; number <= sent; number++ {
			answer := fmt.Sprint(number, " unknown")
			if number == 4 {
				answer = "4 (unknown|rejected)" // the sequencer forgets a rejection once it knows that it was heard
			}
			t.order(gateway, "played again", answer)
		}
		return gateway
	}
	gateway := resume(3)
	must(test, t.start("tommy clients suspend 1").Wait())
	t.order(gateway, "buy 4", "4 rejected")
	must(test, t.start("tommy clients resume 1").Wait())
	t.order(gateway, "buy 5", "5 sequenced")
	consumer = t.start("exec bin/consumer")
	t.expect(consumer, "order 4: client 1 #5 buy 5\n")

	// The order that the gateway takes while the sequencer is down dies with it, and is sent again.
	server.Kill()
	_, err = fmt.Fprintln(gateway.Stdin, "buy 6")
	must(test, err)
	must(test, rig.Await(context.Background(), patience, 20*time.Millisecond, func() error {
		return rig.Unless(strings.Contains(consumer.Log.String(), "the feed is silent"), "the consumer has not missed the feed")
	}))
	gateway.Kill()
	server = t.serve(serve)
	gateway = resume(5)
	t.order(gateway, "buy 6", "6 sequenced")
	t.expect(consumer, "order 5: client 1 #6 buy 6\n")

	must(test, gateway.Stdin.Close())
	must(test, gateway.Wait())
	must(test, server.Stop())
	defer time.AfterFunc(patience, func() { _ = consumer.Cmd.Process.Kill() }).Stop()
	must(test, consumer.Wait())
	if extra, _ := consumer.Stdout.ReadString(0); extra != "" {
		t.Errorf("the consumer also printed %q", extra)
	}
}

package fixtest

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"example.com/tommy/client"
	"example.com/tommy/internal/lab/rig"
	"example.com/tommy/internal/lab/testenv"
)

// The fields of each kind of ExecutionReport: ExecType, OrdStatus and LeavesQty, among others.
const (
	confirmed = "35=8|150=0|39=0|151=100|14=0|55=ACME|54=1|38=100|11="
	rejected  = "35=8|150=8|39=8|151=0|37=NONE|11="
	unknown   = "35=8|150=A|39=A|37=NONE|11="
)

func TestGateway(t *testing.T) {
	testenv.Root(t)
	programs := build(t)
	for name, test := range map[string]func(*testing.T, *site){
		"the feed has exactly the confirmed orders": feedMatchesReports,
		"an unknown outcome is not confirmed":       unknownOutcome,
		"a resent order is not doubled":             resentOrder,
		"it listens on loopback unless told":        listening,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, newSite(t, programs))
		})
	}
}

// confirm places an order, and returns its ClOrdID and OrderID.
func (s *site) confirm(t *testing.T, id string) string {
	t.Helper()
	s.send(t, order(id))
	return id + " " + s.expect(t, confirmed+id, "")["37"]
}

// checkFeed stops the gateway, and compares the whole session with orders as confirm names them.
func (s *site) checkFeed(t *testing.T, want []string) {
	t.Helper()
	check(t, s.gateway.Stop())
	check(t, s.customer.Stdin.Close())
	for reply := range s.replies {
		t.Errorf("a reply too many: %v", reply)
	}
	// An event from another client marks the end.
	subscriber, err := s.Subscribe(client.SubscriberConfig{From: 1})
	check(t, err)
	marker, err := s.Spawn(s.Client, s.Program, "send", "--server", s.sequencer.Listen.String(), "--client", "1", "--key", s.Keys+"/1.key")
	check(t, err)
	_, err = io.WriteString(marker.Stdin, "end\n")
	check(t, errors.Join(err, marker.Stdin.Close(), marker.Wait()))

	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	var got []string
	for ended := false; !ended; {
		batch, err := subscriber.Next(ctx)
		check(t, err)
		for _, event := range batch.Events {
			if event.Client != clientID {
				ended = true
				continue
			}
			got = append(got, fmt.Sprintf("%s %d-%d", parse(string(event.Payload), "\x01")["11"], event.Client, event.Number))
		}
	}
	if !slices.Equal(got, want) {
		t.Errorf("the feed has %q, want %q", got, want)
	}
}

func (s *site) operate(t *testing.T, verb string) {
	t.Helper()
	_, err := s.Run(t.Context(), s.sequencer.Host, s.Program, "clients", verb, fmt.Sprint(clientID), "--journal", string(s.sequencer.Journal))
	check(t, err)
}

func feedMatchesReports(t *testing.T, s *site) {
	const burst = 200
	for i := range burst {
		s.send(t, order(fmt.Sprint(i)))
	}
	var want []string
	execIDs := map[string]bool{}
	for i := range burst {
		reply := s.expect(t, fmt.Sprint(confirmed, i), "")
		want, execIDs[reply["17"]] = append(want, reply["11"]+" "+reply["37"]), true
	}
	if len(execIDs) != burst {
		t.Errorf("%d reports have %d ExecIDs", burst, len(execIDs))
	}

	s.operate(t, "suspend")
	s.send(t, order("suspended"))
	s.expect(t, rejected+"suspended", "rejected by the sequencer: suspended")
	s.operate(t, "resume")

	for _, bad := range []struct{ line, reply, text string }{
		{order("long") + "|58=" + strings.Repeat("x", client.MaxPayload), rejected + "long", "not sent: "},
		{order("again") + "|97=Y", unknown + "again", "outcome unknown: a possible duplicate"},
		{"35=D|11=no-symbol|54=1|38=100", "35=j|380=5", "Conditionally Required Field Missing (55)"},
		{order("zero") + "|38=0", "35=3|371=38|373=5", ""},
		{order("words") + "|38=many", "35=3|371=38|373=6", ""},
		{"35=F|11=cancel", "35=j|380=3", "Unsupported Message Type"},
	} {
		s.send(t, bad.line)
		s.expect(t, bad.reply, bad.text)
	}
	s.checkFeed(t, append(want, s.confirm(t, "last")))
}

// sendUnanswered leaves an order with the gateway while the sequencer is frozen.
func (s *site) sendUnanswered(t *testing.T, id string) {
	t.Helper()
	check(t, s.sequencer.Cmd.Process.Signal(syscall.SIGSTOP))
	var stop syscall.WaitStatus
	_, err := syscall.Wait4(s.sequencer.Cmd.Process.Pid, &stop, syscall.WUNTRACED, nil)
	check(t, err)
	s.send(t, order(id))
	// The gateway takes messages in order, so the answer to a later one shows that it has the order.
	s.send(t, "35=F|11=cancel")
	s.expect(t, "35=j", "")
}

func unknownOutcome(t *testing.T, s *site) {
	s.sendUnanswered(t, "delayed")
	check(t, s.sequencer.Cmd.Process.Signal(syscall.SIGCONT))
	s.expect(t, confirmed+"delayed", "")

	s.sendUnanswered(t, "stranded")
	check(t, s.gateway.Cmd.Process.Signal(syscall.SIGTERM))
	s.expect(t, unknown+"stranded", "outcome unknown: the sequencer did not answer")
	check(t, s.gateway.Wait())
}

// A gateway that dies after it sent an order, but before QuickFIX counted it, asks for it again.
func resentOrder(t *testing.T, s *site) {
	counters := s.Path("fix-store/FIX.4.4-EXCHANGE-CUSTOMER.seqnums")
	first := s.confirm(t, "first")
	s.gateway.Kill()
	// Of the Logon, the order and its report, the store now misses the order.
	check(t, os.WriteFile(counters, []byte("0000000003 : 0000000002"), 0o600))
	s.startGateway(t)
	s.expect(t, unknown+"first", "outcome unknown: a possible duplicate")
	s.checkFeed(t, []string{first, s.confirm(t, "second")})
}

func listening(t *testing.T, s *site) {
	connect := func() error {
		return s.sequencer.Host.Do(func() error {
			conn, err := net.DialTimeout("tcp4", netip.AddrPortFrom(s.Client.IPv4, 9878).String(), patience)
			if err != nil {
				return err
			}
			return conn.Close()
		})
	}
	if err := connect(); !errors.Is(err, syscall.ECONNREFUSED) {
		t.Fatalf("connecting from another host gave %v, want a refusal", err)
	}
	s.gateway.Kill()

	for _, address := range []string{"everywhere", s.sequencer.Host.IPv4.String()} {
		gateway := s.spawn(t, "gateway", "FIX_LISTEN="+address)
		awaitLog(t, gateway, "FIX_LISTEN", 1)
		check(t, rig.Unless(gateway.Wait() != nil, "the gateway ended well with FIX_LISTEN=%s", address))
	}
	s.startGateway(t, "FIX_LISTEN="+s.Client.IPv4.String())
	check(t, connect())
}

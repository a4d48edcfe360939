package ptp

import (
	"encoding/binary"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"example.com/tommy/internal/clock"
	"example.com/tommy/internal/lab/testenv"
	"example.com/tommy/internal/protocol/mac"
	"example.com/tommy/internal/protocol/pdelay"
)

// plainEnd is the other end of an exchange, played by the test on an ordinary socket.
type plainEnd struct {
	*net.UDPConn
	t *testing.T
}

func newPlainEnd(t *testing.T) plainEnd {
	conn, err := net.ListenUDP("udp4", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { conn.Close() })
	return plainEnd{conn, t}
}

func (e plainEnd) peer() Peer {
	return Peer{Client: 7, Session: 9, Key: testKey, Addr: e.LocalAddr().(*net.UDPAddr).AddrPort()}
}

func (e plainEnd) send(to netip.AddrPort, datagrams ...[]byte) {
	for _, data := range datagrams {
		if _, err := e.WriteToUDPAddrPort(data, to); err != nil {
			e.t.Fatal(err)
		}
	}
}

func (e plainEnd) receive() (pdelay.Message, []byte) {
	data := make([]byte, 2000)
	_ = e.SetReadDeadline(time.Now().Add(20 * time.Second))
	n, err := e.Read(data)
	m, malformed := pdelay.Parse(data[:n])
	if err != nil || malformed != nil || !mac.NewSigner().Verify(mac.NewKey(testKey), data[:n]) {
		e.t.Fatalf("received %x: %v, %v", data[:n], err, malformed)
	}
	return m, data[:n]
}

func sealed(m pdelay.Message, key []byte) []byte {
	return mac.NewSigner().Seal(mac.NewKey(key), m.Encode(new([pdelay.Size]byte)))
}

func replies(request pdelay.Message) (response, followUp []byte) {
	request.Type, request.Time = pdelay.Response, clock.Now()
	response = sealed(request, testKey)
	request.Type, request.Time = pdelay.FollowUp, clock.Now()
	return response, sealed(request, testKey)
}

func expectCounts(t *testing.T, counters func() map[string]uint64, want map[string]uint64) {
	t.Helper()
	for name, n := range want {
		eventually(t, name+" is counted", func() bool { return counters()[name] == n })
	}
}

func TestResponderAnswersOnlyFreshAuthenticRequests(t *testing.T) {
	r, sequencer := startResponder(t, netip.AddrPort{}), newPlainEnd(t)
	r.Add(Identity{Client: 7, Session: 9, Key: testKey})
	request := func(token, number uint64, key []byte) []byte {
		return sealed(pdelay.Message{Type: pdelay.Request, Client: 7, Token: token, Number: number}, key)
	}
	exchange := func(number uint64) (response []byte) {
		sequencer.send(r.LocalAddr(), request(9, number, testKey))
		first, response := sequencer.receive()
		second, _ := sequencer.receive()
		if first.Type != pdelay.Response || second.Type != pdelay.FollowUp ||
			first.Number != number || second.Number != number || second.Time <= first.Time {
			t.Fatalf("probe %d was answered by %+v and %+v", number, first, second)
		}
		return response
	}
	reflected := exchange(5)
	sequencer.send(r.LocalAddr(), request(9, 5, testKey), request(9, 4, testKey), request(8, 99, testKey),
		request(9, 99, nil), reflected, nil, append(request(9, 99, testKey), make([]byte, 1000)...))
	exchange(6)
	expectCounts(t, r.Counters, map[string]uint64{
		"doubled": 1, "late": 1, "unknown_session": 1, "bad_tag": 1, "malformed": 3, "exchanges": 2, "sent": 4,
	})
}

func TestProberTakesOnlyFreshAuthenticReplies(t *testing.T) {
	p, client := startProber(t, ProberConfig{Interval: time.Minute}), newPlainEnd(t)
	p.Add(client.peer())
	request, reflected := client.receive()
	response, followUp := replies(request)
	forged, stranger, unasked := request, request, request
	forged.Type, stranger.Token, unasked.Number = pdelay.Response, 8, 1<<40
	fromStranger, _ := replies(stranger)
	neverAsked, _ := replies(unasked)
	client.send(p.LocalAddr(), sealed(forged, nil), fromStranger, neverAsked, reflected,
		followUp, followUp, response, response)
	expectCounts(t, p.Counters, map[string]uint64{
		"bad_tag": 1, "unknown_session": 1, "late": 1, "malformed": 1, "doubled": 2, "exchanges": 1,
	})
}

func TestTsharkDecodesAnExchange(t *testing.T) {
	t.Parallel()
	tshark := testenv.Tool(t, "tshark")
	p, r, relay := startProber(t, ProberConfig{}), startResponder(t, netip.AddrPort{}), newPlainEnd(t)
	r.Add(Identity{Client: 7, Session: 9, Key: testKey})
	p.Add(relay.peer())
	_, request := relay.receive()
	relay = newPlainEnd(t)
	relay.send(r.LocalAddr(), request)
	_, response := relay.receive()
	_, followUp := relay.receive()

	file := filepath.Join(t.TempDir(), "probes.pcap")
	if err := os.WriteFile(file, capture(request, response, followUp), 0o600); err != nil {
		t.Fatal(err)
	}
	out, err := exec.Command(tshark, "-r", file, "-T", "fields", "-E", "separator=,",
		"-e", "ptp.v2.messagetype", "-e", "ptp.v2.messagelength", "-e", "ptp.v2.sequenceid",
		"-e", "ptp.v2.flags.twostep", "-e", "_ws.expert", "-e", "_ws.malformed").Output()
	got := strings.Fields(strings.NewReplacer("True", "1", "False", "0").Replace(string(out)))
	if want := []string{"0x02,100,1,0,,", "0x03,100,1,1,,", "0x0a,100,1,0,,"}; err != nil || !slices.Equal(got, want) {
		t.Errorf("tshark says %q, %v; want %q", got, err, want)
	}
}

// capture is a pcap file of raw IPv4 datagrams to the PTP event port.
func capture(datagrams ...[]byte) []byte {
	const rawIP, headers, eventPort = 101, 28, 319
	be := binary.BigEndian
	file, _ := binary.Append(nil, be, []uint32{0xa1b2c3d4, 2<<16 | 4, 0, 0, 65535, rawIP})
	for _, data := range datagrams {
		size := uint16(headers + len(data))
		file, _ = binary.Append(file, be, []uint32{0, 0, uint32(size), uint32(size)})
		file, _ = binary.Append(file, be, []uint16{0x4500, size, 0, 0, 64<<8 | 17, 0, 0x7f00, 1, 0x7f00, 1})
		file, _ = binary.Append(file, be, []uint16{eventPort, eventPort, size - 20, 0})
		file = append(file, data...)
	}
	return file
}

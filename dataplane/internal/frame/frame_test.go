package frame

import (
	"bytes"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
)

var (
	from   = MAC{2, 0, 0, 0, 0, 1}
	route4 = Route{Local: netip.MustParseAddrPort("10.0.0.1:7400"), Peer: netip.MustParseAddrPort("10.0.0.2:999"), Link: Link{Peer: MAC{2, 0, 0, 0, 0, 2}}}
	route6 = Route{Local: netip.MustParseAddrPort("[fd00::1]:7400"), Peer: netip.MustParseAddrPort("[fd00::2]:999"), Link: route4.Link}
)

func build(route Route, payload []byte) []byte {
	buffer := bytes.Repeat([]byte{0xEE}, len(payload)+100)
	return buffer[:Build(buffer, from, &route, 64, 46<<2, payload)]
}

// plainSum is the sum of RFC 1071, two bytes at a time. Correct data sums to 0xFFFF.
func plainSum(data []byte) (sum uint32) {
	for i, b := range data {
		sum += uint32(b) << (8 * (1 - i%2))
		sum = sum&0xFFFF + sum>>16
	}
	return sum
}

func TestChecksumsAtEveryLength(t *testing.T) {
	random := rand.NewChaCha8([32]byte{1})
	for size := range 1453 {
		noise := make([]byte, size)
		_, _ = random.Read(noise)
		for _, payload := range [][]byte{noise, bytes.Repeat([]byte{0xFF}, size)} {
			pseudo := []byte{0, 17, byte((size + 8) >> 8), byte(size + 8)}
			v4, v6 := build(route4, payload), build(route6, payload)
			sums := []uint32{plainSum(v4[14:34]), plainSum(slices.Concat(pseudo, v4[26:])), plainSum(slices.Concat(pseudo, v6[22:]))}
			if !slices.Equal(sums, []uint32{0xFFFF, 0xFFFF, 0xFFFF}) || len(v4) < minSize {
				t.Fatalf("%d bytes: sums are %x in a frame of %d", size, sums, len(v4))
			}
		}
	}
}

func TestChecksumIsNeverZero(t *testing.T) {
	cancelling := build(route6, []byte{0, 0})[60:62]
	if got := build(route6, cancelling)[60:62]; !bytes.Equal(got, []byte{0xFF, 0xFF}) {
		t.Errorf("checksum is %x", got)
	}
}

func TestGroupMAC(t *testing.T) {
	for group, want := range map[string]MAC{"239.200.1.2": {1, 0, 0x5E, 72, 1, 2}, "ff15::77:102": {0x33, 0x33, 0, 0x77, 1, 2}} {
		if got := GroupMAC(netip.MustParseAddr(group)); got != want {
			t.Errorf("%s: %x, want %x", group, got, want)
		}
	}
}

func changed(frame []byte, at int, value byte) []byte {
	frame = bytes.Clone(frame)
	frame[at] = value
	return frame
}

// wellFormed returns frames that each carry "hello".
func wellFormed() [][]byte {
	tagged := route6
	tagged.Link.Tags = [2]uint32{0x88A8_0007, 0x8100_0005}
	v4, v6 := build(route4, []byte("hello")), build(route6, []byte("hello"))
	options4 := slices.Insert(changed(changed(v4, 14, 0x46), 17, v4[17]+4), 34, 1, 1, 1, 0)
	options6 := slices.Insert(changed(changed(v6, 20, 60), 19, v6[19]+8), 54, 17, 0, 1, 4, 0, 0, 0, 0)
	return [][]byte{v4, v6, options4, options6, build(tagged, []byte("hello"))}
}

func TestParse(t *testing.T) {
	frames := wellFormed()
	var route Route
	for _, frame := range frames {
		payload, ok := Parse(frame, &route)
		if !ok || string(payload) != "hello" || route.Peer.Port() != 7400 || route.Link.Peer != from {
			t.Errorf("%x gave %q, %v", frame, payload, route)
		}
		for size := range bytes.Index(frame, []byte("hello")) + 5 {
			if _, ok := Parse(frame[:size], &route); ok {
				t.Errorf("accepted the first %d bytes of %x", size, frame)
			}
		}
	}
	v4, v6 := frames[0], frames[1]
	for name, frame := range map[string][]byte{
		"ARP":                     changed(v4, 13, 6),
		"short IP header":         changed(v4, 14, 0x44),
		"first fragment":          changed(v4, 20, 0x20),
		"later fragment":          changed(v4, 21, 1),
		"TCP":                     changed(v4, 23, 6),
		"from a group":            changed(v4, 26, 239),
		"UDP length into padding": changed(v4, 39, 14),
		"UDP length below header": changed(v4, 39, 7),
		"IPv6 fragment":           changed(v6, 20, 44),
		"options past the end":    changed(frames[3], 55, 9),
	} {
		if _, ok := Parse(frame, &route); ok {
			t.Errorf("accepted %s", name)
		}
	}
}

// FuzzParse checks that whatever Parse accepts can be answered, and that the answer retraces its way.
func FuzzParse(f *testing.F) {
	for _, frame := range wellFormed() {
		f.Add(frame)
	}
	f.Fuzz(func(t *testing.T, frame []byte) {
		var in, back Route
		payload, ok := Parse(frame, &in)
		if !ok || in.Local.Addr().IsMulticast() || in.Local.Addr().Is4In6() {
			return
		}
		echo, ok := Parse(build(in, payload), &back)
		want := Route{Local: in.Peer, Peer: in.Local, Link: Link{Tags: in.Link.Tags, Peer: from}}
		if !ok || !bytes.Equal(echo, payload) || back != want {
			t.Errorf("the answer parsed as %v %x, want %v %x", back, echo, want, payload)
		}
	})
}

func BenchmarkParse(b *testing.B) {
	frame := build(route4, make([]byte, 80))
	var route Route
	for b.Loop() {
		Parse(frame, &route)
	}
}

func BenchmarkBuildFull(b *testing.B) {
	buffer, payload := make([]byte, 2048), make([]byte, 1452)
	for b.Loop() {
		Build(buffer, from, &route4, 1, 0, payload)
	}
}

package rerequest

import (
	"bytes"
	"errors"
	"net/netip"
	"testing"
	"time"

	"example.com/tommy/internal/protocol/feed"
	"example.com/tommy/internal/protocol/mold"
)

var (
	session  = mold.Session([]byte("SESSION001"))
	loopback = netip.MustParseAddr("127.0.0.1")
)

// blocks returns count messages of 100 bytes, length included.
func blocks(first uint64, count int) (out []byte) {
	for i := range uint64(count) {
		out = feed.AppendEvent(out, &feed.Event{Number: first + i, Payload: make([]byte, 100-feed.EventOverhead)})
	}
	return out
}

func request(first uint64, count uint16) []byte {
	return mold.AppendHeader(nil, mold.Header{Session: session, First: first, Count: count})
}

func reply(first uint64, count int) []byte {
	return append(request(first, uint16(count)), blocks(first, count)...)
}

// archive keeps the messages from 50 on, but cannot read number 66.
type archive struct{}

func (archive) Oldest() uint64 { return 50 }

func (archive) Read(dst []byte, from uint64, maxSize, maxCount int) ([]byte, int, error) {
	switch {
	case from < 50:
		return dst, 0, nil
	case from == 66:
		return nil, 0, errors.New("bad disk")
	}
	count := min(maxSize/100, maxCount)
	return append(dst, blocks(from, count)...), count, nil
}

// responder has messages 100 to 199 in memory.
func responder(t testing.TB, config Config) *Responder {
	config.Session, config.History = session, feed.NewHistory(0, 100)
	config.History.Append(100, 100, blocks(100, 100))
	r, err := NewResponder(config)
	if err != nil {
		t.Fatal(err)
	}
	return r
}

func TestAnswers(t *testing.T) {
	archived := Config{Archive: archive{}}
	for name, c := range map[string]struct {
		config        Config
		request, want []byte
		counter       string
	}{
		"as asked":         {Config{}, request(120, 2), reply(120, 2), "from_memory"},
		"one packet":       {Config{}, request(100, 0xFFFF), reply(100, 14), "from_memory"},
		"small MTU":        {Config{MaxPacket: 1372}, request(100, 99), reply(100, 13), "from_memory"},
		"up to the newest": {Config{}, request(198, 9), reply(198, 2), "from_memory"},
		"not yet sent":     {Config{}, request(200, 1), nil, "unavailable"},
		"gone":             {Config{}, request(99, 5), reply(100, 0), "gone"},
		"archived":         {archived, request(50, 3), reply(50, 3), "from_archive"},
		"past the archive": {archived, request(49, 3), reply(50, 0), "gone"},
		"archive fails":    {archived, request(66, 3), nil, "archive_errors"},
		"other session":    {Config{}, append([]byte("A"), request(120, 1)[1:]...), reply(100, 0), "other_session"},
		"later session":    {Config{}, append([]byte("X"), request(120, 1)[1:]...), nil, "unavailable"},
		"a refusal":        {Config{}, request(1, 0), nil, "malformed"},
		"too long":         {Config{}, append(request(120, 1), 0), nil, "malformed"},
	} {
		r := responder(t, c.config)
		if got := r.Answer(0, loopback, c.request); !bytes.Equal(got, c.want) || r.Counters()[c.counter] != 1 {
			t.Errorf("%s: got %d bytes, want %d; counters %v", name, len(got), len(c.want), r.Counters())
		}
	}
}

func TestAllowList(t *testing.T) {
	byDefault, listed := responder(t, Config{}), responder(t, Config{Allow: []netip.Prefix{netip.MustParsePrefix("10.1.0.0/16")}})
	for source, want := range map[string][2]bool{
		"127.0.0.1": {true, false}, "::1": {true, false}, "10.1.2.3": {false, true}, "::ffff:10.1.2.3": {false, true}, "10.2.0.1": {},
	} {
		for i, r := range []*Responder{byDefault, listed} {
			if got := r.Answer(0, netip.MustParseAddr(source), request(100, 1)) != nil; got != want[i] {
				t.Errorf("list %d answered %s: %v", i, source, got)
			}
		}
	}
}

func TestRateIsLimitedBySource(t *testing.T) {
	r := responder(t, Config{Rate: 100})
	for now := time.Duration(0); now < time.Second; now += time.Millisecond {
		r.Answer(int64(now), loopback, request(100, 1))
	}
	if c := r.Counters(); c["from_memory"] < 100 || c["from_memory"] > 110 || c["from_memory"]+c["rate_limited"] != 1000 {
		t.Errorf("counters %v", c)
	}
	if r.Answer(int64(time.Second), loopback.Next(), request(100, 1)) == nil {
		t.Error("one source's flood silenced another")
	}
}

func TestSourceTableIsBounded(t *testing.T) {
	l, source := newLimiter(100), loopback
	for range 2 * maxSources {
		l.admit(source, 0)
		source = source.Next()
	}
	if len(l.sources) != maxSources || !l.admit(source, int64(time.Second)) {
		t.Errorf("%d sources; the table must be bounded, and make room when they go quiet", len(l.sources))
	}
}

func FuzzAnswer(f *testing.F) {
	f.Add(request(120, 2))
	f.Add(request(7, 300))
	r := responder(f, Config{Archive: archive{}, Rate: 1 << 30})
	f.Fuzz(func(t *testing.T, data []byte) {
		if got := r.Answer(0, loopback, data); got != nil {
			if h, _, err := mold.Parse(got); err != nil || !bytes.Equal(got, reply(h.First, int(h.Count))) {
				t.Fatalf("request %x got %x: %v", data, got, err)
			}
		}
	})
}

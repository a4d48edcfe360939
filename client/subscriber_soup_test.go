package client

import (
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"strings"
	"testing"
	"time"

	"example.com/tommy/internal/protocol/feed"
	"example.com/tommy/internal/protocol/mold"
	"example.com/tommy/internal/protocol/soup"
)

var soupSession = mold.Session([]byte("SESSION001"))

// scriptedSoup accepts each login, sends what script gives for its number, and hangs up if told to.
func scriptedSoup(t *testing.T, script func(from uint64) (packets []byte, hangUp bool)) (*Subscriber, context.Context) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { listener.Close() })
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			_, payload, _ := soup.NewReader(conn, 1024).Next()
			if login, err := soup.ParseLogin(payload); err == nil {
				packets, hangUp := script(login.Next)
				if _, _ = conn.Write(append(soup.AppendAccepted(nil, soupSession, login.Next), packets...)); !hangUp {
					_, _ = io.Copy(io.Discard, conn)
				}
			}
			conn.Close()
		}
	}()
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	t.Cleanup(cancel)
	return mustSubscribe(t, SubscriberConfig{Soup: []string{listener.Addr().String()}, From: 1}), ctx
}

// soupEvents makes batches of three, and numbers each event like its message.
func soupEvents(from, end uint64, arrival int64) []byte {
	var blocks []byte
	for number := from; number < end; number++ {
		flags := []feed.Flags{feed.Last, feed.First, 0}[number%3]
		blocks = feed.AppendEvent(blocks, &feed.Event{Flags: flags, Rank: (number - 1) / 3, Number: number, Arrival: arrival})
	}
	return soup.AppendMessages(nil, blocks)
}

func expectSoupBatches(ctx context.Context, t *testing.T, s *Subscriber, from, end uint64) {
	for rank := from; rank < end; rank++ {
		batch, err := s.Next(ctx)
		if err != nil || batch.Rank != rank || len(batch.Events) != 3 || batch.Events[0].Number != 3*rank+1 || batch.Events[2].Number != 3*rank+3 {
			t.Fatalf("batch %d: %+v, %v", rank, batch, err)
		}
	}
}

func TestSoupConnectionsMayBreakAtAnyByte(t *testing.T) {
	const batches = 100
	random := rand.New(rand.NewPCG(1, 2))
	s, ctx := scriptedSoup(t, func(from uint64) ([]byte, bool) {
		packets := soup.Append(soupEvents(from, 3*batches+1, 0), soup.EndOfSession, nil)
		return packets[:min(len(packets), random.IntN(1000))], true
	})
	expectSoupBatches(ctx, t, s, 0, batches)
	if _, err := s.Next(ctx); !errors.Is(err, io.EOF) || s.Stats().Streamed != 3*batches {
		t.Errorf("at the end: %v, %+v", err, s.Stats())
	}
}

func TestSoupNoticesAnotherHistoryAfterAReconnection(t *testing.T) {
	s, ctx := scriptedSoup(t, func(from uint64) ([]byte, bool) { return soupEvents(from, from+6, int64(from)), true })
	expectSoupBatches(ctx, t, s, 0, 2)
	if batch, err := s.Next(ctx); !errors.Is(err, ErrRewound) {
		t.Errorf("got %+v, %v", batch, err)
	}
}

func TestSoupAllocatesNothingAndEndsAtClose(t *testing.T) {
	const batches = 40_000 // enough to use each buffer several times
	s, ctx := scriptedSoup(t, func(from uint64) ([]byte, bool) {
		if from > 1 {
			return nil, false
		}
		return soupEvents(1, 6*batches+1, 0), false
	})
	from := uint64(0)
	// One for each read would be over 20. The runtime and the script's server may make a few.
	if allocations := testing.AllocsPerRun(1, func() { expectSoupBatches(ctx, t, s, from, from+batches); from += batches }); allocations > 15 {
		t.Errorf("%v allocations", allocations)
	}
	time.AfterFunc(10*time.Millisecond, func() { _ = s.Close() })
	if _, err := s.Next(ctx); !errors.Is(err, net.ErrClosed) {
		t.Error(err)
	}
}

func TestSoupSettingsAreChecked(t *testing.T) {
	server := []string{"127.0.0.1:1"}
	for want, config := range map[string]SubscriberConfig{
		"host:port":   {Soup: []string{"127.0.0.1"}},
		"at most 8":   {Soup: make([]string, 9)},
		"no server":   {SoupPassword: "sesame"},
		"up to 6":     {Soup: server, SoupUsername: "too-long"},
		"at least 2s": {Soup: server, SilenceTimeout: time.Second},
		"no feed":     {Soup: server, Interface: "lo"},
	} {
		if _, err := Subscribe(config); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, not %q", err, want)
		}
	}
}

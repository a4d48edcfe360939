package sender

import (
	"math/rand/v2"
	"testing"
	"time"

	"example.com/tommy/internal/protocol/mac"
	"example.com/tommy/internal/protocol/wire"
)

// The sequencer here says nothing unless it is asked, and then dies at each moment in turn.
func TestSilenceIsNoticedInTime(t *testing.T) {
	const ms, promised = int64(time.Millisecond), int64(1500 * time.Millisecond)
	for death := 3000 * ms; death < 3600*ms; death += 7 * ms {
		for _, busy := range []bool{false, true} {
			var replies [][]byte
			ack := wire.Ack{State: wire.Live, Limit: wire.MaxNumber, Buffer: 1 << 20, Flight: maxFlight, HeartbeatMicros: 2e6}
			m := New(Config{Client: 1, Random: rand.New(rand.NewPCG(1, 2)).Uint64, Send: func(_ int, datagram []byte) {
				header, body, _ := wire.Split(datagram)
				var events wire.Events
				request := wire.AckNow
				switch header.Type {
				case wire.TypeHello:
					replies = append(replies, wire.AppendChallenge(nil, 1, header.Token, 7))
					return
				case wire.TypeHeartbeat:
					beat, _ := wire.ParseHeartbeat(body)
					request = beat.Request
				case wire.TypeEvents:
					wire.ParseEvents(body, &events)
					request, ack.Received = events.Request, events.First+uint64(events.Count)-1
				}
				if request&wire.AckNow != 0 {
					ack.Serial++
					replies = append(replies, wire.AppendAck(nil, 1, 7, &ack))
				}
			}})
			for now := int64(0); now < death+promised; now += ms {
				if busy && now%(25*ms) == 0 && m.HasRoom(0) {
					m.Accept(now, nil)
				}
				m.Tick(now, now)
				for ; len(replies) > 0 && now < death; replies = replies[1:] {
					m.Receive(mac.NewSigner().Seal(m.key, replies[0]), now)
				}
				if now > 10*ms && now < death && m.State() != wire.Live {
					t.Fatalf("busy %v: %v at %v, while the sequencer answers", busy, m.State(), time.Duration(now))
				}
			}
			if m.State() != wire.Offline {
				t.Fatalf("busy %v: still %v after a death at %v", busy, m.State(), time.Duration(death))
			}
		}
	}
}

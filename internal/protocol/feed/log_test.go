package feed

import (
	"math/rand/v2"

	"example.com/tommy/internal/protocol/mold"
)

var (
	sessionA = mold.Session([]byte("SESSION001"))
	sessionB = mold.Session([]byte("SESSION002"))
)

// testLog is a random session of sessionA: its messages, and what they should deliver.
type testLog struct {
	blocks     []byte
	offsets    []int // offsets[n-1] is where message n starts
	deliveries []Delivery
}

func newLog(seed uint64, messages int) *testLog {
	random := rand.New(rand.NewPCG(seed, 1))
	l := &testLog{offsets: []int{0}}
	for rank := uint64(0); len(l.offsets) <= messages; {
		d := Delivery{Session: sessionA, First: l.next()}
		switch random.IntN(20) {
		case 0:
			l.add(mold.AppendBlock(l.blocks, []byte("Zunknown")[:random.IntN(9)]))
			continue
		case 1:
			d.Membership = Membership{Change: Excluded, Client: uint16(rank), Time: random.Int64()}
			l.add(AppendMembership(l.blocks, d.Membership))
		default:
			d.Events = randomBatch(random, rank)
			for i := range d.Events {
				l.add(AppendEvent(l.blocks, &d.Events[i]))
			}
			rank++
		}
		d.Next = l.next()
		l.deliveries = append(l.deliveries, d)
	}
	return l
}

func randomBatch(random *rand.Rand, rank uint64) []Event {
	events := make([]Event, 1+random.IntN(1<<random.IntN(7)))
	for i := range events {
		payload := make([]byte, min(random.IntN(1<<random.IntN(12)), MaxPayload))
		for j := 0; j < len(payload); j += 16 {
			payload[j] = byte(random.Uint32())
		}
		events[i] = Event{Flags: Flags(random.Uint32()) &^ (First | Last), Rank: rank, Number: random.Uint64(), Payload: payload}
	}
	events[0].Flags |= First
	events[len(events)-1].Flags |= Last
	return events
}

func (l *testLog) add(blocks []byte) { l.blocks, l.offsets = blocks, append(l.offsets, len(blocks)) }

func (l *testLog) next() uint64 { return uint64(len(l.offsets)) }

// run returns the blocks of messages first up to but excluding end.
func (l *testLog) run(first, end uint64) []byte { return l.blocks[l.offsets[first-1]:l.offsets[end-1]] }

// packet holds as many of those messages as fit.
func (l *testLog) packet(first, end uint64) (packet []byte, next uint64) {
	var packer Packer
	packer.Reset(sessionA, first, l.run(first, min(end, l.next())))
	packet = make([]byte, mold.MaxPacket)
	packet = packet[:packer.Next(packet)]
	return packet, packer.Number()
}

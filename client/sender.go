package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync"
	"time"

	"example.com/tommy/internal/clock"
	"example.com/tommy/internal/protocol/sender"
	"example.com/tommy/internal/protocol/wire"
	"example.com/tommy/ptp"
)

// MaxPayload is the most bytes that one event carries.
const MaxPayload = wire.MaxPayload

// ErrTooLarge means that an accepted event is too large for the path to the sequencer, and holds
// up those after it. Send and Flush wrap it with the MTU that is needed. The sender keeps trying,
// and takes events again once that one is through.
var ErrTooLarge = sender.ErrTooLarge

// closeTimeout is how long Close waits for the events that are not done.
const closeTimeout = 5 * time.Second

// SenderConfig describes one client of a sequencer.
type SenderConfig struct {
	// Sequencers holds the sequencer's host:port, or that of each replica of a cluster; the sender
	// finds the leader by itself, and looks a name up again while it gets no answer there.
	// The default is 127.0.0.1:7400.
	Sequencers []string
	// Client is this sender's id, from 1 to 1024. One sender uses an id at a time: a newer
	// login replaces an older one.
	Client uint16
	// KeyFile names the file that 'tommy keygen' made for this client. Without one, the sender
	// can log in only to a sequencer that has no keys.
	KeyFile string
	// ProbePort is the local UDP port on which clock probes are answered; 0 picks a free one.
	ProbePort uint16
	// Timestamping is "auto" (the default), "software" or "hardware": how probes are stamped.
	Timestamping string
	// TimeDaemon is for a client whose source on the sequencer is "reported". It names the daemon
	// whose corrections to report: "ptp4l", "ptp4l:SOCKET", "chronyd:/run/chrony/chronyd.sock"
	// or "chronyd:127.0.0.1:323". PTPDomain is that ptp4l's domain.
	TimeDaemon string
	PTPDomain  uint8
	// NICClock is for a client whose source is "ptp4l", if that ptp4l uses hardware stamps. It
	// names the interface whose clock they are on.
	NICClock string
	// StampLag is the oldest that a time given to SendAt may be. Heartbeats stay this far
	// behind the clock, so every batch waits this much longer; keep it small.
	StampLag time.Duration
	// OnReject is told of each event that will not appear on the feed, in order, from the
	// sender's goroutine. It must return soon, and must not call Send, Flush or Close. If it is
	// nil, Flush and Close return the rejections as an error.
	OnReject func(Rejection)
}

// Rejection tells why an event will not appear on the feed. It is an error.
type Rejection struct {
	Number uint64
	// Payload is nil if an earlier run of this client sent the event.
	Payload []byte
	// Reason is "late", "future", "backwards", "rate" or "suspended";
	// or "standby" while it reaches only replicas that do not lead.
	Reason string
}

func (r Rejection) Error() string {
	return fmt.Sprintf("the sequencer rejected event %d (%s)", r.Number, r.Reason)
}

// SenderStats is a Sender's state and counts.
type SenderStats struct {
	// State is "offline" while it logs in, then "warming", "live", "excluded", "uncertain" or "suspended".
	State string
	// Paused means that the sequencer cannot commit events now. They are kept until it can.
	Paused bool
	// ClockError is why the time daemon or the NIC clock could not be read, the last time.
	ClockError error
	// NameError is why the name of a sequencer that is silent could not be followed, the last time.
	NameError error
	// Last is the highest number in use; just after Dial, the last that was ever sequenced.
	Last uint64
	// Done is the number up to which each event is on the feed or was rejected.
	Done          uint64
	Retransmitted uint64
	Rejected      uint64
	Raised        uint64 // times given to SendAt that were too old, and so were raised
	Ignored       uint64 // datagrams that were forged, malformed, stale or repeated
	SendErrors    uint64 // datagrams that the kernel refused; they are sent again
}

// Sender sends one client's events. It is safe for concurrent use; events take their order
// from the order of the calls.
type Sender struct {
	config     SenderConfig
	conn       *net.UDPConn
	responder  *ptp.Responder
	reporter   *reporter
	background sync.WaitGroup
	stopped    chan struct{}

	// One lock covers the stamp and the number, so no heartbeat overtakes a stamped event.
	mu         sync.Mutex
	machine    *sender.Machine
	remotes    []netip.AddrPort // by replica; with only one, conn is connected to it
	nameErrs   [wire.MaxReplicas]error
	changed    chan struct{} // closed on news from the sequencer; nil while nobody waits
	rejections []Rejection   // not yet given to OnReject
	told       uint64        // all rejections up to here have been reported
	unreported unreported
	closing    bool
	sendErrors uint64
	netErr     error
	clockErr   error
}

// unreported sums up the rejections for a caller without OnReject.
type unreported struct {
	first Rejection
	count int
}

// Send stamps an event with the present time, and returns its number. A nil error means that
// the sender has accepted the event, and keeps it until it is on the feed or is rejected. Send
// waits, before it stamps, while this client's buffer is full or its rate is used up.
func (s *Sender) Send(ctx context.Context, payload []byte) (number uint64, err error) {
	return s.send(ctx, time.Time{}, payload)
}

// SendAt is Send with the caller's reading of this host's clock, such as a NIC's receive time.
// A time before an earlier event's, or older than StampLag, may be raised to the earliest that
// keeps the sender's promises; Stats counts these.
func (s *Sender) SendAt(ctx context.Context, at time.Time, payload []byte) (number uint64, err error) {
	// Accepting a time far ahead would drag each later event up to it.
	if ahead := time.Until(at); ahead > time.Second || at.Year() < 1970 {
		return 0, fmt.Errorf("%v is not a recent time on this host's clock; pass the time at which the event happened", at)
	}
	return s.send(ctx, at, payload)
}

// SendMany is Send for several events, packed into as few datagrams as they fit. It returns
// how many it accepted, which is all of them unless there is an error.
func (s *Sender) SendMany(ctx context.Context, payloads [][]byte) (accepted int, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	defer func() { s.machine.Transmit(clock.Now()) }()
	for i, payload := range payloads {
		if _, err := s.accept(ctx, time.Time{}, payload); err != nil {
			return i, err
		}
	}
	return len(payloads), nil
}

func (s *Sender) send(ctx context.Context, at time.Time, payload []byte) (uint64, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	number, err := s.accept(ctx, at, payload)
	s.machine.Transmit(clock.Now())
	return number, err
}

func (s *Sender) accept(ctx context.Context, at time.Time, payload []byte) (uint64, error) {
	if len(payload) > MaxPayload {
		return 0, fmt.Errorf("a payload of %d bytes is over the limit of %d; split or shorten it", len(payload), MaxPayload)
	}
	if err := s.machine.Blocked(); err != nil {
		return 0, err
	}
	for !s.closing && !s.machine.HasRoom(len(payload)) {
		s.machine.Transmit(clock.Now())
		if err := s.await(ctx); err != nil {
			return 0, err
		}
	}
	if s.closing {
		return 0, net.ErrClosed
	}
	if at.IsZero() {
		return s.machine.Accept(clock.Now(), payload), nil
	}
	return s.machine.Accept(clock.FromTime(at), payload), nil
}

// Flush waits until each event accepted so far is committed to the feed or rejected.
func (s *Sender) Flush(ctx context.Context) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	last := s.machine.Last()
	s.machine.AwaitDone()
	s.tick()
	for s.told < last {
		if err := s.await(ctx); err != nil {
			return fmt.Errorf("events %d to %d are not acknowledged, and may or may not be on the feed: %w", s.told+1, last, errors.Join(err, errors.Join(s.nameErrs[:]...)))
		}
	}
	rejected := s.unreported
	s.unreported = unreported{}
	if rejected.count > 1 {
		return fmt.Errorf("%w, and %d more", rejected.first, rejected.count-1)
	} else if rejected.count == 1 {
		return rejected.first
	}
	return nil
}

// Close flushes for up to five seconds, then logs out, so that nobody waits for this client.
func (s *Sender) Close() error {
	s.mu.Lock()
	already := s.closing
	s.closing = true
	s.wake()
	s.mu.Unlock()
	if already {
		return net.ErrClosed
	}
	ctx, cancel := context.WithTimeout(context.Background(), closeTimeout)
	defer cancel()
	return errors.Join(s.Flush(ctx), s.shutDown())
}

// Stats returns the state and the counts so far.
func (s *Sender) Stats() SenderStats {
	s.mu.Lock()
	defer s.mu.Unlock()
	m, counts := s.machine, s.machine.Stats()
	return SenderStats{
		State: m.State().String(), Paused: m.Paused(), Last: m.Last(), Done: m.Done(),
		Retransmitted: counts.Retransmitted, Rejected: counts.Rejected, Raised: counts.Raised,
		Ignored: counts.Ignored, SendErrors: s.sendErrors, ClockError: s.clockErr, NameError: errors.Join(s.nameErrs[:]...),
	}
}

// await gives up the lock until there is news. It fails if there can be none.
func (s *Sender) await(ctx context.Context) error {
	if err := cmp.Or(s.machine.Err(), s.machine.Blocked()); err != nil {
		return err
	}
	if s.changed == nil {
		s.changed = make(chan struct{})
	}
	changed := s.changed
	s.mu.Unlock()
	defer s.mu.Lock()
	select {
	case <-changed:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (s *Sender) wake() {
	if s.changed != nil {
		close(s.changed)
		s.changed = nil
	}
}

package wire

import (
	"bytes"
	"testing"
)

func TestClockFollowsAnAckThatIsOtherwiseUnchanged(t *testing.T) {
	ack := Ack{Serial: 1, GapCount: 1, Gaps: [MaxGaps]Range{{2, 3}}, RejectionCount: 1}
	plain := AppendAck(nil, 1, 2, &ack)
	ack.Clock = Clock{Known: true, Local: 5, Reference: -6, Drift: -7, Uncertainty: 8}
	extended := AppendAck(nil, 1, 2, &ack)
	var got Ack
	if !bytes.HasPrefix(extended, plain) || !ParseAck(extended[HeaderSize:], &got) || got != ack {
		t.Fatalf("got %+v, want %+v", got, ack)
	}
	ack.Clock.Drift = -driftUnit
	for _, datagram := range [][]byte{plain, extended[:len(extended)-1], AppendAck(nil, 1, 2, &ack)} {
		if got.Clock.Known = true; !ParseAck(datagram[HeaderSize:], &got) || got.Clock.Known {
			t.Errorf("%x gives the clock %+v", datagram, got.Clock)
		}
	}
}

func TestClockConvertsBothWays(t *testing.T) {
	c := Clock{Known: true, Local: 1.8e18, Reference: 1.8e18 + 7, Drift: driftUnit / 1024}
	for _, steps := range []int64{-1e6, 0, 1e6} {
		local, reference := c.Local+1024*steps, c.Reference+1025*steps
		if c.ToReference(local) != reference || c.ToLocal(reference) != local {
			t.Errorf("%d and %d give %d and %d", local, reference, c.ToReference(local), c.ToLocal(reference))
		}
	}
}

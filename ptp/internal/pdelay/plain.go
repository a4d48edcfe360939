package pdelay

import (
	"encoding/binary"

	"github.com/facebook/time/ptp/protocol"
)

// PlainSize is the length of a message with no TLV, as a PTP daemon sends and expects.
const PlainSize = atTLV

// The UDP ports of PTP: for messages that are stamped, and for the rest.
const (
	EventPort   = 319
	GeneralPort = 320
)

const (
	atDomain     = 4
	atCorrection = 8
	// correctionShift drops correctionField's fractions of a nanosecond.
	correctionShift = 16
)

// Port is a portIdentity.
type Port [10]byte

// Plain is a peer-delay message of IEEE 1588 alone. Nothing authenticates it.
type Plain struct {
	Type            protocol.MessageType
	Domain          uint8
	TwoStep         bool
	Correction      int64
	From, Requester Port
	Sequence        uint16
	Time            int64 // 0 if the sender gave none
}

// Encode writes m into buffer.
func (m Plain) Encode(buffer *[Size]byte) []byte {
	b := Message{Type: m.Type, Number: uint64(m.Sequence), Time: m.Time}.Encode(buffer)[:PlainSize]
	flags := protocol.FlagUnicast
	if m.TwoStep {
		flags |= protocol.FlagTwoStep
	}
	binary.BigEndian.PutUint16(b[atLength:], PlainSize)
	b[atDomain] = m.Domain
	binary.BigEndian.PutUint16(b[atFlags:], flags)
	binary.BigEndian.PutUint64(b[atCorrection:], uint64(m.Correction<<correctionShift))
	copy(b[atFrom:], m.From[:])
	copy(b[atRequester:], m.Requester[:])
	return b
}

// ParsePlain decodes a datagram, ignoring any TLVs and padding.
func ParsePlain(b []byte) (Plain, error) {
	if len(b) < PlainSize {
		return Plain{}, ErrMalformed
	}
	be := binary.BigEndian
	kind, time, ok := parseBody(b)
	length, correction := int(be.Uint16(b[atLength:])), int64(be.Uint64(b[atCorrection:]))>>correctionShift
	if !ok || length < PlainSize || length > len(b) || max(correction, -correction) > second {
		return Plain{}, ErrMalformed
	}
	return Plain{
		Type:       kind,
		Domain:     b[atDomain],
		TwoStep:    be.Uint16(b[atFlags:])&protocol.FlagTwoStep != 0,
		Correction: correction,
		From:       Port(b[atFrom:]),
		Requester:  Port(b[atRequester:]),
		Sequence:   be.Uint16(b[atSequence:]),
		Time:       time,
	}, nil
}

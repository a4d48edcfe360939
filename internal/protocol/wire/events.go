package wire

import "example.com/tommy/internal/protocol/mac"

// Request holds what a client asks for beside its events or heartbeat.
type Request uint8

// The requests.
const (
	AckNow      Request = 1 << iota // acknowledge on receipt
	AckWhenDone                     // acknowledge when all received so far is done
)

const (
	// MaxNumber bounds event numbers, so that sums of them cannot overflow.
	MaxNumber = 1 << 62
	// RecordHeader is the timestamp and length before each payload.
	RecordHeader = 10
	// EventCharge is what an event takes of its client's buffer beyond its payload.
	EventCharge = 32
	// MaxRecords is the room for records in one datagram.
	MaxRecords = MaxDatagram - HeaderSize - eventsHeader - mac.Size

	eventsHeader  = 10
	heartbeatSize = 25
)

// Events is a run of consecutively numbered events.
type Events struct {
	First   uint64
	Request Request
	Count   uint8
	Records []byte
}

// AppendEvents writes an Events datagram.
func AppendEvents(dst []byte, client uint16, token uint64, events Events) []byte {
	dst = be.AppendUint64(appendHeader(dst, TypeEvents, client, token), events.First)
	return append(append(dst, byte(events.Request), events.Count), events.Records...)
}

// ParseEvents reads an Events datagram and checks each record, so that NextRecord need not.
// It fills events in place: a copy of fields just written would stall the processor.
func ParseEvents(body []byte, events *Events) bool {
	if len(body) < eventsHeader {
		return false
	}
	events.First, events.Request, events.Count, events.Records = be.Uint64(body), Request(body[8]), body[9], body[eventsHeader:]
	rest := events.Records
	for range events.Count {
		if len(rest) < RecordHeader {
			return false
		}
		size := int(be.Uint16(rest[8:]))
		if size > MaxPayload || RecordHeader+size > len(rest) {
			return false
		}
		rest = rest[RecordHeader+size:]
	}
	return len(rest) == 0 && events.Count > 0 && events.First > 0 && events.First <= MaxNumber
}

// PutRecord fills dst, which has RecordHeader bytes more than the payload.
func PutRecord(dst []byte, timestamp int64, payload []byte) {
	be.PutUint64(dst, uint64(timestamp))
	be.PutUint16(dst[8:], uint16(len(payload)))
	copy(dst[RecordHeader:], payload)
}

// NextRecord takes the first record from well-formed records.
func NextRecord(records []byte) (timestamp int64, payload, rest []byte) {
	end := RecordHeader + int(be.Uint16(records[8:]))
	return int64(be.Uint64(records)), records[RecordHeader:end], records[end:]
}

// Heartbeat promises that each event numbered above Last has at least this Timestamp.
type Heartbeat struct {
	Last      uint64
	Timestamp int64
	Acked     uint64
	Request   Request
}

// AppendHeartbeat writes a Heartbeat.
func AppendHeartbeat(dst []byte, client uint16, token uint64, beat Heartbeat) []byte {
	dst = be.AppendUint64(appendHeader(dst, TypeHeartbeat, client, token), beat.Last)
	dst = be.AppendUint64(dst, uint64(beat.Timestamp))
	return append(be.AppendUint64(dst, beat.Acked), byte(beat.Request))
}

// ParseHeartbeat reads a Heartbeat.
func ParseHeartbeat(body []byte) (Heartbeat, bool) {
	if len(body) < heartbeatSize {
		return Heartbeat{}, false
	}
	beat := Heartbeat{
		Last:      be.Uint64(body),
		Timestamp: int64(be.Uint64(body[8:])),
		Acked:     be.Uint64(body[16:]),
		Request:   Request(body[24]),
	}
	return beat, beat.Last <= MaxNumber
}

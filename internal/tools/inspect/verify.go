package inspect

import (
	"context"
	"fmt"

	"example.com/tommy/client"
	"example.com/tommy/internal/protocol/mold"
	"example.com/tommy/internal/protocol/wire"
	"example.com/tommy/internal/store/journal"
	"example.com/tommy/internal/store/ledger"
)

// Summary is what a sound journal holds.
type Summary struct {
	Format   uint8  `json:"format"` // the version of its last group
	Bytes    int64  `json:"bytes"`
	Groups   uint64 `json:"groups"`
	Sessions int    `json:"sessions"`
	Messages uint64 `json:"messages"`
	Batches  uint64 `json:"batches"`
	Events   uint64 `json:"events"`
	Epochs   uint64 `json:"epochs"`
	Session  string `json:"last_session"`
	Next     uint64 `json:"next_message"`
	Ended    bool   `json:"ended"`
	Torn     string `json:"torn_tail,omitempty"`

	LastGroup uint64 `json:"last_group"`
	Checksum  string `json:"checksum,omitempty"` // the running one, after the last group; format 1 has none
}

func formatChecksum(checksum uint32) string { return fmt.Sprintf("%08x", checksum) }

// Verify reads a whole journal. Beyond the checksums, it checks that messages and ranks count up
// without a gap, that batches are whole, and that no client's event is doubled or out of order.
func Verify(ctx context.Context, disk journal.Disk) (summary Summary, err error) {
	reader, err := journal.NewReader(disk)
	if err != nil {
		return summary, err
	}
	defer reader.Close()
	session, rank, firstEpoch := reader.Ledger.Session, reader.Ledger.Rank, reader.Ledger.Epoch
	if session != (mold.Session{}) {
		summary.Sessions++
	}
	var last [wire.MaxClient + 1]uint64
	decoder := Decoder{OnBatch: func(batch client.Batch) error {
		if batch.Rank != rank {
			return fmt.Errorf("rank %d stands where %d is due", batch.Rank, rank)
		}
		for _, event := range batch.Events {
			if event.Number <= last[event.Client] {
				return fmt.Errorf("client %d's event %d comes after its event %d", event.Client, event.Number, last[event.Client])
			}
			last[event.Client] = event.Number
		}
		rank++
		summary.Batches++
		summary.Events += uint64(len(batch.Events))
		return nil
	}}
	torn, err := Walk(ctx, reader, func(group *ledger.Group) error {
		if group.Session != session {
			session, rank = group.Session, 0
			summary.Sessions++
		}
		summary.Groups++
		summary.Messages += uint64(group.Count)
		if err := decoder.Decode(group); err != nil {
			return reader.Fault(err.Error())
		}
		return nil
	})
	if torn != nil {
		summary.Torn = torn.Error()
	}
	end := reader.Ledger
	if summary.Format, summary.LastGroup = end.Version(), end.Groups; summary.Format >= 2 {
		summary.Checksum = formatChecksum(end.Checksum)
	}
	summary.Bytes, summary.Epochs = reader.Consumed(), end.Epoch-firstEpoch
	summary.Session, summary.Next, summary.Ended = end.Session.String(), end.Next, end.Ended
	return summary, err
}

func (s Summary) String() string {
	text := fmt.Sprintf("sound: %d events in %d batches, %d messages, %d epochs, %d sessions, %d bytes, format %d\n",
		s.Events, s.Batches, s.Messages, s.Epochs, s.Sessions, s.Bytes, s.Format)
	if s.Ended {
		text += fmt.Sprintf("session %s was ended after message %d\n", s.Session, s.Next-1)
	} else {
		text += fmt.Sprintf("session %s goes on at message %d\n", s.Session, s.Next)
	}
	if s.Checksum != "" {
		text += fmt.Sprintf("checksum %s after group %d\n", s.Checksum, s.LastGroup)
	}
	if s.Torn != "" {
		text += "torn tail, which a write in progress leaves and the next start cuts: " + s.Torn + "\n"
	}
	return text
}

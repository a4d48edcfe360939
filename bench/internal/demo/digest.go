package demo

import (
	"context"
	"encoding/binary"
	"fmt"
	"hash/crc32"

	"example.com/tommy/client"
	"example.com/tommy/internal/store/journal"
	"example.com/tommy/internal/tools/inspect"
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// digest sums up a stream of batches and notices, so that two streams can be compared.
type digest struct {
	session  string
	next     uint64 // the message number after the last one seen
	checksum uint32
	scratch  []byte

	exclusions   uint64
	reasons      map[string]uint64 // of the exclusions
	restarted    bool
	afterRestart uint64 // events
}

func (d *digest) batch(batch client.Batch) {
	record := d.scratch[:0]
	for i := range batch.Events {
		e := &batch.Events[i]
		for _, field := range [...]uint64{batch.Rank, uint64(e.Client), e.Number, uint64(e.Timestamp), uint64(e.Corrected), uint64(e.Arrival)} {
			record = binary.LittleEndian.AppendUint64(record, field)
		}
		record = append(record, e.Payload...)
	}
	d.add(record, batch.Session, batch.Next)
	if d.restarted {
		d.afterRestart += uint64(len(batch.Events))
	}
}

func (d *digest) notice(m client.Membership) {
	d.add(fmt.Append(d.scratch[:0], m), m.Session, m.Message+1)
	d.restarted = d.restarted || m.Reason == "restart"
	if m.Change == "excluded" {
		if d.exclusions++; d.reasons == nil {
			d.reasons = make(map[string]uint64)
		}
		d.reasons[m.Reason]++
	}
}

func (d *digest) add(record []byte, session string, next uint64) {
	d.checksum, d.scratch = crc32.Update(d.checksum, castagnoli, record), record
	d.session, d.next = session, next
}

// JournalReport is what the journal held after the run.
type JournalReport struct {
	inspect.Summary
	// Matches means that it is sound, and holds the one session that the subscriber saw,
	// and that each replica has the same bytes.
	Matches bool `json:"matches"`
}

// checkJournal verifies a journal, and compares it with what the subscriber saw.
func checkJournal(ctx context.Context, disk journal.Disk, seen *digest) (report JournalReport, err error) {
	if report.Summary, err = inspect.Verify(ctx, disk); err != nil {
		return report, err
	}
	if report.Sessions != 1 || report.Session != seen.session || report.Next != seen.next {
		return report, fmt.Errorf("it has %d sessions and ends before message %d of %s, but the subscriber's feed before %d of %s",
			report.Sessions, report.Next, report.Session, seen.next, seen.session)
	}
	// After a very long run, retention has deleted the start, and only the ends can be compared.
	if whole := report.Messages == report.Next-1; whole {
		kept, err := digestJournal(ctx, disk)
		if err != nil {
			return report, err
		}
		if kept.checksum != seen.checksum {
			return report, fmt.Errorf("its messages have checksum %08x, but the subscriber's %08x", kept.checksum, seen.checksum)
		}
	}
	report.Matches = true
	return report, nil
}

func digestJournal(ctx context.Context, disk journal.Disk) (*digest, error) {
	reader, err := journal.NewReader(disk)
	if err != nil {
		return nil, err
	}
	defer reader.Close()
	kept := new(digest)
	decoder := inspect.Decoder{
		OnBatch:      func(batch client.Batch) error { kept.batch(batch); return nil },
		OnMembership: func(m client.Membership) error { kept.notice(m); return nil },
	}
	_, err = inspect.Walk(ctx, reader, decoder.Decode)
	return kept, err
}

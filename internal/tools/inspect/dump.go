package inspect

import (
	"context"
	"fmt"
	"io"
	"time"

	"example.com/tommy/client"
	"example.com/tommy/internal/protocol/mold"
	"example.com/tommy/internal/protocol/wire"
	"example.com/tommy/internal/store/journal"
	"example.com/tommy/internal/store/ledger"
)

// DumpOptions chooses what Dump prints.
type DumpOptions struct {
	Format  string // "text" or "jsonl"
	Session string // empty for all
	From    uint64 // the first message number
	Notes   bool   // also logins, rejections, model epochs, deadlines and checksums
}

// Need returns what the dump needs of the journal.
func (o DumpOptions) Need() journal.Need {
	if o.Notes {
		return journal.NeedState
	}
	return journal.NeedMessages
}

// Dump prints a journal's feed as 'tommy listen' would have. It returns a torn tail apart.
func Dump(ctx context.Context, disk journal.Disk, out io.Writer, options DumpOptions) (torn, err error) {
	printer, err := NewPrinter(out, options.Format)
	if err != nil {
		return nil, err
	}
	printer.Buffered = true
	reader, err := journal.NewReaderFor(disk, options.Need())
	if err != nil {
		return nil, err
	}
	defer reader.Close()
	decoder := Decoder{
		OnBatch: func(batch client.Batch) error {
			if batch.First < options.From {
				return nil
			}
			return printer.Batch(batch)
		},
		OnMembership: func(notice client.Membership) error {
			if notice.Message < options.From {
				return nil
			}
			return printer.Membership(notice)
		},
	}
	var session mold.Session
	notes := notePrinter{printer: printer, epoch: reader.Ledger.Epoch, clients: reader.Ledger.Clients}
	torn, err = Walk(ctx, reader, func(group *ledger.Group) error {
		if options.Session != "" && group.Session.String() != options.Session {
			return nil
		}
		if group.Session != session && options.Format == "text" {
			_ = printer.Note("session "+group.Session.String(), nil) // Flush reports a failure
		}
		session = group.Session
		if options.Notes && len(group.Notes) > 0 {
			notes.print(reader.Ledger, group, group.Next() > options.From)
		}
		if err := decoder.Decode(group); err != nil || !options.Notes || group.Next() <= options.From {
			return err
		}
		if _, after, sealed, _ := group.Checksums(); sealed { // the reader has checked it
			checksum := formatChecksum(after)
			return printer.Note(fmt.Sprintf("checksum %s after group %d", checksum, group.Serial), record{"type": "checksum", "group": group.Serial, "checksum": checksum})
		}
		return nil
	})
	if flushed := printer.Flush(); err == nil {
		err = flushed
	}
	if err == nil && options.Session != "" && session == (mold.Session{}) {
		err = fmt.Errorf("the journal has no session %q; its last is %s", options.Session, reader.Ledger.Session)
	}
	return torn, err
}

// notePrinter prints what a group's notes changed in the ledger.
type notePrinter struct {
	printer *Printer
	epoch   uint64
	clients [wire.MaxClient + 1]ledger.Client
}

type record = map[string]any

func (n *notePrinter) print(l *ledger.Ledger, group *ledger.Group, wanted bool) {
	note := func(text string, fields record) {
		if wanted {
			_ = n.printer.Note(text, fields) // Flush reports a failure
		}
	}
	if version := group.Version(); version != 0 {
		note(fmt.Sprintf("format %d from here on", version), record{"type": "format", "format": version})
	}
	if ledger.StartsLeadership(group.Notes) {
		note("a sequencer started or took over  "+Time(group.Time), record{"type": "leadership", "time": group.Time})
	}
	for deadline := range ledger.Deadlines(group.Notes) {
		note(describeDeadline(deadline))
	}
	for reading := range ledger.UTCReadings(group.Notes) {
		text := "UTC is unknown"
		if reading.Known() {
			text = fmt.Sprintf("UTC is the sequencer's clock %+d ns, within %d ns", reading.Offset, reading.Error)
		}
		note(text+"  "+Time(reading.Time), record{"type": "utc", "time": reading.Time, "known": reading.Known(), "offset": reading.Offset, "error": reading.Error})
	}
	for id := range l.Clients {
		before, after := &n.clients[id], &l.Clients[id]
		if after.Instance != before.Instance && after.Instance != 0 {
			instance := fmt.Sprintf("%016x", after.Instance)
			note(fmt.Sprintf("client %d logged in as instance %s", id, instance), record{"type": "login", "client": id, "instance": instance})
		}
		told := uint64(0)
		for _, run := range before.Rejections.Runs() {
			told = run.To
		}
		for _, run := range after.Rejections.Runs() {
			if from := max(run.From, told+1); from <= run.To {
				note(fmt.Sprintf("client %d's events %d to %d were rejected (%s)", id, from, run.To, run.Reason),
					record{"type": "rejection", "client": id, "from": from, "to": run.To, "reason": run.Reason.String()})
			}
		}
		*before = *after
	}
	if l.Epoch == n.epoch {
		return
	}
	n.epoch = l.Epoch
	text, clocks := fmt.Sprintf("epoch %d  threshold %v", l.Epoch, l.Threshold), []record{}
	for id := 1; id < len(l.Clocks); id++ {
		if c := &l.Clocks[id]; c.Size > 0 {
			text += fmt.Sprintf("\n  client %d  offset %d ns  drift %.3f ppm  uncertainty %d ns  %s stamps", id, c.Offset, c.DriftPPM(), c.Uncertainty, c.Stamps)
			clocks = append(clocks, record{
				"client": id, "anchor": c.Anchor, "offset": c.Offset, "drift": c.Drift,
				"uncertainty": c.Uncertainty, "stamps": c.Stamps.String(), "window": c.Core().Window,
			})
			if b := c.Bound; b.Known() {
				text += fmt.Sprintf("  bound %+d to %+d ns", b.Low, b.High)
				clocks[len(clocks)-1]["bound"] = record{"anchor": b.Anchor, "low": b.Low, "high": b.High, "drift_ppb": b.Drift, "wander_ppb_per_s": b.Wander}
			}
		}
	}
	note(text, record{"type": "epoch", "epoch": l.Epoch, "threshold": l.Threshold, "clocks": clocks})
}

func describeDeadline(d ledger.DeadlineNote) (string, record) {
	text := fmt.Sprintf("deadline %v from batch %d", time.Duration(d.Deadline), d.Rank)
	fields := record{"type": "deadline", "rank": d.Rank, "deadline_ns": d.Deadline, "batches": d.Batches}
	switch {
	case d.Batches == 0:
	case d.Floor == ledger.Draining:
		text, fields["type"] = fmt.Sprintf("shutdown from batch %d  released %d", d.Rank, d.Batches), "shutdown"
	default:
		text, fields["floor"] = fmt.Sprintf("%s  released %d  floor %s", text, d.Batches, Time(d.Floor)), d.Floor
	}
	return text, fields
}

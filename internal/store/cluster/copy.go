package cluster

import (
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"example.com/tommy/internal/store/journal"
)

const (
	// copySegments bounds one reply; a replica that needs more asks again.
	copySegments = 256
	copyChunk    = 1 << 20
)

type segmentSize struct {
	Index uint64 `json:"index"`
	Size  int64  `json:"size"`
}

// offer lists the segments from one on, the last only as far as its whole groups go.
func (m *machine) offer(from, serial uint64) (offered []segmentSize, err error) {
	m.ends.Lock()
	end, have := m.end, m.serial.Load()
	m.ends.Unlock()
	if have < serial {
		return nil, fmt.Errorf("its journal ends at group %d", have)
	}
	indexes, err := journal.Segments(m.node.config.Dir)
	for _, index := range indexes {
		if index < from || index > end.Segment || len(offered) == copySegments {
			continue
		}
		info, err := os.Stat(m.path(index))
		if err != nil {
			return nil, err
		}
		offered = append(offered, segmentSize{index, info.Size()})
		if index == end.Segment {
			offered[len(offered)-1].Size = end.Offset
		}
	}
	return offered, err
}

func (m *machine) path(index uint64) string {
	return m.node.config.Dir.Path(journal.SegmentName(index))
}

// send writes the segments offered. On a failure it stops short, which the receiver sees.
func (m *machine) send(to stream, segments []segmentSize) {
	for _, segment := range segments {
		file, err := os.Open(m.path(segment.Index))
		if err != nil {
			return
		}
		if errors.Join(m.copy(to, file, segment.Size, to), file.Close()) != nil {
			return
		}
	}
}

// copy moves bytes for as long as the connection makes progress and the replica runs.
func (m *machine) copy(dst io.Writer, src io.Reader, size int64, conn stream) error {
	for ; size > 0; size -= copyChunk {
		if !m.node.pause(0) {
			return errStopping
		}
		if err := conn.SetDeadline(time.Now().Add(5 * callTimeout)); err != nil {
			return err
		}
		if _, err := io.CopyN(dst, src, min(size, copyChunk)); err != nil {
			return err
		}
	}
	return nil
}

// catchUp copies other replicas' segments until the journal reaches a serial.
func (m *machine) catchUp(serial uint64) error {
	log := m.node.config.Log
	for m.serial.Load() < serial {
		log.Info("copying the journal from another replica", "have_group", m.serial.Load(), "need_group", serial)
		before, failures := m.serial.Load(), error(nil)
		for _, member := range m.node.members() {
			if member.Replica == m.node.config.Replica || m.serial.Load() >= serial {
				continue
			}
			failure, fatal := m.copyFrom(member, serial)
			if fatal != nil {
				return fatal
			}
			failures = errors.Join(failures, failure)
		}
		if m.serial.Load() == before {
			log.Warn("cannot copy the journal yet", "error", failures)
			if !m.node.pause(500 * time.Millisecond) {
				return errStopping
			}
		}
	}
	return nil
}

func (m *machine) copyFrom(member Member, serial uint64) (failure, fatal error) {
	asked := request{Op: "journal", Segment: m.journal.End().Segment, Serial: serial}
	from, answer, err := call(m.node.config.TLS, member.Replica, member.Address, asked, callTimeout)
	if err != nil {
		return fmt.Errorf("replica %d: %w", member.Replica, err), nil
	}
	defer from.Close()

	m.keeping.Lock()
	defer m.keeping.Unlock()
	closing := m.journal
	m.journal = nil
	if err := closing.Close(); err != nil {
		return nil, err
	}
	for i := 0; i < len(answer.Segments) && failure == nil; i++ {
		failure = m.receive(from, answer.Segments[i], i == 0 && answer.Segments[0].Index != asked.Segment)
	}
	if err := m.open(); err != nil {
		return failure, err
	}
	m.node.publish(Update{Ledger: new(*m.journal.Ledger)})
	return failure, nil
}

// receive installs one segment whole or not at all. With afresh, it need not continue the ones
// here, which the others have already deleted as too old; so they go too.
func (m *machine) receive(from stream, segment segmentSize, afresh bool) error {
	dir := m.node.config.Dir
	file, err := os.OpenFile(dir.Path("incoming.tmp"), os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o640)
	if err != nil {
		return err
	}
	if err := errors.Join(m.copy(file, from, segment.Size, from), file.Sync(), file.Close()); err != nil {
		return errors.Join(err, os.Remove(file.Name()))
	}
	old, err := journal.Segments(dir)
	for i := 0; afresh && i < len(old) && err == nil; i++ {
		err = os.Remove(m.path(old[i]))
	}
	if err != nil {
		return err
	}
	return errors.Join(os.Rename(file.Name(), m.path(segment.Index)), dir.Sync())
}

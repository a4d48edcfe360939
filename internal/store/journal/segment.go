package journal

import (
	"errors"
	"fmt"
	"hash/crc32"
	"io"

	"example.com/tommy/internal/store/ledger"
)

const readAhead = 256 << 10

// segment reads the records of one file, which may still be growing.
type segment struct {
	file    File
	path    string
	next    Place
	version uint8
	framer  framer
	buffer  []byte // the file's bytes from start on
	start   int64
}

// openSegment returns a segment positioned at its checkpoint.
func openSegment(disk Disk, index uint64) (*segment, error) {
	name := SegmentName(index)
	file, err := disk.Open(name)
	if err != nil {
		return nil, err
	}
	s := &segment{file: file, path: disk.Path(name), next: Place{Segment: index}}
	header, err := s.bytes(0, segmentHeader)
	switch {
	case err != nil:
	case len(header) < segmentHeader:
		err = s.damage("the file ends inside its header", true)
	case string(header[:len(magic)]) != magic:
		err = s.damage("it does not start as a journal's segment does", false)
	case be.Uint32(header[len(magic):])-1 >= ledger.Version:
		err = fmt.Errorf("%s has format version %d, and this tommy reads up to version %d; use the newer tommy that wrote it", s.path, be.Uint32(header[len(magic):]), ledger.Version)
	}
	if err != nil {
		return nil, errors.Join(err, file.Close())
	}
	s.next.Offset, s.version = segmentHeader, header[segmentHeader-1]
	return s, nil
}

// bytes returns up to size bytes from an offset, valid until the next call.
func (s *segment) bytes(offset int64, size int) ([]byte, error) {
	if offset < s.start || offset+int64(size) > s.start+int64(len(s.buffer)) {
		// Reading ahead grows with use, so a look at a header stays cheap.
		want := max(size, min(max(2*cap(s.buffer), 4096), readAhead))
		if cap(s.buffer) < want {
			s.buffer = make([]byte, want)
		}
		read, err := s.file.ReadAt(s.buffer[:want], offset)
		s.buffer, s.start = s.buffer[:read], offset
		if err != nil && !errors.Is(err, io.EOF) {
			return nil, err
		}
	}
	available := s.buffer[offset-s.start:]
	return available[:min(size, len(available))], nil
}

// read returns the next record's body, valid until the next call, or io.EOF after the last.
func (s *segment) read() ([]byte, error) {
	body, err := s.recordAt(s.next)
	if err != nil {
		s.buffer = s.buffer[:0] // a writer may yet replace what is there
		return nil, err
	}
	s.next.Offset += int64(recordHeader + len(body))
	return body, nil
}

func (s *segment) recordAt(at Place) ([]byte, error) {
	header, err := s.bytes(at.Offset, recordHeader)
	switch {
	case err != nil:
		return nil, err
	case len(header) == 0:
		return nil, io.EOF
	case len(header) < recordHeader:
		return nil, s.damage("the file ends inside a record's header", true)
	}
	size, ok := s.framer.size(header, at)
	if !ok {
		return nil, s.damage("a record's header fails its checksum", false)
	}
	record, err := s.bytes(at.Offset, recordHeader+size)
	switch {
	case err != nil:
		return nil, err
	case len(record) < recordHeader+size:
		return nil, s.damage("the file ends inside a record", true)
	case crc32.Checksum(record[recordHeader:], castagnoli) != be.Uint32(record[4:]):
		return nil, s.damage("a record fails its checksum", false)
	}
	return record[recordHeader:], nil
}

func (s *segment) damage(cause string, short bool) *Damage {
	return &Damage{Path: s.path, Offset: s.next.Offset, Cause: cause, short: short}
}

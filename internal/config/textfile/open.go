package textfile

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
)

// A gzip file may unpack to freeUnpack bytes, plus maxUnpackRatio times what has been read of it.
// Real logs shrink by 5 to 30 times, and a bomb by 1,000.
const (
	freeUnpack     = 16 << 20
	maxUnpackRatio = 200
)

const bufferSize = 64 << 10

// Open streams a file as UTF-8, or stdin if path is "-". It unpacks gzip, drops a byte-order mark,
// decodes UTF-16 with or without one, and takes bytes that are not UTF-8 as Windows-1252. Line ends
// stay as they are. Errors of Open name the file; those of later reads leave that to the caller.
func Open(path string, stdin io.Reader) (io.ReadCloser, error) {
	input := io.NopCloser(stdin)
	if path != "-" {
		var err error
		if input, err = os.Open(path); err != nil {
			return nil, err
		}
	}
	text, err := unpackAndDecode(input)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("%s: %w", Name(path), err), input.Close())
	}
	return struct {
		io.Reader
		io.Closer
	}{text, input}, nil
}

// Name is what messages call the file that Open reads for path.
func Name(path string) string {
	if path == "-" {
		return "standard input"
	}
	return path
}

func unpackAndDecode(input io.Reader) (io.Reader, error) {
	packed := &counter{Reader: input}
	buffered, head, err := peek(packed)
	if err == nil && bytes.HasPrefix(head, []byte("\x1f\x8b")) {
		var unpacked *gzip.Reader
		if unpacked, err = gzip.NewReader(buffered); err != nil {
			return nil, damaged(err)
		}
		buffered, head, err = peek(&unpacker{packed: packed, unpacked: counter{Reader: unpacked}})
	}
	if err != nil {
		return nil, err
	}
	for magic, kind := range notText {
		if strings.HasPrefix(string(head), magic) {
			return nil, fmt.Errorf("this is %s, not text; unpack it, or save it as CSV or plain text", kind)
		}
	}
	return decode(buffered, head), nil
}

var notText = map[string]string{
	"PK\x03\x04":       "a zip archive or a workbook",
	"\xd0\xcf\x11\xe0": "an Excel workbook",
	"\x28\xb5\x2f\xfd": "a zstd archive",
	"\xfd7zXZ":         "an xz archive",
	"\x1f\x8b":         "gzip inside gzip",
}

func peek(input io.Reader) (*bufio.Reader, []byte, error) {
	buffered := bufio.NewReaderSize(input, bufferSize)
	head, err := buffered.Peek(sniffSize)
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return buffered, head, err
}

type counter struct {
	io.Reader
	bytes int64
}

func (c *counter) Read(p []byte) (int, error) {
	n, err := c.Reader.Read(p)
	c.bytes += int64(n)
	return n, err
}

// unpacker stops a gzip stream that grows out of all proportion.
type unpacker struct {
	packed   *counter
	unpacked counter
}

func (u *unpacker) Read(p []byte) (int, error) {
	if u.unpacked.bytes > freeUnpack+maxUnpackRatio*u.packed.bytes {
		return 0, fmt.Errorf("the gzip data unpacks to over %d times its size; if that is right, unpack it first", maxUnpackRatio)
	}
	n, err := u.unpacked.Read(p)
	if err != nil && !errors.Is(err, io.EOF) {
		err = damaged(err)
	}
	return n, err
}

func damaged(err error) error {
	return fmt.Errorf("the gzip data is damaged or cut short (%w); copy the file again", err)
}

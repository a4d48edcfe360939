// Package textfile reads text files in the encodings that people save them in.
package textfile

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"unicode/utf8"

	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
	"golang.org/x/text/transform"
)

// Read returns a small file as UTF-8, decoded as by Open, with each CRLF or lone CR as a line
// feed. It refuses a file of more than limit bytes.
func Read(path string, limit int) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	data, err := io.ReadAll(io.LimitReader(file, int64(limit)+1))
	if err != nil {
		return nil, err
	}
	if len(data) > limit {
		return nil, fmt.Errorf("%s is over the limit of %d bytes; check that it is the right file", path, limit)
	}
	text, err := io.ReadAll(LineFeeds(decode(bytes.NewReader(data), data[:min(len(data), sniffSize)])))
	if err != nil {
		return nil, fmt.Errorf("%s: %w; save it as UTF-8", path, err)
	}
	return text, nil
}

// LineFeeds returns UTF-8 text with each CRLF or lone CR as a line feed.
func LineFeeds(text io.Reader) io.Reader { return &lineFeeds{text: text} }

type lineFeeds struct {
	text    io.Reader
	afterCR bool
}

func (l *lineFeeds) Read(p []byte) (int, error) {
	n, err := l.text.Read(p)
	if !l.afterCR && bytes.IndexByte(p[:n], '\r') < 0 {
		return n, err
	}
	kept := p[:0]
	for _, b := range p[:n] {
		if b == '\r' {
			kept = append(kept, '\n')
		} else if b != '\n' || !l.afterCR {
			kept = append(kept, b)
		}
		l.afterCR = b == '\r'
	}
	return len(kept), err
}

// sniffSize is how much of a file's start decides its encoding.
const sniffSize = 512

// decode returns input, which starts with head, as UTF-8 without a byte-order mark.
func decode(input io.Reader, head []byte) io.Reader {
	if bytes.HasPrefix(head, []byte("\xff\xfe\x00\x00")) || bytes.HasPrefix(head, []byte("\x00\x00\xfe\xff")) {
		return transform.NewReader(input, utf32.UTF32(utf32.BigEndian, utf32.UseBOM).NewDecoder())
	}
	// In UTF-16 every digit, space and Latin letter has a zero byte, and always on the same side.
	var zeros [2]int
	for i, b := range head {
		if b == 0 {
			zeros[i%2]++
		}
	}
	var unmarked transform.Transformer = transform.Nop
	switch lead := zeros[1] - zeros[0]; {
	case lead > len(head)/8:
		unmarked = unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM).NewDecoder()
	case -lead > len(head)/8:
		unmarked = unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM).NewDecoder()
	}
	return transform.NewReader(input, transform.Chain(unicode.BOMOverride(unmarked), utf8Or1252{}))
}

// utf8Or1252 passes UTF-8 on, and takes any other byte as Windows-1252. It decides byte by byte
// because a stream's first accent may come after gigabytes.
type utf8Or1252 struct{ transform.NopResetter }

func (utf8Or1252) Transform(dst, src []byte, atEOF bool) (written, read int, err error) {
	if len(src) <= len(dst) && utf8.Valid(src) {
		return copy(dst, src), len(src), nil
	}
	for read < len(src) {
		if !atEOF && !utf8.FullRune(src[read:]) {
			return written, read, transform.ErrShortSrc
		}
		r, size := utf8.DecodeRune(src[read:])
		if r == utf8.RuneError && size == 1 {
			r = charmap.Windows1252.DecodeByte(src[read])
		}
		if written+utf8.RuneLen(r) > len(dst) {
			return written, read, transform.ErrShortDst
		}
		written += utf8.EncodeRune(dst[written:], r)
		read += size
	}
	return written, read, nil
}

// Package textfile reads text files in the encodings that people save them in.
package textfile

import (
	"bytes"
	"fmt"
	"io"
	"os"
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

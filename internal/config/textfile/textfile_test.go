package textfile

import (
	"bytes"
	"compress/gzip"
	"io"
	"strings"
	"testing"
	"testing/iotest"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

func zipped(text string) string {
	var packed bytes.Buffer
	writer := gzip.NewWriter(&packed)
	_, _ = io.WriteString(writer, text)
	_ = writer.Close()
	return packed.String()
}

func readAll(input io.Reader) (string, error) {
	file, err := Open("-", input)
	if err != nil {
		return "", err
	}
	defer file.Close()
	text, err := io.ReadAll(file)
	return string(text), err
}

func TestEveryEncodingGivesTheSameText(t *testing.T) {
	for _, want := range []string{"", "é", strings.Repeat("plain,1\n", 600) + strings.Repeat("Zürich €,2\r\n", 900) + "é"} {
		for _, saved := range []encoding.Encoding{
			unicode.UTF8, unicode.UTF8BOM, charmap.Windows1252, utf32.UTF32(utf32.LittleEndian, utf32.UseBOM),
			unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM),
			unicode.UTF16(unicode.BigEndian, unicode.UseBOM), unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
		} {
			data, err := saved.NewEncoder().String(want)
			if err != nil {
				t.Fatal(err)
			}
			for _, input := range []io.Reader{strings.NewReader(data), iotest.OneByteReader(strings.NewReader(data)), strings.NewReader(zipped(data))} {
				if got, err := readAll(input); err != nil || got != want {
					t.Errorf("%v: %.40q, %v; want %.40q", saved, got, err, want)
				}
			}
		}
	}
}

func TestWhatIsNotTextIsNamed(t *testing.T) {
	whole := zipped(strings.Repeat("a,1\n", 1000))
	for _, c := range []struct{ data, want string }{
		{whole[:len(whole)-3], "cut short"},
		{whole[:4], "cut short"},
		{zipped(whole), "gzip inside gzip"},
		{"PK\x03\x04", "workbook"},
		{strings.Repeat(zipped(strings.Repeat("\n", 1<<20)), 1000), "over 200 times its size"},
	} {
		if _, err := readAll(strings.NewReader(c.data)); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%v, want %q", err, c.want)
		}
	}
}

func TestLineFeeds(t *testing.T) {
	const text, want = "a\r\nb\rc\n\r\n\r\rd", "a\nb\nc\n\n\n\nd"
	for _, input := range []io.Reader{strings.NewReader(text), iotest.OneByteReader(strings.NewReader(text))} {
		if got, err := io.ReadAll(LineFeeds(input)); err != nil || string(got) != want {
			t.Errorf("%q, %v", got, err)
		}
	}
}

package soup

import (
	"bytes"
	"errors"
	"io"
	"strings"
	"testing"
	"testing/iotest"

	"example.com/tommy/internal/protocol/mold"
)

var session = mold.Session([]byte("00MYWPIWW0"))

func TestPacketsByteForByte(t *testing.T) {
	for want, got := range map[string][]byte{
		"\x00\x2fLann   secret    00MYWPIWW0                  42": AppendLogin(nil, Login{"ann", "secret", session, 42}),
		"\x00\x2fL" + strings.Repeat(" ", 45) + "0":               AppendLogin(nil, Login{}),
		"\x00\x1fA00MYWPIWW0                   7":                 AppendAccepted(nil, session, 7),
		"\x00\x03Sab\x00\x01S":                                    AppendMessages(nil, []byte("\x00\x02ab\x00\x00")),
		"\x00\x0b+gone: a: b":                                     AppendCause(nil, CauseGone, "a: b"),
	} {
		if string(got) != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
	if cause, detail := ParseCause([]byte("gone: a: b")); cause != CauseGone || detail != "a: b" {
		t.Errorf("got %q and %q", cause, detail)
	}
}

func TestLoginsOfStockClients(t *testing.T) {
	const start = "ann   secret    00MYWPIWW0"
	for number, valid := range map[string]bool{
		"                  42": true, "42                  ": true, "00000000000000000042": true, "                  4215000": true,
		"                 4 2": false, "                 -42": false, "99999999999999999999": false, "42": false,
	} {
		got, err := ParseLogin([]byte(start + number))
		if valid && (err != nil || got != Login{"ann", "secret", session, 42}) || !valid && !errors.Is(err, ErrMalformed) {
			t.Errorf("%q gives %+v, %v", number, got, err)
		}
	}
}

func TestReaderLosesNothingToATimeout(t *testing.T) {
	r := NewReader(iotest.TimeoutReader(iotest.OneByteReader(strings.NewReader("\x00\x03Sab\x00\x02S"))), 64)
	if _, _, err := r.Next(); !errors.Is(err, iotest.ErrTimeout) {
		t.Fatal(err)
	}
	if kind, payload, err := r.Next(); kind != SequencedData || string(payload) != "ab" || err != nil {
		t.Fatalf("got %c, %q, %v", kind, payload, err)
	}
	if _, _, err := r.Next(); !errors.Is(err, io.ErrUnexpectedEOF) {
		t.Errorf("a torn packet gives %v", err)
	}
}

// FuzzStream checks that what is read is what was sent, and that what parses can be written back.
func FuzzStream(f *testing.F) {
	f.Add(AppendAccepted(AppendLogin(nil, Login{"ann", "secret", session, 42}), session, 7))
	f.Add([]byte("\x00\x01H\x00\x03Sab\x00\x00"))
	f.Add([]byte("GET / HTTP/1.1\r\n"))
	f.Fuzz(func(t *testing.T, stream []byte) {
		var again []byte
		for r := NewReader(bytes.NewReader(stream), 256); ; {
			ready := r.Ready()
			kind, payload, err := r.Next()
			if err != nil {
				if !bytes.HasPrefix(stream, again) || errors.Is(err, io.EOF) != (len(again) == len(stream)) || ready && !errors.Is(err, ErrMalformed) {
					t.Fatalf("read %q, then %v", again, err)
				}
				return
			}
			again = Append(again, kind, payload)
			if login, err := ParseLogin(payload); err == nil && CheckCredentials(login.Username, login.Password) == nil {
				if second, err := ParseLogin(AppendLogin(nil, login)[HeaderSize:]); err != nil || second != login {
					t.Fatalf("%+v became %+v, %v", login, second, err)
				}
			}
			if session, next, err := ParseAccepted(payload); err == nil {
				if s, n, err := ParseAccepted(AppendAccepted(nil, session, next)[HeaderSize:]); err != nil || s != session || n != next {
					t.Fatalf("%s %d became %s %d, %v", session, next, s, n, err)
				}
			}
		}
	})
}

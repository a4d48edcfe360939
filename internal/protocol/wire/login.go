package wire

import "fmt"

// HelloSize is the padding that keeps a Challenge no larger than the Hello it answers.
const HelloSize = 8

// AppendHello asks for a token.
func AppendHello(dst []byte, client uint16, nonce uint64) []byte {
	return be.AppendUint64(appendHeader(dst, TypeHello, client, nonce), 0)
}

// AppendChallenge offers a token to the Hello with this nonce.
func AppendChallenge(dst []byte, client uint16, nonce, token uint64) []byte {
	return be.AppendUint64(appendHeader(dst, TypeChallenge, client, nonce), token)
}

// ParseChallenge returns the token on offer.
func ParseChallenge(body []byte) (token uint64, ok bool) { return parseNumber(body) }

// Login takes up the token that a Challenge offered.
type Login struct {
	Nonce     uint64
	Instance  uint64 // names one run of a gateway, so that two cannot share a client's numbers
	Acked     uint64 // the highest Done that this instance has seen
	Timestamp int64
	ProbePort uint16
	Resume    bool // this instance has been logged in before
}

const loginSize = 35

// AppendLogin writes a Login.
func AppendLogin(dst []byte, client uint16, token uint64, login Login) []byte {
	dst = appendHeader(dst, TypeLogin, client, token)
	dst = be.AppendUint64(dst, login.Nonce)
	dst = be.AppendUint64(dst, login.Instance)
	dst = be.AppendUint64(dst, login.Acked)
	dst = be.AppendUint64(dst, uint64(login.Timestamp))
	dst = be.AppendUint16(dst, login.ProbePort)
	if login.Resume {
		return append(dst, 1)
	}
	return append(dst, 0)
}

// ParseLogin reads a Login.
func ParseLogin(body []byte) (Login, bool) {
	if len(body) < loginSize {
		return Login{}, false
	}
	login := Login{
		Nonce:     be.Uint64(body),
		Instance:  be.Uint64(body[8:]),
		Acked:     be.Uint64(body[16:]),
		Timestamp: int64(be.Uint64(body[24:])),
		ProbePort: be.Uint16(body[32:]),
		Resume:    body[34]&1 != 0,
	}
	return login, login.Instance != 0 && login.Acked <= MaxNumber
}

// AppendLogout ends a login.
func AppendLogout(dst []byte, client uint16, token, acked uint64) []byte {
	return be.AppendUint64(appendHeader(dst, TypeLogout, client, token), acked)
}

// ParseLogout returns the highest Done that the client has seen.
func ParseLogout(body []byte) (acked uint64, ok bool) { return parseNumber(body) }

// CloseReason says why a login does not exist.
type CloseReason uint8

// The reasons in a Closed datagram. Only after ClosedUnknown should a client log in again.
const (
	ClosedUnknown  CloseReason = 1
	ClosedReplaced CloseReason = 2
	ClosedVersion  CloseReason = 3
	ClosedRemoved  CloseReason = 4
)

// Error names the cause and the fix.
func (r CloseReason) Error() string {
	switch r {
	case ClosedUnknown:
		return "the sequencer does not know this login; log in again"
	case ClosedReplaced:
		return "another sender logged in with this client id; give each sender its own id"
	case ClosedVersion:
		return "the sequencer does not speak this protocol version; upgrade the sequencer"
	case ClosedRemoved:
		return "the operator removed this client; ask to have it added again"
	}
	return fmt.Sprintf("the sequencer closed the login with reason %d; see its log", uint8(r))
}

// AppendClosed tells a client that its login does not exist.
func AppendClosed(dst []byte, client uint16, token uint64, reason CloseReason) []byte {
	return append(appendHeader(dst, TypeClosed, client, token), byte(reason))
}

// ParseClosed reads a Closed datagram's reason.
func ParseClosed(body []byte) (CloseReason, bool) {
	if len(body) == 0 {
		return 0, false
	}
	return CloseReason(body[0]), true
}

func parseNumber(body []byte) (uint64, bool) {
	if len(body) < 8 {
		return 0, false
	}
	return be.Uint64(body), true
}

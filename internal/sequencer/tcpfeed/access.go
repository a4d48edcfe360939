package tcpfeed

import (
	"crypto/subtle"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"example.com/tommy/internal/protocol/soup"
)

// authorize returns the username, if a password proved it, or else why the login is denied.
// Neither holds anything that the peer sent, which may be a password in the wrong field.
func (c *Config) authorize(peer netip.Addr, login soup.Login) (username, denial string) {
	peer = peer.Unmap().WithZone("")
	listed := slices.ContainsFunc(c.Allow, func(p netip.Prefix) bool { return p.Contains(peer) })
	switch local := peer.IsLoopback(); {
	case local && login.Username == "" && login.Password == "":
		return "", ""
	case !local && !listed && (len(c.Allow) > 0 || len(c.Passwords) == 0):
		return "", "the address is not in soup.allow"
	case len(c.Passwords) == 0:
		return "", ""
	}
	given := credentials(login.Username, login.Password)
	for name, password := range c.Passwords {
		if subtle.ConstantTimeCompare(given, credentials(name, password)) == 1 {
			return name, ""
		}
	}
	return "", "the username and password are not in soup.credentials"
}

// credentials have one length, and one case, since the protocol ignores case.
func credentials(username, password string) []byte {
	return fmt.Appendf(nil, "%-6s%-10s", strings.ToUpper(username), strings.ToUpper(password))
}

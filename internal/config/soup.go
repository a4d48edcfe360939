package config

import (
	"net/netip"
	"strings"

	"example.com/tommy/internal/config/textfile"
	"example.com/tommy/internal/protocol/soup"
)

const maxCredentials = 64 << 10

// Soup sets up the feed over TCP.
type Soup struct {
	Listen      netip.AddrPort // not valid if it is off
	Allow       []netip.Prefix
	Credentials string // a file
	MaxReaders  int
}

func (c *Config) checkSoup() error {
	on, guarded := c.Soup.Listen.IsValid(), len(c.Soup.Allow) > 0 || c.Soup.Credentials != ""
	switch {
	case !on && len(c.Feed.Destinations) == 0:
		return c.Problem("feed.destinations", "nobody could hear the feed; name a destination, or set soup.listen to serve it over TCP")
	case on && !guarded && !c.Soup.Listen.Addr().IsLoopback():
		return c.Problem("soup.listen", "%s is beyond loopback, so say who may read the feed; set soup.allow, soup.credentials or both", c.Soup.Listen)
	case on && c.Soup.Listen == c.HTTP && c.HTTP.Port() != 0:
		return c.Problem("soup.listen", "the feed needs a port of its own; change it or http")
	}
	return nil
}

// SoupPasswords reads soup.credentials, and returns each username's password. No error quotes the file.
func (c *Config) SoupPasswords() (map[string]string, error) {
	const key = "soup.credentials"
	path, passwords := c.Soup.Credentials, map[string]string{}
	if path == "" {
		return passwords, nil
	}
	text, err := textfile.Read(path, maxCredentials)
	if err != nil {
		return nil, c.Problem(key, "%w", err)
	}
	for i, line := range strings.Split(string(text), "\n") {
		if line = strings.TrimSpace(line); line == "" || line[0] == '#' {
			continue
		}
		username, password, _ := strings.Cut(line, ":")
		if username == "" || password == "" {
			return nil, c.Problem(key, "%s:%d: write each line as username:password", path, i+1)
		}
		if err := soup.CheckCredentials(username, password); err != nil {
			return nil, c.Problem(key, "%s:%d: %w", path, i+1, err)
		}
		if username = strings.ToLower(username); passwords[username] != "" {
			return nil, c.Problem(key, "%s:%d: its username is on an earlier line too, and case does not count; remove one", path, i+1)
		}
		passwords[username] = password
	}
	if len(passwords) == 0 {
		return nil, c.Problem(key, "%s names nobody; add a line of username:password", path)
	}
	return passwords, nil
}

package config

import (
	"errors"
	"io/fs"
	"slices"

	"example.com/tommy/internal/config/keys"
	"example.com/tommy/internal/protocol/wire"
)

// Member is an admitted client with its secrets, which are empty if it has none.
type Member struct {
	Client
	Key         []byte
	PreviousKey []byte // also accepted, while a rotation lasts
}

// Roster returns who may log in: with keys, each client that has a key file; without, the
// clients listed, or every id if none is. The changes, which may be nil, come on top.
func (c *Config) Roster(changes *Changes) (roster []Member, err error) {
	if changes == nil {
		changes = new(Changes)
	}
	var keyed []uint16
	if c.Keys != "" {
		if keyed, err = keys.List(c.Keys); err != nil {
			return nil, c.Problem("keys", "%w", err)
		}
	}
	for id := 1; id <= wire.MaxClient; id++ {
		at := slices.IndexFunc(c.Clients, func(client Client) bool { return client.ID == id })
		member := Member{Client: Client{ID: id, Rate: c.Limits.Rate}}
		if at >= 0 {
			member.Client = c.Clients[at]
		}
		if rate, changed := changes.Rates[id]; changed {
			member.Rate = rate
		}
		admitted, changed := changes.Admitted[id]
		_, hasKey := slices.BinarySearch(keyed, uint16(id))
		switch {
		case hasKey: // a key file put back admits a client again
			if err := member.readKeys(c.Keys); err != nil {
				return nil, err
			}
		case changed && !admitted:
			continue
		case c.Keys != "" && at >= 0:
			return nil, c.Problem("keys", "client %d is listed but %s does not exist; run 'tommy keygen --keys %s %d', or remove its entry",
				id, keys.Path(c.Keys, uint16(id)), c.Keys, id)
		case c.Keys != "" || !admitted && at < 0 && len(c.Clients) > 0:
			continue
		}
		roster = append(roster, member)
	}
	return roster, nil
}

func (m *Member) readKeys(dir string) (err error) {
	path := keys.Path(dir, uint16(m.ID))
	if m.Key, err = keys.Read(path); err != nil {
		return err
	}
	if m.PreviousKey, err = keys.Read(path + keys.PreviousSuffix); errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

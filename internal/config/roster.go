package config

import (
	"errors"
	"io/fs"

	"example.com/tommy/internal/keys"
	"example.com/tommy/internal/wire"
)

// Member is an admitted client with its secrets, which are empty if it has none.
type Member struct {
	Client
	Key         []byte
	PreviousKey []byte // also accepted, while a rotation lasts
}

// Roster returns who may log in: with keys, each client that has a key file; without, the
// clients listed, or every id if none is.
func (c *Config) Roster() ([]Member, error) {
	if c.Keys != "" {
		return c.keyedRoster()
	}
	var roster []Member
	for _, client := range c.Clients {
		roster = append(roster, Member{Client: client})
	}
	for id := 1; id <= wire.MaxClient && len(c.Clients) == 0; id++ {
		roster = append(roster, Member{Client: c.client(id)})
	}
	return roster, nil
}

func (c *Config) keyedRoster() ([]Member, error) {
	ids, err := keys.List(c.Keys)
	if err != nil {
		return nil, c.Problem("keys", "%w", err)
	}
	roster, hasKey := make([]Member, len(ids)), map[int]bool{}
	for i, id := range ids {
		member, path := &roster[i], keys.Path(c.Keys, id)
		member.Client, hasKey[int(id)] = c.client(int(id)), true
		if member.Key, err = keys.Read(path); err != nil {
			return nil, err
		}
		if member.PreviousKey, err = keys.Read(path + keys.PreviousSuffix); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return nil, err
		}
	}
	for _, client := range c.Clients {
		if !hasKey[client.ID] {
			return nil, c.Problem("keys", "client %d is listed but %s does not exist; run 'tommy keygen --keys %s %d', or remove its entry",
				client.ID, keys.Path(c.Keys, uint16(client.ID)), c.Keys, client.ID)
		}
	}
	return roster, nil
}

// client returns a client's entry, or the defaults if it has none.
func (c *Config) client(id int) Client {
	for _, client := range c.Clients {
		if client.ID == id {
			return client
		}
	}
	return Client{ID: id, Rate: c.Limits.Rate}
}

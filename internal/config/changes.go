package config

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
)

const changesFile = "clients.json"

// Changes holds what 'tommy clients' has changed that no key file shows. It is kept in the
// journal's folder, and wins over the config file.
type Changes struct {
	Version  int          `json:"version"`
	Rates    map[int]int  `json:"rates"`
	Admitted map[int]bool `json:"admitted"` // true only matters without keys
}

// LoadChanges returns the changes stored, or none.
func (c *Config) LoadChanges() (*Changes, error) {
	changes := &Changes{Version: 1}
	path := filepath.Join(c.Journal.Dir, changesFile)
	stored, err := os.ReadFile(path)
	switch {
	case c.Journal.Dir == "" || errors.Is(err, fs.ErrNotExist):
	case err != nil:
		return nil, err
	case json.Unmarshal(stored, changes) != nil || changes.Version != 1:
		return nil, fmt.Errorf("%s is damaged, or from a newer tommy; delete it to go back to the config's clients and rates", path)
	}
	if changes.Rates == nil {
		changes.Rates = map[int]int{}
	}
	if changes.Admitted == nil {
		changes.Admitted = map[int]bool{}
	}
	return changes, nil
}

// StoreChanges replaces the stored changes, whole or not at all. Without a journal they last
// only as long as the process.
func (c *Config) StoreChanges(changes *Changes) error {
	if c.Journal.Dir == "" {
		return nil
	}
	path := filepath.Join(c.Journal.Dir, changesFile)
	file, err := os.OpenFile(path+".tmp", os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o640)
	if err != nil {
		return err
	}
	if err := errors.Join(json.NewEncoder(file).Encode(changes), file.Sync(), file.Close()); err != nil {
		return err
	}
	return os.Rename(file.Name(), path)
}

// ControlSocket returns where 'tommy clients' reaches the server, or nothing if it cannot.
func (c *Config) ControlSocket() string {
	if c.Control == "" && c.Journal.Dir != "" {
		return filepath.Join(c.Journal.Dir, "control.sock")
	}
	return c.Control
}

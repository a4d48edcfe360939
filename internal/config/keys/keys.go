// Package keys stores clients' secrets: one file a client, named <id>.key, of 64 hex digits.
// No error of this package quotes a file's contents.
package keys

import (
	"bytes"
	"crypto/rand"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"example.com/tommy/internal/config/textfile"
	"example.com/tommy/internal/protocol/wire"
)

// Size is the length of a secret in bytes.
const Size = 32

// PreviousSuffix ends the name of a key that is being rotated out.
const PreviousSuffix = ".old"

const maxFile = 4096

// Path returns where a client's key is kept.
func Path(dir string, id uint16) string { return filepath.Join(dir, strconv.Itoa(int(id))+".key") }

// Write makes a new secret for a client. It never replaces one.
func Write(dir string, id uint16) ([]byte, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	return writeNew(Path(dir, id))
}

// Ensure makes a key for a client that has none.
func Ensure(dir string, id uint16) error {
	_, err := os.Lstat(Path(dir, id))
	if errors.Is(err, fs.ErrNotExist) {
		_, err = Write(dir, id)
	}
	return err
}

func writeNew(path string) ([]byte, error) {
	secret := make([]byte, Size)
	_, _ = rand.Read(secret) // never fails
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if errors.Is(err, fs.ErrExist) {
		return nil, errExists(path)
	}
	if err != nil {
		return nil, err
	}
	_, err = fmt.Fprintf(file, "%x\n", secret)
	if err = errors.Join(err, Adopt(path), file.Sync(), file.Close()); err != nil {
		return nil, errors.Join(err, os.Remove(path))
	}
	return secret, nil
}

// Adopt gives a file that root has made to the owner of its folder, so that a sequencer that
// runs as that user can read it.
func Adopt(path string) error {
	folder, err := os.Stat(filepath.Dir(path))
	if err != nil || os.Geteuid() != 0 {
		return err
	}
	owner := folder.Sys().(*syscall.Stat_t)
	return os.Lchown(path, int(owner.Uid), int(owner.Gid))
}

// Read returns the secret in a key file.
func Read(path string) ([]byte, error) {
	text, err := textfile.Read(path, maxFile)
	if err != nil {
		return nil, err
	}
	secret, err := hex.DecodeString(string(bytes.TrimSpace(text)))
	if err != nil || len(secret) != Size {
		return nil, fmt.Errorf("%s is not a key: it must hold %d hex digits and nothing else; make one with 'tommy keygen'", path, 2*Size)
	}
	return secret, nil
}

// List returns the clients that have a key file in dir, in order.
func List(dir string) ([]uint16, error) {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return nil, err
	}
	var ids []uint16
	for _, entry := range entries {
		name, isKey := strings.CutSuffix(entry.Name(), ".key")
		if !isKey {
			continue
		}
		id, err := strconv.Atoi(name)
		if err != nil || id < 1 || id > wire.MaxClient || strconv.Itoa(id) != name {
			return nil, fmt.Errorf("%q is not named for a client; name it <id>.key, with an id from 1 to %d", filepath.Join(dir, entry.Name()), wire.MaxClient)
		}
		ids = append(ids, uint16(id))
	}
	slices.Sort(ids)
	return ids, nil
}

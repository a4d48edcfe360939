package keys

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
)

// removedSuffix ends the name of a removed client's key, which is kept in case of a mistake.
const removedSuffix = ".removed"

// Rotate gives a client a new key, and keeps the old one beside it until Retire.
// At each step the client has a key file, so a crash cannot lock it out.
func Rotate(dir string, id uint16) error {
	path := Path(dir, id)
	if err := os.Link(path, path+PreviousSuffix); errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("client %d's last rotation is not finished; run 'tommy clients retire %d' once its gateway has the current key", id, id)
	} else if err != nil {
		return err
	}
	_ = os.Remove(path + ".new") // left by a crash
	if _, err := writeNew(path + ".new"); err != nil {
		return errors.Join(err, os.Remove(path+PreviousSuffix))
	}
	return os.Rename(path+".new", path)
}

// Retire deletes the key that Rotate replaced.
func Retire(dir string, id uint16) error {
	err := os.Remove(Path(dir, id) + PreviousSuffix)
	if errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("client %d has no old key; 'tommy clients rotate %d' starts a rotation", id, id)
	}
	return err
}

// Remove takes a client's keys out of use.
func Remove(dir string, id uint16) error {
	path := Path(dir, id)
	if err := os.Remove(path + PreviousSuffix); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return os.Rename(path, path+removedSuffix)
}

package journal

import (
	"errors"
	"fmt"
	"io/fs"
	"strconv"
	"strings"
)

// A journal that was restored, copied or shortened looks sound, though more has been published
// than it holds. Two files bear witness against that. The seal is empty and never changes, so its
// inode and change time are lost in any copy, and in any restore that touches it. The witness
// records those, with its own inode, and is given each group's serial.
const (
	sealName    = "seal"
	witnessName = "witness"
	serialWidth = 20
)

// Identity is what a file system knows of a file apart from its contents.
type Identity struct {
	Inode             uint64
	Born              int64 // 0 if the file system does not say
	Modified, Changed int64 // they differ if more than the contents was changed since
}

// witnessText is what follows the serial.
func witnessText(disk Disk) (text string, untouched bool, err error) {
	seal, sealErr := disk.Identify(sealName)
	own, err := disk.Identify(witnessName)
	text = fmt.Sprintf(" version 1, seal %d %d, witness %d %d\n", seal.Inode, seal.Changed, own.Inode, own.Born)
	return text, own.Modified == own.Changed, errors.Join(sealErr, err)
}

// testimony is what the witness says.
type testimony struct {
	found    bool
	restored bool
	serial   uint64
}

func readWitness(disk Disk) (t testimony, err error) {
	stored, err := readSmall(disk, witnessName)
	if errors.Is(err, fs.ErrNotExist) || err == nil && strings.Trim(string(stored), "\x00") == "" {
		return t, nil // a crash can leave it empty
	}
	if err != nil {
		return t, err
	}
	text, untouched, err := witnessText(disk)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return t, err
	}
	serial, rest := string(stored[:min(serialWidth, len(stored))]), string(stored[min(serialWidth, len(stored)):])
	t.serial, _ = strconv.ParseUint(serial, 10, 64) // if it is damaged, the identities still count
	t.found, t.restored = true, rest != text || !untouched
	return t, nil
}

const restoredCause = "the journal's files are not those that were written here: they were copied or restored, or their owner or mode was changed"

// Restored says why a folder may have gone back in time since a sequencer last had it, or
// returns nothing. It changes nothing. A folder of version 1 has no witness, and is trusted.
func Restored(disk Disk) (cause string, err error) {
	witness, err := readWitness(disk)
	if err != nil || witness.found && !witness.restored {
		return "", err
	}
	if witness.restored {
		return restoredCause, nil
	}
	indexes, err := Segments(disk)
	if err != nil || len(indexes) == 0 {
		return "", err
	}
	last, err := openSegment(disk, indexes[len(indexes)-1])
	if err != nil {
		return "", nil //nolint:nilerr // recovery deals with damage
	}
	if last.version >= 2 {
		cause = restoredCause
	}
	return cause, last.file.Close()
}

// MarkAsCopy gives a folder a witness that matches no files. So Restored knows it for a copy, even
// if its format is version 1.
func MarkAsCopy(disk Disk) error {
	file, err := disk.Edit(witnessName)
	if err != nil {
		return err
	}
	_, err = file.WriteAt(fmt.Appendf(nil, "%0*d version 1, a copy\n", serialWidth, 0), 0)
	return errors.Join(err, file.Sync(), file.Close(), disk.Sync())
}

// hearWitness says why the recovered journal may lack what was published, or returns nothing.
func (j *Journal) hearWitness(crashed bool) (cause string, err error) {
	if cause, err = Restored(j.disk); cause != "" || err != nil {
		return cause, err
	}
	switch witness, err := readWitness(j.disk); {
	case witness.serial > j.Ledger.Groups:
		return fmt.Sprintf("the journal ends at group %d, and once had %d: it was shortened", j.Ledger.Groups, witness.serial), nil
	case !witness.found && !crashed && j.Ledger.Groups > 0 && !j.Ledger.Ended:
		return "the journal was closed, and yet its session has no end: it was shortened", err
	default:
		return "", err
	}
}

// openWitness makes the witness vouch for the journal as it is. Any doubt is in the marker by now.
func (j *Journal) openWitness() (err error) {
	before, err := readWitness(j.disk)
	if err != nil {
		return err
	}
	if j.witness, err = j.disk.Edit(witnessName); err != nil {
		return err
	}
	if before.found && !before.restored {
		return errors.Join(j.tellWitness(), j.witness.Sync())
	}
	seal, err := j.disk.Edit(sealName)
	if err != nil {
		return err
	}
	if err := errors.Join(seal.Close(), j.disk.Sync()); err != nil {
		return err
	}
	text, _, err := witnessText(j.disk)
	if err == nil {
		err = j.witness.Truncate(0)
	}
	if err == nil {
		if _, err = j.witness.WriteAt(fmt.Appendf(nil, "%0*d%s", serialWidth, j.Ledger.Groups, text), 0); err != nil {
			return errors.Join(err, j.witness.Truncate(0)) // half of it would speak against the journal
		}
	}
	return errors.Join(err, j.witness.Sync())
}

// tellWitness overwrites the serial in place. It does not wait for the disk: a witness that is
// behind accuses nobody.
func (j *Journal) tellWitness() error {
	if j.witness == nil {
		return nil
	}
	digits := j.staging[:serialWidth]
	for i, serial := serialWidth-1, j.Ledger.Groups; i >= 0; i, serial = i-1, serial/10 {
		digits[i] = '0' + byte(serial%10)
	}
	if _, err := j.witness.WriteAt(digits, 0); !Full(err) {
		return err
	}
	return nil
}

package rig

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"

	"example.com/tommy/internal/store/journal"
)

// HangJournal makes the kernel hold up whoever next starts a segment in a folder, until release
// is called or the kernel's lease-break-time has passed, which is 45 s by default. It takes a
// lease on the file that the segment begins as. No segment may be starting meanwhile.
func HangJournal(dir journal.Dir) (release func(), err error) {
	file, err := os.OpenFile(dir.Path("next.tmp"), os.O_RDONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return nil, err
	}
	if _, err := unix.FcntlInt(file.Fd(), unix.F_SETLEASE, unix.F_RDLCK); err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return func() { _ = file.Close() }, nil
}

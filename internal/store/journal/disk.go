package journal

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"
)

// Disk is one folder of files. A simulation has its own, which fails and forgets at will.
type Disk interface {
	List() ([]string, error)
	// Open opens a file to read, and Edit to write, creating it if need be.
	Open(name string) (File, error)
	Edit(name string) (File, error)
	Remove(name string) error
	Rename(from, to string) error
	// Sync makes the folder's entries survive a loss of power.
	Sync() error
	// Identify returns what tells a file from a copy of it.
	Identify(name string) (Identity, error)
	// Path returns what to call a file in a message.
	Path(name string) string
}

// File is an open file of a Disk.
type File interface {
	io.ReaderAt
	io.WriterAt
	io.Closer
	Size() (int64, error)
	Truncate(size int64) error
	Sync() error
}

// Dir is the Disk of a real folder.
type Dir string

type osFile struct{ *os.File }

func (f osFile) Size() (int64, error) { return f.Seek(0, io.SeekEnd) }

func (f osFile) Sync() error {
	if err := unix.Fdatasync(int(f.Fd())); err != nil {
		return &os.PathError{Op: "sync", Path: f.Name(), Err: err}
	}
	return nil
}

// Path implements Disk.
func (d Dir) Path(name string) string { return filepath.Join(string(d), name) }

// List implements Disk.
func (d Dir) List() ([]string, error) {
	entries, err := os.ReadDir(string(d))
	names := make([]string, len(entries))
	for i, entry := range entries {
		names[i] = entry.Name()
	}
	return names, err
}

// Open implements Disk.
func (d Dir) Open(name string) (File, error) { return d.open(name, os.O_RDONLY) }

// Edit implements Disk.
func (d Dir) Edit(name string) (File, error) { return d.open(name, os.O_RDWR|os.O_CREATE) }

func (d Dir) open(name string, flags int) (File, error) {
	file, err := os.OpenFile(d.Path(name), flags, 0o640)
	if err != nil {
		return nil, err
	}
	return osFile{file}, nil
}

// startWriteBack has the kernel begin to write a growing file to the device, all but its end.
// Left for one sync, a whole segment can stall the machine for tens of milliseconds. This is only
// a hint: whatever fails here also fails that sync, which reports it.
func (d Dir) startWriteBack(name string) {
	const busyEnd = 2 << 20 // an append would wait for a page that is being written
	file, err := os.Open(d.Path(name))
	if err != nil {
		return
	}
	if size, _ := (osFile{file}).Size(); size >= busyEnd {
		_ = unix.SyncFileRange(int(file.Fd()), 0, size-size%busyEnd, unix.SYNC_FILE_RANGE_WRITE)
	}
	_ = file.Close()
}

// Identify implements Disk.
func (d Dir) Identify(name string) (Identity, error) {
	var stat unix.Statx_t
	if err := unix.Statx(unix.AT_FDCWD, d.Path(name), 0, unix.STATX_BASIC_STATS|unix.STATX_BTIME, &stat); err != nil {
		return Identity{}, &os.PathError{Op: "statx", Path: d.Path(name), Err: err}
	}
	nanos := func(t unix.StatxTimestamp) int64 { return t.Sec*1e9 + int64(t.Nsec) }
	return Identity{Inode: stat.Ino, Born: nanos(stat.Btime), Modified: nanos(stat.Mtime), Changed: nanos(stat.Ctime)}, nil
}

// Remove implements Disk.
func (d Dir) Remove(name string) error { return os.Remove(d.Path(name)) }

// Rename implements Disk.
func (d Dir) Rename(from, to string) error { return os.Rename(d.Path(from), d.Path(to)) }

// Sync implements Disk.
func (d Dir) Sync() error {
	folder, err := os.Open(string(d))
	if err != nil {
		return err
	}
	return errors.Join(folder.Sync(), folder.Close())
}

// Lock creates the folder if need be, and keeps other writers out until the lock is closed or
// the process ends.
func (d Dir) Lock() (io.Closer, error) {
	if err := os.MkdirAll(string(d), 0o750); err != nil {
		return nil, fmt.Errorf("%w; choose a folder that this user may write to", err)
	}
	folder, err := os.Open(string(d))
	if err != nil {
		return nil, err
	}
	if err := unix.Flock(int(folder.Fd()), unix.LOCK_EX|unix.LOCK_NB); err != nil {
		_ = folder.Close()
		if errors.Is(err, unix.EWOULDBLOCK) {
			return nil, fmt.Errorf("another sequencer has the journal %s open; stop it, or give this one a folder of its own", d)
		}
		return nil, fmt.Errorf("cannot lock %s: %w", d, err)
	}
	return folder, nil
}

// BootID names this boot of the machine. A page cache lasts no longer.
func BootID() (string, error) {
	id, err := os.ReadFile("/proc/sys/kernel/random/boot_id")
	return strings.TrimSpace(string(id)), err
}

// Failing reports whether an error means that the disk itself has failed.
func Failing(err error) bool { return errors.Is(err, unix.EIO) || errors.Is(err, unix.EROFS) }

// Full reports whether an error means that the disk has no room.
func Full(err error) bool {
	return errors.Is(err, unix.ENOSPC) || errors.Is(err, unix.EDQUOT) || errors.Is(err, unix.EFBIG)
}

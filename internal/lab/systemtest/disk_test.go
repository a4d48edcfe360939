package systemtest

import (
	"bytes"
	"io"
	"io/fs"
	"maps"
	"slices"
	"strings"
	"syscall"

	"example.com/tommy/internal/store/journal"
)

// page is the unit that reaches the disk whole or not at all.
const page = 512

// disk is a journal.Disk with a page cache, which keeps only what was synced for certain.
type disk struct {
	w       *world
	name    string
	names   map[string]*file
	durable map[string]*file
	changes []change // to names, since the folder was synced

	inodes    uint64
	failing   string // the next operation of this kind fails with EIO
	fullUntil int64
	room      int // bytes that still fit while it is full
	// The process dies at the fuse'th operation from now of this kind, or of any if it is "any".
	fatal string
	fuse  int
}

// change creates, renames or removes a name, atomically.
type change struct {
	from, to string
	file     *file
}

type file struct {
	disk          *disk
	inode         uint64
	data, durable []byte
	clean         int // data and durable agree up to here
}

// death is the panic with which the sequencer's process dies.
type death struct{ at string }

func newDisk(w *world, name string) *disk {
	return &disk{w: w, name: name, names: map[string]*file{}, durable: map[string]*file{}}
}

// dies reports whether this operation is the process's last.
func (d *disk) dies(operation string) bool {
	if d.fuse == 0 || !d.w.stormy() || d.fatal != operation && d.fatal != "any" {
		return false
	}
	d.fuse--
	return d.fuse == 0
}

// do runs an operation, unless the process dies just before it. It may also die just after.
func (d *disk) do(operation string, effect func()) error {
	dies := d.dies(operation)
	if !dies || d.w.chance(0.5) {
		effect()
	}
	if dies {
		panic(death{"at " + operation})
	}
	return nil
}

func (c change) apply(names map[string]*file) {
	if names[c.from] == c.file {
		delete(names, c.from)
	}
	if c.to != "" {
		names[c.to] = c.file
	}
}

func (d *disk) change(operation string, c change) error {
	if c.file == nil {
		return fs.ErrNotExist
	}
	return d.do(operation, func() {
		c.apply(d.names)
		d.changes = append(d.changes, c)
	})
}

func (d *disk) Path(name string) string { return d.name + "/" + name }

func (d *disk) List() ([]string, error) { return slices.Sorted(maps.Keys(d.names)), nil }

func (d *disk) Open(name string) (journal.File, error) {
	if f := d.names[name]; f != nil {
		return f, nil
	}
	return nil, fs.ErrNotExist
}

func (d *disk) Edit(name string) (journal.File, error) {
	if f := d.names[name]; f != nil {
		return f, nil
	}
	f := d.newFile(nil)
	return f, d.change("create", change{to: name, file: f})
}

func (d *disk) newFile(data []byte) *file {
	d.inodes++
	return &file{disk: d, inode: d.inodes, data: data, durable: bytes.Clone(data), clean: len(data)}
}

func (d *disk) Identify(name string) (journal.Identity, error) {
	if f := d.names[name]; f != nil {
		return journal.Identity{Inode: f.inode}, nil
	}
	return journal.Identity{}, fs.ErrNotExist
}

// backUp returns a copy of each file.
func (d *disk) backUp() map[string][]byte {
	files := map[string][]byte{}
	for name, f := range d.names {
		files[name] = bytes.Clone(f.data)
	}
	return files
}

func (d *disk) restore(files map[string][]byte) {
	d.names, d.changes = map[string]*file{}, nil
	for _, name := range slices.Sorted(maps.Keys(files)) {
		d.names[name] = d.newFile(bytes.Clone(files[name]))
	}
	d.durable = maps.Clone(d.names)
}

// fails reports whether this operation on a segment is the one to meet an error.
func (f *file) fails(operation string) bool {
	d := f.disk
	if d.failing != operation || !d.w.stormy() || !bytes.HasPrefix(f.data, []byte("TOMYJRNL")) {
		return false
	}
	d.failing = ""
	d.w.saw("failed " + operation)
	return true
}

func (d *disk) Remove(name string) error {
	if strings.HasSuffix(name, ".journal") {
		d.w.saw("segment deleted")
	}
	return d.change("remove", change{from: name, file: d.names[name]})
}

func (d *disk) Rename(from, to string) error {
	return d.change("rename", change{from, to, d.names[from]})
}

func (d *disk) Sync() error {
	return d.do("sync", func() { d.durable, d.changes = maps.Clone(d.names), nil })
}

// losePower keeps any subset of the names and pages that were not synced.
func (d *disk) losePower() {
	w := d.w
	loss := pick(w, 0, 0.1, 0.5, 1)
	for _, c := range d.changes {
		if w.chance(loss) {
			w.saw("entry lost")
		} else {
			c.apply(d.durable)
		}
	}
	d.names, d.changes = maps.Clone(d.durable), nil
	loss = pick(w, 0, 0.02, 0.5, 1)
	names, _ := d.List()
	for _, name := range names {
		d.names[name].losePages(loss)
	}
	w.log("the disk keeps %v", names)
}

func (f *file) losePages(loss float64) {
	w, size := f.disk.w, len(f.data)
	if low, high := min(size, len(f.durable)), max(size, len(f.durable)); w.chance(loss) {
		size = pick(w, len(f.durable), low+w.IntN(high-low+1))
	}
	kept := make([]byte, size)
	copy(kept, f.durable)
	for at, end := f.clean/page*page, min(size, len(f.data)); at < end && f.clean < len(f.data); at += page {
		if w.chance(loss) {
			w.saw("page lost")
		} else {
			copy(kept[at:], f.data[at:min(at+page, end)])
		}
	}
	f.data, f.durable, f.clean = kept, bytes.Clone(kept), size
}

func (f *file) ReadAt(p []byte, offset int64) (int, error) {
	n := copy(p, f.data[min(int(offset), len(f.data)):])
	if n < len(p) {
		return n, io.EOF
	}
	return n, nil
}

func (f *file) WriteAt(p []byte, offset int64) (n int, err error) {
	d, at := f.disk, int(offset)
	if f.fails("write") {
		return 0, syscall.EIO
	}
	if growth := at + len(p) - len(f.data); growth > 0 && d.w.now < d.fullUntil {
		if growth > d.room {
			p, err = p[:max(len(p)-growth+d.room, 0)], syscall.ENOSPC
			d.w.saw("full disk")
		}
		d.room = max(d.room-growth, 0)
	}
	dies := d.dies("write")
	if dies && at+len(p) > len(f.data) {
		p = p[:pick(d.w, 0, len(p), d.w.IntN(len(p)+1))]
	}
	d.w.trace.Write(p)
	f.resize(max(len(f.data), at+len(p)))
	copy(f.data[at:], p)
	f.clean = min(f.clean, at)
	if dies {
		panic(death{"at write"})
	}
	return len(p), err
}

func (f *file) resize(size int) {
	f.data = append(f.data[:min(size, len(f.data))], make([]byte, max(size-len(f.data), 0))...)
	f.clean = min(f.clean, size)
}

func (f *file) Truncate(size int64) error {
	return f.disk.do("truncate", func() { f.resize(int(size)) })
}

// Sync fails as Linux does: the pages count as clean from then on, though the disk lacks them.
func (f *file) Sync() error {
	if f.fails("sync") {
		f.durable, f.clean = append(f.durable, make([]byte, max(len(f.data)-len(f.durable), 0))...)[:len(f.data)], len(f.data)
		return syscall.EIO
	}
	return f.disk.do("sync", func() { f.durable, f.clean = append(f.durable[:f.clean], f.data[f.clean:]...), len(f.data) })
}

func (f *file) Size() (int64, error) { return int64(len(f.data)), nil }

func (f *file) Close() error { return nil }

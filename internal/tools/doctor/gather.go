package doctor

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"example.com/tommy/internal/config"
)

// Gather reads the facts about the interface that the settings name or imply, in the calling
// thread's network namespace. It sends no packet, and fails only if there is no such interface.
func Gather(settings *config.Config) (*Facts, error) {
	link, err := findLink(settings)
	if err != nil {
		return nil, err
	}
	root := os.DirFS("/")
	f := &Facts{
		PageSize: os.Getpagesize(),
		Link:     describeLink(link.Attrs()),
		Program:  attachedProgram(link.Attrs()),
		Stamps:   readStamps(link.Attrs().Name),
		CPUs:     readCPUs(root),
		Device:   readDevice(root, link.Attrs()),
	}
	for _, to := range settings.Feed.Destinations {
		f.Routes = append(f.Routes, findRoute(to.Addr(), link.Attrs().Index))
	}
	if settings.Journal.Dir != "" {
		f.Disk = readDisk(settings.Journal.Dir)
	}
	return f, f.readProcess()
}

func (f *Facts) readProcess() error {
	var (
		system  unix.Utsname
		memlock unix.Rlimit
		sets    [2]unix.CapUserData
	)
	header := unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}
	if err := errors.Join(unix.Uname(&system), unix.Getrlimit(unix.RLIMIT_MEMLOCK, &memlock), unix.Capget(&header, &sets[0])); err != nil {
		return fmt.Errorf("read this process's limits: %w", err)
	}
	f.Kernel, f.Memlock = unix.ByteSliceToString(system.Release[:]), memlock.Cur
	f.Capabilities = uint64(sets[1].Effective)<<32 | uint64(sets[0].Effective)

	// A kernel with AF_XDP refuses an unprivileged caller with another error.
	fd, err := unix.Socket(unix.AF_XDP, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
	if err == nil {
		unix.Close(fd)
	}
	f.NoXDPSockets = errors.Is(err, unix.EAFNOSUPPORT)
	return nil
}

// readDisk describes the folder, or the nearest above it that can be seen.
func readDisk(dir string) Disk {
	dir, err := filepath.Abs(dir)
	if err != nil {
		return Disk{Err: err}
	}
	var disk Disk
	entries, _ := os.ReadDir(dir) // a journal that cannot be listed counts as empty
	for _, entry := range entries {
		if info, err := entry.Info(); err == nil && filepath.Ext(entry.Name()) == ".journal" {
			disk.Kept += uint64(info.Size())
		}
	}
	info, err := os.Stat(dir)
	for err != nil && dir != "/" {
		dir = filepath.Dir(dir)
		info, err = os.Stat(dir)
	}
	var system unix.Statfs_t
	if disk.Err = errors.Join(err, unix.Statfs(dir, &system)); disk.Err != nil {
		return disk
	}
	kind := uint32(system.Type)
	disk.Free = system.Bavail * uint64(system.Bsize)
	disk.InMemory = kind == unix.TMPFS_MAGIC || kind == unix.RAMFS_MAGIC
	disk.Remote = kind == unix.NFS_SUPER_MAGIC || kind == unix.CIFS_SUPER_MAGIC || kind == unix.SMB2_SUPER_MAGIC
	disk.ReadOnly = system.Flags&unix.ST_RDONLY != 0
	disk.NotFolder = !info.IsDir()
	disk.Denied = unix.Access(dir, unix.W_OK|unix.X_OK) != nil
	return disk
}

func readText(root fs.FS, name string) (string, error) {
	text, err := fs.ReadFile(root, name)
	return strings.TrimSpace(string(text)), err
}

// readList reads CPUs as the kernel lists them: "0-3,8".
func readList(root fs.FS, name string) (cpus []int, err error) {
	text, err := readText(root, name)
	if err != nil || text == "" {
		return nil, err
	}
	for part := range strings.SplitSeq(text, ",") {
		from, to, isRange := strings.Cut(part, "-")
		if !isRange {
			to = from
		}
		first, firstErr := strconv.ParseUint(from, 10, 16)
		last, lastErr := strconv.ParseUint(to, 10, 16)
		if firstErr != nil || lastErr != nil {
			return nil, fmt.Errorf("/%s holds %q, not a list of CPUs", name, text)
		}
		for cpu := first; cpu <= last; cpu++ {
			cpus = append(cpus, int(cpu))
		}
	}
	return cpus, nil
}

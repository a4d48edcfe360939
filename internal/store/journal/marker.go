package journal

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
)

const (
	markerName = "open.json"
	markerSize = 256
)

// marker is on the disk while a sequencer has the journal open, and so also after a crash.
type marker struct {
	Version    int    `json:"version"`
	BootID     string `json:"boot_id"`
	SyncAlways bool   `json:"sync_always"`
	Unsynced   uint64 `json:"first_unsynced_segment"`
	// DataLoss stays set from a start that found a possible loss until it has noted a new session.
	DataLoss bool `json:"doubtful"`
	// SyncFailed means that the disk may lack some of the unsynced segments' bytes, whatever a later sync says.
	SyncFailed bool `json:"sync_failed,omitempty"`
}

// writeMarker overwrites one sector in place, which works on a full disk too.
func writeMarker(disk Disk, m marker) error {
	m.Version = 1
	encoded, err := json.Marshal(m)
	if err != nil {
		return err
	}
	file, err := disk.Edit(markerName)
	if err != nil {
		return err
	}
	_, err = file.WriteAt(fmt.Appendf(nil, "%-*s\n", markerSize-1, encoded), 0)
	return errors.Join(err, file.Sync(), file.Close(), disk.Sync())
}

// readMarker returns nil if the journal was closed in good order. A marker that cannot be
// understood reads as that of another boot, which assumes the worst.
func readMarker(disk Disk) (*marker, error) {
	encoded, err := readSmall(disk, markerName)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	m := new(marker)
	if json.Unmarshal(encoded, m) != nil {
		*m = marker{}
	}
	return m, nil
}

// readSmall returns a file that is no larger than a marker.
func readSmall(disk Disk, name string) ([]byte, error) {
	file, err := disk.Open(name)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return io.ReadAll(io.NewSectionReader(file, 0, markerSize))
}

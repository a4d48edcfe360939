// Package control carries an operator's requests to a running sequencer, over a Unix socket
// that only its owner and group may use. Each connection has one line of JSON each way.
package control

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"time"
)

const (
	version = 1
	timeout = 10 * time.Second
)

// Request is one change to a client, or "list" or "end-session".
type Request struct {
	Version int    `json:"version"`
	Op      string `json:"op"`
	Client  int    `json:"client,omitempty"`
	Rate    *int   `json:"rate,omitempty"` // for "rate"; nil goes back to the config's
}

// Reply says what was done, and how the clients then stand.
type Reply struct {
	Error   string   `json:"error,omitempty"`
	Message string   `json:"message,omitempty"`
	Clients []Client `json:"clients,omitempty"`
}

// Client is an admitted client.
type Client struct {
	ID       int    `json:"id"`
	Name     string `json:"name"`
	State    string `json:"state"`
	Rate     int    `json:"rate"`
	Done     uint64 `json:"done"`
	Rotating bool   `json:"rotating"` // its last key is still accepted
}

// short calls use with a name for path that fits a socket address, however deep its folder is.
func short(path string, use func(name string) error) error {
	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	defer dir.Close()
	return use(fmt.Sprintf("/proc/self/fd/%d/%s", dir.Fd(), filepath.Base(path)))
}

// Listener is the sequencer's end.
type Listener struct {
	path     string
	listener *net.UnixListener
}

// Listen replaces a socket that a crash left, but not one that is in use.
func Listen(path string) (*Listener, error) {
	if info, err := os.Lstat(path); err == nil && info.Mode().Type() != fs.ModeSocket {
		return nil, fmt.Errorf("%s exists and is not a socket; choose another path", path)
	}
	if conn, err := dial(path); err == nil {
		_ = conn.Close()
		return nil, fmt.Errorf("another sequencer listens on %s; stop it, or choose another path", path)
	}
	// It gets its name only once it has its permissions, in a folder that nobody else can enter.
	private, err := os.MkdirTemp(filepath.Dir(path), ".control")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(private)
	l, unnamed := &Listener{path: path}, filepath.Join(private, "s")
	err = short(unnamed, func(name string) (err error) {
		l.listener, err = net.ListenUnix("unix", &net.UnixAddr{Name: name})
		return err
	})
	if err != nil {
		return nil, err
	}
	l.listener.SetUnlinkOnClose(false)
	if err := errors.Join(os.Chmod(unnamed, 0o660), os.Rename(unnamed, path)); err != nil {
		return nil, errors.Join(err, l.listener.Close())
	}
	return l, nil
}

// Serve answers requests, one at a time, until ctx ends.
func (l *Listener) Serve(ctx context.Context, answer func(Request) (Reply, error)) error {
	defer context.AfterFunc(ctx, func() { _ = l.listener.Close() })()
	for ctx.Err() == nil {
		conn, err := l.listener.Accept()
		if err != nil {
			time.Sleep(10 * time.Millisecond) // closed, or out of descriptors for now
			continue
		}
		var request Request
		var reply Reply
		_ = conn.SetReadDeadline(time.Now().Add(time.Second))
		if err = json.NewDecoder(io.LimitReader(conn, 4096)).Decode(&request); err == nil && request.Version != version {
			err = fmt.Errorf("the sequencer speaks version %d of the control protocol; use its own tommy", version)
		}
		if err == nil {
			reply, err = answer(request)
		}
		if err != nil {
			reply.Error = err.Error()
		}
		_ = conn.SetWriteDeadline(time.Now().Add(time.Second))
		_ = json.NewEncoder(conn).Encode(reply) // the caller sees a failure
		_ = conn.Close()
	}
	return nil
}

// Close removes the socket.
func (l *Listener) Close() error {
	_ = l.listener.Close() // Serve may have closed it
	if err := os.Remove(l.path); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

func dial(path string) (conn net.Conn, err error) {
	err = short(path, func(name string) (err error) {
		conn, err = net.DialTimeout("unix", name, timeout)
		return err
	})
	return conn, err
}

// Call makes a request of the sequencer that listens at path.
func Call(path string, request Request) (reply Reply, err error) {
	conn, err := dial(path)
	if errors.Is(err, fs.ErrPermission) {
		return reply, fmt.Errorf("this user may not use %s; run as root, or as a member of the sequencer's group", path)
	}
	if err != nil {
		return reply, fmt.Errorf("no sequencer listens on %s; start one, or give its --config", path)
	}
	defer conn.Close()
	request.Version = version
	if err = errors.Join(conn.SetDeadline(time.Now().Add(timeout)), json.NewEncoder(conn).Encode(request)); err == nil {
		err = json.NewDecoder(conn).Decode(&reply)
	}
	if err == nil && reply.Error != "" {
		err = errors.New(reply.Error)
	}
	return reply, err
}

package timedaemon

import (
	"net"
	"path/filepath"
	"strings"
	"testing"
)

func TestEitherDefaultSocketOfPTP4LIsFound(t *testing.T) {
	defer func(real [2]string) { ptp4lSockets = real }(ptp4lSockets)
	for live := range ptp4lSockets {
		ptp4lSockets = [2]string{filepath.Join(t.TempDir(), "new"), filepath.Join(t.TempDir(), "old")}
		d, _ := New("ptp4l", 0)
		if _, err := d.Read(); err == nil || !strings.Contains(err.Error(), ptp4lSockets[0]) || !strings.Contains(err.Error(), ptp4lSockets[1]) {
			t.Errorf("with no daemon, the error does not name both sockets: %v", err)
		}
		daemon, err := net.ListenPacket("unixgram", ptp4lSockets[live])
		if err != nil {
			t.Fatal(err)
		}
		for spec, found := range map[string]bool{
			"ptp4l": true, "ptp4l:" + ptp4lSockets[0]: true, "ptp4l:" + ptp4lSockets[1]: true, "ptp4l:" + ptp4lSockets[0] + "2": false,
		} {
			d, _ := New(spec, 0)
			if err := d.dial(); (err == nil) != found || found && d.conn.RemoteAddr().String() != ptp4lSockets[live] {
				t.Errorf("%s, with a daemon at %s: %v", spec, ptp4lSockets[live], err)
			}
			d.Close()
		}
		daemon.Close()
	}
}

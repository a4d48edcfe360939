// Package dscp sets and reads the differentiated services code point (RFC 2474), by which
// switches choose a packet's queue.
package dscp

import (
	"encoding/binary"
	"errors"
	"fmt"
	"runtime"
	"syscall"

	"golang.org/x/sys/unix"
)

// Max is the highest code point.
const Max = 63

// ecnBits lie below the code point, in IPv4's type of service and in IPv6's traffic class.
const ecnBits = 2

// Check returns an error unless value is a code point.
func Check(value int) error {
	if value < 0 || value > Max {
		return fmt.Errorf("DSCP %d is out of range; use one from 0 to %d, such as 46 for expedited forwarding", value, Max)
	}
	return nil
}

// Mark has a new socket's packets carry a code point. A listener passes it on to its connections.
func Mark(conn syscall.Conn, value int) error {
	if value == 0 {
		return nil
	}
	raw, err := conn.SyscallConn()
	if err != nil {
		return err
	}
	return Set(raw, value)
}

// Set changes the code point of a socket's packets.
func Set(raw syscall.RawConn, value int) error {
	if err := Check(value); err != nil {
		return err
	}
	if err := setOption(raw, unix.IP_TOS, unix.IPV6_TCLASS, value<<ecnBits); err != nil {
		return fmt.Errorf("set DSCP %d: %w", value, err)
	}
	return nil
}

// Report has each datagram that a socket receives come with the control message that Parse reads.
func Report(raw syscall.RawConn) error {
	if err := setOption(raw, unix.IP_RECVTOS, unix.IPV6_RECVTCLASS, 1); err != nil {
		return fmt.Errorf("ask for the DSCP of arrivals: %w", err)
	}
	return nil
}

// setOption sets an option under its name for each version of IP that the socket carries.
func setOption(raw syscall.RawConn, ipv4, ipv6, value int) (err error) {
	closed := raw.Control(func(fd uintptr) {
		var local unix.Sockaddr
		if local, err = unix.Getsockname(int(fd)); err != nil {
			return
		}
		_, is6 := local.(*unix.SockaddrInet6)
		if is6 {
			err = unix.SetsockoptInt(int(fd), unix.IPPROTO_IPV6, ipv6, value)
		}
		// On Linux, IPv4's options also govern the IPv4 traffic of an IPv6 socket.
		if !is6 || runtime.GOOS == "linux" {
			err = errors.Join(err, unix.SetsockoptInt(int(fd), unix.IPPROTO_IP, ipv4, value))
		}
	})
	return errors.Join(closed, err)
}

// Parse returns the code point in a datagram's control messages, or 0 if they have none.
func Parse(control []byte) int {
	for len(control) >= unix.SizeofCmsghdr {
		header, data, rest, err := unix.ParseOneSocketControlMessage(control)
		switch {
		case err != nil:
			return 0
		// Linux calls the message IP_TOS, and macOS IP_RECVTOS.
		case header.Level == unix.IPPROTO_IP && (header.Type == unix.IP_TOS || header.Type == unix.IP_RECVTOS) && len(data) > 0:
			return int(data[0] >> ecnBits)
		case header.Level == unix.IPPROTO_IPV6 && header.Type == unix.IPV6_TCLASS && len(data) >= 4:
			return int(uint8(binary.NativeEndian.Uint32(data)) >> ecnBits)
		}
		control = rest
	}
	return 0
}

//go:build !linux

package nicclock

import (
	"errors"
	"fmt"
)

// Clock is a NIC's clock, which only Linux offers.
type Clock struct{}

// Open always fails.
func Open(interfaceName string) (*Clock, error) {
	return nil, fmt.Errorf("reading the clock of interface %q needs Linux; name none: %w", interfaceName, errors.ErrUnsupported)
}

// Ahead always fails.
func (*Clock) Ahead() (int64, error) { return 0, errors.ErrUnsupported }

// Close does nothing.
func (*Clock) Close() error { return nil }

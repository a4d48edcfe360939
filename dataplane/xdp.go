package dataplane

import (
	"errors"
	"net"
)

func openXDP(Config, *net.Interface, *kernelSocket, *shared) (path, error) {
	return nil, errors.New("this build has no AF_XDP path: use UDP")
}

package dataplane

import "net"

// Obstacle says why an interface is no place for native AF_XDP, or returns an empty reason. It
// changes nothing. With Config.Fallback and no Mode, Open uses UDP there. If deaf, no packet would
// arrive, and Open refuses the native modes.
func Obstacle(device *net.Interface) (reason string, deaf bool, err error) {
	found, err := findObstacle(device)
	if found == nil {
		return "", false, err
	}
	return found.reason, found.deaf, nil
}

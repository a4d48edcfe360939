// Package nicclock reads a network interface's own clock against the steady clock, and turns
// on its packet stamps. Every call to the kernel goes through a Device.
package nicclock

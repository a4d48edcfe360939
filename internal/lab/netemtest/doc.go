// Package netemtest runs a real server, a sender and a subscriber across a switch that the kernel's
// netem makes unreliable.
package netemtest

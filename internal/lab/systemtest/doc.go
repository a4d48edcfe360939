// Package systemtest runs the real senders, sequencer, journal and subscribers together on a
// simulated clock, network and disk, and checks docs/guarantees.md. It has only tests;
// docs/testing.md says how to run them.
package systemtest

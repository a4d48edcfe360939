package ptp

import "example.com/tommy/internal/clock/probe"

type (
	// Responder answers probes for any number of logins on one socket, from Add until Remove or
	// Close. It is safe for concurrent use.
	Responder = probe.Responder
	// ResponderConfig sets up a Responder. Its Listen, Timestamping and Interface are as in [ProberConfig].
	ResponderConfig = probe.ResponderConfig
	// Identity is one login for which a Responder answers: its Client, its token as Session, and
	// its Key if it has one.
	Identity = probe.Identity
)

// Respond opens the socket and starts answering.
func Respond(config ResponderConfig) (*Responder, error) { return probe.Respond(config) }

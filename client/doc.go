// Package client is what gateways and matching engines import to talk to a Tommy sequencer.
//
// A [Sender] stamps events, sends them, repairs losses and answers the sequencer's clock
// probes. A [Subscriber] yields the feed's ranked batches, whole and once each.
package client

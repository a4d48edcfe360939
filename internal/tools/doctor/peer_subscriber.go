package doctor

import (
	"context"
	"errors"
	"net"
	"net/netip"

	"golang.org/x/sys/unix"

	"example.com/tommy/client"
	"example.com/tommy/internal/config"
	"example.com/tommy/internal/protocol/mold"
)

// needed is the verdict on something missing that only a subscriber needs.
func (p *trial) needed(named bool) Verdict {
	if named || p.Client == 0 {
		return Fail
	}
	return Warn
}

// rerequests asks for a session older than any, to which a server replies with its own.
func (p *trial) rerequests(server netip.AddrPort) Finding {
	question := mold.AppendHeader(nil, mold.Header{Session: mold.NewSession(0, mold.Session{}), First: 1, Count: 1})
	var answer mold.Header
	conn, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(server))
	if err != nil {
		return found(p.needed(p.Rerequest != ""), "%s", silence(server, err)).fix("check --rerequest")
	}
	defer conn.Close()
	err = p.await(func() error {
		return exchange(conn, question, func(reply []byte) bool {
			var err error
			answer, _, err = mold.Parse(reply)
			return err == nil
		})
	})
	if err == nil {
		return found(OK, "%s serves session %s from message %d", server, answer.Session, answer.First)
	}
	missing := found(p.needed(p.Rerequest != ""), "%s", silence(server, err))
	if errors.Is(err, unix.ECONNREFUSED) {
		return missing.fix("give the server's rerequest.listen as --rerequest")
	}
	return missing.fix("add %s to the server's rerequest.allow, and let UDP through to port %d and back",
		conn.LocalAddr().(*net.UDPAddr).IP, server.Port())
}

func (p *trial) feeds() (findings []Finding) {
	feeds := p.Feeds
	if len(feeds) == 0 {
		feeds = []string{config.Default().Feed.Destinations[0].String()}
	}
	for i, feed := range feeds {
		dev := p.dev
		if len(p.Interfaces) > 0 {
			dev = p.Interfaces[i%len(p.Interfaces)]
		}
		findings = append(findings, p.feed(feed, dev).named("feed"))
	}
	return findings
}

// feed listens as a subscriber does, until the first packet. An idle feed has heartbeats.
func (p *trial) feed(address, dev string) Finding {
	verdict := p.needed(len(p.Feeds) > 0)
	subscriber, err := client.Subscribe(client.SubscriberConfig{Feeds: []string{address}, Interface: dev})
	switch {
	case errors.Is(err, unix.EADDRINUSE):
		return found(Warn, "not tried: another program listens on %s, and would lose what this one took", address).fix("ask that subscriber")
	case err != nil:
		return found(verdict, "%v", err).fix("check --feed and --interface")
	}
	defer subscriber.Close()
	err = p.await(func() error {
		ctx, cancel := context.WithTimeout(p.ctx, askEvery)
		defer cancel()
		_, _ = subscriber.Next(ctx) // it only has to read
		if stats := subscriber.Stats(); stats.Packets <= stats.Malformed {
			return errNotMeasured
		}
		return nil
	})
	if err != nil {
		return found(verdict, "nothing from %s on %s in %v", address, dev, p.patience).
			fix("check that --feed is in the server's feed.destinations, then feed.ttl, the switch's IGMP querier, rp_filter and the firewall")
	}
	return found(OK, "%s arrives on %s", address, dev)
}

package suite

import (
	"context"
	"errors"
	"fmt"
	"time"

	"example.com/tommy/client"
	"example.com/tommy/internal/lab/rig"
)

const catchUpEvents = 1_000_000

// catchUp times a late starter by each way of catching up, from the server's memory and from its journal.
func (s *suite) catchUp() error {
	s.report.Notes = append(s.report.Notes, "catchup: on loopback, with the rate limit on re-requests lifted.")
	for _, source := range []struct{ name, memory string }{{"memory", "256MiB"}, {"journal", "64KiB"}} {
		if s.Quick && source.name == "journal" {
			continue
		}
		fmt.Fprintf(s.Progress, "measuring how fast a subscriber catches up from the %s\n", source.name)
		if err := s.catchUpFrom(source.name, source.memory); err != nil {
			return fmt.Errorf("catchup from the %s: %w", source.name, err)
		}
	}
	return nil
}

func (s *suite) catchUpFrom(name, memory string) (err error) {
	settings := fmt.Sprintf("[rerequest]\nrate = 10000000\nmemory = %q\n", memory)
	r, err := rig.New(rig.Config{Servers: 1, Clients: clients, Settings: settings})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, r.Close()) }()
	server := r.Servers[0]
	address, err := rig.FreeAddress(server.Host)
	if err != nil {
		return err
	}
	server.Flags = []string{"--soup-listen", address.String()}
	if err := rig.Start(s.ctx, server); err != nil {
		return err
	}
	if _, err := r.Generate(s.ctx, "--clients", fmt.Sprint(clients), "--events", fmt.Sprint(catchUpEvents),
		"--gap", "2us", "--pack", "16", "--payload", "32", "--duration", "1m"); err != nil {
		return err
	}
	for range s.rounds {
		for _, way := range []struct {
			name   string
			config client.SubscriberConfig
		}{
			{"rerequest_", client.SubscriberConfig{From: 1}},
			{"soup_", client.SubscriberConfig{From: 1, Rerequest: []string{}, Soup: []string{address.String()}}},
		} {
			took, err := timeCatchUp(s.ctx, r, way.config)
			if err != nil {
				return err
			}
			s.report.add(way.name+name, "events/s", catchUpEvents/took.Seconds())
		}
	}
	return nil
}

// timeCatchUp includes a login, but not the wait for the heartbeat that starts the re-requests.
func timeCatchUp(ctx context.Context, r *rig.Rig, config client.SubscriberConfig) (time.Duration, error) {
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	began := time.Now()
	subscriber, err := r.Subscribe(config)
	if err != nil {
		return 0, err
	}
	defer subscriber.Close()
	for events := 0; events < catchUpEvents; {
		batch, err := subscriber.Next(ctx)
		if err != nil {
			return 0, fmt.Errorf("after %d events: %w", events, err)
		}
		if events == 0 && len(config.Soup) == 0 {
			began = time.Now()
		}
		events += len(batch.Events)
	}
	return time.Since(began), nil
}

//go:build compat

package compat

import (
	"context"
	"errors"
	"testing"

	"example.com/tommy/client"
	"example.com/tommy/internal/config/keys"
	"example.com/tommy/internal/lab/rig"
)

func TestOutcomesAndStateWithOldServer(t *testing.T) {
	eachRelease(t, func(t *testing.T, old, _ version) {
		s := newSite(t, old, 1)
		ctx, cancel := context.WithTimeout(t.Context(), patience)
		defer cancel()
		sender, err := client.Dial(ctx, client.SenderConfig{Sequencers: s.Sequencers(), Client: 1, KeyFile: keys.Path(s.Keys, 1)})
		must(t, err)
		defer sender.Close()
		awaitState := func(want string) {
			s.await(func() error { return rig.Unless(sender.Stats().State == want, "not %s: %+v", want, sender.Stats()) })
		}
		awaitState(client.StateLive)
		s.Servers[0].Kill()
		awaitState(client.StateOffline)
		s.start(old, s.Servers[0])
		good, err := sender.Send(ctx, nil)
		must(t, errors.Join(err, sender.Wait(ctx, good)))
		s.clients(old, "suspend", "1")
		bad, err := sender.Send(ctx, nil)
		must(t, err)
		if err := sender.Wait(ctx, bad); !errors.Is(err, client.ErrSuspended) {
			t.Errorf("a suspended client's event: %v", err)
		}
	})
}

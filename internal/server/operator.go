package server

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"reflect"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"example.com/tommy/internal/clock"
	"example.com/tommy/internal/config"
	"example.com/tommy/internal/config/keys"
	"example.com/tommy/internal/protocol/wire"
	"example.com/tommy/internal/sequencer/engine"
	"example.com/tommy/internal/server/control"
)

const operatorTimeout = 3 * time.Second

// operator makes changes to the clients of a running server, one at a time.
type operator struct {
	sync.Mutex
	settings *config.Config // as last loaded
	changes  *config.Changes
	listener *control.Listener
	// task is work that only the ordering thread may do. It takes it between two steps.
	task atomic.Pointer[task]
}

type task struct {
	work func()
	done atomic.Bool
}

func (o *operator) runTask() {
	if e := o.task.Load(); e != nil && o.task.CompareAndSwap(e, nil) {
		e.work()
		e.done.Store(true)
	}
}

var errNoAnswer = errors.New("the ordering thread does not answer; see the log")

func (s *Server) onOrderingThread(work func()) error {
	e := &task{work: work}
	s.operator.task.Store(e)
	s.waiter.Wake()
	for !eventually(e.done.Load) {
		if s.operator.task.CompareAndSwap(e, nil) {
			return errNoAnswer
		}
	}
	return nil
}

func eventually(holds func() bool) bool {
	for deadline := time.Now().Add(operatorTimeout); !holds(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			return false
		}
	}
	return true
}

func (s *Server) loadRoster() (err error) {
	s.operator.settings = s.config
	if s.operator.changes, err = s.config.LoadChanges(); err != nil {
		return err
	}
	roster, err := s.config.Roster(s.operator.changes)
	s.shareRoster(roster)
	return err
}

func (s *Server) shareRoster(roster []config.Member) {
	keyring := new(engine.Keyring)
	for _, member := range roster {
		keyring[member.ID].Current = engine.NewKey(member.Key)
		if member.PreviousKey != nil {
			keyring[member.ID].Previous = engine.NewKey(member.PreviousKey)
		}
	}
	s.roster.Store(&roster)
	s.keys.Store(keyring)
}

func idsOf(roster []config.Member) (ids []uint16) {
	for _, member := range roster {
		ids = append(ids, uint16(member.ID))
	}
	return ids
}

// admit makes the engine's clients those of a roster.
func (s *Server) admit(roster []config.Member) {
	var admitted [wire.MaxClient + 1]bool
	for _, member := range roster {
		admitted[member.ID] = true
		s.engine.Admit(uint16(member.ID), engine.Policy{Rate: member.Rate, Source: member.Source})
	}
	for id := range uint16(len(admitted)) {
		if !admitted[id] {
			s.engine.Remove(id)
		}
	}
}

func (s *Server) openControl() (err error) {
	path := s.config.ControlSocket()
	if path == "" {
		return nil
	}
	if s.operator.listener, err = control.Listen(path); err != nil {
		return s.config.Problem("control", "%w", err)
	}
	s.closers = append(s.closers, s.operator.listener.Close)
	return nil
}

func (s *Server) serveControl(ctx context.Context) error {
	if s.operator.listener == nil {
		return nil
	}
	return s.operator.listener.Serve(ctx, s.answer)
}

// Reload takes the clients, their rates and their keys from new settings. It reports whether
// anything else differs, which takes a restart. After an error nothing has changed.
func (s *Server) Reload(settings *config.Config) (needsRestart bool, err error) {
	o := &s.operator
	o.Lock()
	defer o.Unlock()
	usesDaemon := func(c config.Client) bool { return c.Source == wire.SourcePTP4L }
	if settings.Keys == "" && s.config.Keys != "" {
		return false, errors.New("keys is no longer set, and a reload never drops authentication; restart to do that")
	}
	next := *o.settings
	next.Clients, next.Keys, next.Limits.Rate = settings.Clients, settings.Keys, settings.Limits.Rate
	if err := s.applyRoster(&next, o.changes); err != nil {
		return false, err
	}
	o.settings = &next
	firstDaemon := slices.ContainsFunc(next.Clients, usesDaemon) && !slices.ContainsFunc(s.config.Clients, usesDaemon)
	return firstDaemon || !reflect.DeepEqual(next.Values(), settings.Values()), nil
}

func (s *Server) applyRoster(settings *config.Config, changes *config.Changes) error {
	roster, err := settings.Roster(changes)
	if err == nil {
		err = s.onOrderingThread(func() { s.admit(roster) })
	}
	if err != nil {
		return err
	}
	s.shareRoster(roster)
	return s.port.SetClients(idsOf(roster))
}

func (s *Server) answer(request control.Request) (reply control.Reply, err error) {
	s.operator.Lock()
	defer s.operator.Unlock()
	if request.Op == "list" {
		return control.Reply{Clients: s.listClients()}, nil
	}
	if request.Op == "end-session" {
		reply.Message, err = s.endSession()
		return reply, err
	}
	id := request.Client
	admitted := slices.Contains(idsOf(*s.roster.Load()), uint16(id))
	switch {
	case id < 1 || id > wire.MaxClient:
		err = fmt.Errorf("%d is not a client id; use one from 1 to %d", id, wire.MaxClient)
	case request.Op == "add" && admitted:
		err = fmt.Errorf("client %d is admitted already", id)
	case request.Op != "add" && !admitted:
		err = fmt.Errorf("client %d is not admitted; 'tommy clients list' shows those that are", id)
	case request.Op == "suspend" || request.Op == "resume":
		reply.Message, err = s.suspend(uint16(id), request.Op == "suspend")
	default:
		reply.Message, err = s.change(request)
	}
	if err == nil {
		s.log.Info("the operator changed a client", "op", request.Op, "client", id)
	}
	return reply, err
}

func (s *Server) suspend(id uint16, suspended bool) (message string, err error) {
	var group uint64
	var refusal error
	if err := errors.Join(s.onOrderingThread(func() { group, refusal = s.engine.Suspend(id, suspended, clock.Now()) }), refusal); err != nil {
		return "", err
	}
	committed := func() (done bool) {
		_ = s.onOrderingThread(func() { done = s.ledger.Groups >= group && s.ledger.Clients[id].Suspended == suspended })
		return done
	}
	if !eventually(committed) {
		return "", errors.New("the change is not journaled yet, and may not last; see the log, then repeat the command")
	}
	if suspended {
		return fmt.Sprintf("client %d is suspended: its events are rejected until 'tommy clients resume %d'", id, id), nil
	}
	return fmt.Sprintf("client %d is resumed", id), nil
}

// change edits the key files and the stored changes, and then loads the roster from them.
func (s *Server) change(request control.Request) (message string, err error) {
	o := &s.operator
	changes := &config.Changes{Version: o.changes.Version, Rates: maps.Clone(o.changes.Rates), Admitted: maps.Clone(o.changes.Admitted)}
	message, editKeys, err := plan(request, o.settings.Keys, changes)
	if err == nil {
		err = o.settings.StoreChanges(changes)
	}
	if err == nil && o.settings.Keys != "" && editKeys != nil {
		if err = editKeys(o.settings.Keys, uint16(request.Client)); errors.Is(err, os.ErrPermission) {
			err = fmt.Errorf("%w; let the sequencer's user write to its keys, or edit them by hand and send it SIGHUP", err)
		}
	}
	if err != nil {
		return "", errors.Join(err, o.settings.StoreChanges(o.changes))
	}
	o.changes = changes
	return message, s.applyRoster(o.settings, changes)
}

func plan(request control.Request, dir string, changes *config.Changes) (message string, editKeys func(string, uint16) error, err error) {
	id := request.Client
	path := keys.Path(dir, uint16(id))
	switch op := request.Op; {
	case op == "add":
		changes.Admitted[id], message = true, fmt.Sprintf("client %d is admitted", id)
		if dir != "" {
			message += "; give its gateway " + path
		}
		return message, keys.Ensure, nil
	case op == "remove":
		changes.Admitted[id] = false
		return fmt.Sprintf("client %d is removed", id), keys.Remove, nil
	case op == "rate" && request.Rate == nil:
		delete(changes.Rates, id)
		return fmt.Sprintf("client %d's rate is the config's again", id), nil, nil
	case op == "rate" && *request.Rate >= 0 && *request.Rate <= config.MaxRate:
		changes.Rates[id] = *request.Rate
		return fmt.Sprintf("client %d's rate is %d events a second (0 is no limit)", id, *request.Rate), nil, nil
	case op == "rate":
		return "", nil, fmt.Errorf("a rate is from 0 to %d events a second", config.MaxRate)
	case op != "rotate" && op != "retire":
		return "", nil, fmt.Errorf("the sequencer does not know the request %q; upgrade it", op)
	case dir == "":
		return "", nil, errors.New("this sequencer has no keys; set keys in its config first")
	case op == "rotate":
		return fmt.Sprintf("client %d has a new key in %s; the old one works until 'tommy clients retire %d'", id, path, id), keys.Rotate, nil
	}
	return fmt.Sprintf("client %d's old key works no more", id), keys.Retire, nil
}

func (s *Server) listClients() (clients []control.Client) {
	shown := new(snapshot)
	_ = s.onOrderingThread(func() { s.publishStats(clock.Now()) }) // else the last snapshot serves
	s.stats.Load(shown)
	for _, member := range *s.roster.Load() {
		stats := &shown.Clients[member.ID]
		clients = append(clients, control.Client{
			ID: member.ID, Name: member.Name, State: stats.State.String(), Rate: member.Rate, Done: stats.Done,
			Rotating: member.PreviousKey != nil && !bytes.Equal(member.PreviousKey, member.Key),
		})
	}
	return clients
}

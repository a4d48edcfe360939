package systemtest

import "slices"

const faultsPerTick = 0.008

// chooseFaults gives each seed a subset of the faults, so that none always hides another.
func (w *world) chooseFaults() {
	faults := []func(){w.partition, w.stepClock, w.freezeGateway, w.restartGateway, w.crash, w.losePower, w.fillDisk}
	if w.cluster == nil {
		faults = append(faults, w.stopInOrder)
	} else {
		faults = append(faults, w.isolateReplica, w.transferLead)
	}
	for _, fault := range faults {
		if w.chance(0.5) {
			w.faults = append(w.faults, fault)
		}
	}
}

// faultEnd returns when a fault that starts now heals.
func (w *world) faultEnd() int64 {
	return min(w.now+w.Int64N(pick(w, 20*ms, 200*ms, 600*ms)), origin+stormTime)
}

func (w *world) partition() {
	g, s := pick(w, w.gateways...), pick(w, w.subscribers...)
	cut := pick(w, g.up, g.down, slices.Concat(g.up, g.down), []*link{pick(w, w.links...)},
		[]*link{s.feeds[0], s.feeds[1]}, []*link{s.feeds[0], s.feeds[1], s.requests, s.replies}, w.links)
	end := w.faultEnd()
	for _, l := range cut {
		l.cutUntil, l.cutKind = end, "partition"
		if len(cut) == 1 {
			l.cutKind = "one-way partition"
		}
	}
	w.log("%d links are cut for %d ms", len(cut), (end-w.now)/ms)
}

func (w *world) stepClock() {
	g, size := pick(w, w.gateways...), pick(w, ms, 30*ms, 300*ms)*pick[int64](w, -1, 1)
	g.offset += size
	w.saw("clock step")
	w.log("client %d's clock steps by %d ms", g.id, size/ms)
}

func (w *world) freezeGateway() {
	g := pick(w, w.gateways...)
	g.frozenUntil = w.faultEnd()
	w.saw("frozen gateway")
	w.log("client %d freezes for %d ms", g.id, (g.frozenUntil-w.now)/ms)
}

func (w *world) restartGateway() {
	g := pick(w, w.gateways...)
	g.start()
	g.frozenUntil = pick(w, 0, w.faultEnd())
	w.saw("gateway restart")
	w.log("client %d restarts", g.id)
}

func (w *world) crash() { pick(w, w.hosts...).doom(false) }

func (w *world) losePower() { pick(w, w.hosts...).doom(true) }

func (w *world) fillDisk() {
	d := pick(w, w.hosts...).disk
	d.fullUntil, d.room = w.faultEnd(), w.IntN(2000)
	w.log("disk %s is full for %d ms", d.name, (d.fullUntil-w.now)/ms)
}

func (w *world) stopInOrder() {
	if s := w.hosts[0].server; s != nil && s.stopBy == 0 {
		s.stopBy = w.now + pick(w, 50*ms, 5000*ms)
		s.engine.Drain()
		w.log("the sequencer drains")
	}
}

func (w *world) isolateReplica() {
	h := pick(w, w.hosts...)
	h.node.cutUntil = w.faultEnd()
	w.log("replica %d is cut off from its peers for %d ms", h.index+1, (h.node.cutUntil-w.now)/ms)
}

func (w *world) transferLead() {
	if n := w.cluster.leader; n != nil && n.host.server != nil {
		n.replica.StepDown()
		n.Resign()
	}
}

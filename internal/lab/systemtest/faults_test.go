package systemtest

const faultsPerTick = 0.008

// chooseFaults gives each seed a subset of the faults, so that none always hides another.
func (w *world) chooseFaults() {
	for _, fault := range []func(){
		w.partition, w.stepClock, w.freezeGateway, w.restartGateway, w.crash, w.losePower, w.fillDisk, w.stopInOrder,
	} {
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
	cut := pick(w, []*link{g.up}, []*link{g.down}, []*link{g.up, g.down}, []*link{pick(w, w.links...)},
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

func (w *world) crash() { w.host.doom(false) }

func (w *world) losePower() { w.host.doom(true) }

func (w *world) fillDisk() {
	w.disk.fullUntil, w.disk.room = w.faultEnd(), w.IntN(2000)
	w.log("the disk is full for %d ms", (w.disk.fullUntil-w.now)/ms)
}

func (w *world) stopInOrder() {
	if s := w.host.server; s != nil && s.stopBy == 0 {
		s.stopBy = w.now + pick(w, 50*ms, 5000*ms)
		s.engine.Drain()
		w.log("the sequencer drains")
	}
}

package tib

import (
	"time"

	"github.com/pimsm/pimsm/fsm"
	"github.com/pimsm/pimsm/internal/timer"
)

// arm sets the entry's one timer to the earliest of its deadlines.
func (t *TIB) arm(e *entry) {
	at := e.joinTimer
	for i := range e.links {
		l := &e.links[i]
		at = timer.Earlier(at, l.expiryTimer)
		if l.rare != nil {
			at = timer.Earlier(timer.Earlier(at, l.prunePendingTimer), l.assertTimer)
			at = timer.Earlier(timer.Earlier(at, *l.rptTimer()), l.heldTimer)
		}
	}
	if x := e.extra; x != nil {
		at = timer.Earlier(timer.Earlier(at, x.overrideTimer), x.registerStopTimer)
		at = timer.Earlier(at, x.keepTimer)
		if e.shunsSourceTree() {
			at = timer.Earlier(at, x.echoTimer)
		}
		if !e.is(inPolls) {
			at = timer.Earlier(timer.Earlier(at, x.pollAt), t.idleAt(x))
		}
		if x.writeErr != nil {
			at = timer.Earlier(at, x.retryAt)
		}
	}
	t.timers.Set(e, at)
}

// rptTimer returns the (S,G,rpt) timer that can have an effect: Figure 4 ignores
// the Expiry Timer in Prune-Pending, so it waits for the Prune state.
func (l *link) rptTimer() *timer.Time {
	if l.rpt == fsm.RPTPrunePending {
		return &l.rptPrunePendingTimer
	}
	return &l.rptExpiryTimer
}

func (t *TIB) expireTimers() {
	for done := 0; !t.sliceOver(done); done++ {
		e, ok := t.timers.Pop(t.now)
		if !ok {
			return
		}
		t.expire(e)
		if !e.is(inTouched) {
			t.arm(e)
		}
		t.settleTouched()
	}
}

// expired stops a timer if it is due, and reports whether it was.
func (t *TIB) expired(deadline *timer.Time) bool {
	if !deadline.Due(t.now) {
		return false
	}
	*deadline = 0
	return true
}

// expire raises the events for those of e's timers that are due.
func (t *TIB) expire(e *entry) {
	for i := range e.links {
		t.expireLink(e, &e.links[i])
	}
	if x := e.extra; x != nil {
		if t.expired(&x.overrideTimer) {
			t.stepRPT(t.look(e), fsm.OverrideTimerExpires)
			t.touch(e)
		}
		if t.expired(&x.registerStopTimer) {
			t.stepRegister(e, fsm.RegisterStopTimerExpires)
			t.touch(e)
		}
		if t.expired(&x.keepTimer) || x.writeErr != nil && x.retryAt.Due(t.now) {
			t.touch(e)
		}
		if e.shunsSourceTree() && x.echoTimer.Due(t.now) {
			t.retestEcho(e)
		}
		if x.pollAt.Due(t.now) || t.idleAt(x).Due(t.now) {
			t.queuePoll(e)
		}
	}
	if !e.joinTimer.Due(t.now) {
		return
	}
	if e.is(inTouched | inBacklog) {
		t.derive(e) // there may be nothing to join any more, or someone else
		t.touch(e)
	}
	if e.joinTimer.Due(t.now) {
		t.stepUpstream(e, fsm.JoinTimerExpires, e.neighbor, 0)
	}
	t.pollForFirstPacket(e)
}

func (t *TIB) expireLink(e *entry, l *link) {
	if t.expired(&l.expiryTimer) {
		t.stepDownstream(e, l, fsm.ExpiryTimerExpires, 0)
	}
	if l.rare == nil {
		return
	}
	if t.expired(&l.prunePendingTimer) {
		t.stepDownstream(e, l, fsm.PrunePendingTimerExpires, 0)
	}
	if t.expired(&l.rptPrunePendingTimer) {
		t.stepDownstreamRPT(e, l, fsm.PrunePendingTimerExpires, 0)
	}
	if t.expired(l.rptTimer()) {
		t.stepDownstreamRPT(e, l, fsm.ExpiryTimerExpires, 0)
	}
	if t.expired(&l.assertTimer) {
		t.assertTimerExpired(e, l)
	}
	if t.expired(&l.heldTimer) {
		t.touch(e)
	}
}

// override returns the time t_override from now. It is drawn once for each
// instant and interface, so that the overrides for one message share a message.
func (t *TIB) override(ifc *iface) timer.Time {
	if ifc.overrideDrawn != t.now {
		ifc.overrideDrawn, ifc.overrideAt = t.now, t.now.Add(t.between(0, ifc.OverrideInterval))
	}
	return ifc.overrideAt
}

const (
	// idlePeriod is the Join Timer's period while there is no neighbor to join.
	idlePeriod = time.Minute
	// A large table is refreshed in slots, this many to a period. The entries in a
	// slot fill messages together.
	refreshSlots = 240
	// smallTable is the size up to which each entry keeps its exact period.
	smallTable = 256
	// minSlotSize is how many entries a slot takes before an earlier one is used.
	minSlotSize = 1024
)

// spread remembers how far back the search for a slot with room has come.
type spread struct{ latest, slot timer.Time }

// nextRefresh returns when the Join Timer is to expire: in t_periodic or, in a
// large table, as little before that as spreads the entries over the period.
func (t *TIB) nextRefresh(rpf *neighbor) timer.Time {
	period := idlePeriod
	if rpf != nil && rpf.ifc.JoinPrunePeriod > 0 {
		period = rpf.ifc.JoinPrunePeriod
	}
	at, n := t.now.Add(period), t.entries.Len()
	width := timer.Time((period / refreshSlots).Truncate(time.Millisecond))
	if n <= smallTable || width == 0 {
		return at
	}
	s := &t.spread
	if at = at / width * width; s.latest != at {
		s.latest, s.slot = at, at
	}
	for size := max(minSlotSize, 2*n/refreshSlots); t.timers.LenAt(s.slot) >= size; s.slot -= width {
		if s.slot-width <= t.now+width {
			s.slot = at // the table has grown, and the slots with it
			break
		}
	}
	return s.slot
}

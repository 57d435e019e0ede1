package tib

import (
	"math"
	"time"

	"github.com/pimsm/pimsm/fsm"
	"github.com/pimsm/pimsm/internal/deviation"
	"github.com/pimsm/pimsm/mfib"
)

// RFC 7761 lets an Assert winner keep its link whether or not it has anything to
// forward. This file has a winner give way when it cannot deliver. Each step is an
// Assert or an AssertCancel, which any router understands.

// assertMetric is spt_assert_metric(S,I) for an (S,G), and rpt_assert_metric(G,I)
// for a (*,G) (§4.6.3). A router that is giving way uses the worst metric that is
// not an AssertCancel.
func (e *entry) assertMetric(ifc *iface) fsm.AssertMetric {
	m := e.routeMetric()
	if e.is(stranded) || e.extra != nil && e.extra.yieldUntil != 0 {
		if worst := fsm.InfiniteAssertMetric().Preference; m.Preference < worst {
			m.Preference, m.Metric = worst, math.MaxUint32-1
		}
	}
	m.Addr = ifc.Addr
	return m
}

// routeMetric is the MRIB's part of an Assert metric, without an address.
func (e *entry) routeMetric() fsm.AssertMetric {
	m := fsm.InfiniteAssertMetric()
	if e.root != nil {
		if r := e.root.route; r.Local || len(r.Paths) > 0 {
			m.Preference, m.Metric = min(r.Preference, m.Preference), r.Metric
		}
	}
	m.RPT = e.kind() == StarG
	return m
}

// deriveStranded notes whether the entry has lost its way upstream: it has no
// route, or no PIM neighbor on it.
func (t *TIB) deriveStranded(v *view, e *entry) {
	toward := v.toRoot()
	lost := !toward.connected && !toward.atRP && toward.nbr == nil && assertWinner(e, toward.ifc) == nil
	if lost && (e.neighbor != nil || toward.ifc == nil) {
		t.leaveSourceTree(e)
	}
	e.set(stranded, lost && t.deviations.On(deviation.YieldWithoutUpstream))
}

// reviewWin returns what a winner must do about a change in its metric. Left to
// the Assert Timer, the losers would defer for three minutes to a router that is no
// longer the best, or that has no packets to send.
func (t *TIB) reviewWin(e *entry, l *link) (_ fsm.Event, changed bool) {
	switch {
	case l.winnerMetric == e.assertMetric(l.ifc):
		return 0, false
	case e.is(stranded):
		return fsm.CouldAssertFalse, true
	}
	if !t.deviations.On(deviation.AssertNewMetric) {
		return 0, false
	}
	if entries := t.entries.Len(); entries > assertBurst {
		// One route can be that of every entry, so the Assert Timer spreads them out.
		l.winnerMetric = e.assertMetric(l.ifc)
		l.assertTimer = min(l.assertTimer, t.now.Add(t.between(0, time.Duration(entries)*assertSpacing)))
		return 0, false
	}
	return fsm.AssertTimerExpires, true
}

// In a table of more than assertBurst entries, Asserts that tell of a new metric are
// assertSpacing apart on average, or more.
const assertBurst, assertSpacing = 256, 500 * time.Microsecond

// assertTimerExpired has a winner renew its Assert only while data comes. An Assert
// for a dead flow may be what keeps the flow dead: the winner's own upstream path
// may be broken, or lead back through the link.
func (t *TIB) assertTimerExpired(e *entry, l *link) {
	t.touch(e)
	if l.assert != fsm.AssertWinner || !t.deviations.On(deviation.YieldWithoutData) || t.anyData(e) {
		t.stepAssert(e, l, fsm.AssertTimerExpires)
		return
	}
	t.stepAssert(e, l, fsm.CouldAssertFalse)
	// If another router's packets now appear at once, the source was sending all along.
	e.needExtra().yieldUntil = t.now.Add(t.pollInterval())
}

// endYield restores the entry's metric, unless another router has taken over from
// it and still forwards.
func (t *TIB) endYield(e *entry) {
	if e.extra == nil || !e.extra.yieldUntil.Due(t.now) {
		return
	}
	for i := range e.links {
		if l := &e.links[i]; l.assert == fsm.AssertLoser && !l.wasUpstream {
			return
		}
	}
	e.extra.yieldUntil = 0
}

// anyData reports whether an (S,G), or any source of a (*,G), is sending. The plane
// is asked about flows that it has never reported, and they are then polled.
func (t *TIB) anyData(e *entry) (found bool) {
	var unreported []*entry
	check := func(sg *entry) bool {
		if found = sg.hasData(); !found && sg.is(installed) {
			unreported = append(unreported, sg)
		}
		return !found
	}
	if e.kind() == SG {
		check(e)
	} else {
		t.eachSource(e.group, check)
	}
	if found || len(unreported) == 0 {
		return found
	}
	activity, ok := t.readActivity(unreported...)
	for i, sg := range unreported {
		if ok && t.shows(sg, &activity[i]) {
			t.queuePoll(sg)
			found = true
		}
	}
	return found || !ok
}

// shows reports whether a reading has packets that the last one did not.
func (t *TIB) shows(e *entry, a *mfib.Activity) bool {
	var last meter
	if e.extra != nil {
		last = e.extra.meter
	}
	if a.Packets != 0 {
		return a.Packets != last.packets
	}
	return min(t.epoch.Time(a.LastUsed), t.now) > last.lastUsed
}

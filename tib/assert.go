package tib

import (
	"net/netip"
	"time"

	"github.com/pimsm/pimsm/fsm"
	"github.com/pimsm/pimsm/internal/deviation"
	"github.com/pimsm/pimsm/mfib"
)

// assertInterval is the least time between Asserts that data triggers for one
// entry on one interface (§4.2).
const assertInterval = time.Second

// ReceiveAssert takes an Assert from the neighbor metric.Addr (§4.6). The flow's
// source is zero if the message's was.
func (t *TIB) ReceiveAssert(ifIndex int, f mfib.Flow, metric fsm.AssertMetric) {
	ifc := t.ifaces[ifIndex]
	if ifc == nil || ifc.primary(metric.Addr) == nil {
		return
	}
	if !f.Group.IsValid() || !t.isKey(f) || !f.Source.IsValid() && !metric.RPT {
		t.host.Refused(f, RefusedAddress)
		return
	}
	group := addrOf(f.Group)
	if !ifc.carries(group) {
		t.host.Refused(f, RefusedBoundary)
		return
	}
	defer t.settleTouched()

	if f.Source.IsValid() {
		e := t.get(group, addrOf(f.Source))
		if e == nil && !metric.RPT && t.mayInherit(group) {
			e = t.need(group, addrOf(f.Source))
		}
		if e != nil {
			t.catchUp(e)
			if !t.receiveAssert(e, ifc, metric, f.Source) {
				return
			}
		}
	}
	star := t.get(group, addr{})
	if star == nil && metric.RPT && t.stats.StarStarRP > 0 {
		star = t.need(group, addr{})
	}
	if star != nil && metric.RPT && !star.is(ssm) {
		t.receiveAssert(star, ifc, metric, netip.Addr{})
	}
}

// receiveAssert reports whether the machine was in NoInfo and has stayed there,
// which for an (S,G) lets the (*,G) machine have the message (§4.6.2).
func (t *TIB) receiveAssert(e *entry, ifc *iface, theirs fsm.AssertMetric, source netip.Addr) (noInfo bool) {
	t.endYield(e)
	l := e.needLink(ifc)
	v := t.look(e)
	i := v.on(ifc)
	in := fsm.ReceivedAssert{Theirs: theirs, Mine: v.myAssertMetric(i)}
	in.CouldAssert, in.AssertTrackingDesired = v.assertMacros(i)
	if l.assert == fsm.AssertLoser {
		in.Winner = l.winnerMetric
	}
	before := l.assert
	next := before.ReceiveStarG
	if e.kind() == SG {
		next = before.ReceiveSG
	}
	state, do := next(in)
	if do.Has(fsm.StoreWinner) {
		t.storeWinner(v, e, l, theirs)
	}
	if do.Has(fsm.SetSPTbitIfUpstream) && v.toS.ifc == ifc && e.upstream == fsm.Joined && !t.mayBeEcho(v) {
		t.setSPTbit(e, ifc)
		// The packet that caused the Assert came in here too. In a hand-over the plane
		// has yet to report it, and now never will.
		if e.hasData() && v.startsKeepalive() && t.deviations.On(deviation.AssertStartsKeepalive) {
			t.restartKeepalive(e, t.now)
		}
	}
	t.applyAssert(e, l, state, do, source)
	switch {
	case e.kind() != SG:
	case before == fsm.AssertLoser && state == fsm.AssertNoInfo && e.extra != nil:
		e.extra.assertCanceled = t.now
	case do.Has(fsm.StoreWinner) && (l.sustains || before != fsm.AssertLoser && t.inSecondRound(e)):
		t.sustain(e, l)
	}
	t.touch(e)
	return before == fsm.AssertNoInfo && state == fsm.AssertNoInfo
}

// assertMacros returns CouldAssert and AssertTrackingDesired for the view's entry.
func (v *view) assertMacros(i *row) (could, tracking bool) {
	if v.sg != nil {
		return v.couldAssertSG(i), v.assertTrackingDesiredSG(i)
	}
	return v.couldAssertStarG(i), v.assertTrackingDesiredStarG(i)
}

// toRoot returns the first step towards the source or RP of the view's entry.
func (v *view) toRoot() hop {
	if v.sg != nil {
		return v.toS
	}
	return v.toRP
}

// assertOnData answers a packet from source that came in on one of e's outgoing
// interfaces. A winner asserts again, as the other forwarder cannot have heard.
func (t *TIB) assertOnData(e *entry, ifc *iface, source netip.Addr) {
	t.endYield(e)
	l := e.needLink(ifc)
	state, do := l.assert.Next(fsm.DataArrives)
	if l.assert == fsm.AssertWinner && t.now >= l.assertSent.Add(assertInterval) && t.deviations.On(deviation.AssertAgainOnData) {
		do = fsm.SendAssert
	}
	if state != l.assert {
		t.touch(e)
	}
	t.applyAssert(e, l, state, do, source)
}

// joinEndsAssert makes a loser forget, as a downstream router still looks to it.
func (t *TIB) joinEndsAssert(e *entry, ifc *iface) {
	if l := e.link(ifc); l.assert == fsm.AssertLoser {
		t.stepAssert(e, l, fsm.ReceiveJoin)
		t.touch(e)
	}
}

// deriveAsserts ends the assert states whose reason has gone, renews those whose
// metric has changed, and reports whether there were any.
func (t *TIB) deriveAsserts(v *view, e *entry) (changed bool) {
	for n := range e.links {
		l := &e.links[n]
		if l.assert == fsm.AssertNoInfo {
			continue
		}
		i := v.on(l.ifc)
		could, tracking := v.assertMacros(i)
		upstream := v.toRoot().ifc == l.ifc
		var event fsm.Event
		switch {
		case l.assert == fsm.AssertWinner && !could:
			event = fsm.CouldAssertFalse
		case l.assert == fsm.AssertWinner:
			var due bool
			if event, due = t.reviewWin(e, l); !due {
				continue
			}
		case l.winner.gone:
			event = fsm.WinnerGone
		case t.distrusts(v, e, l):
			event = fsm.AssertTimerExpires
		case !tracking:
			event = fsm.AssertTrackingDesiredFalse
		case v.myAssertMetric(i).Better(l.winnerMetric):
			event = fsm.MyMetricBecomesBetter
		case l.wasUpstream && !upstream:
			event = fsm.RPFInterfaceStopsBeingI
		default:
			l.wasUpstream = upstream
			continue
		}
		t.stepAssert(e, l, event)
		changed = true
	}
	return changed
}

func (t *TIB) stepAssert(e *entry, l *link, event fsm.Event) {
	state, do := l.assert.Next(event)
	t.applyAssert(e, l, state, do, e.source().netip())
}

// applyAssert carries out the actions that need no received message. source is
// what an Assert is to name.
func (t *TIB) applyAssert(e *entry, l *link, state fsm.Assert, do fsm.Actions, source netip.Addr) {
	if state == fsm.AssertWinner && l.assert != state {
		t.emit(AssertWon, e, l.ifc.Index, netip.Addr{})
	}
	l.assert = state
	flow := mfib.Flow{Source: source, Group: e.group.netip()}
	if do.Has(fsm.SendAssert) && !l.ifc.gone {
		l.needRare().assertSent = t.now
		t.host.SendAssert(l.ifc.Index, flow, e.assertMetric(l.ifc))
	}
	if do.Has(fsm.SendAssert) && state == fsm.AssertWinner {
		l.needRare().winnerMetric = e.assertMetric(l.ifc)
	}
	if do.Has(fsm.SendAssertCancel) && !l.ifc.gone {
		t.host.SendAssert(l.ifc.Index, flow, fsm.InfiniteAssertMetric())
	}
	if do.Has(fsm.SetWinnerTimer) {
		l.needRare().assertTimer = t.now.Add(t.settings.AssertTime - t.settings.AssertOverrideInterval)
	}
	if do.Has(fsm.DeleteAssertInfo) {
		l.assertTimer, l.winner, l.sustains = 0, nil, false
		t.emit(AssertEnded, e, l.ifc.Index, netip.Addr{})
	}
}

package tib

import (
	"net/netip"

	"github.com/pimsm/pimsm/fsm"
	"github.com/pimsm/pimsm/internal/deviation"
)

// RFC 7761 has a router join through whoever won the Assert on its RPF interface.
// If the winner's own way upstream leads back through that router, the two keep
// each other's Joins alive, and neither ever gets a packet.
//
// Metrics fall at each hop of a route, so every such loop has a router whose winner
// is no nearer to the source or RP than it is itself. That router ignores the
// Assert and joins its MRIB next hop, which is nearer still and will win.
//
// Metrics from different routing protocols need not fall. So a winner is followed
// all the same once the next hop has been heard to lose to it.

// storeWinner records the sender of an Assert that a loser has accepted.
func (t *TIB) storeWinner(v *view, e *entry, l *link, theirs fsm.AssertMetric) {
	r, toward := l.needRare(), v.toRoot()
	if l.assert != fsm.AssertLoser || r.winnerMetric.Addr != theirs.Addr {
		t.emit(AssertLost, e, l.ifc.Index, theirs.Addr)
	}
	switch {
	case l.assert != fsm.AssertLoser || r.winnerMetric.Better(theirs):
		r.nextHopLost = nil
	case r.winner == toward.nbr:
		r.nextHopLost = e.root.route
	}
	r.winner, r.winnerMetric = l.ifc.primary(theirs.Addr), theirs
	r.assertTimer, r.wasUpstream = t.now.Add(t.settings.AssertTime), toward.ifc == l.ifc
}

// distrusts reports whether the winner on l may be downstream of this router.
func (t *TIB) distrusts(v *view, e *entry, l *link) bool {
	toward := v.toRoot()
	if toward.ifc != l.ifc || toward.nbr == nil || toward.nbr == l.winner || l.nextHopLost == e.root.route {
		return false
	}
	theirs := l.winnerMetric
	theirs.Addr = netip.Addr{}
	joins := e.kind() == StarG || v.joinDesiredSG()
	return joins && !theirs.Better(e.routeMetric()) && t.deviations.On(deviation.DistrustFartherWinner)
}

// checkWinner takes a Join(*,*,RP) for a group whose Assert this router has lost.
//
// RFC 4601 §4.6.2 has the loser forget. But that Join goes to the MRIB next hop
// whoever has won, while the Prunes that go with it are sent to the winner, so each
// refresh would bring back duplicates and pruned sources. The loser asserts
// instead. A winner that is still there answers, which also tells the Join's sender
// of it. The loser takes over only if no answer comes.
func (t *TIB) checkWinner(e *entry, l *link) {
	if l.assert != fsm.AssertLoser {
		return
	}
	v := t.look(e)
	if !t.deviations.On(deviation.CheckWinnerOnJoinRP) || !v.couldAssertStarG(v.on(l.ifc)) {
		t.joinEndsAssert(e, l.ifc)
		return
	}
	t.applyAssert(e, l, fsm.AssertLoser, fsm.SendAssert, netip.Addr{})
	l.assertTimer = min(l.assertTimer, t.now.Add(t.settings.AssertOverrideInterval))
	t.timers.Lower(e, l.assertTimer)
}

package tib

import (
	"net/netip"
	"time"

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
	// A loop needs a router downstream. A last hop, which often has only a default
	// route, therefore follows any winner.
	transit := v.nonNull(func(_ *view, i *row) bool {
		return i.ifc != l.ifc && (i.sg.join.Joined() || i.star.join.Joined() || i.starRP.join.Joined())
	})
	return joins && transit && !theirs.Better(e.routeMetric()) && t.deviations.On(deviation.DistrustFartherWinner)
}

// checkWinner takes a Join for a wider tree than the one whose Assert this router
// has lost: a Join(*,*,RP) for a (*,G), or a Join(*,G) that does not prune an (S,G).
//
// The RFCs have the loser forget (RFC 4601 §4.6.2, RFC 7761 §4.6.5). But such a Join
// comes with every refresh, and each time would bring back duplicates and pruned
// sources. The loser asserts instead. A winner that is still there answers, which
// also tells the Join's sender of it. The loser takes over only if no answer comes.
// A router that cannot assert for the source asserts for the group, as its winner.
func (t *TIB) checkWinner(e *entry, ifc *iface) {
	l := e.link(ifc)
	if l.assert != fsm.AssertLoser {
		return
	}
	v := t.look(e)
	switch i := v.on(ifc); {
	case !t.deviations.On(deviation.CheckWinnerOnJoin):
		t.joinEndsAssert(e, ifc)
		return
	case v.sg == nil && v.couldAssertStarG(i), v.sg != nil && v.couldAssertSG(i):
		t.applyAssert(e, l, fsm.AssertLoser, fsm.SendAssert, e.source().netip())
	case v.star != nil && v.couldAssertStarG(i) && i.star.assert != fsm.AssertLoser:
		t.touch(v.star)
		t.applyAssert(v.star, v.star.needLink(ifc), fsm.AssertWinner, fsm.SendAssert|fsm.SetWinnerTimer, e.source().netip())
	default:
		t.joinEndsAssert(e, ifc)
		return
	}
	l.assertTimer = min(l.assertTimer, t.now.Add(t.settings.AssertOverrideInterval))
	t.timers.Lower(e, l.assertTimer)
}

// rememberPrune takes another router's Prune(S,G,rpt). e may be nil.
//
// A loser with (*,*,RP) state has no way to prune a whole group. It prunes each
// source that it has an entry for, and without data that entry would go at once.
// The Prunes on the LAN tell it which sources are still there.
func (t *TIB) rememberPrune(e *entry, holdtime time.Duration) {
	if e == nil || !t.deviations.On(deviation.RememberSeenPrunes) {
		return
	}
	if v := t.look(e); v.starRP != nil && !v.nonNull((*view).inheritedOlistRPT) {
		e.needExtra().keepTimer = t.now.Add(min(holdtime, t.settings.KeepalivePeriod))
		t.touch(e)
	}
}

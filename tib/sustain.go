package tib

import "github.com/pimsm/pimsm/internal/deviation"

// RFC 7761 lets a router lose an Assert to one that forwards the flow only for the
// RP's sake. The loser prunes the source off the shared tree, the RP then prunes the
// source's tree, the winner cancels its Assert, and it all begins again, with loss
// or duplicates each time.
//
// A loser that sees this come round a second time keeps the winner forwarding with
// a Join(S,G) of its own. It repeats the Join at each of the winner's Asserts, and to
// override Prunes, for as long as it has receivers and the source sends.

// seePruneToWinner takes another router's Prune(S,G) or Prune(S,G,rpt) to a
// neighbor. e may be nil.
func (t *TIB) seePruneToWinner(e *entry, to *neighbor) {
	if assertWinner(e, to.ifc) == to && (e.link(to.ifc).sustains || t.inSecondRound(e)) {
		t.sustain(e, e.link(to.ifc))
	}
}

// inSecondRound reports whether a router that beat this one has lately canceled.
func (t *TIB) inSecondRound(e *entry) bool {
	return e.hasData() && e.extra.assertCanceled != 0 && t.now.Sub(e.extra.assertCanceled) < t.settings.KeepalivePeriod &&
		t.deviations.On(deviation.SustainWinner)
}

// sustain joins the Assert winner on l, if receivers of the shared tree rely on it.
func (t *TIB) sustain(e *entry, l *link) {
	v := t.look(e)
	relies := v.sharedOlist(v.on(l.ifc))
	if l.ifc == v.toRP.ifc {
		relies = relies || !e.is(sptBit) && v.nonNull((*view).inheritedOlistRPT)
	}
	if l.sustains = relies && e.hasData() && e.neighbor != l.winner; l.sustains {
		t.sendOne(l.ifc, l.winner.addr, e, SG, false)
	}
}

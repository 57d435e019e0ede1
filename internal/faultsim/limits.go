package faultsim

import (
	"fmt"
	"slices"

	"github.com/pimsm/pimsm/fsm"
	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/pim/pimtest"
)

// The conditions in which the protocol itself breaks an invariant, as the summary
// names them.
const (
	// No router can tell which copies of such a stream belong together, so a
	// hand-over may lose or add as many as fit the difference between its paths.
	limitEvenPace = "protocol limit: hand-over of evenly paced identical packets"
	// Join(*,*,RP) goes to the MRIB's next hop, and Prune(S,G,rpt) to the winner of
	// the (*,G) Assert. If those differ, the former cannot be pruned, and forgets with
	// each Join that it has lost (RFC 4601 §4.5.5, §4.6.2).
	limitStarStarRP = "protocol limit: (*,*,RP) joined at an Assert loser"
)

// judge fails the run because a link, or a host on it, got surplus packets of a
// probe, unless a limit of the protocol accounts for them.
func (w *world) judge(p *probe, l *pimtest.Link, surplus int, broken invariant, format string, args ...any) {
	for _, loser := range w.joinedLosers(p) {
		lan := loser.Link()
		// The loser draws the flow to itself, and adds its copies to the winner's.
		drawn := broken == invariantWaste && l.Count(p.Flow) <= p.sent() && w.upstream(lan, p.Flow, true)[l]
		copied := surplus > 0 && surplus <= lan.Count(p.Flow)-p.sent() && w.upstream(l, p.Flow, false)[lan]
		if drawn || copied {
			w.uses(limitStarStarRP)
			return
		}
	}
	w.fail(problem{broken, p.Flow, fmt.Sprintf(format, args...)})
}

// joinedLosers returns the interfaces that have (*,*,RP) Join state, on links where
// another router has won the (*,G) Assert.
func (w *world) joinedLosers(p *probe) (losers []*pimtest.Interface) {
	for _, l := range w.Links() {
		var joined []*pimtest.Interface
		winner := false
		for _, r := range w.routersOn(l) {
			g, _ := r.PIM().Entry(mfib.Flow{Group: p.Group})
			if i := r.On(l); won(&g.State, i.Index()) {
				winner = true
			} else if rp, ok := r.PIM().Entry(mfib.Flow{Source: g.RP}); ok && on(&rp.State, i.Index()).Join == fsm.DownstreamJoin {
				joined = append(joined, i)
			}
		}
		if winner {
			losers = append(losers, joined...)
		}
	}
	return losers
}

// upstream returns a link and those by which a flow comes to it. With pruned, it
// also follows the trees off which the flow is pruned just now.
func (w *world) upstream(l *pimtest.Link, f mfib.Flow, pruned bool) map[*pimtest.Link]bool {
	found := map[*pimtest.Link]bool{l: true}
	for queue := []*pimtest.Link{l}; len(queue) > 0; queue = queue[1:] {
		for _, r := range w.routersOn(queue[0]) {
			var from []int
			out := r.On(queue[0]).Index()
			if e, _ := r.ForwardingEntry(f); slices.Contains(e.OIFs, out) {
				from = append(from, e.IIF)
			}
			if pruned {
				g, _ := r.PIM().Entry(mfib.Flow{Group: f.Group})
				rp, _ := r.PIM().Entry(mfib.Flow{Source: g.RP})
				if on(&rp.State, out).Join == fsm.DownstreamJoin {
					from = append(from, g.RPF.IfIndex)
				}
				if g.RPF.IfIndex == mfib.RegisterTunnel {
					from = append(from, r.PIM().RPF(f).IfIndex)
				}
			}
			for _, index := range from {
				if i := r.Interface(index); i != nil && !found[i.Link()] {
					found[i.Link()], queue = true, append(queue, i.Link())
				}
			}
		}
	}
	return found
}

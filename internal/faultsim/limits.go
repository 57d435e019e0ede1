package faultsim

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/pimsm/pimsm/fsm"
	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/pim/pimtest"
	"github.com/pimsm/pimsm/tib"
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
	// A router joins the Assert winner on its RPF interface even if that one's own way
	// to the RP leads back through it (§4.1.5). Their Joins keep each other alive.
	limitJoinLoop = "protocol limit: Joins that an Assert has led into a loop"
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
		routers := w.routersOn(l)
		for _, r := range routers {
			g, _ := r.PIM().Entry(mfib.Flow{Group: p.Group})
			rp, _ := r.PIM().Entry(mfib.Flow{Source: g.RP})
			// Having forgotten, it may take itself for the winner too.
			if on(&rp.State, r.On(l).Index()).Join == fsm.DownstreamJoin && slices.ContainsFunc(routers, func(o *pimtest.Router) bool {
				g, _ := o.PIM().Entry(mfib.Flow{Group: p.Group})
				return o != r && won(&g.State, o.On(l).Index())
			}) {
				losers = append(losers, r.On(l))
			}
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

// onlyJoinLoops reports whether all of a router's state is for groups whose
// Join(*,G) comes back round to it by way of an Assert winner.
func (w *world) onlyJoinLoops(r *pimtest.Router) bool {
	for e := range r.PIM().Entries(pim.EntryFilter{}) {
		if e.Kind == tib.StarStarRP || e.Kind == tib.SG && e.Upstream == fsm.Joined || !w.inJoinLoop(r, e.Group) {
			return false
		}
	}
	return r.PIM().Counters().Tables.StarG > 0 && len(r.ForwardingEntries()) == 0
}

func (w *world) inJoinLoop(start *pimtest.Router, group netip.Addr) bool {
	r, byAssert := start, false
	for range w.Routers() {
		g, _ := r.PIM().Entry(mfib.Flow{Group: group})
		if g.Upstream != fsm.Joined || !g.RPF.Neighbor.IsValid() {
			return false
		}
		l := r.Interface(g.RPF.IfIndex).Link()
		for _, next := range w.routersOn(l) {
			if next.On(l).PrimaryAddr() == g.RPF.Neighbor {
				r = next
			}
		}
		if byAssert = byAssert || g.RPF.ByAssert; r == start {
			return byAssert
		}
	}
	return false
}

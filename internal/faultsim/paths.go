package faultsim

import (
	"net/netip"
	"slices"
	"time"

	"github.com/pimsm/pimsm/fsm"
	"github.com/pimsm/pimsm/internal/inet"
	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/pim/pimtest"
	"github.com/pimsm/pimsm/tib"
)

// This file decides from the unicast routes, and not from the routers' trees,
// whether PIM has a path for a flow.

// runsPIM reports whether a router takes part in PIM on a link.
func (w *world) runsPIM(r *pimtest.Router, l *pimtest.Link) bool {
	i := r.On(l)
	return i != nil && i.Up() && !w.withoutPIM[i]
}

// dr returns the router that the election of §4.3.2 gives a link, or nil.
func (w *world) dr(l *pimtest.Link) (dr *pimtest.Router) {
	var best pim.InterfaceState
	for _, r := range w.routersOn(l) {
		if !w.runsPIM(r, l) {
			continue
		}
		for _, i := range r.PIM().Interfaces() {
			better := i.DRPriority > best.DRPriority || i.DRPriority == best.DRPriority && best.Addr.Less(i.Addr)
			if i.Index == r.On(l).Index() && better {
				dr, best = r, i
			}
		}
	}
	return dr
}

// nextRouters returns the routers that a route leads to. arrived says that the
// address is the router's own, or a host's on one of its links. With byPIM, only
// links on which both ends run PIM count.
func (w *world) nextRouters(r *pimtest.Router, to netip.Addr, byPIM bool) (next []*pimtest.Router, arrived bool) {
	route, _ := r.Route(to)
	if route.Local {
		return nil, true
	}
	for _, p := range route.Paths {
		l, hop := r.Interface(p.IfIndex).Link(), p.NextHop
		if byPIM && !w.runsPIM(r, l) {
			continue
		}
		if route.Connected {
			if slices.ContainsFunc(w.hosts, func(h *pimtest.Host) bool { return h.Addr() == to }) {
				return nil, true
			}
			hop = to
		}
		for _, o := range w.routersOn(l) {
			if i := o.On(l); i.Up() && (i.PrimaryAddr() == hop || i.Addr() == hop) && (!byPIM || w.runsPIM(o, l)) {
				next = append(next, o)
			}
		}
	}
	return next, false
}

// reaches reports whether a router's way to an address gets there, whichever of
// their equal-cost paths the routers on it take.
func (w *world) reaches(r *pimtest.Router, to netip.Addr, byPIM bool) bool {
	known := make(map[*pimtest.Router]bool)
	var visit func(r *pimtest.Router) bool
	visit = func(r *pimtest.Router) bool {
		if ok, seen := known[r]; seen {
			return ok
		}
		known[r] = false
		next, arrived := w.nextRouters(r, to, byPIM)
		known[r] = arrived || len(next) > 0 && !slices.ContainsFunc(next, func(o *pimtest.Router) bool { return !visit(o) })
		return known[r]
	}
	return visit(r)
}

// hasPath reports whether a network that started as this one is now would have to
// deliver a flow to a host: by the source's tree if the host names the source, and
// otherwise by Registers and the shared tree.
func (w *world) hasPath(from, to *pimtest.Host, f mfib.Flow) bool {
	first, last := w.dr(linkOf(from)), w.dr(linkOf(to))
	switch {
	case linkOf(from) == linkOf(to):
		return true
	case first == nil || last == nil:
		return false
	case inet.IsSSM(f.Group) || !to.Wants(mfib.Flow{Source: f.Group, Group: f.Group}):
		return w.reaches(last, f.Source, true)
	}
	m, ok := last.PIM().RP(f.Group)
	// One anycast RP stops the Registers for all, so each must be able to join the
	// source (RFC 4610 §3).
	for _, r := range w.Routers() {
		if route, _ := r.Route(m.RP); m.RP == w.anycastRP && r.Running() && route.Local &&
			w.reaches(last, r.Addr(), false) && !w.reaches(r, f.Source, true) {
			return false
		}
	}
	disagree := slices.ContainsFunc(w.Routers(), func(r *pimtest.Router) bool {
		if !r.Running() || !w.reaches(r, last.Addr(), false) {
			return false
		}
		theirs, _ := r.PIM().RP(f.Group)
		return theirs.RP != m.RP // a link without PIM keeps the Bootstraps from it
	})
	return ok && !disagree && w.reaches(last, m.RP, true) && w.reaches(first, m.RP, false) &&
		w.reaches(first, last.Addr(), false) && w.reaches(first, f.Source, true)
}

// survey returns each running router's entries.
func (w *world) survey() map[*pimtest.Router]*snapshot {
	all := make(map[*pimtest.Router]*snapshot)
	for _, r := range w.Routers() {
		if r.Running() {
			all[r] = w.snapshot(r)
		}
	}
	return all
}

// deadEndTime returns how long it takes to notice that a tree which carried a flow
// is cut out of sight: further upstream than a router's own link, while the unicast
// route stays. PIM has no message for that, so only the missing data tells.
func (w *world) deadEndTime(before map[*pimtest.Router]*snapshot, f mfib.Flow) time.Duration {
	var silence, winner, registers time.Duration
	for r, s := range before {
		if !r.Running() {
			continue
		}
		sg, g := s.entry(f), s.entry(mfib.Flow{Group: f.Group})
		if m, ok := r.PIM().RP(f.Group); ok && !w.reaches(r, f.Source, true) {
			if route, _ := r.Route(m.RP); route.Local {
				registers = longestSuppression
				if next, _ := w.nextRouters(r, f.Source, true); len(next) > 0 {
					// The RP's own packets may come back to it, and stop the Registers once more.
					silence, registers = keepalivePeriod+counterInterval, 2*longestSuppression
				}
			}
		}
		for _, e := range []*tib.State{&sg, &g} {
			root := e.Source
			if e.Kind == tib.StarG {
				root = e.RP
			}
			if e.Upstream != fsm.Joined || w.reaches(r, root, true) {
				continue
			}
			if next, _ := w.nextRouters(r, root, true); len(next) > 0 || e.RPF.ByAssert {
				won := slices.ContainsFunc(e.Links, func(l tib.LinkState) bool { return l.Assert == fsm.AssertWinner })
				if won || e.SPTbit && !e.SSM {
					silence = keepalivePeriod + counterInterval
				}
				if won {
					winner = assertTime
				}
			}
		}
	}
	return silence + winner + registers
}

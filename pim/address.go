package pim

import (
	"net/netip"
	"slices"
)

// way is what the router's own decisions take from the route to an address, which
// is usually an RP's.
type way struct {
	local  bool
	metric uint32
	// ifIndexes are the interfaces of the route's paths.
	ifIndexes []int
}

// ways remembers the MRIB's answers, so that a change to one can be followed up.
type ways struct {
	known map[netip.Addr]way
	// forgot says that known has been emptied since the last change of routes.
	forgot bool
}

const maxWays = 4096

func (r *Router) wayTo(a netip.Addr) way {
	w, known := r.ways.known[a]
	if known {
		return w
	}
	if len(r.ways.known) == maxWays {
		clear(r.ways.known)
		r.ways.forgot = true
	}
	if route, ok := r.mrib.Lookup(a); ok {
		w.local, w.metric = route.Local, route.Metric
		for _, p := range route.Paths {
			w.ifIndexes = append(w.ifIndexes, p.IfIndex)
		}
	}
	r.ways.known[a] = w
	return w
}

// isLocal reports whether a is one of this router's addresses: on an interface,
// or elsewhere according to the MRIB.
func (r *Router) isLocal(a netip.Addr) bool {
	return r.own[a] > 0 || r.isRoutable(a) && r.wayTo(a).local
}

// beyondBoundary reports whether a has a route, and every path of it leaves by an
// interface that the group may not cross.
func (r *Router) beyondBoundary(a, group netip.Addr) bool {
	via := r.wayTo(a).ifIndexes
	return len(via) > 0 && !slices.ContainsFunc(via, func(i int) bool { return !r.ifaces[i].bounds(group) })
}

// setAddrs accounts for an interface's new addresses.
func (r *Router) setAddrs(ifc *iface, addrs []netip.Prefix) {
	count := func(list, other []netip.Prefix, n int) {
		for _, p := range list {
			a := p.Addr()
			if r.own[a] += n; r.own[a] == 0 {
				delete(r.own, a)
			}
			if r.isRoutable(a) && !slices.Contains(other, p) {
				// This router may have become an RP, or stopped being one.
				r.tib.RoutesChanged(netip.PrefixFrom(a, a.BitLen()))
				r.tib.GroupsChanged(netip.Prefix{})
				delete(r.ways.known, a)
			}
		}
	}
	count(addrs, ifc.link.Addrs, +1)
	count(ifc.link.Addrs, addrs, -1)
}

func (r *Router) routesChanged(p netip.Prefix) {
	r.tib.RoutesChanged(p)
	var stale []netip.Addr
	for a := range r.ways.known {
		if !p.IsValid() || p.Contains(a) {
			stale = append(stale, a)
		}
	}
	slices.SortFunc(stale, netip.Addr.Compare)
	// The TIB tracks an RP's route only for (*,G) entries, and a DR may have none.
	matters := r.ways.forgot
	r.ways.forgot = false
	bounded := func(i int) bool { return r.ifaces[i] != nil && r.ifaces[i].boundary() != nil }
	for _, a := range stale {
		was := r.ways.known[a]
		delete(r.ways.known, a)
		is := r.wayTo(a)
		if len(is.ifIndexes) > 0 && (is.metric != was.metric || !slices.Equal(is.ifIndexes, was.ifIndexes)) {
			r.probeRP(a)
		}
		matters = matters || is.local != was.local ||
			!slices.Equal(is.ifIndexes, was.ifIndexes) && slices.ContainsFunc(slices.Concat(is.ifIndexes, was.ifIndexes), bounded)
	}
	if matters {
		r.tib.GroupsChanged(netip.Prefix{})
		r.withBSR(r.bsr.InterfacesChanged)
	}
}

package pim

import (
	"net/netip"
	"slices"
)

// maxLocalCache bounds the answers that isLocal remembers.
const maxLocalCache = 4096

// isLocal reports whether a is one of this router's addresses: on an interface,
// or elsewhere according to the MRIB.
func (r *Router) isLocal(a netip.Addr) bool {
	if r.own[a] > 0 {
		return true
	}
	if !r.isRoutable(a) {
		return false
	}
	local, known := r.local[a]
	if !known {
		if len(r.local) == maxLocalCache {
			clear(r.local)
		}
		route, ok := r.mrib.Lookup(a)
		local = ok && route.Local
		r.local[a] = local
	}
	return local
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
				delete(r.local, a)
			}
		}
	}
	count(addrs, ifc.link.Addrs, +1)
	count(ifc.link.Addrs, addrs, -1)
}

func (r *Router) routesChanged(p netip.Prefix) {
	r.tib.RoutesChanged(p)
	var stale []netip.Addr
	for a := range r.local {
		if !p.IsValid() || p.Contains(a) {
			stale = append(stale, a)
		}
	}
	slices.SortFunc(stale, netip.Addr.Compare)
	for _, a := range stale {
		was := r.local[a]
		if delete(r.local, a); r.isLocal(a) != was {
			r.tib.GroupsChanged(netip.Prefix{})
		}
	}
}

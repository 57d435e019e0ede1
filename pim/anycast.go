package pim

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/pimsm/pimsm/wire"
)

// AnycastRP is a set of routers that share one RP address, and pass each other
// the Registers that they get (RFC 4610). It matters only on those routers: the
// address must also be made an RP, statically or by BSR.
type AnycastRP struct {
	// Addr is the shared address.
	Addr netip.Addr
	// Members has one address for each router of the set, its own alone, and is
	// the same on all of them. It includes this router.
	Members []netip.Addr
}

// SetAnycastRPs replaces the Anycast-RP sets.
func (r *Router) SetAnycastRPs(sets []AnycastRP) error {
	sets = slices.Clone(sets)
	for i := range sets {
		s := &sets[i]
		for _, a := range append([]netip.Addr{s.Addr}, s.Members...) {
			if !r.isRoutable(a) {
				return fmt.Errorf("pim: anycast RP %v: %v is not a routable %v address", s.Addr, a, r.family)
			}
		}
		switch {
		case len(s.Members) == 0:
			return fmt.Errorf("pim: anycast RP %v has no members", s.Addr)
		case slices.Contains(s.Members, s.Addr):
			return fmt.Errorf("pim: anycast RP %v: each member needs an address of its own", s.Addr)
		case slices.ContainsFunc(sets[:i], func(o AnycastRP) bool { return o.Addr == s.Addr }):
			return fmt.Errorf("pim: anycast RP %v is listed twice", s.Addr)
		}
		s.Members = slices.Compact(slices.SortedFunc(slices.Values(s.Members), netip.Addr.Compare))
	}
	return r.update(func() error {
		r.anycast = sets
		r.tib.GroupsChanged(netip.Prefix{})
		return nil
	})
}

func (r *Router) anycastSet(rp netip.Addr) *AnycastRP {
	for i := range r.anycast {
		if r.anycast[i].Addr == rp {
			return &r.anycast[i]
		}
	}
	return nil
}

// anycastSelf returns this router's address in an RP's set, with the set's
// members, or zero if it is not one of them.
func (r *Router) anycastSelf(rp netip.Addr) (self netip.Addr, members []netip.Addr) {
	if set := r.anycastSet(rp); set != nil && r.isLocal(rp) {
		if i := slices.IndexFunc(set.Members, r.isLocal); i >= 0 {
			return set.Members[i], set.Members
		}
	}
	return netip.Addr{}, nil
}

// betweenAnycastPeers reports whether p is from another member of rp's set to us.
func (r *Router) betweenAnycastPeers(rp netip.Addr, p *Packet) bool {
	self, members := r.anycastSelf(rp)
	return p.Dst == self && p.Src != self && slices.Contains(members, p.Src)
}

// copyToAnycastPeers passes a Register on. It keeps the TTL, so that sets that
// disagree cannot keep one going round (RFC 4610 §4).
func (r *Router) copyToAnycastPeers(rp netip.Addr, original Packet, m *wire.Register) {
	self, members := r.anycastSelf(rp)
	for _, peer := range members {
		if peer != original.Src && !r.isLocal(peer) {
			r.send(Packet{Src: self, Dst: peer, TOS: original.TOS, TTL: original.TTL}, m)
		}
	}
}

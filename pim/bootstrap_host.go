package pim

import (
	"net/netip"
	"slices"

	"github.com/pimsm/pimsm/bsr"
	"github.com/pimsm/pimsm/internal/deviation"
	"github.com/pimsm/pimsm/wire"
)

// Reasons that only Bootstraps and C-RP-Advs have (RFC 5059). The first two are
// part of normal operation, as Bootstraps are sent to routers that have them.
const (
	DropBootstrapNotRPF       = DropReason(bsr.DropNotRPF)
	DropBootstrapNotStarting  = DropReason(bsr.DropNotStarting)
	DropBootstrapNotPreferred = DropReason(bsr.DropNotPreferred)
	DropBootstrapInconsistent = DropReason(bsr.DropInconsistent)
	DropNotBSR                = DropReason(bsr.DropNotBSR)
	DropBSRBorder             = DropReason(bsr.DropBorder)
	DropBSRFilter             = DropReason(bsr.DropFiltered)
	DropBSRInvalid            = DropReason(bsr.DropInvalid)
	DropZoneLimit             = DropReason(bsr.DropZoneLimit)
	DropRPSetLimit            = DropReason(bsr.DropRPSetLimit)
)

// bootstrapHost is the router as the BSR engine sees it.
type bootstrapHost struct{ r *Router }

func (h bootstrapHost) Interfaces() (list []bsr.Interface) {
	for _, ifc := range h.r.sortedIfaces() {
		list = append(list, ifc.forBSR())
	}
	return list
}

// IsNeighbor knows secondary addresses too, as a unicast Bootstrap may come from one.
func (h bootstrapHost) IsNeighbor(ifIndex int, addr netip.Addr) bool {
	return slices.ContainsFunc(h.r.ifaces[ifIndex].neighbors, func(n *neighbor) bool {
		return n.addr == addr || slices.Contains(n.hello.Addresses, addr)
	})
}

func (h bootstrapHost) IsRPFNeighbor(ifIndex int, neighbor, to netip.Addr, zone netip.Prefix) bool {
	// Of equal-cost paths, this takes one that stays inside the zone.
	rpf := h.r.tib.RPF(to, zone.Addr(), true)
	if rpf.IfIndex == 0 && zone.IsValid() { // a Boundary may have just that group
		rpf = h.r.tib.RPF(to, netip.Addr{}, true)
	}
	return rpf.IfIndex == ifIndex && rpf.Neighbor == neighbor
}

func (h bootstrapHost) IsLocal(addr netip.Addr) bool { return h.r.isLocal(addr) }

// IsShared reports whether other routers have addr too, as an anycast RP.
func (h bootstrapHost) IsShared(addr netip.Addr) bool {
	set := h.r.anycastSet(addr)
	return set != nil && len(set.Members) > 1
}

func (h bootstrapHost) Deviations() *deviation.Switches { return deviation.Of(h.r.mrib) }

func (h bootstrapHost) SendBootstrap(ifIndex int, dst netip.Addr, m *wire.Bootstrap) {
	ifc := h.r.ifaces[ifIndex]
	h.r.helloFirst(ifc)
	h.r.send(Packet{IfIndex: ifIndex, Src: ifc.addr, Dst: dst, TOS: networkControl, TTL: 1}, m)
}

func (h bootstrapHost) SendCandidateRPAdv(to netip.Addr, m *wire.CandidateRPAdv) {
	r, src := h.r, m.RP
	if !r.isLocal(src) || r.anycastSet(src) != nil {
		src = r.sourceToward(to)
	}
	if !src.IsValid() {
		r.drop(DropNoSourceAddress, 0, to)
		return
	}
	r.unicast(src, to, m)
}

func (h bootstrapHost) AcceptBootstrap(ifIndex int, from netip.Addr, zone netip.Prefix) bool {
	allow := h.r.policy.AllowBootstrap
	return allow == nil || allow(ifIndex, from, zone)
}

func (h bootstrapHost) AcceptCandidateRP(src, rp netip.Addr, groups netip.Prefix) bool {
	allow := h.r.policy.AllowCandidateRP
	return allow == nil || allow(src, rp, groups)
}

func (h bootstrapHost) AcceptMapping(rp netip.Addr, groups netip.Prefix) bool {
	allow := h.r.policy.AllowMapping
	return allow == nil || allow(rp, groups)
}

func (h bootstrapHost) MappingsChanged(affected []netip.Prefix) { h.r.remap(affected) }

func (h bootstrapHost) BSRChanged(zone netip.Prefix, addr netip.Addr) {
	h.r.publish(Event{Kind: EventBSRChanged, Zone: zone, Addr: addr})
}

func (h bootstrapHost) Dropped(why bsr.DropReason, from netip.Addr) {
	h.r.drop(DropReason(why), 0, from)
}

package bsr

import (
	"net/netip"
	"slices"

	"github.com/pimsm/pimsm/wire"
)

// Host is the PIM router around an [Engine]. The engine calls it only from inside
// its own methods. It must not block or call the engine, and must not keep or
// change the messages and slices that it is given. It may read the [Table].
//
// It will gain no method. Whatever more an engine comes to need will be an
// optional interface, or a field of [Interface] whose zero value changes nothing.
//
// A host with anycast RPs should also have a method IsShared(netip.Addr) bool, which
// reports whether other routers have an address too. The engine never withdraws
// such an address.
type Host interface {
	// Interfaces returns the interfaces that run PIM, in a stable order.
	Interfaces() []Interface
	// IsNeighbor reports whether addr belongs to a PIM neighbor on an interface.
	IsNeighbor(ifIndex int, addr netip.Addr) bool
	// IsRPFNeighbor reports whether that neighbor is the next hop toward a zone's
	// BSR. Of equal-cost next hops it must be true for only one, or messages multiply.
	IsRPFNeighbor(ifIndex int, neighbor, bsr netip.Addr, zone netip.Prefix) bool
	// IsLocal reports whether addr is one of this router's own.
	IsLocal(addr netip.Addr) bool

	// SendBootstrap sends m on an interface, from the address that Hellos have, to
	// ALL-PIM-ROUTERS or to one neighbor.
	SendBootstrap(ifIndex int, dst netip.Addr, m *wire.Bootstrap)
	// SendCandidateRPAdv unicasts m to a BSR, from a domain-wide address.
	SendCandidateRPAdv(bsr netip.Addr, m *wire.CandidateRPAdv)

	// AcceptBootstrap says whether a message that has passed the RFC's checks may
	// be used and forwarded.
	AcceptBootstrap(ifIndex int, bsr netip.Addr, zone netip.Prefix) bool
	// AcceptCandidateRP says, at the BSR, whether src may offer an RP for a range.
	AcceptCandidateRP(src, rp netip.Addr, groups netip.Prefix) bool
	// AcceptMapping says whether this router may use one mapping of a Bootstrap
	// (RFC 6226 §11). The message is forwarded whole in either case.
	AcceptMapping(rp netip.Addr, groups netip.Prefix) bool

	// MappingsChanged passes on what the table returned for a change.
	MappingsChanged(affected []netip.Prefix)
	// BSRChanged reports a zone's new BSR, or with the zero address that it has none.
	BSRChanged(zone netip.Prefix, bsr netip.Addr)
	// Dropped reports a message, or a part of one, that was not used, for the host
	// to count and log. from is its sender or its BSR.
	Dropped(reason DropReason, from netip.Addr)
}

// Interface is what an [Engine] knows of a link.
type Interface struct {
	Index int
	// MTU is the largest IP packet that the link carries. Zero means 1500.
	MTU          int
	HasNeighbors bool
	// Border makes the link an edge of the domain: no Bootstrap crosses it, and no
	// C-RP-Adv is accepted from it (RFC 5059 §6.3).
	Border bool
	// Zones are the admin-scope zones that end here. Each stops narrower ones too
	// (§3.4). They must pass [CheckZone].
	Zones []netip.Prefix
}

// bounds reports whether a zone's messages stop at the interface.
func (i Interface) bounds(zone netip.Prefix) bool {
	return i.Border || zone.IsValid() && slices.ContainsFunc(i.Zones, func(boundary netip.Prefix) bool {
		return ZoneBounds(boundary, zone)
	})
}

// DropReason says why a message, or a part of one, was not used. Its value suits a
// metric's label. Later versions may add reasons.
type DropReason string

// The reasons. A router forwards a Bootstrap back to where it came from, so
// DropNotRPF is part of normal operation.
const (
	DropNotNeighbor      DropReason = "not_neighbor"            // a Bootstrap from a router that has sent no Hello
	DropWrongDestination DropReason = "wrong_destination"       // sent to an address at which it is not accepted
	DropNotRPF           DropReason = "bootstrap_not_rpf"       // not from the next hop toward its BSR
	DropNotStarting      DropReason = "bootstrap_not_starting"  // No-Forward or unicast, after start-up
	DropNotPreferred     DropReason = "bootstrap_not_preferred" // from a lesser BSR
	DropInconsistent     DropReason = "bootstrap_inconsistent"  // a range whose RPs do not agree with its RP Count
	DropNotBSR           DropReason = "not_bsr"                 // a candidacy for a range whose BSR this router is not
	DropBorder           DropReason = "bsr_border"              // it crossed a domain border or its zone's boundary
	DropFiltered         DropReason = "bsr_filter"              // refused by the host
	DropInvalid          DropReason = "bsr_invalid"             // an impossible address, range or hash mask
	DropZoneLimit        DropReason = "zone_limit"              // a zone beyond Limits.Zones
	DropRPSetLimit       DropReason = "rp_set_limit"            // a mapping beyond Limits.RPSet, or a range's 256th RP
)

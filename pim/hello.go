package pim

import (
	"net/netip"
	"slices"

	"github.com/pimsm/pimsm/wire"
)

// hello returns the interface's Hello (§4.3.1).
func (r *Router) hello(ifc *iface) *wire.Hello {
	h := &wire.Hello{
		HasHoldtime: true, Holdtime: wire.HoldtimeOf(ifc.timers.HelloHoldtime),
		HasDRPriority: true, DRPriority: ifc.drPriority(),
		HasGenerationID: true, GenerationID: ifc.generationID,
		HasLANPruneDelay: true, LANPruneDelay: wire.LANPruneDelay{
			TrackingSupport:  ifc.config.DisableJoinSuppression,
			PropagationDelay: ifc.timers.PropagationDelay,
			OverrideInterval: ifc.timers.OverrideInterval,
		},
		Addresses: r.secondaries(ifc, r.family),
	}
	if len(h.Addresses) == 0 && ifc.config.ListIPv6Addrs {
		h.Addresses = r.secondaries(ifc, IPv6)
	}
	return h
}

// helloLen is the length of our Hello with an empty Address List.
const helloLen = 4 + 6 + 8 + 8 + 8 + 4

// secondaries returns as many of the link's other addresses as fit a Hello.
func (r *Router) secondaries(ifc *iface, f Family) (addrs []netip.Addr) {
	room := r.payloadLimit(ifc) - helloLen
	for _, p := range ifc.link.Addrs {
		if a := p.Addr(); wire.FamilyOf(a) == f && a != ifc.addr {
			if room -= 2 + a.BitLen()/8; room < 0 {
				break
			}
			addrs = append(addrs, a)
		}
	}
	return addrs
}

// sameHello compares the options that the router acts on.
func sameHello(a, b *wire.Hello) bool {
	return a.HasHoldtime == b.HasHoldtime && a.Holdtime == b.Holdtime &&
		a.HasDRPriority == b.HasDRPriority && a.DRPriority == b.DRPriority &&
		a.HasGenerationID == b.HasGenerationID && a.GenerationID == b.GenerationID &&
		a.HasLANPruneDelay == b.HasLANPruneDelay && a.LANPruneDelay == b.LANPruneDelay &&
		slices.Equal(a.Addresses, b.Addresses)
}

func (r *Router) sendHello(ifc *iface) {
	ifc.helloOwed = false
	r.queue.Stop(&ifc.triggeredHello)
	r.multicast(ifc, r.hello(ifc))
	r.greetSoon(ifc)
}

// helloFirst comes before each message that a router takes only from its
// neighbors, in case one of them has yet to hear of us (§4.3.1).
func (r *Router) helloFirst(ifc *iface) {
	if ifc.helloOwed {
		r.sendHello(ifc)
	}
}

// triggerHello greets a new or restarted neighbor.
func (r *Router) triggerHello(ifc *iface) {
	ifc.helloOwed = true
	if ifc.triggeredHello.Deadline() == 0 {
		r.queue.Set(&ifc.triggeredHello, r.randomDelay(ifc.timers.TriggeredHelloDelay))
	}
}

func (r *Router) sayGoodbye(ifc *iface) {
	h := r.hello(ifc)
	h.Holdtime = 0
	r.multicast(ifc, h)
}

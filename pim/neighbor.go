package pim

import (
	"fmt"
	"log/slog"
	"net/netip"
	"slices"

	"github.com/pimsm/pimsm/fsm"
	"github.com/pimsm/pimsm/internal/inet"
	"github.com/pimsm/pimsm/internal/timer"
	"github.com/pimsm/pimsm/wire"
)

// neighbor is what a router's last Hello said (§4.3.2).
type neighbor struct {
	addr netip.Addr
	// hello has the secondary addresses that are still this neighbor's, and no
	// unknown options.
	hello    wire.Hello
	since    timer.Time
	liveness timer.Func
	// A static neighbor is there whether or not it has been heard.
	static, heard bool
	// isNew says that it has come or restarted since our last Hello. bootstrapOwed
	// says that this router is the one to greet it with Bootstraps after the next.
	isNew, bootstrapOwed bool
}

func (n *neighbor) drCandidate() fsm.DRCandidate {
	return fsm.DRCandidate{Addr: n.addr, Priority: n.hello.DRPriority, HasPriority: n.hello.HasDRPriority}
}

func (i *iface) searchNeighbor(addr netip.Addr) (int, bool) {
	return slices.BinarySearchFunc(i.neighbors, addr, func(n *neighbor, a netip.Addr) int { return n.addr.Compare(a) })
}

// neighbor returns the neighbor with a primary address, or nil.
func (i *iface) neighbor(addr netip.Addr) *neighbor {
	if at, ok := i.searchNeighbor(addr); ok {
		return i.neighbors[at]
	}
	return nil
}

func (r *Router) receiveHello(ifc *iface, from netip.Addr, h *wire.Hello) DropReason {
	if !r.policy.allowNeighbor(ifc.link.Index, from) {
		return DropNeighborFilter
	}
	n := ifc.neighbor(from)
	if h.HasHoldtime && h.Holdtime == 0 {
		if n != nil {
			r.dropNeighbor(ifc, n, "said goodbye")
		}
		return ""
	}

	fresh := n == nil || !n.heard
	switch {
	case n == nil:
		if len(ifc.neighbors) >= r.limits.Neighbors {
			return DropNeighborLimit
		}
		n = r.addNeighbor(ifc, from)
	case n.heard && h.HasGenerationID && (!n.hello.HasGenerationID || h.GenerationID != n.hello.GenerationID):
		fresh, n.since = true, r.now
		r.tib.RemoveNeighbor(ifc.link.Index, from)
		r.publish(Event{Kind: EventNeighborRestarted, IfIndex: ifc.link.Index, Addr: from})
	}

	old := n.hello
	n.hello, n.heard = *h, true
	n.hello.Addresses, n.hello.Unknown = r.secondariesOf(from, h.Addresses), nil
	if fresh || !slices.Equal(old.Addresses, n.hello.Addresses) {
		r.claimSecondaries(ifc, n)
	}
	if fresh || !sameHello(&old, &n.hello) {
		r.shareInterface(ifc, false)
	}
	if fresh {
		r.triggerHello(ifc)
		r.oweBootstrap(ifc, n)
	}

	holdtime := defaultHoldtime(ifc.timers.HelloPeriod)
	if h.HasHoldtime {
		holdtime = holdtimeDuration(h.Holdtime)
	}
	r.queue.Set(&n.liveness, r.now.Add(holdtime))
	return ""
}

// secondariesOf returns the usable addresses in a Hello's list.
func (r *Router) secondariesOf(primary netip.Addr, list []netip.Addr) (addrs []netip.Addr) {
	for _, a := range list {
		if a == primary || !isHost(a) || slices.Contains(addrs, a) {
			continue
		}
		if len(addrs) == r.limits.SecondaryAddrs {
			r.drop(DropSecondaryLimit, 0, primary)
			break
		}
		addrs = append(addrs, a)
	}
	return addrs
}

// claimSecondaries gives n its secondary addresses, taking them from any other
// neighbor that has listed them (§4.3.4).
func (r *Router) claimSecondaries(ifc *iface, n *neighbor) {
	claimed := make(map[netip.Addr]bool, len(n.hello.Addresses))
	for _, a := range n.hello.Addresses {
		claimed[a] = true
	}
	for _, other := range ifc.neighbors {
		at := slices.IndexFunc(other.hello.Addresses, func(a netip.Addr) bool { return claimed[a] })
		if other == n || at < 0 {
			continue
		}
		r.warn("two neighbors list the same secondary address", slog.String("interface", ifc.link.Name),
			addrAttr("address", other.hello.Addresses[at]), addrAttr("old", other.addr), addrAttr("new", n.addr))
		other.hello.Addresses = slices.DeleteFunc(other.hello.Addresses, func(a netip.Addr) bool { return claimed[a] })
		r.tib.SetNeighbor(ifc.link.Index, other.addr, other.hello.Addresses)
	}
	r.tib.SetNeighbor(ifc.link.Index, n.addr, n.hello.Addresses)
}

func (r *Router) addNeighbor(ifc *iface, addr netip.Addr) *neighbor {
	n := &neighbor{addr: addr, since: r.now}
	n.liveness.Fire = func() { r.dropNeighbor(ifc, n, "timed out") }
	at, _ := ifc.searchNeighbor(addr)
	ifc.neighbors = slices.Insert(ifc.neighbors, at, n)
	r.publish(Event{Kind: EventNeighborUp, IfIndex: ifc.link.Index, Addr: addr})
	return n
}

func (r *Router) dropNeighbor(ifc *iface, n *neighbor, why string) {
	r.queue.Stop(&n.liveness)
	at, _ := ifc.searchNeighbor(n.addr)
	ifc.neighbors = slices.Delete(ifc.neighbors, at, at+1)
	r.discardJoins(ifc, n.addr)
	r.tib.RemoveNeighbor(ifc.link.Index, n.addr)
	r.probeRPsBehind(ifc)
	r.publish(Event{Kind: EventNeighborDown, IfIndex: ifc.link.Index, Addr: n.addr, Reason: why})
	r.shareInterface(ifc, false)
	if n.static {
		r.setStaticNeighbor(ifc)
	}
}

// setStaticNeighbor brings the neighbors into line with the interface's settings.
func (r *Router) setStaticNeighbor(ifc *iface) {
	want := ifc.config.StaticNeighbor
	if !ifc.speaks() {
		return
	}
	for _, n := range slices.Clone(ifc.neighbors) {
		if n.static = n.addr == want; !n.static && !n.heard {
			r.dropNeighbor(ifc, n, "no longer static")
		}
	}
	if want.IsValid() && ifc.neighbor(want) == nil {
		r.addNeighbor(ifc, want).static = true
		r.tib.SetNeighbor(ifc.link.Index, want, nil)
		r.shareInterface(ifc, false)
	}
}

// RemoveNeighbor declares a neighbor down without waiting for its holdtime, as
// when BFD has lost it (RFC 9186). Its next Hello brings it back. The address may be
// its primary or a secondary one. A unicast address of the router's family that is
// no neighbor's is no error.
func (r *Router) RemoveNeighbor(ifIndex int, addr netip.Addr) error {
	addr = inet.Plain(addr)
	return r.updateInterface(ifIndex, func(ifc *iface) error {
		n := ifc.neighbor(addr)
		for _, other := range ifc.neighbors {
			if n == nil && slices.Contains(other.hello.Addresses, addr) {
				n = other
			}
		}
		switch {
		case n != nil:
			r.dropNeighbor(ifc, n, "declared down")
		case wire.FamilyOf(addr) != r.family || !isHost(addr):
			return fmt.Errorf("pim: %v is not an %v neighbor's address", addr, r.family)
		}
		return nil
	})
}

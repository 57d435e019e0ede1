package pim

import (
	"fmt"
	"log/slog"
	"net/netip"
	"time"

	"github.com/pimsm/pimsm/internal/inet"
	"github.com/pimsm/pimsm/internal/timer"
	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/tib"
	"github.com/pimsm/pimsm/wire"
)

// encapsulate sends a data packet down the register tunnel (§4.4.1).
func (r *Router) encapsulate(packet []byte, t tib.Tunnel) {
	h, ok := inet.Parse(packet)
	switch {
	case !ok || wire.FamilyOf(h.Src) != r.family:
		r.drop(DropMalformed, t.IfIndex, h.Src)
		return
	case h.TTL <= 1:
		r.drop(DropTTL, t.IfIndex, h.Src)
		return
	}
	packet = packet[:h.TotalLen]
	r.packet = append(r.packet[:0], packet...)
	inet.SetTTL(r.packet, h.TTL-1)

	// Where the packet itself may not be cut up, the transport fragments the
	// Register, so that the packet arrives either way.
	mtu := r.tunnelMTU(t.RP)
	switch {
	case len(packet) <= mtu:
	case r.family == IPv6:
		r.packetTooBig(t.IfIndex, packet, max(mtu, inet.MinIPv6MTU))
	case !h.DontFragment:
		for offset, more := 0, true; more; more = offset != 0 {
			r.packet, offset = inet.AppendFragment(r.packet[:len(packet)], r.packet, offset, mtu)
			r.sendRegister(t, h.Src, h.TOS, &wire.Register{Border: t.Border, Packet: r.packet[len(packet):]})
		}
		return
	}
	r.register = wire.Register{Border: t.Border, Packet: r.packet}
	r.sendRegister(t, h.Src, h.TOS, &r.register)
}

func (r *Router) sendRegister(t tib.Tunnel, source netip.Addr, tos uint8, m *wire.Register) {
	if r.isLocal(t.RP) {
		r.copyToAnycastPeers(t.RP, Packet{TOS: tos}, m)
	} else if src := r.registerSource(t, source); src.IsValid() {
		r.send(Packet{Src: src, Dst: t.RP, TOS: tos}, m)
	} else {
		r.drop(DropNoSourceAddress, t.IfIndex, t.RP)
	}
}

// registerSource returns an address to which the RP can answer. The source's own
// subnet is the best guess, as the RP must reach that in order to join.
func (r *Router) registerSource(t tib.Tunnel, source netip.Addr) netip.Addr {
	if a := r.policy.RegisterSource; a.IsValid() {
		return a
	}
	if a := r.addrNear(r.ifaces[t.IfIndex], source); a.IsValid() && !t.Border {
		return a
	}
	return r.sourceToward(t.RP)
}

// sourceToward returns a routable address, if possible on the way to dst.
func (r *Router) sourceToward(dst netip.Addr) netip.Addr {
	rpf := r.tib.RPF(dst, netip.Addr{}, true)
	if a := r.addrNear(r.ifaces[rpf.IfIndex], dst, rpf.Neighbor); a.IsValid() {
		return a
	}
	for _, ifc := range r.sortedIfaces() {
		if a := r.routableAddr(ifc); a.IsValid() {
			return a
		}
	}
	return netip.Addr{}
}

// addrNear returns the interface's address in the longest subnet that holds one of
// the peers, the first peer for choice. Failing that, it returns any routable one.
func (r *Router) addrNear(ifc *iface, peers ...netip.Addr) netip.Addr {
	if ifc == nil {
		return netip.Addr{}
	}
	for _, peer := range peers {
		var best netip.Prefix
		for _, p := range ifc.link.Addrs {
			if p.Bits() > best.Bits() && p.Contains(peer) && r.canSendFrom(p.Addr()) {
				best = p
			}
		}
		if best.IsValid() {
			return best.Addr()
		}
	}
	return r.routableAddr(ifc)
}

func (r *Router) routableAddr(ifc *iface) netip.Addr {
	if ifc != nil {
		for _, p := range ifc.link.Addrs {
			if r.canSendFrom(p.Addr()) {
				return p.Addr()
			}
		}
	}
	return netip.Addr{}
}

// canSendFrom reports whether an answer to one of the router's addresses would
// come back to this router.
func (r *Router) canSendFrom(a netip.Addr) bool { return r.isRoutable(a) && r.anycastSet(a) == nil }

func (r *Router) isRoutable(a netip.Addr) bool {
	return wire.FamilyOf(a) == r.family && inet.IsRoutableSource(a)
}

func (r *Router) isGroup(a netip.Addr) bool {
	return wire.FamilyOf(a) == r.family && inet.IsRoutableGroup(a)
}

// pathMTU spares the transport a question for each packet.
type pathMTU struct {
	to    netip.Addr
	mtu   int
	until timer.Time
}

// tunnelMTU returns the longest packet whose Register reaches rp in one piece.
func (r *Router) tunnelMTU(rp netip.Addr) int {
	c := &r.pathMTU
	if c.to != rp || r.now >= c.until {
		*c = pathMTU{to: rp, until: r.now.Add(time.Second)}
		to := rp
		if set := r.anycastSet(rp); set != nil && r.isLocal(rp) {
			for _, m := range set.Members {
				if !r.isLocal(m) {
					to = m
				}
			}
		}
		if t, ok := r.transport.(PathMTUTransport); ok {
			c.mtu = t.PathMTU(to)
		}
		if c.mtu <= 0 {
			c.mtu = 1500
			if ifc := r.ifaces[r.tib.RPF(to, netip.Addr{}, true).IfIndex]; ifc != nil {
				c.mtu = ifc.link.MTU
			}
		}
	}
	return c.mtu - r.ipHeaderLen() - wire.RegisterHeaderLen
}

func (r *Router) packetTooBig(ifIndex int, packet []byte, mtu int) {
	t, ok := r.transport.(PathMTUTransport)
	if !ok || len(packet) <= mtu || !r.tooBigRate.Allow(r.now) {
		return
	}
	if err := t.SendPacketTooBig(ifIndex, packet, mtu); err != nil {
		r.sendFailed(&Packet{IfIndex: ifIndex}, err)
	}
}

// receiveRegister is packet_arrives_on_rp_tunnel (§4.4.2).
func (r *Router) receiveRegister(p *Packet, m *wire.Register) DropReason {
	flow := mfib.Flow{Source: m.Source, Group: m.Group}
	switch {
	case !r.isLocal(p.Dst):
		r.warn("a Register is for an address that is on no interface, and that the MRIB does not call local", addrAttr("to", p.Dst))
		return DropWrongDestination
	case !r.isRoutable(p.Src) || !r.isRoutable(m.Source) || !r.isGroup(m.Group):
		return DropBadAddress
	}
	rp, ssm := r.group(m.Group)
	fromPeer := r.betweenAnycastPeers(rp, p)
	var why DropReason
	switch {
	case ssm: // §4.8.1
		why = DropSSMRange
	case r.ifaces[p.IfIndex].bounds(m.Group):
		why = DropBoundary
	case p.Dst != rp && !fromPeer:
		why = DropNotRP
		r.expectRegistered(p, m)
	case r.policy.AllowRegister != nil && !r.policy.AllowRegister(p.Src, flow):
		why = DropRegisterFilter
		r.refusals.note(refusal{flow: flow, why: why, at: r.now})
	}
	if why != "" {
		r.sendRegisterStop(p, flow)
		return why
	}
	m.Border = m.Border && r.policy.StarStarRP // §4.9.3
	if !fromPeer {
		r.copyToAnycastPeers(rp, *p, m)
	}
	stop, forward := r.tib.ReceiveRegister(tib.Register{Flow: flow, From: p.Src, Null: m.Null, Border: m.Border})
	if stop {
		r.sendRegisterStop(p, flow)
	}
	if stop && !fromPeer {
		r.warnAnycastPeers(p, m)
	}
	if forward {
		r.packet = append(r.packet[:0], m.Packet...)
		inet.SetTOS(r.packet, p.TOS)
		if err := r.plane.Inject(r.packet); err != nil {
			r.counters.planeErrors++
			r.warn("cannot forward a registered packet", slog.String("flow", flow.String()), slog.Any("error", err))
		}
	}
	return ""
}

func (r *Router) sendRegisterStop(register *Packet, f mfib.Flow) {
	if !r.stopRate.Allow(r.now) {
		r.drop(DropRegisterStopRate, register.IfIndex, register.Src)
		return
	}
	r.unicast(register.Dst, register.Src, &wire.RegisterStop{Source: f.Source, Group: f.Group})
}

func (r *Router) receiveRegisterStop(p *Packet, m *wire.RegisterStop) DropReason {
	switch {
	case p.Dst.IsMulticast(): // §4.9
		return DropWrongDestination
	case !r.isGroup(m.Group):
		return DropBadAddress
	}
	if rp, _ := r.group(m.Group); p.Src != rp && !r.betweenAnycastPeers(rp, p) { // §6.2
		return DropWrongRP
	}
	r.tib.ReceiveRegisterStop(flowOf(m.Source, m.Group))
	return ""
}

// AnnounceSource tells an RP of a source in another domain, as an MSDP
// Source-Active does. While the group has receivers, the RP then joins the
// source's tree. The announcement holds for Timers.KeepalivePeriod, or as long as
// data comes. [EventSourceActive] is the other direction.
func (r *Router) AnnounceSource(f mfib.Flow) error {
	f = plainFlow(f)
	if !r.isRoutable(f.Source) || !r.isGroup(f.Group) {
		return fmt.Errorf("pim: %v is not a routable %v flow", f, r.family)
	}
	return r.update(func() error {
		if rp, _ := r.group(f.Group); !r.isLocal(rp) {
			return fmt.Errorf("pim: this router is not the RP for %v", f.Group)
		}
		if !r.tib.AnnounceSource(f) {
			return fmt.Errorf("%w: no room for %v", ErrLimit, f)
		}
		return nil
	})
}

package pimtest

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/pimsm/pimsm/internal/inet"
	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/wire"
)

// Why a packet could not be sent, in a network that has nothing wrong with it.
var (
	errDown    = errors.New("pimtest: the interface is down")
	errNoRoute = errors.New("pimtest: no route to the destination")
)

// frame is a packet on its way across a link. Frames are reused.
type frame struct {
	timer  *clockTimer
	to     *Interface // nil for multicast
	packet ipPacket
	buf    []byte
}

// transmit puts a copy of an IP packet on the interface's link, for one
// interface or, if to is nil, for all.
func (i *Interface) transmit(to *Interface, data []byte) error {
	l, n := i.link, i.link.net
	var p ipPacket
	switch {
	case !i.Up():
		return errDown
	case !p.parse(data) || wire.FamilyOf(p.Src) != n.Family():
		return n.errorf("%s sent what is not an %v packet", i, n.Family())
	}
	p.from, p.sent = i, n.clock.Elapsed()
	if len(p.data) > l.mtu {
		return n.errorf("%w of %d: %d bytes from %s: %s", ErrTooBig, l.mtu, len(p.data), i, n.packet(&p).Summary())
	}
	if p.offset == 0 && p.isData() {
		l.counts[mfib.Flow{Source: p.Src, Group: p.Dst}]++
	}
	n.observe(&p)
	if !i.mute {
		n.launch(to, &p)
		if n.chance(l.faults.Duplication) {
			n.launch(to, &p)
		}
	}
	return nil
}

func (n *Network) launch(to *Interface, p *ipPacket) {
	l := p.from.link
	if l.capacity > 0 && l.inFlight >= l.capacity {
		return
	}
	if n.inFlight == n.maxInFlight {
		n.runaway(fmt.Sprint(n.maxInFlight, " packets on the links"))
		return
	}
	n.inFlight++
	l.inFlight++
	f := n.newFrame()
	f.to, f.packet = to, *p
	f.buf = append(f.buf[:0], p.data...)
	f.packet.data, f.packet.payload = f.buf, f.buf[len(p.data)-len(p.payload):]
	f.timer.renew(l.delay + upTo(n.rand, l.faults.Jitter))
}

func (n *Network) newFrame() *frame {
	if last := len(n.spare) - 1; last >= 0 {
		f := n.spare[last]
		n.spare = n.spare[:last]
		return f
	}
	f := new(frame)
	f.timer = n.clock.newTimer(func() { n.arrive(f) })
	return f
}

func (n *Network) arrive(f *frame) {
	l := f.packet.from.link
	for _, i := range l.ifaces {
		if i == f.packet.from || f.to != nil && i != f.to || i.deaf || !i.Up() || n.chance(l.faults.Loss) {
			continue
		}
		// The predicate may have taken the interface down.
		if n.drop == nil || !n.drop(n.packet(&f.packet), i) && i.Up() {
			i.node.input(i, &f.packet)
		}
	}
	n.inFlight--
	l.inFlight--
	n.spare = append(n.spare, f)
}

// SetDrop makes the network ask drop about each packet as it is about to reach
// an interface, and lose it there on true. Nil drops nothing.
func (n *Network) SetDrop(drop func(p Packet, to *Interface) bool) { n.drop = drop }

// input is the node's IP layer.
func (n *Node) input(i *Interface, p *ipPacket) {
	switch {
	case p.isData():
		n.role.receive(i, p)
	case p.Dst.IsMulticast() || n.owns(p.Dst):
		if whole := n.fragments.add(p, n.net.clock.Elapsed()); whole != nil {
			n.role.receive(i, whole)
		}
	case n.routes != nil && p.TTL > 1 && !p.Dst.IsLinkLocalUnicast() && !p.Src.IsLinkLocalUnicast():
		out, to := n.nextHop(p.Src, p.Dst)
		if to == nil {
			return
		}
		inet.SetTTL(p.data, p.TTL-1) // a unicast frame has no other receiver
		out.forward(to, p)
	}
}

// forward transmits another node's packet. One that is too long is fragmented
// where IP allows it, and otherwise lost.
func (i *Interface) forward(to *Interface, p *ipPacket) {
	send := func(data []byte) { _ = i.transmit(to, data) }
	if len(p.data) <= i.link.mtu {
		send(p.data)
	} else if p.Src.Is4() && !p.DontFragment {
		fragment(p, i.link.mtu, 0, send)
	}
}

// originate transmits the node's own packet, in fragments if it exceeds mtu.
func (i *Interface) originate(to *Interface, data []byte, mtu int) (err error) {
	var p ipPacket
	if len(data) <= mtu || !p.parse(data) {
		return i.transmit(to, data)
	}
	fragment(&p, mtu, i.node.nextID(), func(piece []byte) { err = i.transmit(to, piece) })
	return err
}

// nextHop returns the interfaces at both ends of a unicast packet's next hop.
// out is nil without a route, and to is nil if nothing answers there.
func (n *Node) nextHop(src, dst netip.Addr) (out, to *Interface) {
	route, ok := n.routes.table.Lookup(dst)
	if !ok || len(route.Paths) == 0 {
		return nil, nil
	}
	path := route.Paths[int(inet.PseudoHeader(src, dst, 0, 0).Checksum())%len(route.Paths)]
	if out = n.Interface(path.IfIndex); out == nil || !out.Up() {
		return nil, nil
	}
	if path.NextHop.IsValid() {
		dst = path.NextHop
	}
	return out, out.peer(dst)
}

// pathMTU returns the least MTU on any of the ways to dst, or zero without a
// route: what Path MTU Discovery would find, given time.
func (n *Node) pathMTU(dst netip.Addr) int {
	mtu := 0
	for seen, next := []*Node{n}, 0; next < len(seen); next++ {
		node := seen[next]
		if node.routes == nil || node.owns(dst) {
			continue
		}
		route, _ := node.routes.table.Lookup(dst)
		for _, path := range route.Paths {
			out := node.Interface(path.IfIndex)
			if out == nil {
				continue
			}
			if mtu == 0 || out.link.mtu < mtu {
				mtu = out.link.mtu
			}
			if to := out.peer(path.NextHop); to != nil && !slices.Contains(seen, to.node) {
				seen = append(seen, to.node)
			}
		}
	}
	return mtu
}

// send is what a raw socket does with a message. Multicast and link-local
// packets are never fragmented.
func (n *Node) send(protocol uint8, p pim.Packet) error {
	if f := n.net.Family(); wire.FamilyOf(p.Src) != f || wire.FamilyOf(p.Dst) != f {
		return n.net.errorf("%s sent a packet from %v to %v in an %v network", n, p.Src, p.Dst, f)
	}
	if headerLen(p.Src)+len(p.Payload) > maxPacketLen {
		return fmt.Errorf("pimtest: %w: %d bytes fit no IP packet", ErrTooBig, len(p.Payload))
	}
	h := inet.Header{Src: p.Src, Dst: p.Dst, TOS: p.TOS, TTL: p.TTL, Protocol: protocol, ID: n.nextID()}
	if h.TTL == 0 {
		if h.TTL = defaultTTL; p.Dst.IsMulticast() {
			h.TTL = 1
		}
	}
	n.buf = appendPacket(n.buf[:0], h, p.Payload)

	if p.IfIndex == 0 {
		if p.Dst.IsMulticast() || p.Dst.IsLinkLocalUnicast() {
			return n.net.errorf("%s sent a packet to %v without naming an interface", n, p.Dst)
		}
		return n.route(p.Src, p.Dst, n.buf)
	}
	out := n.Interface(p.IfIndex)
	switch {
	case out == nil:
		return errDown
	case p.Dst.IsMulticast():
		return out.transmit(nil, n.buf)
	}
	to := out.towards(p.Src, p.Dst)
	if to == nil {
		return nil
	}
	return out.originate(to, n.buf, out.link.mtu)
}

// towards returns who takes a unicast packet that must leave by i, or nil.
func (i *Interface) towards(src, dst netip.Addr) *Interface {
	if to := i.peer(dst); to != nil {
		return to
	}
	if out, to := i.node.nextHop(src, dst); out == i {
		return to
	}
	return nil
}

// route sends the node's own unicast packet by its routes.
func (n *Node) route(src, dst netip.Addr, data []byte) error {
	if n.owns(dst) {
		if p := new(ipPacket); p.parse(slices.Clone(data)) {
			p.from, p.sent = &Interface{node: n, link: &Link{net: n.net, name: "loopback"}}, n.net.clock.Elapsed()
			n.net.clock.AfterFunc(0, func() { n.role.receive(p.from, p) })
		}
		return nil
	}
	out, to := n.nextHop(src, dst)
	switch {
	case out == nil:
		return errNoRoute
	case to == nil:
		return nil
	case dst.Is6() && len(data) > inet.MinIPv6MTU:
		return out.originate(to, data, n.pathMTU(dst))
	}
	return out.originate(to, data, out.link.mtu)
}

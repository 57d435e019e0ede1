package pimtest

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/pimsm/pimsm/pim"
)

// Interface is a node's attachment to a link.
type Interface struct {
	node  *Node
	link  *Link
	index int

	addrs   []netip.Prefix
	primary netip.Addr
	cost    uint32 // zero: the link's

	down, detached bool
	mute, deaf     bool
	withoutPIM     bool
}

// String returns the names of the node and the link, as in "A@A-B".
func (i *Interface) String() string { return i.node.name + "@" + i.link.name }

// Node returns the node that has the interface.
func (i *Interface) Node() *Node { return i.node }

// Link returns the link that the interface is on.
func (i *Interface) Link() *Link { return i.link }

// Index returns the node's number for the interface. They count from 1.
func (i *Interface) Index() int { return i.index }

// Addr returns the first address that is not link-local, or zero.
func (i *Interface) Addr() netip.Addr {
	for _, p := range i.addrs {
		if !p.Addr().IsLinkLocalUnicast() {
			return p.Addr()
		}
	}
	return netip.Addr{}
}

// PrimaryAddr returns the address by which PIM neighbors know the interface: in
// IPv4 the first, and in IPv6 the first that is link-local.
func (i *Interface) PrimaryAddr() netip.Addr { return i.primary }

// Addrs returns every address, with the length of its subnet.
func (i *Interface) Addrs() []netip.Prefix { return slices.Clone(i.addrs) }

// SetAddrs replaces the addresses. Routes to their subnets follow. An interface
// with no primary address counts as down.
func (i *Interface) SetAddrs(addrs ...netip.Prefix) {
	for _, p := range addrs {
		if !p.IsValid() {
			i.node.net.failf("%s: invalid prefix", i)
			return
		}
		if !i.node.net.claim(i.node, p.Addr()) {
			return
		}
	}
	i.addrs = slices.Clone(addrs)
	i.primary = pim.Link{Addrs: addrs}.PrimaryAddr(i.node.net.Family())
	i.changed()
}

// Renumber replaces the addresses with the link's next, which are the highest
// that it has given out.
func (i *Interface) Renumber() {
	l := i.link
	if l.lastMember == 0xffff || l.lastMember == maxIPv4Member && l.net.Family() == pim.IPv4 {
		l.net.failf("%s: the link has no address left", i)
		return
	}
	l.lastMember++
	i.SetAddrs(l.net.memberAddrs(l.id, l.lastMember)...)
}

// SetCost sets the cost of leaving the node by this interface, from 1 to 65535.
// Unequal costs at the ends of a link make routes asymmetric.
func (i *Interface) SetCost(cost int) { i.link.setCost(&i.cost, cost) }

// Up reports whether the interface is in use: it is attached and has a primary
// address, and it, its link and its node are all up.
func (i *Interface) Up() bool {
	return !i.down && !i.detached && !i.link.down && !i.node.off && i.primary.IsValid()
}

// SetUp brings the interface up or takes it down. Its node knows at once, and
// routes follow. To the link's other nodes it just falls silent.
func (i *Interface) SetUp(up bool) {
	i.down = !up
	i.changed()
}

// Detach takes the interface down and removes it for good.
func (i *Interface) Detach() {
	i.detached = true
	i.changed()
	// Copies, because a packet may be on its way round the link's old list.
	this := func(j *Interface) bool { return j == i }
	i.link.ifaces = slices.DeleteFunc(slices.Clone(i.link.ifaces), this)
	i.node.ifaces = slices.DeleteFunc(slices.Clone(i.node.ifaces), this)
}

// SetMute makes the link lose all that the interface sends, so that it works
// one way. Neither the node nor unicast routing notices.
func (i *Interface) SetMute(mute bool) { i.mute = mute }

// SetDeaf makes the link lose all that the interface would receive. Neither the
// node nor unicast routing notices.
func (i *Interface) SetDeaf(deaf bool) { i.deaf = deaf }

// SetPIM turns PIM and the querier on or off for a router's interface. The interface
// stays up, so unicast routes go on using it. The setting outlasts restarts.
func (i *Interface) SetPIM(on bool) {
	i.withoutPIM = !on
	i.node.role.interfaceChanged(i)
}

func (i *Interface) runsPIM() bool { return i.Up() && !i.withoutPIM }

func (i *Interface) changed() {
	i.link.net.topologyChanged()
	i.node.role.interfaceChanged(i)
}

func (i *Interface) outCost() uint32 { return cmp.Or(i.cost, i.link.cost) }

func (i *Interface) has(addr netip.Addr) bool {
	return slices.ContainsFunc(i.addrs, func(p netip.Prefix) bool { return p.Addr() == addr })
}

// peer returns the interface that takes a packet for a next hop, or nil.
func (i *Interface) peer(nextHop netip.Addr) *Interface {
	for _, j := range i.link.ifaces {
		if j != i && (i.link.pointToPoint || j.has(nextHop) && j.Up()) {
			return j
		}
	}
	return nil
}

func (i *Interface) pimLink() pim.Link {
	return pim.Link{Index: i.index, Name: i.link.name, MTU: i.link.mtu, Addrs: i.Addrs(), PointToPoint: i.link.pointToPoint}
}

package pimtest

import (
	"maps"
	"net/netip"
	"slices"
	"strconv"
	"time"

	"github.com/pimsm/pimsm/internal/inet"
	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/pim"
)

// Link is a LAN or a point-to-point link. It starts up and without faults, with
// a delay of 1 ms, a cost of 1 and an MTU of 1500. Its bandwidth has no limit.
//
// Its setters return the link, so that they chain.
type Link struct {
	net          *Network
	name         string
	id           int // from 1
	pointToPoint bool
	ifaces       []*Interface
	lastMember   int

	down   bool
	delay  time.Duration
	cost   uint32
	mtu    int
	faults LinkFaults
	// inFlight packets are on the link. capacity is zero for no limit.
	inFlight, capacity int
	counts             map[mfib.Flow]int
}

// LinkFaults are the ways in which a link mistreats packets, of every protocol.
type LinkFaults struct {
	// Loss is the probability that a packet misses a receiver, drawn for each.
	Loss float64
	// Duplication is the probability that a packet travels twice.
	Duplication float64
	// Jitter is the most that is added to a packet's delay. Packets that are sent
	// closer together than this can change places.
	Jitter time.Duration
}

// Connect joins two nodes by a point-to-point link named after them, such as
// "A-B". A second link between them is "A-B/2".
func (n *Network) Connect(a, b Endpoint) *Link {
	base := a.node().name + "-" + b.node().name
	name := base
	for k := 2; n.hasLink(name); k++ {
		name = base + "/" + strconv.Itoa(k)
	}
	return n.addLink(name, true, a, b)
}

// AddLAN joins any number of nodes by a shared link. Each gets a higher address
// than the one before, so at equal priorities the last router is the DR and the
// first is the querier.
func (n *Network) AddLAN(name string, nodes ...Endpoint) *Link {
	if name == "" || n.hasLink(name) {
		n.failf("link name %q is empty or taken", name)
	}
	return n.addLink(name, false, nodes...)
}

func (n *Network) hasLink(name string) bool {
	return slices.ContainsFunc(n.links, func(l *Link) bool { return l.name == name })
}

func (n *Network) addLink(name string, pointToPoint bool, nodes ...Endpoint) *Link {
	l := &Link{
		net: n, name: name, id: len(n.links) + 1, pointToPoint: pointToPoint,
		delay: time.Millisecond, cost: 1, mtu: 1500, counts: make(map[mfib.Flow]int),
	}
	if l.id > maxLinks {
		n.failf("more than %d links", maxLinks)
	}
	n.links = append(n.links, l)
	for _, node := range nodes {
		l.Attach(node)
	}
	return l
}

// String returns the link's name, which is also that of the interfaces on it.
func (l *Link) String() string { return l.name }

// Prefix returns the subnet from which the link's interfaces get their routable
// addresses.
func (l *Link) Prefix() netip.Prefix {
	addrs := l.net.memberAddrs(l.id, 0)
	return addrs[len(addrs)-1]
}

// Interfaces returns the interfaces on the link, in the order of attachment.
func (l *Link) Interfaces() []*Interface { return slices.Clone(l.ifaces) }

// Attach gives a node an interface on the link, with an index that the node has
// not used and addresses that the link has not. A host can have only one.
func (l *Link) Attach(e Endpoint) *Interface {
	node := e.node()
	node.lastIndex++
	i := &Interface{node: node, link: l, index: node.lastIndex, detached: true}
	switch {
	case node.net != l.net:
		l.net.failf("%s belongs to another network", node)
	case l.pointToPoint && len(l.ifaces) == 2:
		l.net.failf("%s: point-to-point link %s has both its ends", node, l)
	case node.routes == nil && len(node.ifaces) > 0:
		l.net.failf("host %s is on %s already", node, node.ifaces[0].link)
	default:
		i.detached = false
		l.ifaces, node.ifaces = append(l.ifaces, i), append(node.ifaces, i)
		i.Renumber()
	}
	return i
}

// SetUp brings the link up or takes it down. Its nodes know at once, and routes
// follow. Packets that reach the end of a link that is down are lost.
func (l *Link) SetUp(up bool) *Link {
	l.down = !up
	return l.changed()
}

// SetDelay sets how long a packet takes to cross the link.
func (l *Link) SetDelay(d time.Duration) *Link {
	if d < 0 {
		l.net.failf("%s: negative delay %v", l, d)
		return l
	}
	l.delay = d
	return l
}

// SetCapacity sets how many packets the link holds at once. It loses any more, as
// a full queue would. Zero, the default, is no limit. A network that has both loops
// and duplication needs a limit, or one packet can become billions.
func (l *Link) SetCapacity(packets int) *Link {
	if packets < 0 {
		l.net.failf("%s: negative capacity %d", l, packets)
		return l
	}
	l.capacity = packets
	return l
}

// SetCost sets the link's cost for unicast routing, from 1 to 65535, in every
// direction for which [Interface.SetCost] has set none.
func (l *Link) SetCost(cost int) *Link {
	l.setCost(&l.cost, cost)
	return l
}

func (l *Link) setCost(field *uint32, cost int) {
	if cost < 1 || cost > 0xffff {
		l.net.failf("%s: cost %d is not from 1 to 65535", l, cost)
		return
	}
	*field = uint32(cost)
	l.net.topologyChanged()
}

// SetMTU sets the length of the longest IP packet that the link carries: at
// least 68 in IPv4 and 1280 in IPv6.
func (l *Link) SetMTU(mtu int) *Link {
	least := 68
	if l.net.Family() == pim.IPv6 {
		least = inet.MinIPv6MTU
	}
	if mtu < least || mtu > maxPacketLen {
		l.net.failf("%s: MTU %d is not from %d to %d", l, mtu, least, maxPacketLen)
		return l
	}
	l.mtu = mtu
	return l.changed()
}

// SetFaults replaces the link's faults. Unicast routing does not notice them.
func (l *Link) SetFaults(f LinkFaults) *Link {
	if !isProbability(f.Loss) || !isProbability(f.Duplication) || f.Jitter < 0 {
		l.net.failf("%s: faults out of range: %+v", l, f)
		return l
	}
	l.faults = f
	return l
}

func isProbability(p float64) bool { return p >= 0 && p <= 1 }

func (l *Link) changed() *Link {
	for _, i := range l.ifaces {
		i.changed()
	}
	return l
}

// Count returns how many data packets of a flow have been sent onto the link
// since [Network.ResetCounts]. A fragmented packet counts once, and one inside a
// Register not at all.
func (l *Link) Count(flow mfib.Flow) int { return l.counts[flow] }

// Flows returns the flows whose [Link.Count] is not zero, by group and then
// source.
func (l *Link) Flows() []mfib.Flow { return slices.SortedFunc(maps.Keys(l.counts), compareFlows) }

// ResetCounts sets every link's counts to zero.
func (n *Network) ResetCounts() {
	for _, l := range n.links {
		clear(l.counts)
	}
}

func compareFlows(a, b mfib.Flow) int {
	if c := a.Group.Compare(b.Group); c != 0 {
		return c
	}
	return a.Source.Compare(b.Source)
}

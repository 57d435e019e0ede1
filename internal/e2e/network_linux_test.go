package e2e

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"

	"github.com/pimsm/pimsm/internal/netnstest"
	"github.com/pimsm/pimsm/pim"
)

var families = []pim.Family{pim.IPv4, pim.IPv6}

// network is one test's namespaces. Links, routes and daemons always have both
// families. The test's traffic is of one.
type network struct {
	t      testing.TB
	family pim.Family
}

// bothFamilies runs a test for each family, each in a network of its own.
func bothFamilies(t *testing.T, test func(*testing.T, network)) {
	t.Parallel()
	for _, f := range families {
		t.Run(f.String(), func(t *testing.T) { t.Parallel(); test(t, network{t, f}) })
	}
}

// node is a host or a router. Each of its links is named for the node at the
// other end.
type node struct {
	*netnstest.Namespace
	network
	name string
	id   int // the last part of its addresses
}

func (n network) host(name string, id int) *node {
	return &node{netnstest.New(n.t), n, name, id}
}

func (n network) router(name string, id int) *router {
	return &router{node: &node{netnstest.NewRouter(n.t), n, name, id}}
}

// address returns 10.0.SUBNET.ID or fd00:SUBNET::ID.
func address(f pim.Family, subnet, id int) netip.Addr {
	if f == pim.IPv4 {
		return netip.MustParseAddr(fmt.Sprintf("10.0.%d.%d", subnet, id))
	}
	return netip.MustParseAddr(fmt.Sprintf("fd00:%d::%d", subnet, id))
}

func subnetLen(f pim.Family) int {
	if f == pim.IPv4 {
		return 24
	}
	return 64
}

func subnetPrefix(f pim.Family, subnet int) netip.Prefix {
	return netip.PrefixFrom(address(f, subnet, 0), subnetLen(f))
}

// alone returns an address as a /32 or /128.
func alone(a netip.Addr) string { return netip.PrefixFrom(a, a.BitLen()).String() }

// group returns the i'th any-source group.
func (n network) group(i int) netip.Addr {
	if n.family == pim.IPv4 {
		return netip.AddrFrom4([4]byte{239, 1, byte(i >> 8), byte(i)})
	}
	return netip.MustParseAddr(fmt.Sprintf("ff05::1:1:%x", i))
}

func (n network) ssmGroup() netip.Addr {
	if n.family == pim.IPv4 {
		return netip.MustParseAddr("232.1.1.1")
	}
	return netip.MustParseAddr("ff35::8000:1")
}

// connect joins two nodes by a veth pair on a subnet.
func connect(a, b *node, subnet int) {
	netnstest.Veth(a.Namespace, b.name, b.Namespace, a.name)
	a.number(b.name, subnet, a.id)
	b.number(a.name, subnet, b.id)
}

// attach connects a host to its router.
func attach(h *node, r *router, subnet int) {
	connect(h, r.node, subnet)
	h.route(everywhere, r.node, subnet)
}

const lanNet = 100

// share puts nodes on one bridge. Their links to it are named "lan".
func (n network) share(nodes ...*node) {
	hub := netnstest.New(n.t)
	var ports []string
	for _, member := range nodes {
		netnstest.Veth(member.Namespace, "lan", hub, member.name)
		member.number("lan", lanNet, member.id)
		ports = append(ports, member.name)
	}
	hub.Bridge("hub", ports...)
}

func (n *node) number(link string, subnet, id int) {
	for _, f := range families {
		n.AddAddr(link, netip.PrefixFrom(address(f, subnet, id), subnetLen(f)).String())
	}
}

// everywhere stands for the default route, in place of a subnet.
const everywhere = -1

func destination(f pim.Family, subnet int) string {
	if subnet == everywhere {
		return netip.PrefixFrom(f.Unspecified(), 0).String()
	}
	return subnetPrefix(f, subnet).String()
}

// route adds the routes to a subnet, through a neighbor on another. In IPv6 the
// next hop is not the address that the neighbor's Hellos come from.
func (n *node) route(to int, via *node, on int) {
	for _, f := range families {
		n.Route(fmt.Sprintf("replace %s via %v", destination(f, to), address(f, on, via.id)))
	}
}

// The subnets of a chain.
const (
	sourceNet   = 1
	upperNet    = 12 // from the first hop to the RP
	lowerNet    = 23 // from the RP to the last hop
	shortNet    = 13 // from the first hop to the last, if there is such a link
	receiverNet = 3
	loopbackNet = 255
)

// chain is source, first hop, RP, last hop and receiver, in a row.
type chain struct {
	network
	source, receiver *node
	first, rp, last  *router
	rpNet, rpID      int
}

// openChain returns a chain that lacks the links between its routers.
func (n network) openChain() *chain {
	c := &chain{
		network: n, source: n.host("source", 10), receiver: n.host("receiver", 20),
		first: n.router("first", 1), rp: n.router("rp", 2), last: n.router("last", 3),
		rpNet: upperNet, rpID: 2,
	}
	attach(c.source, c.first, sourceNet)
	attach(c.receiver, c.last, receiverNet)
	c.first.links, c.rp.links, c.last.links = []string{"source", "rp"}, []string{"first", "last"}, []string{"rp", "receiver"}
	return c
}

func (n network) chain() *chain {
	c := n.openChain()
	c.connectToRP(c.first, upperNet, sourceNet)
	c.connectToRP(c.last, lowerNet, receiverNet)
	return c
}

// triangle is a chain whose last hop has a link of its own to the first.
func (n network) triangle() *chain {
	c := n.chain()
	connect(c.first.node, c.last.node, shortNet)
	c.useShortLink()
	return c
}

// useShortLink lets the last hop reach the source without the RP.
func (c *chain) useShortLink() {
	c.first.links, c.last.links = append(c.first.links, "last"), append(c.last.links, "first")
	c.last.route(sourceNet, c.first.node, shortNet)
}

// connectToRP links a router to the RP, and tells the RP what lies behind it.
func (c *chain) connectToRP(r *router, subnet, behind int) {
	connect(r.node, c.rp.node, subnet)
	r.route(everywhere, c.rp.node, subnet)
	c.rp.route(behind, r.node, subnet)
}

func (c *chain) routers() []*router { return []*router{c.first, c.rp, c.last} }

func (c *chain) sourceAddr() netip.Addr { return address(c.family, sourceNet, c.source.id) }

// launch starts the daemons.
func (c *chain) launch(flags ...string) {
	for _, r := range c.routers() {
		r.start(append(rpFlags(c.rpNet, c.rpID), flags...)...)
	}
}

// start starts the daemons, and waits until they know each other.
func (c *chain) start(flags ...string) {
	c.launch(flags...)
	meet(c.first, c.rp)
	meet(c.rp, c.last)
	if slices.Contains(c.first.links, "last") {
		meet(c.first, c.last)
	}
}

func rpFlags(subnet, id int) []string {
	return []string{"--rp", address(pim.IPv4, subnet, id).String(), "--rp", address(pim.IPv6, subnet, id).String()}
}

// join makes the receiver join a group, and waits until the RP knows.
func (c *chain) join(group netip.Addr) *listener {
	l := c.receiver.listen("last", netip.Addr{}, group)
	c.rp.awaitOutgoing(netip.Addr{}, group, "last")
	return l
}

// checkDelivery sends a new flow down the chain. The receiver must get its first
// packet, and go on getting it once the registering is over.
func (c *chain) checkDelivery(group netip.Addr) {
	l := c.join(group)
	s := c.source.sender("first", c.sourceAddr(), group).stream()
	defer s.stop()
	l.awaitPacket(s, 1)
	c.first.awaitRegisterStop(s)
	l.awaitMore(s)
}

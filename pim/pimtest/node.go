package pimtest

import (
	"math/rand/v2"
	"net/netip"
	"slices"
)

// Node is what a [Router], a [Host] and a [Neighbor] have in common: a name,
// interfaces and addresses.
type Node struct {
	net  *Network
	name string
	id   int // from 1
	role role
	rand *rand.Rand
	off  bool

	ifaces    []*Interface // by rising index
	lastIndex int
	loopbacks []netip.Addr
	routes    *routes // nil on a host

	lastID    uint16 // of IP packets
	fragments reassembler
	buf       []byte // for the packet being built
}

// Endpoint is a [*Router], [*Host], [*Neighbor] or [*Node].
type Endpoint interface{ node() *Node }

func (n *Node) node() *Node { return n }

// role is what sets the kinds of node apart.
type role interface {
	// interfaceChanged follows any change to an interface or its link.
	interfaceChanged(i *Interface)
	// receive takes a packet that is multicast, or addressed to the node. Only
	// multicast data can still be a fragment. The packet is not the role's to keep
	// or change.
	receive(i *Interface, p *ipPacket)
}

func (n *Network) addNode(name string, r role) *Node {
	node := &Node{net: n, name: name, id: len(n.nodes) + 1, role: r}
	node.rand = rand.New(rand.NewPCG(n.config.Seed, uint64(node.id)))
	switch {
	case name == "" || n.byName[name] != nil:
		n.failf("node name %q is empty or taken", name)
	case node.id > maxNodes:
		n.failf("more than %d nodes", maxNodes)
	default:
		n.byName[name] = node
	}
	n.nodes = append(n.nodes, node)
	return node
}

// addForwardingNode adds a node that has a loopback address and routes.
func (n *Network) addForwardingNode(name string, r role) *Node {
	node := n.addNode(name, r)
	node.routes = new(routes)
	node.AddAddr(n.loopbackAddr(node.id))
	return node
}

// String returns the node's name.
func (n *Node) String() string { return n.name }

// Addr returns the address by which the node is known across the network: its
// first loopback address or, on a host, that of its interface.
func (n *Node) Addr() netip.Addr {
	switch {
	case len(n.loopbacks) > 0:
		return n.loopbacks[0]
	case len(n.ifaces) > 0:
		return n.ifaces[0].Addr()
	}
	return netip.Addr{}
}

// AddAddr gives a router or a scripted neighbor another loopback address. If
// several have the same one, routes lead to the nearest, as for an anycast RP.
func (n *Node) AddAddr(addr netip.Addr) {
	if n.routes == nil {
		n.net.failf("%s: a host has no loopback addresses; use Interface.SetAddrs", n)
	} else if !slices.Contains(n.loopbacks, addr) && n.net.claim(n, addr) {
		n.loopbacks = append(n.loopbacks, addr)
		n.net.topologyChanged()
	}
}

// RemoveAddr takes a loopback address away.
func (n *Node) RemoveAddr(addr netip.Addr) {
	n.loopbacks = slices.DeleteFunc(n.loopbacks, func(a netip.Addr) bool { return a == addr })
	n.net.topologyChanged()
}

// Interfaces returns the node's interfaces, by rising index.
func (n *Node) Interfaces() []*Interface { return slices.Clone(n.ifaces) }

// Interface returns the interface with an index, or nil.
func (n *Node) Interface(index int) *Interface {
	at, ok := slices.BinarySearchFunc(n.ifaces, index, func(i *Interface, index int) int { return i.index - index })
	if !ok {
		return nil
	}
	return n.ifaces[at]
}

// On returns the node's interface on a link, or nil.
func (n *Node) On(l *Link) *Interface {
	for _, i := range n.ifaces {
		if i.link == l {
			return i
		}
	}
	return nil
}

// To returns the node's first interface on a link that it shares with peer, or
// nil.
func (n *Node) To(peer Endpoint) *Interface {
	for _, i := range n.ifaces {
		if peer.node().On(i.link) != nil {
			return i
		}
	}
	return nil
}

// owns reports whether unicast packets to addr end at this node.
func (n *Node) owns(addr netip.Addr) bool {
	return slices.Contains(n.loopbacks, addr) ||
		slices.ContainsFunc(n.ifaces, func(i *Interface) bool { return i.has(addr) && i.Up() })
}

func (n *Node) nextID() uint16 {
	n.lastID++
	return n.lastID
}

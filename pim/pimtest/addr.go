package pimtest

import (
	"net/netip"

	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/wire"
)

// What the address plan has room for.
const (
	maxLinks      = 0xfeff
	maxNodes      = 0xffff
	maxIPv4Member = 254
)

// Group returns the i'th any-source group, for tests that run in both families:
// 239.1.0.1 or ff0e::1:1 for 1.
func (n *Network) Group(i uint16) netip.Addr {
	return n.pick([4]byte{239, 1, byte(i >> 8), byte(i)}, [8]uint16{0: 0xff0e, 6: 1, 7: i})
}

// SSMGroup returns the i'th source-specific group: 232.1.0.1 or ff3e::8000:1
// for 1.
func (n *Network) SSMGroup(i uint16) netip.Addr {
	return n.pick([4]byte{232, 1, byte(i >> 8), byte(i)}, [8]uint16{0: 0xff3e, 6: 0x8000, 7: i})
}

// Name returns what descriptions call an address: the name of the node that has
// it or had it, a name from [Network.SetName], or else the address itself.
func (n *Network) Name(addr netip.Addr) string {
	if name := n.names[addr]; name != "" {
		return name
	}
	return addr.String()
}

// SetName names an address, such as a group, in descriptions.
func (n *Network) SetName(addr netip.Addr, name string) { n.names[addr] = name }

// claim notes that a node has an address, and reports whether it may. An
// address that several nodes have had goes by none of their names.
func (n *Network) claim(node *Node, addr netip.Addr) bool {
	if wire.FamilyOf(addr) != n.Family() || addr.IsMulticast() || addr.IsUnspecified() || addr.Zone() != "" {
		n.failf("%s: %v is not an %v unicast address", node, addr, n.Family())
		return false
	}
	switch name, taken := n.names[addr]; {
	case !taken:
		n.names[addr] = node.name
	case name != node.name && n.byName[name] != nil:
		n.names[addr] = ""
	}
	return true
}

func (n *Network) loopbackAddr(node int) netip.Addr {
	return n.pick([4]byte{10, 255, byte(node >> 8), byte(node)}, [8]uint16{0x2001, 0xdb8, 0xffff, 7: uint16(node)})
}

// memberAddrs returns the addresses of a link's member'th attachment, primary
// first.
func (n *Network) memberAddrs(link, member int) []netip.Prefix {
	l, m := uint16(link), uint16(member)
	global := n.pick([4]byte{10, byte(l >> 8), byte(l), byte(m)}, [8]uint16{0x2001, 0xdb8, l, 7: m})
	if global.Is4() {
		return []netip.Prefix{netip.PrefixFrom(global, 24)}
	}
	return []netip.Prefix{netip.PrefixFrom(addr6([8]uint16{0: 0xfe80, 6: l, 7: m}), 64), netip.PrefixFrom(global, 64)}
}

func (n *Network) pick(v4 [4]byte, v6 [8]uint16) netip.Addr {
	if n.Family() == pim.IPv4 {
		return netip.AddrFrom4(v4)
	}
	return addr6(v6)
}

func addr6(words [8]uint16) netip.Addr {
	var b [16]byte
	for i, w := range words {
		b[2*i], b[2*i+1] = byte(w>>8), byte(w)
	}
	return netip.AddrFrom16(b)
}

func hostPrefix(a netip.Addr) netip.Prefix { return netip.PrefixFrom(a, a.BitLen()) }

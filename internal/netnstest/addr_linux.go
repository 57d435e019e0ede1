package netnstest

import (
	"encoding/binary"
	"net"
	"net/netip"
	"slices"
	"strings"

	"github.com/jsimonetti/rtnetlink/v2"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// AddAddr gives a link addresses, each like "10.0.0.1/24" or
// "10.0.0.1 peer 10.0.0.2/32". They are usable at once.
func (n *Namespace) AddAddr(link string, addrs ...string) {
	n.t.Helper()
	for _, a := range addrs {
		local := n.changeAddr(unix.RTM_NEWADDR, netlink.Create|netlink.Excl, unix.IFA_F_NODAD, link, a)
		if local.Is6() && n.Interface(link).Flags&net.FlagUp != 0 {
			// The kernel adds the local route of an IPv6 address a moment later.
			Eventually(n.t, a+" is local", func() bool { return n.isLocal(local, n.Index(link)) })
		}
	}
}

// AddTentativeAddr adds an IPv6 address that goes through duplicate address
// detection, if the link's accept_dad is set.
func (n *Namespace) AddTentativeAddr(link, addr string) {
	n.t.Helper()
	n.changeAddr(unix.RTM_NEWADDR, netlink.Create|netlink.Excl, 0, link, addr)
}

// DeleteAddr undoes [Namespace.AddAddr].
func (n *Namespace) DeleteAddr(link, addr string) {
	n.t.Helper()
	n.changeAddr(unix.RTM_DELADDR, 0, 0, link, addr)
}

func (n *Namespace) changeAddr(kind netlink.HeaderType, flags netlink.HeaderFlags, addrFlags byte, link, text string) netip.Addr {
	n.t.Helper()
	own, rest, hasPeer := strings.Cut(text, " peer ")
	if !hasPeer {
		own, _, _ = strings.Cut(text, "/")
		rest = text
	}
	local, err := netip.ParseAddr(own)
	n.check(err, text)
	subnet, err := netip.ParsePrefix(rest)
	n.check(err, text)
	header := binary.NativeEndian.AppendUint32([]byte{family(local), byte(subnet.Bits()), addrFlags, 0}, uint32(n.Index(link)))
	n.check(n.request(kind, flags, header, func(e attrs) {
		e.Bytes(unix.IFA_LOCAL, local.AsSlice())
		e.Bytes(unix.IFA_ADDRESS, subnet.Addr().AsSlice())
	}), "address "+text)
	return local
}

// usableIPv6 returns the IPv6 addresses of a link that take packets.
func (n *Namespace) usableIPv6(index int) (addrs []netip.Addr) {
	n.t.Helper()
	replies, err := n.conn.Execute(netlink.Message{
		Header: netlink.Header{Type: unix.RTM_GETADDR, Flags: netlink.Request | netlink.Dump},
		Data:   binary.NativeEndian.AppendUint32([]byte{unix.AF_INET6, 0, 0, 0}, uint32(index)),
	})
	n.check(err, "listing addresses")
	for _, reply := range replies {
		var m rtnetlink.AddressMessage
		n.check(m.UnmarshalBinary(reply.Data), "listing addresses")
		a, _ := netip.AddrFromSlice(m.Attributes.Address)
		addrs = append(addrs, a)
	}
	return slices.DeleteFunc(addrs, func(a netip.Addr) bool { return !n.isLocal(a, index) })
}

// isLocal asks the kernel whether it would deliver a packet for an IPv6 address
// that came in on a link.
func (n *Namespace) isLocal(a netip.Addr, index int) bool {
	data, _ := encode([]byte{0: unix.AF_INET6, 1: 128, unix.SizeofRtMsg - 1: 0}, func(e attrs) {
		e.Bytes(unix.RTA_DST, a.AsSlice())
		e.Uint32(unix.RTA_IIF, uint32(index))
	})
	replies, err := n.conn.Execute(netlink.Message{
		Header: netlink.Header{Type: unix.RTM_GETROUTE, Flags: netlink.Request},
		Data:   data,
	})
	var m rtnetlink.RouteMessage
	return err == nil && len(replies) == 1 && m.UnmarshalBinary(replies[0].Data) == nil && m.Type == unix.RTN_LOCAL
}

func family(a netip.Addr) byte {
	if a.Is4() {
		return unix.AF_INET
	}
	return unix.AF_INET6
}

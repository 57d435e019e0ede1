package netwatch

import (
	"cmp"
	"encoding/binary"
	"iter"
	"net/netip"
	"slices"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/pimsm/pimsm/pim"
)

// The messages are read here, and not by package rtnetlink, which knows nothing
// of next-hop objects.

const rtaNexthopID = 30 // RTA_NH_ID

// attributes ranges over the attributes in b, up to any that is malformed.
func attributes(b []byte) iter.Seq2[uint16, *netlink.AttributeDecoder] {
	return func(yield func(uint16, *netlink.AttributeDecoder) bool) {
		d, err := netlink.NewAttributeDecoder(b)
		for err == nil && d.Next() && yield(d.Type(), d) {
			err = d.Err()
		}
	}
}

func toAddr(b []byte) netip.Addr {
	a, _ := netip.AddrFromSlice(b)
	return a
}

func decodeLink(b []byte) (l link, ok bool) {
	if len(b) < unix.SizeofIfInfomsg || b[0] != unix.AF_UNSPEC { // a bridge has messages of its own
		return l, false
	}
	l.index = int(binary.NativeEndian.Uint32(b[4:]))
	l.flags = binary.NativeEndian.Uint32(b[8:]) & (unix.IFF_UP | unix.IFF_RUNNING | unix.IFF_POINTOPOINT)
	for kind, d := range attributes(b[unix.SizeofIfInfomsg:]) {
		switch kind {
		case unix.IFLA_IFNAME:
			l.name = d.String()
		case unix.IFLA_MTU:
			l.mtu = int(d.Uint32())
		case unix.IFLA_MASTER:
			l.master = int(d.Uint32())
		case unix.IFLA_LINKINFO:
			l.vrfTable = decodeVRFTable(d.Bytes())
		}
	}
	return l, true
}

func decodeVRFTable(info []byte) (table uint32) {
	isVRF := false
	for kind, d := range attributes(info) {
		if kind == unix.IFLA_INFO_KIND {
			isVRF = d.String() == "vrf"
		} else if kind == unix.IFLA_INFO_DATA && isVRF {
			for kind, d := range attributes(d.Bytes()) {
				if kind == unix.IFLA_VRF_TABLE {
					table = d.Uint32()
				}
			}
		}
	}
	return table
}

func decodeAddress(b []byte) (a address, ok bool) {
	if len(b) < unix.SizeofIfAddrmsg || b[0] != unix.AF_INET && b[0] != unix.AF_INET6 {
		return a, false
	}
	a = address{flags: b[2], scope: b[3], index: int(binary.NativeEndian.Uint32(b[4:]))}
	var local, remote netip.Addr
	for kind, d := range attributes(b[unix.SizeofIfAddrmsg:]) {
		switch kind {
		case unix.IFA_LOCAL:
			local = toAddr(d.Bytes())
		case unix.IFA_ADDRESS:
			remote = toAddr(d.Bytes())
		}
	}
	// With a peer, the length is that of the peer's subnet.
	a.subnet = netip.PrefixFrom(cmp.Or(remote, local), int(b[1])).Masked()
	local = cmp.Or(local, remote)
	if a.prefix = netip.PrefixFrom(local, int(b[1])); !a.subnet.Contains(local) {
		a.prefix = netip.PrefixFrom(local, local.BitLen())
	}
	return a, a.prefix.IsValid()
}

// decodeRoute fails for the routes that play no part in finding a unicast
// address.
func decodeRoute(b []byte) (key routeKey, r route, ok bool) {
	var m unix.RtMsg
	if len(b) < unix.SizeofRtMsg {
		return key, r, false
	}
	m.Family, m.Dst_len, m.Src_len, m.Tos, m.Table, m.Protocol, m.Type = b[0], b[1], b[2], b[3], b[4], b[5], b[7]
	m.Flags = binary.NativeEndian.Uint32(b[8:])
	if m.Family != unix.AF_INET && m.Family != unix.AF_INET6 || m.Src_len != 0 || m.Tos != 0 || m.Flags&unix.RTM_F_CLONED != 0 {
		return key, r, false
	}
	dst := netip.IPv6Unspecified()
	if m.Family == unix.AF_INET {
		dst = netip.IPv4Unspecified()
	}
	key.table = uint32(m.Table)
	r = route{kind: m.Type, protocol: m.Protocol}
	only := hop{dead: m.Flags&unix.RTNH_F_DEAD != 0}
	for kind, d := range attributes(b[unix.SizeofRtMsg:]) {
		switch kind {
		case unix.RTA_DST:
			dst = toAddr(d.Bytes())
		case unix.RTA_TABLE:
			key.table = d.Uint32()
		case unix.RTA_PRIORITY:
			r.metric = d.Uint32()
		case rtaNexthopID:
			r.nexthop = d.Uint32()
		case unix.RTA_OIF:
			only.IfIndex = int(d.Uint32())
		case unix.RTA_GATEWAY, unix.RTA_VIA:
			only.NextHop = decodeGateway(kind, d.Bytes())
		case unix.RTA_MULTIPATH:
			r.hops = decodeMultipath(d.Bytes())
		}
	}
	if r.nexthop != 0 {
		// What else the message says is a copy of the object's state, if it is there.
		r.hops = nil
		if r.kind == unix.RTN_BLACKHOLE {
			r.kind = unix.RTN_UNICAST
		}
	} else if r.hops == nil && only.IfIndex != 0 {
		r.hops = []hop{only}
	}
	key.prefix = netip.PrefixFrom(dst, int(m.Dst_len)).Masked()
	// Every link has the link-local and multicast prefixes. An IPv6 route for
	// IPv4-mapped addresses, which some systems add to block them, is no IPv4 route.
	return key, r, key.prefix.IsValid() && !dst.Is4In6() && !dst.IsMulticast() && (dst.Is4() || !dst.IsLinkLocalUnicast()) &&
		r.kind != unix.RTN_BROADCAST && r.kind != unix.RTN_ANYCAST && r.kind != unix.RTN_MULTICAST
}

func decodeGateway(kind uint16, b []byte) netip.Addr {
	if kind == unix.RTA_VIA {
		b = b[min(2, len(b)):] // the family
	}
	return toAddr(b)
}

func decodeMultipath(b []byte) (hops []hop) {
	for len(b) >= unix.SizeofRtNexthop {
		size := int(binary.NativeEndian.Uint16(b))
		if size < unix.SizeofRtNexthop || size > len(b) {
			break
		}
		h := hop{dead: b[2]&unix.RTNH_F_DEAD != 0}
		h.IfIndex = int(binary.NativeEndian.Uint32(b[4:]))
		for kind, d := range attributes(b[unix.SizeofRtNexthop:size]) {
			if kind == unix.RTA_GATEWAY || kind == unix.RTA_VIA {
				h.NextHop = decodeGateway(kind, d.Bytes())
			}
		}
		hops, b = append(hops, h), b[size:]
	}
	slices.SortFunc(hops, func(a, b hop) int { return comparePaths(a.Path, b.Path) })
	return hops
}

func comparePaths(a, b pim.Path) int {
	return cmp.Or(cmp.Compare(a.IfIndex, b.IfIndex), a.NextHop.Compare(b.NextHop))
}

func decodeNexthop(b []byte) (id uint32, n nexthop) {
	for kind, d := range attributes(b[min(unix.SizeofNhmsg, len(b)):]) {
		switch kind {
		case unix.NHA_ID:
			id = d.Uint32()
		case unix.NHA_BLACKHOLE:
			n.blackhole = true
		case unix.NHA_OIF:
			n.path.IfIndex = int(d.Uint32())
		case unix.NHA_GATEWAY:
			n.path.NextHop = toAddr(d.Bytes())
		case unix.NHA_GROUP:
			const memberLen = 8 // struct nexthop_grp
			for members := d.Bytes(); len(members) >= memberLen; members = members[memberLen:] {
				n.group = append(n.group, binary.NativeEndian.Uint32(members))
			}
		}
	}
	return id, n
}

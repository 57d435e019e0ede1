package bsr

import "net/netip"

// embeddedRange returns ff70::/12.
func embeddedRange() netip.Prefix {
	return netip.PrefixFrom(netip.AddrFrom16([16]byte{0xff, 0x70}), 12)
}

// embeddedRP returns the RP that an IPv6 group names (RFC 3956 §4), if it names
// a usable one.
func embeddedRP(group netip.Addr) (netip.Addr, bool) {
	g := group.As16()
	riid, plen := g[2]&0xf, int(g[3])
	if g[0] != 0xff || g[1]>>4 != 7 || plen == 0 || plen > 64 || riid == 0 {
		return netip.Addr{}, false
	}
	var b [16]byte
	copy(b[:], g[4:12])
	b = netip.PrefixFrom(netip.AddrFrom16(b), plen).Masked().Addr().As16()
	b[15] = riid
	// Anyone can choose a group, so fe80::/10, ff00::/8 and ::/16 are refused.
	rp := netip.AddrFrom16(b)
	return rp, rp.IsGlobalUnicast() && b[0]|b[1] != 0
}

package inet

import "net/netip"

// IsRoutableGroup reports whether g is a group whose packets may leave their
// link: not in 224.0.0.0/24, and of an IPv6 scope wider than link-local.
func IsRoutableGroup(g netip.Addr) bool {
	if g.Is4() {
		return g.IsMulticast() && !g.IsLinkLocalMulticast()
	}
	b := g.As16()
	return b[0] == 0xff && b[1]&0xf > 2 && g.Zone() == ""
}

// IsRoutableSource reports whether a is a unicast address whose packets may
// leave their link.
func IsRoutableSource(a netip.Addr) bool {
	return a.IsGlobalUnicast() && !a.Is4In6() && a.Zone() == ""
}

// IsSSM reports whether g is in 232.0.0.0/8 or ff3x::/32 (RFC 7761 §4.8).
func IsSSM(g netip.Addr) bool {
	b := g.As16()
	if g.Is4() {
		return b[12] == 232
	}
	return b[0] == 0xff && b[1]>>4 == 3 && b[2] == 0 && b[3] == 0
}

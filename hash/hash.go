// Package hash is the function by which all routers of a PIM domain pick the
// same RP for a group, out of several that are equally good (RFC 7761 §4.7.2).
package hash

import (
	"encoding/binary"
	"net/netip"
)

// The lengths of the hash mask where nothing else gives one. They keep runs of
// four groups on one RP.
const (
	DefaultMaskLenIPv4 = 30
	DefaultMaskLenIPv6 = 126
)

// Value returns the RFC's Value(G,M,C) for a group, a mask of maskLen leading
// ones, and a candidate RP. A length beyond the group's own keeps the whole
// group, and the zero address counts as all zeros.
func Value(group netip.Addr, maskLen uint8, rp netip.Addr) uint32 {
	const a, c = 1103515245, 12345
	masked := netip.PrefixFrom(group, min(int(maskLen), group.BitLen())).Masked().Addr()
	return (a*((a*digest(masked)+c)^digest(rp)) + c) & (1<<31 - 1)
}

// Select returns the RP with the highest [Value], and of several such the
// highest address. It returns the zero address if there are none.
func Select(group netip.Addr, maskLen uint8, rps []netip.Addr) netip.Addr {
	var best netip.Addr
	var bestValue uint32
	for _, rp := range rps {
		if v := Value(group, maskLen, rp); v > bestValue || v == bestValue && best.Less(rp) {
			best, bestValue = rp, v
		}
	}
	return best
}

// digest folds an address into 32 bits. An IPv4-compatible IPv6 address needs
// no case of its own, as its first three words are zero.
func digest(a netip.Addr) uint32 {
	b := a.As16()
	d := binary.BigEndian.Uint32(b[12:])
	if a.Is4() {
		return d
	}
	return d ^ binary.BigEndian.Uint32(b[:]) ^ binary.BigEndian.Uint32(b[4:]) ^ binary.BigEndian.Uint32(b[8:])
}

package inet

import "net/netip"

// Plain returns an address in the form that the protocols use: without a zone, and
// as IPv4 if it is IPv4-mapped. Sockets and package net give the other forms.
func Plain(a netip.Addr) netip.Addr { return a.Unmap().WithZone("") }

// PlainPrefix returns a prefix without its host bits, and as IPv4 if its address is
// IPv4-mapped. The length of such a prefix may count the bits of either family, as
// both occur with net.IPNet. If it fits neither, the result is the zero prefix.
func PlainPrefix(p netip.Prefix) netip.Prefix {
	if a, bits := p.Addr(), p.Bits(); a.Is4In6() {
		if bits >= 96 {
			bits -= 96
		}
		p = netip.PrefixFrom(a.Unmap(), bits)
	}
	return p.Masked()
}

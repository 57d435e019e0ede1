package wire

import (
	"net/netip"
	"strconv"
)

// Family is an address family, numbered as in an encoded address
// (RFC 7761 §4.9.1).
type Family uint8

// The families that PIM-SM routes.
const (
	IPv4 Family = 1
	IPv6 Family = 2
)

// FamilyOf returns the family of a, or zero for the zero address.
func FamilyOf(a netip.Addr) Family {
	switch {
	case a.Is4():
		return IPv4
	case a.Is6():
		return IPv6
	}
	return 0
}

// Unspecified returns the family's all-zeros address, which PIM uses as a
// wildcard.
func (f Family) Unspecified() netip.Addr {
	if f == IPv4 {
		return netip.IPv4Unspecified()
	}
	return netip.IPv6Unspecified()
}

// AllPIMRouters returns the family's ALL-PIM-ROUTERS group: 224.0.0.13 or
// ff02::d.
func (f Family) AllPIMRouters() netip.Addr {
	if f == IPv4 {
		return netip.AddrFrom4([4]byte{224, 0, 0, 13})
	}
	return netip.AddrFrom16([16]byte{0: 0xff, 1: 0x02, 15: 0x0d})
}

// String returns "IPv4" or "IPv6".
func (f Family) String() string {
	switch f {
	case IPv4:
		return "IPv4"
	case IPv6:
		return "IPv6"
	}
	return "family " + strconv.Itoa(int(f))
}

// AllGroups returns the family's whole multicast range: 224.0.0.0/4 or
// ff00::/8.
func (f Family) AllGroups() netip.Prefix {
	if f == IPv4 {
		return netip.PrefixFrom(netip.AddrFrom4([4]byte{224}), 4)
	}
	return netip.PrefixFrom(netip.AddrFrom16([16]byte{0xff}), 8)
}

// addrLen returns the length of an address in bytes.
func (f Family) addrLen() int {
	if f == IPv4 {
		return 4
	}
	return 16
}

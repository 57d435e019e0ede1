package pim

import (
	"net/netip"

	"github.com/pimsm/pimsm/wire"
)

// Family is an address family. A router serves one.
type Family = wire.Family

// The address families.
const (
	IPv4 = wire.IPv4
	IPv6 = wire.IPv6
)

// Link is what the host knows of a network interface that is up.
type Link struct {
	// Index is the host's number for the interface, from 1 to 2³¹-1.
	Index int
	// Name is for logs and snapshots, and tells a link that has come back from
	// another that has taken its index.
	Name string
	// MTU is the largest IP packet that the link carries. Zero means 1500.
	MTU int
	// Addrs are the interface's usable addresses with their subnets' lengths,
	// such as 10.0.0.1/24. Both families may be listed.
	Addrs []netip.Prefix
	// PointToPoint says that the link can have only one other end.
	PointToPoint bool
}

// PrimaryAddr returns the source address for link-local messages: the first
// IPv4 address, or the first link-local IPv6 address. It is zero if there is
// none.
func (l Link) PrimaryAddr(f Family) netip.Addr {
	for _, p := range l.Addrs {
		if a := p.Addr().Unmap(); wire.FamilyOf(a) == f && (f == IPv4 || a.IsLinkLocalUnicast()) {
			return a
		}
	}
	return netip.Addr{}
}

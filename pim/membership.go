package pim

import "net/netip"

// Membership is what the hosts on one link want of one group, as an IGMPv3 or
// MLDv2 source filter. Including no sources, as the zero filter does, wants
// nothing; excluding none wants every source.
type Membership struct {
	IfIndex int
	Group   netip.Addr
	// Exclude says that every source but Sources is wanted. Otherwise only
	// Sources are.
	Exclude bool
	Sources []netip.Addr
	// Named are sources that some hosts ask for by name, while Exclude is set for the
	// sake of others. The router joins their trees whether or not the group has an RP,
	// and they are wanted even if Sources excludes them.
	Named []netip.Addr
	// Origin names who reports it, such as "igmp". Each origin has a filter of
	// its own, and the link gets whatever any of them wants.
	Origin string
}

package bsr

import (
	"errors"
	"fmt"
	"net/netip"

	"github.com/pimsm/pimsm/wire"
)

// scopeBits is the length of an IPv6 group's prefix up to the end of its scope.
const scopeBits = 16

func scopeID(p netip.Prefix) byte { return p.Addr().As16()[1] & 0xf }

// scopeRange returns ffXY::/16 for flags X and scope Y.
func scopeRange(flags, scope byte) netip.Prefix {
	return netip.PrefixFrom(netip.AddrFrom16([16]byte{0xff, flags<<4 | scope}), scopeBits)
}

// zoneOf returns the name of the zone that a scoped message's first range stands
// for (RFC 5059 §3.1). It fails for an IPv6 range too short to have a scope.
func zoneOf(first netip.Prefix) (zone netip.Prefix, ok bool) {
	if first.Addr().Is4() {
		return first, true
	}
	return scopeRange(0, scopeID(first)), first.Bits() >= scopeBits
}

// zoneContains reports whether a range of groups lies in a zone. The global
// zone contains all.
func zoneContains(zone, groups netip.Prefix) bool {
	switch {
	case !zone.IsValid():
		return true
	case zone.Addr().Is4():
		return covers(zone, groups)
	}
	return groups.Bits() >= scopeBits && scopeID(groups) == scopeID(zone)
}

// checkZone checks the name of a zone, which may be the global one.
func checkZone(f wire.Family, zone netip.Prefix) error {
	if zone == (netip.Prefix{}) {
		return nil
	}
	if err := checkGroups(f, zone); err != nil {
		return fmt.Errorf("zone: %w", err)
	}
	if name, _ := zoneOf(zone); name != zone {
		return fmt.Errorf("zone %v: an IPv6 zone is named ff0X::/16, where X is its scope", zone)
	}
	return nil
}

// CheckZone returns an error unless zone names an admin-scope zone of a family.
func CheckZone(f wire.Family, zone netip.Prefix) error {
	if zone == (netip.Prefix{}) {
		return errors.New("bsr: the zero prefix is no admin-scope zone")
	}
	if err := checkZone(f, zone); err != nil {
		return fmt.Errorf("bsr: %w", err)
	}
	return nil
}

// ZoneBounds reports whether the boundary of an admin-scope zone stops a range of
// groups: in IPv4 one that the zone covers, and in IPv6 one of the same or a
// smaller scope (RFC 5059 §3.4).
func ZoneBounds(zone, groups netip.Prefix) bool {
	if !zone.Addr().Is6() {
		return covers(zone, groups)
	}
	return groups.Addr().Is6() && groups.Bits() >= scopeBits && scopeID(groups) <= scopeID(zone)
}

// zoneRanges returns the ranges that make up an admin-scope zone.
func zoneRanges(zone netip.Prefix) []netip.Prefix {
	if zone.Addr().Is4() {
		return []netip.Prefix{zone}
	}
	ranges := make([]netip.Prefix, 16)
	for flags := range ranges {
		ranges[flags] = scopeRange(byte(flags), scopeID(zone))
	}
	return ranges
}

package bsr

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"strconv"

	"github.com/pimsm/pimsm/internal/inet"
	"github.com/pimsm/pimsm/wire"
)

// Origin says where a mapping came from. Between mappings for the same range,
// origins win in the order listed here (RFC 6226 §4). Later versions may add
// origins, so their numbers are no guide to that.
type Origin uint8

// The origins of a mapping.
const (
	OriginEmbedded Origin = iota + 1 // the group's own address (RFC 3956)
	OriginBSR                        // a Bootstrap message
	OriginStatic                     // configuration
	OriginHost                       // some mechanism of the host's
)

// String returns "embedded", "bsr", "static" or "host".
func (o Origin) String() string {
	switch o {
	case OriginEmbedded:
		return "embedded"
	case OriginBSR:
		return "bsr"
	case OriginStatic:
		return "static"
	case OriginHost:
		return "host"
	}
	return "origin " + strconv.Itoa(int(o))
}

// MarshalText returns what String does, for JSON.
func (o Origin) MarshalText() ([]byte, error) { return []byte(o.String()), nil }

// Mapping offers an RP for a range of groups.
type Mapping struct {
	// Groups is the range. Zero, in a mapping given to a [Table], is all groups.
	Groups netip.Prefix
	RP     netip.Addr
	// Zone is the admin-scope zone whose BSR announced the mapping, and zero for
	// any other. A table ignores what it is given here and in Origin.
	Zone   netip.Prefix
	Origin Origin
	// Priority (lower wins) and HashMaskLen count only between BSR's mappings.
	Priority, HashMaskLen uint8
	// Bidir says that the range is for BIDIR-PIM. A group for which such a
	// mapping wins has no sparse-mode RP (RFC 5059 §3.6).
	Bidir bool
	// Override, which only a static mapping may have, keeps the mappings of BSR
	// and of the host from being used for its groups, however long their ranges.
	Override bool
}

// compareMappings is the order of listings.
func compareMappings(a, b Mapping) int {
	if c := a.Groups.Compare(b.Groups); c != 0 {
		return c
	}
	return cmp.Or(
		cmp.Compare(a.Origin, b.Origin),
		a.Zone.Compare(b.Zone),
		cmp.Compare(a.Priority, b.Priority),
		a.RP.Compare(b.RP),
		cmp.Compare(a.HashMaskLen, b.HashMaskLen),
		compareBool(a.Bidir, b.Bidir),
		compareBool(a.Override, b.Override),
	)
}

func compareBool(a, b bool) int {
	switch {
	case a == b:
		return 0
	case a:
		return 1
	}
	return -1
}

func (m Mapping) check(f wire.Family) error {
	if err := cmp.Or(checkGroups(f, m.Groups), checkUnicast(f, "RP", m.RP), checkHashMaskLen(f, m.HashMaskLen)); err != nil {
		return err
	}
	if m.Override && m.Origin != OriginStatic {
		return errors.New("only a static mapping can override")
	}
	return nil
}

// covers reports whether all of inner lies in outer.
func covers(outer, inner netip.Prefix) bool {
	return outer.Bits() <= inner.Bits() && outer.Contains(inner.Addr())
}

func checkGroups(f wire.Family, p netip.Prefix) error {
	switch {
	case !covers(f.AllGroups(), p):
		return fmt.Errorf("group range %v is not within %v", p, f.AllGroups())
	case p != p.Masked():
		return fmt.Errorf("group range %v has bits set beyond its length; the range is %v", p, p.Masked())
	}
	return nil
}

// isUnicast reports whether a can be the address of an RP or a BSR.
func isUnicast(f wire.Family, a netip.Addr) bool {
	return wire.FamilyOf(a) == f && inet.IsRoutableSource(a)
}

func checkUnicast(f wire.Family, role string, a netip.Addr) error {
	switch {
	case !a.IsValid():
		return fmt.Errorf("no %s address", role)
	case !isUnicast(f, a):
		return fmt.Errorf("%s address %v is not a routable %v unicast address", role, a, f)
	}
	return nil
}

func checkHashMaskLen(f wire.Family, n uint8) error {
	if int(n) > f.Unspecified().BitLen() {
		return fmt.Errorf("hash mask length %d is longer than an %v address", n, f)
	}
	return nil
}

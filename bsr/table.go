package bsr

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"

	"github.com/gaissmai/bart"

	"github.com/pimsm/pimsm/hash"
	"github.com/pimsm/pimsm/internal/inet"
	"github.com/pimsm/pimsm/wire"
)

// Table holds one family's group-to-RP mappings from every origin, and answers
// RP(G). Those of BSRs come from an [Engine]. It is not safe for concurrent use.
//
// Each method that changes it returns the ranges outside which no group's
// mapping has changed: sorted, disjoint, and none if all is as before. After an
// error the table is unchanged.
type Table struct {
	family   wire.Family
	embedded bool
	sets     map[source][]Mapping // each sorted
	ranges   bart.Table[[]Mapping]
}

// source is a set of mappings that is replaced as one.
type source struct {
	origin Origin
	zone   netip.Prefix
}

// NewTable returns a table without mappings. In IPv6, embedded RP is on.
func NewTable(f wire.Family) *Table {
	return &Table{family: f, embedded: f == wire.IPv6, sets: make(map[source][]Mapping)}
}

// SetStatic replaces the configured mappings.
func (t *Table) SetStatic(mappings []Mapping) (affected []netip.Prefix, err error) {
	return t.set(OriginStatic, mappings)
}

// SetHost replaces the mappings that the host learns in a way of its own.
func (t *Table) SetHost(mappings []Mapping) (affected []netip.Prefix, err error) {
	return t.set(OriginHost, mappings)
}

// SetEmbedded turns embedded RP (RFC 3956) on or off. In IPv4 it does nothing.
func (t *Table) SetEmbedded(on bool) (affected []netip.Prefix) {
	if t.family != wire.IPv6 || t.embedded == on {
		return nil
	}
	t.embedded = on
	return []netip.Prefix{embeddedRange()}
}

func (t *Table) set(origin Origin, mappings []Mapping) ([]netip.Prefix, error) {
	next := make([]Mapping, len(mappings))
	for i, m := range mappings {
		m.Origin, m.Zone = origin, netip.Prefix{}
		m.Groups = cmp.Or(m.Groups, t.family.AllGroups())
		if err := m.check(t.family); err != nil {
			return nil, fmt.Errorf("bsr: %v mapping for %v: %w", origin, m.Groups, err)
		}
		next[i] = m
	}
	return t.replace(source{origin: origin}, next), nil
}

// replace takes over next, which holds valid mappings of src.
func (t *Table) replace(src source, next []Mapping) (affected []netip.Prefix) {
	slices.SortFunc(next, compareMappings)
	next = slices.Compact(next)
	prev := t.sets[src]
	if t.sets[src] = next; len(next) == 0 {
		delete(t.sets, src)
	}
	for len(prev) > 0 || len(next) > 0 {
		var groups netip.Prefix
		switch {
		case len(next) == 0 || len(prev) > 0 && compareMappings(prev[0], next[0]) < 0:
			t.remove(prev[0])
			groups, prev = prev[0].Groups, prev[1:]
		case len(prev) == 0 || prev[0] != next[0]:
			t.add(next[0])
			groups, next = next[0].Groups, next[1:]
		default:
			prev, next = prev[1:], next[1:]
			continue
		}
		// In this order a range comes just before those that it covers.
		if n := len(affected); n == 0 || !covers(affected[n-1], groups) {
			affected = append(affected, groups)
		}
	}
	return affected
}

func (t *Table) add(m Mapping) {
	list, _ := t.ranges.Get(m.Groups)
	i, _ := slices.BinarySearchFunc(list, m, compareMappings)
	t.ranges.Insert(m.Groups, slices.Insert(list, i, m))
}

func (t *Table) remove(m Mapping) {
	list, _ := t.ranges.Get(m.Groups)
	if list = slices.DeleteFunc(list, func(o Mapping) bool { return o == m }); len(list) == 0 {
		t.ranges.Delete(m.Groups)
	} else {
		t.ranges.Insert(m.Groups, list)
	}
}

// Mappings returns a copy of all mappings, sorted by range, origin, zone,
// priority and RP. Embedded RPs are not listed.
func (t *Table) Mappings() []Mapping {
	var all []Mapping
	for _, set := range t.sets {
		all = append(all, set...)
	}
	slices.SortFunc(all, compareMappings)
	return all
}

// RP returns RP(G), or the zero address for a group that has no mapping or is
// BIDIR-PIM's. It knows nothing of SSM ranges.
func (t *Table) RP(group netip.Addr) netip.Addr {
	if m, ok := t.Lookup(group); ok && !m.Bidir {
		return m.RP
	}
	return netip.Addr{}
}

// Lookup returns the mapping that wins for a group, which may be a BIDIR one. It
// does not allocate on 64-bit systems.
//
// The order is that of RFC 6226 §6: an embedded RP; the longest range; BIDIR;
// the origin; for BSR the priority and then the hash; the highest address. Two
// things take mappings out of the running first. One is [Mapping.Override]. The
// other is an admin-scope zone that has a mapping for the group: the BSRs of
// wider zones then have no say, as their RPs may be outside it (RFC 5059 §1.3).
func (t *Table) Lookup(group netip.Addr) (Mapping, bool) {
	group = inet.Plain(group)
	if wire.FamilyOf(group) != t.family || !inet.IsRoutableGroup(group) {
		return Mapping{}, false
	}
	if t.embedded {
		if rp, ok := embeddedRP(group); ok {
			return Mapping{Groups: embeddedRange(), RP: rp, Origin: OriginEmbedded}, true
		}
	}
	var best [OriginHost + 1]*Mapping
	override := false
	for bits := group.BitLen(); ; {
		groups, list, ok := t.ranges.LookupPrefixLPM(netip.PrefixFrom(group, bits))
		if !ok {
			break
		}
		for i := range list {
			m := &list[i]
			override = override || m.Override
			if b := best[m.Origin]; b == nil || m.Zone.Bits() > b.Zone.Bits() || m.Zone == b.Zone && m.beats(b, group) {
				best[m.Origin] = m
			}
		}
		bits = groups.Bits() - 1
	}
	winner := best[OriginStatic]
	for _, m := range best {
		if m != nil && !override && (winner == nil || m.beats(winner, group)) {
			winner = m
		}
	}
	if winner == nil {
		return Mapping{}, false
	}
	return *winner, true
}

// beats is steps 5 to 10 of RFC 6226 §6.
func (m *Mapping) beats(o *Mapping, group netip.Addr) bool {
	switch {
	case m.Groups.Bits() != o.Groups.Bits():
		return m.Groups.Bits() > o.Groups.Bits()
	case m.Bidir != o.Bidir:
		return m.Bidir
	case m.Origin != o.Origin:
		return m.Origin < o.Origin
	case m.Origin == OriginBSR && m.Priority != o.Priority:
		return m.Priority < o.Priority
	case m.Origin == OriginBSR && !m.Bidir:
		if a, b := hash.Value(group, m.HashMaskLen, m.RP), hash.Value(group, o.HashMaskLen, o.RP); a != b {
			return a > b
		}
	}
	return o.RP.Less(m.RP)
}

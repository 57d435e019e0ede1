package bsr

import (
	"math"
	"net/netip"
	"slices"

	"github.com/pimsm/pimsm/internal/timer"
	"github.com/pimsm/pimsm/wire"
)

// rpSet is a set of mappings with holdtimes: a zone's RP-set, or at its BSR the
// C-RP-set.
type rpSet struct {
	e       *Engine
	ranges  map[netip.Prefix][]*entry
	size    int
	expired func(*entry) // called after the entry has been removed
}

type entry struct {
	wire.GroupRange
	wire.BootstrapRP
	expiry timer.Func // GET or CGET
}

func newRPSet(e *Engine, expired func(*entry)) rpSet {
	return rpSet{e: e, ranges: make(map[netip.Prefix][]*entry), expired: expired}
}

func (s *rpSet) find(g wire.GroupRange, rp netip.Addr) *entry {
	for _, en := range s.ranges[g.Prefix] {
		if en.Addr == rp && en.Bidir == g.Bidir {
			return en
		}
	}
	return nil
}

// put adds or refreshes a mapping, and reports whether that changed more than its
// holdtime. It fails at a limit.
func (s *rpSet) put(g wire.GroupRange, rp wire.BootstrapRP) (changed, ok bool) {
	en := s.find(g, rp.Addr)
	if changed = en == nil || en.Priority != rp.Priority; en == nil {
		if s.size >= s.e.set.RPSet || len(s.ranges[g.Prefix]) >= math.MaxUint8 {
			return false, false
		}
		en = &entry{GroupRange: wire.GroupRange{Prefix: g.Prefix, Bidir: g.Bidir}}
		en.expiry.Fire = func() {
			s.remove(en)
			s.expired(en)
		}
		s.ranges[g.Prefix] = append(s.ranges[g.Prefix], en)
		s.size++
	}
	en.BootstrapRP = rp
	s.e.start(&en.expiry, rp.Holdtime.Duration())
	return changed, true
}

func (s *rpSet) remove(en *entry) {
	s.e.timers.Stop(&en.expiry)
	s.size--
	s.ranges[en.Prefix] = slices.DeleteFunc(s.ranges[en.Prefix], func(o *entry) bool { return o == en })
	if len(s.ranges[en.Prefix]) == 0 {
		delete(s.ranges, en.Prefix)
	}
}

// clear goes in order, as the order of stopping timers bears on that of the rest.
func (s *rpSet) clear() {
	for _, en := range s.sorted() {
		s.remove(en)
	}
}

// sorted returns the entries by range, priority and RP.
func (s *rpSet) sorted() []*entry {
	all := make([]*entry, 0, s.size)
	for _, list := range s.ranges {
		all = append(all, list...)
	}
	slices.SortFunc(all, func(a, b *entry) int { return compareMappings(a.mapping(), b.mapping()) })
	return all
}

func (en *entry) mapping() Mapping {
	return Mapping{Groups: en.Prefix, RP: en.Addr, Origin: OriginBSR, Priority: en.Priority, Bidir: en.Bidir}
}

// mappings returns the zone's RP-set in no order.
func (z *zone) mappings() []Mapping {
	all := make([]Mapping, 0, z.rpSet.size)
	for _, list := range z.rpSet.ranges {
		for _, en := range list {
			m := en.mapping()
			m.Zone, m.HashMaskLen = z.name, z.hashMaskLen
			all = append(all, m)
		}
	}
	return all
}

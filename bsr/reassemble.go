package bsr

import (
	"net/netip"
	"slices"

	"github.com/pimsm/pimsm/internal/deviation"
	"github.com/pimsm/pimsm/internal/timer"
	"github.com/pimsm/pimsm/wire"
)

// message is a Bootstrap put together from the fragments that have arrived
// (RFC 5059 §4.1.1). Each range appears once, with the RPs heard so far.
type message struct {
	wire.Bootstrap
	index map[netip.Prefix]int // into Groups
	size  int                  // ranges and RPs
	until timer.Time           // when no more fragments are expected
}

// includes reports whether m is a fragment of the message. Time counts as well as
// the tag, as a BSR may use a tag twice.
func (s *message) includes(m *wire.Bootstrap, now timer.Time) bool {
	return now < s.until && m.FragmentTag == s.FragmentTag && m.BSR == s.BSR &&
		m.Priority == s.Priority && m.HashMaskLen == s.HashMaskLen
}

func isComplete(g wire.BootstrapGroup) bool { return len(g.RPs) == int(g.RPCount) }

func hasRP(rps []wire.BootstrapRP, addr netip.Addr) bool {
	return slices.ContainsFunc(rps, func(rp wire.BootstrapRP) bool { return rp.Addr == addr })
}

// hasAll reports whether all the RPs of a range have arrived.
func (s *message) hasAll(groups netip.Prefix) bool {
	i, seen := s.index[groups]
	return seen && isComplete(s.Groups[i])
}

// merge returns a copy of a part of a range, with the parts that came before it.
// It fails if they cannot all be true.
func (s *message) merge(part wire.BootstrapGroup) (g wire.BootstrapGroup, ok bool) {
	for i, rp := range part.RPs {
		if hasRP(part.RPs[:i], rp.Addr) {
			return g, false
		}
	}
	g = part
	g.AdminScope, g.RPs = false, nil
	if i, seen := s.index[part.Prefix]; seen && !isComplete(part) {
		before := s.Groups[i]
		if before.RPCount != part.RPCount || before.Bidir != part.Bidir {
			return g, false
		}
		g.RPs = slices.Clone(before.RPs)
	}
	for _, rp := range part.RPs {
		if !hasRP(g.RPs, rp.Addr) {
			g.RPs = append(g.RPs, rp)
		}
	}
	return g, len(g.RPs) <= int(g.RPCount)
}

// save records a range, unless the message would grow beyond limit.
func (s *message) save(g wire.BootstrapGroup, limit int) bool {
	i, seen := s.index[g.Prefix]
	size := s.size + 1 + len(g.RPs)
	if seen {
		size -= 1 + len(s.Groups[i].RPs)
	}
	if size > limit {
		return false
	}
	if s.size = size; seen {
		s.Groups[i] = g
	} else {
		s.index[g.Prefix] = len(s.Groups)
		s.Groups = append(s.Groups, g)
	}
	return true
}

// discard forgets the parts of a range that is not yet complete.
func (s *message) discard(groups netip.Prefix) {
	if i, seen := s.index[groups]; seen && !isComplete(s.Groups[i]) {
		s.size -= len(s.Groups[i].RPs)
		s.Groups[i].RPs = nil
	}
}

// store is the action Store RP-Set (§3.1.5), for one fragment. A range changes
// only once all its RPs are there, and a bad range spoils no other.
func (z *zone) store(m *wire.Bootstrap) {
	e := z.e
	// A copy that has passed the RPF check takes the place of a greeting.
	if !z.last.includes(m, e.now) || z.last.NoForward && !m.NoForward {
		// A BSR that suddenly knows no RP has restarted, too fast to be timed out.
		if isEmpty(m) && len(z.last.Groups) > 0 && e.deviations.On(deviation.AdvertiseToEmptyBSR) {
			z.advertiseSoon()
		}
		z.last = message{Bootstrap: *m, index: make(map[netip.Prefix]int), until: e.now.Add(e.set.MinInterval)}
		z.last.Groups = nil
	}
	if isEmpty(m) {
		return
	}
	listed := make(map[netip.Prefix]bool, len(m.Groups))
	for _, part := range m.Groups {
		if checkGroups(e.family, part.Prefix) != nil || !zoneContains(z.name, part.Prefix) {
			e.host.Dropped(DropInvalid, m.BSR)
			continue
		}
		g, ok := z.last.merge(part)
		if !ok || listed[part.Prefix] {
			z.last.discard(part.Prefix)
			e.host.Dropped(DropInconsistent, m.BSR)
			continue
		}
		listed[part.Prefix] = isComplete(part)
		if !isComplete(part) && z.last.hasAll(part.Prefix) {
			continue // a repeat, such as the range that opens each scoped fragment
		}
		// There is room for a full RP-set at one RP a range, and as many removals.
		saved := z.last.save(g, 3*e.set.RPSet)
		switch {
		case isComplete(g):
			z.last.discard(g.Prefix) // if unsaved, its parts must not complete it again
			z.storeRange(g)
		case !saved:
			e.host.Dropped(DropRPSetLimit, m.BSR)
		}
	}
}

// refresh is the action Refresh RP-Set (§3.1.5).
func (z *zone) refresh() {
	for _, g := range z.last.Groups {
		if isComplete(g) {
			z.storeRange(g)
		}
	}
}

// storeRange replaces the mappings of one range of the last message.
func (z *zone) storeRange(g wire.BootstrapGroup) {
	e, bsr := z.e, z.last.BSR
	rps := make([]wire.BootstrapRP, 0, len(g.RPs))
	invalid := 0
	for _, rp := range g.RPs {
		switch {
		case !isUnicast(e.family, rp.Addr):
			invalid++
			e.host.Dropped(DropInvalid, bsr)
		case rp.Holdtime == 0:
		case !e.host.AcceptMapping(rp.Addr, g.Prefix):
			e.host.Dropped(DropFiltered, bsr)
		default:
			rps = append(rps, rp)
		}
	}
	if invalid > 0 && len(rps) == 0 {
		return
	}
	if z.hashMaskLen != z.last.HashMaskLen {
		z.hashMaskLen, z.changed = z.last.HashMaskLen, true
	}
	for _, old := range slices.Clone(z.rpSet.ranges[g.Prefix]) {
		if old.Bidir != g.Bidir || !hasRP(rps, old.Addr) {
			z.rpSet.remove(old)
			z.changed = true
		}
	}
	for _, rp := range rps {
		changed, ok := z.rpSet.put(g.GroupRange, rp)
		if !ok {
			e.host.Dropped(DropRPSetLimit, bsr)
		}
		z.changed = z.changed || changed
	}
}

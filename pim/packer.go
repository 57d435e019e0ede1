package pim

import (
	"net/netip"
	"slices"

	"github.com/pimsm/pimsm/tib"
	"github.com/pimsm/pimsm/wire"
)

// packer builds Join/Prune messages by the rules of §4.9.5.1 and §4.9.5.2, in
// memory that it reuses.
type packer struct {
	message wire.JoinPrune
	// highest is the highest group in the message. Groups often come in order, and
	// then need no search.
	highest netip.Addr
	family  Family
	room    int
}

// pack fills a message from the front of an outbox's lanes, and returns how many
// entries of each it has dealt with. Of two that contradict each other, the later
// stands.
func (p *packer) pack(o *outbox, family Family, size int) (m *wire.JoinPrune, taken [2]int) {
	p.message.Groups, p.highest = p.message.Groups[:0], netip.Addr{}
	p.family, p.room = family, size-family.JoinPruneHeaderLen()
	for _, lane := range [2]int{o.lead, 1 - o.lead} {
		taken[lane] = p.take(&o.lanes[lane])
	}
	return &p.message, taken
}

func (p *packer) take(q *fifo) (n int) {
	for n < q.len {
		end := n + 1
		for end < q.len && q.at(end).bound {
			end++
		}
		// A Join(*,G) and its Prunes are never split. If they are too many for a
		// message of their own, the last are left out.
		set := p.set(q.at(n).Group, (end-n)*p.family.SourceLen())
		if set == nil {
			return n
		}
		for i := n; i < end && len(set.Joins)+len(set.Prunes) > 0; i++ {
			if clashes(set, q.at(i)) {
				return n
			}
		}
		for i := n; i < end && p.room >= p.family.SourceLen(); i++ {
			p.add(set, q.at(i))
		}
		n = end
	}
	return n
}

// clashes reports whether e must wait for the next message, as the table in
// §4.9.5.1 has a question mark for it and something in the set. Leaving one of
// the two out will not do: Prune(*,G) ends no (S,G,rpt) state upstream.
func clashes(set *wire.GroupSet, e *queued) bool {
	in := func(list []wire.Source, flags wire.SourceFlags) bool {
		return slices.Contains(list, wire.Source{Addr: e.Source, Flags: flags})
	}
	switch {
	case e.Kind == tib.SG && e.Prune:
		return in(set.Joins, wire.RPT) || in(set.Prunes, wire.RPT)
	case e.Kind == tib.StarG && e.Prune:
		return slices.ContainsFunc(set.Joins, onSharedTree) || slices.ContainsFunc(set.Prunes, onSharedTree)
	case e.Kind == tib.SGRPT:
		return in(set.Prunes, 0) || !e.bound && slices.ContainsFunc(set.Prunes, isWildcard)
	}
	return false
}

func onSharedTree(s wire.Source) bool { return s.Flags != 0 }
func isWildcard(s wire.Source) bool   { return s.Flags&wire.WC != 0 }

// full reports whether the last message had no room for another group.
func (p *packer) full() bool { return p.room < p.family.GroupSetLen()+p.family.SourceLen() }

// set returns a group's set, or nil if the message has no room for it and need
// bytes more. The first set is never refused.
func (p *packer) set(group netip.Addr, need int) *wire.GroupSet {
	prefix := netip.PrefixFrom(group, group.BitLen())
	if !group.IsValid() {
		prefix = p.family.AllGroups()
	}
	groups := p.message.Groups
	n := len(groups)
	if p.highest.Less(group) {
		p.highest = group
	} else {
		for i := n - 1; i >= 0; i-- {
			if groups[i].Group != prefix {
				continue
			} else if need > p.room {
				return nil
			}
			return &groups[i]
		}
	}
	if n > 0 && (need+p.family.GroupSetLen() > p.room || n == wire.MaxGroupSets) {
		return nil
	}
	p.room -= p.family.GroupSetLen()
	p.message.Groups = slices.Grow(groups, 1)[:n+1]
	set := &p.message.Groups[n]
	set.Group, set.Joins, set.Prunes = prefix, set.Joins[:0], set.Prunes[:0]
	return set
}

func (p *packer) add(set *wire.GroupSet, e *queued) {
	s := wire.Source{Addr: e.Source}
	list, opposite := &set.Joins, &set.Prunes
	if e.Prune {
		list, opposite = opposite, list
	}
	same := func(o wire.Source) bool { return o == s }
	switch e.Kind {
	case tib.SG:
		// A repeat in the same list is rare and harmless, and not worth a search.
		p.remove(opposite, same)
	case tib.StarStarRP:
		s.Flags = wire.WC | wire.RPT
		p.remove(list, same)
		p.remove(opposite, same)
	case tib.StarG:
		// A Join says all that there is to say of the shared tree.
		s.Flags = wire.WC | wire.RPT
		p.remove(list, onSharedTree)
		p.remove(opposite, onSharedTree)
	case tib.SGRPT:
		s.Flags = wire.RPT
		if e.bound {
			break
		}
		p.remove(list, same)
		p.remove(opposite, same)
		if !e.Prune && slices.ContainsFunc(set.Joins, isWildcard) {
			return // the Join(*,G) implies it
		}
	}
	*list = append(*list, s)
	p.room -= p.family.SourceLen()
}

func (p *packer) remove(list *[]wire.Source, match func(wire.Source) bool) {
	if n := len(*list); n > 0 {
		*list = slices.DeleteFunc(*list, match)
		p.room += (n - len(*list)) * p.family.SourceLen()
	}
}

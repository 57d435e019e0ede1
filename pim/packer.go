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
	sets    map[netip.Addr]int // positions in message.Groups
	family  Family
	room    int
}

// pack fills a message from the front of q, and returns how many entries it has
// dealt with. Of two that contradict each other, the later stands.
func (p *packer) pack(q *fifo, family Family, size int) (m *wire.JoinPrune, n int) {
	if p.sets == nil {
		p.sets = make(map[netip.Addr]int)
	}
	clear(p.sets)
	p.message.Groups = p.message.Groups[:0]
	p.family, p.room = family, size-family.JoinPruneHeaderLen()

	for n < q.len {
		end := n + 1
		for end < q.len && q.at(end).bound {
			end++
		}
		// A Join(*,G) and its Prunes are never split. If they are too many for a
		// message of their own, the last are left out.
		set := p.set(q.at(n).Group, (end-n)*family.SourceLen())
		if set == nil {
			break
		}
		for i := n; i < end && p.room >= family.SourceLen(); i++ {
			p.add(set, q.at(i))
		}
		n = end
	}
	return &p.message, n
}

// full reports whether the last message had no room for another group.
func (p *packer) full() bool { return p.room < p.family.GroupSetLen()+p.family.SourceLen() }

// set returns a group's set, or nil if the message has no room for it and need
// bytes more. The first set is never refused.
func (p *packer) set(group netip.Addr, need int) *wire.GroupSet {
	groups := p.message.Groups
	if i, ok := p.sets[group]; ok {
		if need > p.room {
			return nil
		}
		return &groups[i]
	}
	n := len(groups)
	if n > 0 && (need+p.family.GroupSetLen() > p.room || n == wire.MaxGroupSets) {
		return nil
	}
	p.room -= p.family.GroupSetLen()
	p.sets[group] = n
	p.message.Groups = slices.Grow(groups, 1)[:n+1]
	set := &p.message.Groups[n]
	set.Group, set.Joins, set.Prunes = p.family.AllGroups(), set.Joins[:0], set.Prunes[:0]
	if group.IsValid() {
		set.Group = netip.PrefixFrom(group, group.BitLen())
	}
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
		p.remove(opposite, same)
	case tib.StarStarRP:
		s.Flags = wire.WC | wire.RPT
		p.remove(list, same)
		p.remove(opposite, same)
	case tib.StarG:
		// It says all that there is to say of the shared tree.
		s.Flags = wire.WC | wire.RPT
		sharedTree := func(o wire.Source) bool { return o.Flags != 0 }
		p.remove(list, sharedTree)
		p.remove(opposite, sharedTree)
	case tib.SGRPT:
		s.Flags = wire.RPT
		if e.bound {
			break
		}
		p.remove(list, same)
		p.remove(opposite, same)
		if slices.ContainsFunc(*list, func(o wire.Source) bool { return o.Flags&wire.WC != 0 }) {
			return // the (*,G) entry in the same list implies it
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

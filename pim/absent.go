package pim

import (
	"log/slog"
	"maps"
	"net/netip"
	"slices"
)

// maxAbsentLinks is how many removed links are remembered.
const maxAbsentLinks = 4096

// absentLinks are the links that have been removed and may come back. Nobody
// repeats a Join or a SetMembership, so their members wait here.
type absentLinks struct {
	// links has the longest absent first. No two share an index, and none has the
	// index of an interface.
	links []*absentLink
	// size is the sum of the links' sizes. It is held to Limits.Entries.
	size int
}

type absentLink struct {
	index   int
	name    string
	members map[netip.Addr][]filter
	// size is the sum of filtersSize over the members.
	size int
}

// filtersSize returns the most entries that a group's filters can need.
func filtersSize(filters []filter) (n int) {
	for _, f := range filters {
		n += len(f.sources) + len(f.named)
		if f.exclude {
			n++
		}
	}
	return n
}

// find returns the absent link with an index, or nil.
func (a *absentLinks) find(index int) *absentLink {
	for _, l := range a.links {
		if l.index == index {
			return l
		}
	}
	return nil
}

// named returns the absent link with a name, or nil unless there is just one.
func (a *absentLinks) named(name string) (found *absentLink) {
	for _, l := range a.links {
		if l.name == name {
			if found != nil {
				return nil
			}
			found = l
		}
	}
	return found
}

func (a *absentLinks) forget(l *absentLink) {
	a.links = slices.DeleteFunc(a.links, func(o *absentLink) bool { return o == l })
	a.size -= l.size
}

// rememberMembers keeps the members of an interface that is being removed. A link
// without members is remembered too, as it may get some while it is away.
func (r *Router) rememberMembers(ifc *iface) {
	a := &r.absent
	l := &absentLink{index: ifc.link.Index, name: ifc.link.Name, members: ifc.members}
	for _, filters := range l.members {
		l.size += filtersSize(filters)
	}
	a.links = append(a.links, l)
	a.size += l.size

	if l.size > r.limits.Entries {
		r.giveUpOn(l)
		return
	}
	for l.size > 0 && a.size > r.limits.Entries {
		r.giveUpOn(a.links[slices.IndexFunc(a.links, func(o *absentLink) bool { return o.size > 0 })])
	}
	if len(a.links) > maxAbsentLinks {
		// Links without members go first, so that short-lived ones push out no others.
		r.giveUpOn(a.links[max(slices.IndexFunc(a.links, func(o *absentLink) bool { return o.size == 0 }), 0)])
	}
}

// giveUpOn forgets an absent link for want of room.
func (r *Router) giveUpOn(l *absentLink) {
	r.absent.forget(l)
	if l.size > 0 {
		r.drop(DropEntryLimit, l.index, netip.Addr{})
		r.warn("no room to remember a removed interface's members", slog.String("interface", l.name))
	}
}

// setAbsentMember is setMember for a link that is away.
func (r *Router) setAbsentMember(l *absentLink, group netip.Addr, f filter) error {
	filters := withFilter(l.members[group], f)
	growth := filtersSize(filters) - filtersSize(l.members[group])
	if growth > 0 && r.absent.size+growth > r.limits.Entries {
		return r.noRoomForMember(l.index, group)
	}
	l.size += growth
	r.absent.size += growth
	storeFilters(l.members, group, filters)
	return nil
}

// restoreMembers gives a new interface the members that its link had.
func (r *Router) restoreMembers(ifc *iface) {
	index, name := ifc.link.Index, ifc.link.Name
	l := r.absent.find(index)
	if l != nil && l.name != name {
		r.absent.forget(l) // Another link has taken its index.
		l = nil
	}
	if l == nil {
		// Names need not be unique, and one that is not identifies no link.
		l = r.absent.named(name)
		if l == nil || slices.ContainsFunc(r.sortedIfaces(), func(o *iface) bool { return o != ifc && o.link.Name == name }) {
			return
		}
	}
	r.absent.forget(l)
	for _, group := range slices.SortedFunc(maps.Keys(l.members), netip.Addr.Compare) {
		for _, f := range l.members[group] {
			// Other origins know the link by its old index, and could never withdraw
			// their members from the new one.
			if l.index != index && f.origin != staticOrigin {
				continue
			}
			if err := r.setMember(ifc, group, f); err != nil {
				r.warn("a member could not be restored", r.ifaceAttr(index), slog.Any("error", err))
			}
		}
	}
}

package pim

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/pimsm/pimsm/internal/inet"
	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/tib"
	"github.com/pimsm/pimsm/wire"
)

// staticOrigin is the [Membership.Origin] of Join and Leave.
const staticOrigin = "static"

// filter is one origin's wish for a group on a link.
type filter struct {
	origin  string
	exclude bool
	sources []netip.Addr // sorted
	named   []netip.Addr // sorted; wanted in either mode
}

// Join makes a static member: the link gets the group from the given sources, or
// with none from all. It replaces an earlier Join for the link and group, and
// adds to what IGMP or MLD ask for. It lasts until Leave, even if the link goes
// and comes back: see [Router.RemoveInterface].
func (r *Router) Join(ifIndex int, group netip.Addr, sources ...netip.Addr) error {
	for _, s := range sources {
		if !r.isRoutable(inet.Plain(s)) {
			return fmt.Errorf("pim: %v is not a routable %v source", s, r.family)
		}
	}
	r.mu.Lock()
	ssm := r.policy.IsSSM(group)
	r.mu.Unlock()
	if ssm && len(sources) == 0 {
		return fmt.Errorf("pim: %v is source-specific, so a member needs a source", group)
	}
	return r.SetMembership(Membership{
		IfIndex: ifIndex, Group: group, Exclude: len(sources) == 0, Sources: sources, Origin: staticOrigin,
	})
}

// Leave undoes [Router.Join].
func (r *Router) Leave(ifIndex int, group netip.Addr) error {
	return r.SetMembership(Membership{IfIndex: ifIndex, Group: group, Origin: staticOrigin})
}

// SetMembership replaces what one origin wants of a group on a link. Every router
// on the link should be told, as any of them may become its DR. After an error
// nothing has changed.
//
// Hosts can name any source, so those that cannot be routed are left out and
// counted. In an SSM range only named sources have any effect.
func (r *Router) SetMembership(m Membership) error {
	m.Group = inet.Plain(m.Group)
	if !r.isGroup(m.Group) {
		return fmt.Errorf("pim: %v is not a routable %v group", m.Group, r.family)
	}
	sources, err := r.routableSources(m.Sources)
	if err != nil {
		return err
	}
	named, err := r.routableSources(m.Named)
	if err != nil {
		return err
	}
	unroutable := len(sources)+len(named) < len(m.Sources)+len(m.Named)
	f := filter{origin: m.Origin, exclude: m.Exclude, sources: slices.Compact(sources), named: slices.Compact(named)}

	return r.update(func() error {
		if unroutable {
			r.drop(DropBadAddress, m.IfIndex, m.Group)
		}
		if ifc := r.ifaces[m.IfIndex]; ifc != nil {
			return r.setMember(ifc, m.Group, f)
		}
		if l := r.absent.find(m.IfIndex); l != nil {
			return r.setAbsentMember(l, m.Group, f)
		}
		return fmt.Errorf("%w: %d", ErrNoInterface, m.IfIndex)
	})
}

// TakesNamedSources returns true. It asks a querier to fill in [Membership.Named].
func (r *Router) TakesNamedSources() bool { return true }

// routableSources returns a sorted copy of sources, without those that cannot be routed.
func (r *Router) routableSources(sources []netip.Addr) (routable []netip.Addr, err error) {
	for _, s := range sources {
		s = inet.Plain(s)
		if wire.FamilyOf(s) != r.family {
			return nil, fmt.Errorf("pim: the source %v is not an %v address", s, r.family)
		}
		if r.isRoutable(s) {
			routable = append(routable, s)
		}
	}
	slices.SortFunc(routable, netip.Addr.Compare)
	return routable, nil
}

// setMember replaces one origin's filter for a group on an interface.
func (r *Router) setMember(ifc *iface, group netip.Addr, f filter) error {
	old := ifc.members[group]
	filters := withFilter(old, f)
	err := r.tib.SetLocal(ifc.link.Index, merge(old).changesTo(merge(filters), group))
	if errors.Is(err, tib.ErrLimit) {
		return r.noRoomForMember(ifc.link.Index, group)
	} else if err != nil {
		return fmt.Errorf("pim: %w", err)
	}
	storeFilters(ifc.members, group, filters)
	return nil
}

func (r *Router) noRoomForMember(ifIndex int, group netip.Addr) error {
	r.refuse(DropEntryLimit, ifIndex, mfib.Flow{Group: group})
	return fmt.Errorf("%w: no room among %d entries for %v", ErrLimit, r.limits.Entries, group)
}

// withFilter returns a copy of filters in which f replaces that of its origin. A
// filter that wants nothing is left out.
func withFilter(filters []filter, f filter) []filter {
	filters = slices.DeleteFunc(slices.Clone(filters), func(o filter) bool { return o.origin == f.origin })
	if f.exclude || len(f.sources) > 0 || len(f.named) > 0 {
		filters = append(filters, f)
	}
	return filters
}

func storeFilters(members map[netip.Addr][]filter, group netip.Addr, filters []filter) {
	if len(filters) == 0 {
		delete(members, group)
	} else {
		members[group] = filters
	}
}

// wanted is the local membership of §4.1.5 for one group and link.
type wanted struct {
	all              bool
	include, exclude []netip.Addr // sorted
}

// merge gives what any of the filters wants.
func merge(filters []filter) (w wanted) {
	for _, f := range filters {
		w.include = append(w.include, f.named...)
		switch {
		case !f.exclude:
			w.include = append(w.include, f.sources...)
		case !w.all:
			w.all, w.exclude = true, slices.Clone(f.sources)
		default:
			w.exclude = slices.DeleteFunc(w.exclude, func(s netip.Addr) bool { return !containsSorted(f.sources, s) })
		}
	}
	slices.SortFunc(w.include, netip.Addr.Compare)
	w.include = slices.Compact(w.include)
	w.exclude = slices.DeleteFunc(w.exclude, func(s netip.Addr) bool { return containsSorted(w.include, s) })
	return w
}

// changesTo lists what differs in next, removals first.
func (w wanted) changesTo(next wanted, group netip.Addr) (changes []tib.LocalChange) {
	f := mfib.Flow{Group: group}
	changes = appendDifference(changes, w.include, next.include, f, tib.LocalNoInfo)
	changes = appendDifference(changes, w.exclude, next.exclude, f, tib.LocalNoInfo)
	switch {
	case next.all && !w.all:
		changes = append(changes, tib.LocalChange{Flow: f, State: tib.LocalInclude})
	case w.all && !next.all:
		changes = append(changes, tib.LocalChange{Flow: f, State: tib.LocalNoInfo})
	}
	changes = appendDifference(changes, next.include, w.include, f, tib.LocalInclude)
	return appendDifference(changes, next.exclude, w.exclude, f, tib.LocalExclude)
}

// appendDifference appends a change to f for each source in a but not in b.
func appendDifference(changes []tib.LocalChange, a, b []netip.Addr, f mfib.Flow, state tib.Local) []tib.LocalChange {
	for _, f.Source = range a {
		if !containsSorted(b, f.Source) {
			changes = append(changes, tib.LocalChange{Flow: f, State: state})
		}
	}
	return changes
}

func containsSorted(addrs []netip.Addr, a netip.Addr) bool {
	_, ok := slices.BinarySearchFunc(addrs, a, netip.Addr.Compare)
	return ok
}

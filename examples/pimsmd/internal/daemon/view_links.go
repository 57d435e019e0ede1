package daemon

import (
	"cmp"
	"iter"
	"net/netip"
	"slices"

	"github.com/pimsm/pimsm/examples/pimsmd/internal/control"
	"github.com/pimsm/pimsm/pim"
)

// interfaces lists all that is configured, so that it shows why one is not in use.
func (d *daemon) interfaces(q control.Query) iter.Seq[control.Interface] {
	d.mu.Lock()
	defer d.mu.Unlock()
	var rows []control.Interface
	links := d.watcher.Links()
	for _, v := range d.views(q) {
		rows = append(rows, v.interfaces(links)...)
	}
	for _, name := range d.config.Unmatched(links) {
		rows = append(rows, control.Interface{Interface: name, State: "down"})
	}
	rows = slices.DeleteFunc(rows, func(r control.Interface) bool { return !q.HasInterface(r.Interface) })
	slices.SortStableFunc(rows, func(a, b control.Interface) int { return cmp.Compare(a.Interface, b.Interface) })
	return slices.Values(rows)
}

func (v view) interfaces(links []pim.Link) (rows []control.Interface) {
	inUse := map[int]control.Interface{}
	for _, i := range v.router.Interfaces() {
		row := control.Interface{
			State: "up", Address: i.Addr, Neighbors: i.Neighbors, DR: i.DR, DRPriority: &i.DRPriority,
			HelloPeriod: i.Timers.HelloPeriod.Seconds(), JoinPrunePeriod: i.Timers.JoinPrunePeriod.Seconds(),
			EffectivePropagationDelay: i.EffectivePropagationDelay.Seconds(), EffectiveOverrideInterval: i.EffectiveOverrideInterval.Seconds(),
			SuppressionEnabled: i.SuppressionEnabled,
		}
		if i.Passive {
			row.State = "passive"
		}
		inUse[i.Index] = row
	}
	for _, i := range v.querier.Interfaces() {
		row := inUse[i.Index]
		row.Querier, row.QuerierVersion, row.MemberGroups = i.Querier, i.Version, i.Groups
		inUse[i.Index] = row
	}
	for _, l := range links {
		if !v.serves(v.daemon.config, l) {
			continue
		}
		row := inUse[l.Index]
		row.Interface, row.Family, row.MTU, row.State = l.Name, v.familyName(), l.MTU, cmp.Or(row.State, "no_address")
		if used := v.links[l.Index]; used != nil && used.err != nil {
			row.State, row.Error = "failed", used.err.Error()
		}
		rows = append(rows, row)
	}
	return rows
}

func (v view) neighbors(yield func(control.Neighbor) bool) bool {
	neighbors := v.router.Neighbors()
	slices.SortStableFunc(neighbors, func(a, b pim.Neighbor) int { return cmp.Compare(v.name(a.IfIndex), v.name(b.IfIndex)) })
	for _, n := range neighbors {
		row := control.Neighbor{
			Interface: v.name(n.IfIndex), Address: n.Addr, Uptime: since(n.Since), Expires: until(n.Expires),
			DR: n.DR, Secondaries: n.Hello.Addresses,
		}
		if n.Hello.HasDRPriority {
			row.DRPriority = &n.Hello.DRPriority
		}
		if v.HasInterface(row.Interface) && !yield(row) {
			return false
		}
	}
	return true
}

func (v view) members(yield func(control.Member) bool) bool {
	rows := slices.DeleteFunc(append(v.reportedMembers(), v.staticMembers()...), func(m control.Member) bool {
		// No router forwards link-local groups, and every IPv6 host is in several.
		noise := m.Group.IsLinkLocalMulticast() && !v.Group.IsValid()
		return noise || !v.HasInterface(m.Interface) || !v.HasGroup(m.Group) || !v.wantsSource(m)
	})
	slices.SortStableFunc(rows, func(a, b control.Member) int {
		return cmp.Or(cmp.Compare(a.Interface, b.Interface), a.Group.Compare(b.Group))
	})
	return !slices.ContainsFunc(rows, func(m control.Member) bool { return !yield(m) })
}

func (v view) wantsSource(m control.Member) bool {
	if m.Mode == "include" {
		return slices.ContainsFunc(m.Sources, v.HasSource)
	}
	return !v.Source.IsSingleIP() || !slices.Contains(m.Sources, v.Source.Addr())
}

func (v view) reportedMembers() (rows []control.Member) {
	for _, m := range v.querier.Members() {
		row := control.Member{
			Interface: v.name(m.IfIndex), Group: m.Group, Mode: "include", Sources: []netip.Addr{}, Origin: "igmp", Version: m.Version,
			Reporter: m.LastReporter, Uptime: new(since(m.Since)), Expires: until(m.Expires), Refused: m.Refused,
		}
		if m.Exclude {
			row.Mode = "exclude"
		}
		if v.family == pim.IPv6 {
			row.Origin = "mld"
		}
		for _, s := range m.Sources {
			if s.Blocked == m.Exclude {
				row.Sources = append(row.Sources, s.Addr)
			}
		}
		rows = append(rows, row)
	}
	return rows
}

func (v view) staticMembers() (rows []control.Member) {
	v.daemon.mu.Lock()
	defer v.daemon.mu.Unlock()
	for _, l := range v.links {
		for group, sources := range l.settings.StaticMembers {
			_, joined := l.members[group]
			row := control.Member{Interface: l.Name, Group: group, Mode: "include", Sources: sources, Origin: "static", Refused: !joined}
			if len(sources) == 0 {
				row.Mode, row.Sources = "exclude", []netip.Addr{}
			}
			if v.family.AllGroups().Contains(group) {
				rows = append(rows, row)
			}
		}
	}
	return rows
}

package daemon

import (
	"net/netip"
	"slices"
	"time"

	"github.com/pimsm/pimsm/bsr"
	"github.com/pimsm/pimsm/examples/pimsmd/internal/control"
	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/pim"
)

// chosenMappings returns, for one group, the mapping that wins, and for a range all
// that touch it.
func (v view) chosenMappings() []bsr.Mapping {
	if !v.Group.IsSingleIP() {
		return slices.DeleteFunc(v.router.Mappings(), func(m bsr.Mapping) bool { return v.Group.IsValid() && !v.Group.Overlaps(m.Groups) })
	}
	if m, ok := v.router.RP(v.Group.Addr()); ok || m.Bidir {
		return []bsr.Mapping{m}
	}
	return nil
}

func (v view) mappings(yield func(control.Mapping) bool) bool {
	expires := map[bsr.Mapping]time.Time{}
	for _, z := range v.router.Zones() {
		for _, rp := range z.RPSet {
			expires[rp.Mapping] = rp.Expires
		}
	}
	return !slices.ContainsFunc(v.chosenMappings(), func(m bsr.Mapping) bool { return !yield(v.mapping(m, expires[m])) })
}

func (v view) mapping(m bsr.Mapping, expires time.Time) control.Mapping {
	row := control.Mapping{
		Groups: m.Groups, RP: m.RP, Origin: control.Word(m.Origin.String()), Local: v.daemon.isLocal(m.RP),
		Override: m.Override, Bidir: m.Bidir, Zone: m.Zone, Expires: until(expires),
	}
	if m.Origin == bsr.OriginBSR {
		row.Priority, row.HashMaskLength = &m.Priority, &m.HashMaskLen
	}
	return row
}

var zoneStates = map[bsr.State]string{
	bsr.NoInfo: "no_info", bsr.AcceptAny: "accept_any", bsr.AcceptPreferred: "accept_preferred",
	bsr.Candidate: "candidate", bsr.Pending: "pending", bsr.Elected: "elected",
}

func (v view) zones(yield func(control.Zone) bool) bool {
	set := func(rps []bsr.RPState) []control.Mapping {
		rows := []control.Mapping{}
		for _, rp := range rps {
			rows = append(rows, v.mapping(rp.Mapping, rp.Expires))
		}
		return rows
	}
	for _, z := range v.router.Zones() {
		row := control.Zone{
			Family: v.familyName(), Zone: z.Zone, Boundary: z.Boundary, State: zoneStates[z.State], BSR: z.BSR, Timer: until(z.Timer),
			NextAdvertisement: until(z.NextAdvertisement), RPSet: set(z.RPSet), Candidates: set(z.Candidates),
		}
		if z.BSR.IsValid() {
			row.Priority = &z.Priority
		}
		if !yield(row) {
			return false
		}
	}
	return true
}

// rpfs looks up one address, or else lists the way to each RP and source in use.
func (v view) rpfs(yield func(control.RPF) bool) bool {
	type way struct {
		to, neighbor netip.Addr
		name         string
	}
	seen := map[way]bool{}
	visit := func(to, group netip.Addr) bool {
		if !to.IsValid() || !v.HasSource(to) {
			return true
		}
		row := v.rpf(mfib.Flow{Source: to, Group: group})
		w := way{to, row.Neighbor, row.Interface} // groups may take different equal-cost paths
		if seen[w] || !v.HasInterface(row.Interface) {
			return true
		}
		seen[w] = true
		return yield(row)
	}
	var group netip.Addr
	if v.Group.IsSingleIP() {
		group = v.Group.Addr()
	}
	if v.Source.IsSingleIP() {
		return visit(v.Source.Addr(), group)
	}
	for _, m := range v.chosenMappings() {
		if !visit(m.RP, group) {
			return false
		}
	}
	for e := range v.entries() {
		if !visit(e.RP, e.Group) || !visit(e.Source, e.Group) {
			return false
		}
	}
	return true
}

func (v view) rpf(f mfib.Flow) control.RPF {
	route, _ := v.daemon.watcher.Lookup(f.Source)
	rpf := v.router.RPF(f)
	row := control.RPF{Address: f.Source, Neighbor: rpf.Neighbor, Paths: len(route.Paths)}
	if len(route.Paths) > 0 {
		path := route.Paths[max(0, slices.IndexFunc(route.Paths, func(p pim.Path) bool { return p.IfIndex == rpf.IfIndex }))]
		row.Interface, row.NextHop, row.Preference, row.Metric = v.name(path.IfIndex), path.NextHop, &route.Preference, &route.Metric
	}
	switch {
	case route.Local:
		row.State = "local"
	case len(route.Paths) == 0:
		row.State = "no_route"
	case rpf.IfIndex == 0:
		row.State = "no_pim"
	case rpf.Neighbor.IsValid():
		row.State = "neighbor"
	case rpf.Connected:
		row.State = "connected"
	default:
		row.State = "no_neighbor"
	}
	return row
}

package daemon

import (
	"errors"
	"iter"
	"net/netip"
	"slices"
	"strings"

	"github.com/pimsm/pimsm/examples/pimsmd/internal/control"
	"github.com/pimsm/pimsm/fsm"
	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/tib"
)

func (v view) entries() iter.Seq[pim.Entry] {
	return v.router.Entries(pim.EntryFilter{Groups: v.Group, Sources: v.Source})
}

func (v view) routes(yield func(control.Route) bool) bool {
	var shared pim.Entry // a group's (*,G) comes before its sources
	for e := range v.entries() {
		if e.Kind == tib.StarG {
			shared = e
		}
		row := v.route(&e, &shared)
		if (v.HasInterface(row.Incoming) || slices.Contains(row.Outgoing, v.Interface)) && !yield(row) {
			return false
		}
	}
	return true
}

func (v view) route(e, shared *pim.Entry) control.Route {
	row := control.Route{
		Tree: treeOf(e.Flow, e.RP), Incoming: v.name(e.RPF.IfIndex), Upstream: e.RPF.Neighbor, Outgoing: []string{},
		Joined: e.Upstream == fsm.Joined, SPT: e.SPTbit, SSM: e.SSM, RPTPruned: e.UpstreamRPT == fsm.Pruned,
		Packets: e.Packets, Bytes: e.Bytes, WrongInterface: e.WrongInterface,
		Uptime: since(e.Created), Keepalive: until(e.KeepaliveTimer),
	}
	if e.Register != fsm.RegisterNoInfo {
		row.Register = control.Word(e.Register.String())
	}
	if e.WriteErr != nil {
		row.Error = e.WriteErr.Error()
	}
	if f := e.Forwarding; f != nil {
		if f.IIF != e.RPF.IfIndex { // the flow is on the shared tree
			row.Incoming, row.Upstream = v.name(f.IIF), netip.Addr{}
			if shared.Group == e.Group && shared.RPF.IfIndex == f.IIF {
				row.Upstream = shared.RPF.Neighbor
			}
		}
		for _, index := range f.OIFs {
			row.Outgoing = append(row.Outgoing, v.name(index))
		}
	} else {
		for _, l := range e.Links {
			if l.Outgoing && l.IfIndex != e.RPF.IfIndex {
				row.Outgoing = append(row.Outgoing, v.name(l.IfIndex))
			}
		}
	}
	slices.Sort(row.Outgoing)
	return row
}

// eachLink walks the state that the entries have on the chosen interfaces.
func (v view) eachLink(visit func(*pim.Entry, tib.LinkState) bool) bool {
	for e := range v.entries() {
		for _, l := range e.Links {
			if v.HasInterface(v.name(l.IfIndex)) && !visit(&e, l) {
				return false
			}
		}
	}
	return true
}

func (v view) joins(yield func(control.Join) bool) bool {
	return v.eachLink(func(e *pim.Entry, l tib.LinkState) bool {
		row := control.Join{Interface: v.name(l.IfIndex), Tree: treeOf(e.Flow, e.RP)}
		row.RPT, row.State, row.Expires = e.Kind != tib.SG, control.Word(l.Join.String()), until(l.ExpiryTimer)
		if l.Join != fsm.DownstreamNoInfo && !yield(row) {
			return false
		}
		row.RPT, row.State, row.Expires = true, control.Word(l.RPT.String()), until(l.RPTExpiryTimer)
		return l.RPT == fsm.RPTNoInfo || yield(row)
	})
}

func (v view) asserts(yield func(control.Assert) bool) bool {
	return v.eachLink(func(e *pim.Entry, l tib.LinkState) bool {
		return l.Assert == fsm.AssertNoInfo || yield(control.Assert{
			Interface: v.name(l.IfIndex), Tree: treeOf(e.Flow, e.RP), State: control.Word(l.Assert.String()), Expires: until(l.AssertTimer),
			Winner: l.Winner.Addr, RPT: l.Winner.RPT, Preference: l.Winner.Preference, Metric: l.Winner.Metric,
		})
	})
}

func (d *daemon) explain(q control.Query) (control.Explanation, error) {
	views := d.views(q)
	if len(views) == 0 {
		return control.Explanation{}, errors.New("the daemon does not route this group's address family")
	}
	x, err := views[0].router.Explain(mfib.Flow{Source: q.Source.Addr(), Group: q.Group.Addr()})
	if err != nil {
		return control.Explanation{}, errors.New(strings.TrimPrefix(err.Error(), "pim: "))
	}
	return control.Explanation{Source: x.Flow.Source, Group: x.Flow.Group, Verdict: string(x.Verdict), Lines: x.Lines}, nil
}

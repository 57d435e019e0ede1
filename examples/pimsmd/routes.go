package main

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/pimsm/pimsm/fsm"
	"github.com/pimsm/pimsm/pim"
)

type routeRow struct {
	Source netip.Addr `json:"source,omitzero"` // absent for (*,G)
	Group  netip.Addr `json:"group,omitzero"`
	RP     netip.Addr `json:"rp,omitzero"`
	// Incoming is where packets are accepted, and Upstream the neighbor there.
	Incoming string     `json:"incoming,omitempty"`
	Upstream netip.Addr `json:"upstream,omitzero"`
	Outgoing []string   `json:"outgoing"`

	Joined   bool   `json:"joined"`
	SPT      bool   `json:"spt"`
	SSM      bool   `json:"ssm"`
	Register string `json:"register,omitempty"` // at the DR: join, join-pending or prune
	Packets  uint64 `json:"packets"`
	Bytes    uint64 `json:"bytes"`
	Uptime   int64  `json:"uptime_seconds"`
	// Error is why the forwarding plane does not have the route.
	Error string `json:"error,omitempty"`
}

func (d *daemon) routes(yield func(routeRow) bool) {
	for _, s := range d.stacks {
		names := s.linkNames()
		var shared pim.Entry // a group's (*,G) comes before its sources
		for e := range s.router.Entries(pim.EntryFilter{}) {
			if !e.Source.IsValid() {
				shared = e
			}
			if !yield(newRouteRow(&e, &shared, names)) {
				return
			}
		}
	}
}

func newRouteRow(e, shared *pim.Entry, names linkNames) routeRow {
	row := routeRow{
		Source: e.Source, Group: e.Group, RP: e.RP,
		Incoming: names.of(e.RPF.IfIndex), Upstream: e.RPF.Neighbor, Outgoing: []string{},
		Joined: e.Upstream == fsm.Joined, SPT: e.SPTbit, SSM: e.SSM,
		Packets: e.Packets, Bytes: e.Bytes, Uptime: seconds(time.Since(e.Created)),
	}
	if e.Register != fsm.RegisterNoInfo {
		row.Register = strings.ToLower(e.Register.String())
	}
	if e.WriteErr != nil {
		row.Error = e.WriteErr.Error()
	}
	if f := e.Forwarding; f != nil {
		if f.IIF != e.RPF.IfIndex { // the flow is on the shared tree
			row.Incoming, row.Upstream = names.of(f.IIF), netip.Addr{}
			if shared.Group == e.Group && shared.RPF.IfIndex == f.IIF {
				row.Upstream = shared.RPF.Neighbor
			}
		}
		for _, index := range f.OIFs {
			row.Outgoing = append(row.Outgoing, names.of(index))
		}
	} else {
		for _, l := range e.Links {
			if l.Outgoing && l.IfIndex != e.RPF.IfIndex {
				row.Outgoing = append(row.Outgoing, names.of(l.IfIndex))
			}
		}
	}
	slices.Sort(row.Outgoing)
	return row
}

func (routeRow) header() []string {
	return []string{"Source", "Group", "Incoming", "Upstream", "Outgoing", "Packets", "Uptime", "State"}
}

func (r routeRow) cells() []string {
	var state []string
	note := func(is bool, word string) {
		if is {
			state = append(state, word)
		}
	}
	note(r.Joined, "joined")
	note(r.SPT, "spt")
	note(r.SSM, "ssm")
	note(!r.SSM && !r.RP.IsValid(), "no-rp")
	note(r.Register == "join", "registering")
	note(r.Register != "join" && r.Register != "", "register-stopped")
	note(r.Error != "", "not-installed")
	packets := ""
	if r.Source.IsValid() {
		packets = fmt.Sprint(r.Packets)
	}
	return []string{
		addrOr(r.Source, "*"), addrOr(r.Group, "*"), r.Incoming, addrOr(r.Upstream, ""),
		strings.Join(r.Outgoing, ","), packets, clock(r.Uptime), strings.Join(state, ","),
	}
}

package main

import (
	"cmp"
	"fmt"
	"net/netip"
	"strings"

	"github.com/pimsm/pimsm/examples/pimsmd/internal/control"
)

func interfaceColumns(r control.Interface) []cell {
	self := func(a netip.Addr) string {
		if a.IsValid() && a == r.Address {
			return "local"
		}
		return addr(a)
	}
	var neighbors, protocol string
	if r.Address.IsValid() {
		neighbors = fmt.Sprint(r.Neighbors)
	}
	if r.QuerierVersion > 0 {
		protocol = fmt.Sprint(map[string]string{"ipv4": "IGMPv", "ipv6": "MLDv"}[r.Family], r.QuerierVersion)
	}
	return []cell{
		{"Interface", r.Interface}, {"Family", r.Family}, {"Address", addr(r.Address)}, {"Neighbors", neighbors},
		{"DR", self(r.DR)}, {"Priority", optional(r.DRPriority)}, {"Querier", self(r.Querier)}, {"Version", protocol},
		{"State", strings.TrimSuffix(r.State+": "+strings.ReplaceAll(r.Error, "\n", "; "), ": ")},
	}
}

func neighborColumns(r control.Neighbor) []cell {
	return []cell{
		{"Interface", r.Interface}, {"Neighbor", addr(r.Address)}, {"Uptime", clock(&r.Uptime)},
		{"Expires", cmp.Or(clock(r.Expires), "never")}, {"Priority", optional(r.DRPriority)}, {"DR", yesNo(r.DR)},
	}
}

func routeColumns(r control.Route) []cell {
	packets := ""
	if r.Source.IsValid() {
		packets = fmt.Sprint(r.Packets)
	}
	state := words(
		when(r.Joined, "joined"), when(r.SPT, "spt"), when(r.SSM, "ssm"), when(r.RPTPruned, "rpt_pruned"),
		when(!r.SSM && !r.RP.IsValid(), "no_rp"), when(r.Register == "join", "registering"),
		when(r.Register != "join" && r.Register != "", "register_stopped"), when(r.Error != "", "not_installed"),
	)
	return []cell{
		sourceCell(r.Tree), groupCell(r.Tree), {"Incoming", r.Incoming}, {"Upstream", addr(r.Upstream)},
		{"Outgoing", words(r.Outgoing...)}, {"Packets", packets}, {"Uptime", clock(&r.Uptime)}, {"State", state},
	}
}

func joinColumns(r control.Join) []cell {
	tree := "source"
	if r.RPT {
		tree = "shared"
	}
	return []cell{
		{"Interface", r.Interface}, sourceCell(r.Tree), groupCell(r.Tree), {"Tree", tree},
		{"State", r.State}, {"Expires", cmp.Or(clock(r.Expires), "never")},
	}
}

func assertColumns(r control.Assert) []cell {
	return []cell{
		{"Interface", r.Interface}, sourceCell(r.Tree), groupCell(r.Tree), {"State", r.State}, {"Winner", addr(r.Winner)},
		{"RPT", yesNo(r.RPT)}, {"Preference", fmt.Sprint(r.Preference)}, {"Metric", fmt.Sprint(r.Metric)}, {"Expires", clock(r.Expires)},
	}
}

func memberColumns(r control.Member) []cell {
	var list []string
	for _, s := range r.Sources {
		list = append(list, s.String())
	}
	sources := words(list...)
	if r.Mode == "exclude" {
		sources = "any" + when(sources != "", " but "+sources)
	}
	origin := r.Origin
	if r.Version > 0 {
		origin = fmt.Sprint(strings.ToUpper(origin), "v", r.Version)
	}
	return []cell{
		{"Interface", r.Interface}, {"Group", addr(r.Group)}, {"Origin", words(origin, when(r.Refused, "refused"))}, {"Reporter", addr(r.Reporter)},
		{"Uptime", clock(r.Uptime)}, {"Expires", cmp.Or(clock(r.Expires), "never")}, {"Mode", r.Mode}, {"Sources", sources},
	}
}

func mappingColumns(r control.Mapping) []cell {
	return []cell{
		{"Groups", r.Groups.String()}, {"RP", addr(r.RP)}, {"Local", yesNo(r.Local)},
		{"Origin", words(r.Origin, when(r.Override, "override"), when(r.Bidir, "bidir"))},
		{"Priority", optional(r.Priority)}, {"Zone", when(r.Origin == "bsr", zoneName(r.Zone))}, {"Expires", cmp.Or(clock(r.Expires), "never")},
	}
}

func zoneColumns(r control.Zone) []cell {
	return []cell{
		{"Family", r.Family}, {"Zone", zoneName(r.Zone)}, {"BSR", addr(r.BSR)}, {"Priority", optional(r.Priority)}, {"State", r.State},
		{"Timer", clock(r.Timer)}, {"Mappings", fmt.Sprint(len(r.RPSet))}, {"Next-C-RP-Adv", clock(r.NextAdvertisement)},
	}
}

func rpfColumns(r control.RPF) []cell {
	return []cell{
		{"Address", addr(r.Address)}, {"Interface", r.Interface}, {"Next-Hop", addr(r.NextHop)}, {"Neighbor", addr(r.Neighbor)},
		{"Preference", optional(r.Preference)}, {"Metric", optional(r.Metric)}, {"State", r.State},
	}
}

func counterColumns(r control.Counter) []cell {
	var label string
	for _, value := range r.Labels { // there is at most one
		label = value
	}
	return []cell{{"Family", r.Family}, {"Counter", r.Name}, {"Of", label}, {"Value", fmt.Sprint(r.Value)}}
}

func sourceCell(t control.Tree) cell { return cell{"Source", cmp.Or(addr(t.Source), "*")} }

func groupCell(t control.Tree) cell { return cell{"Group", cmp.Or(addr(t.Group), "*,rp="+addr(t.RP))} }

func zoneName(zone netip.Prefix) string {
	if !zone.IsValid() {
		return "global"
	}
	return zone.String()
}

// clock formats seconds as hh:mm:ss.
func clock(seconds *int64) string {
	if seconds == nil {
		return ""
	}
	return fmt.Sprintf("%02d:%02d:%02d", *seconds/3600, *seconds/60%60, *seconds%60)
}

func optional[N uint8 | uint32](n *N) string {
	if n == nil {
		return ""
	}
	return fmt.Sprint(*n)
}

func when(is bool, text string) string {
	if !is {
		return ""
	}
	return text
}

func yesNo(is bool) string { return cmp.Or(when(is, "yes"), "no") }

// words joins those that are not empty.
func words(all ...string) string {
	return strings.Join(strings.Fields(strings.Join(all, " ")), ",")
}

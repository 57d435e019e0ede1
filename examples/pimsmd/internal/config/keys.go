package config

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"strconv"
	"time"

	"github.com/pimsm/pimsm/bsr"
	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/wire"
)

// reader fills in a config. This file and interface.go are the format.
type reader struct {
	Config
	trial    *trial
	defaults Interface // what every interface starts from
	claims   claims
}

func (r *reader) version(top *table) {
	var version int
	if read(top, "version", &version, count) && version > Version {
		top.fail("version", "the file is of version %d, and this pimsmd reads up to %d; use a newer pimsmd", version, Version)
	}
}

func (r *reader) read(top *table) {
	r.LogFormat, r.Forwarding.Plane, r.Routing.Families, r.Policy.EmbeddedRP = "text", "auto", bothFamilies, true
	r.defaults = defaultInterface()

	log := top.table("log")
	read(log, "level", &r.LogLevel, logLevel)
	read(log, "format", &r.LogFormat, logFormat)
	read(top.table("metrics"), "listen", &r.MetricsListen, listen)

	r.routing(top.table("routing"))
	r.forwarding(top.table("forwarding"))
	r.timers(top.table("timers"))
	r.limits(top.table("limits"))
	r.policy(top.table("pim"))
	r.spt(top.tables("spt"))
	r.filters(top.table("filter"))
	r.staticRPs(top.tables("static_rp"))
	r.anycastRPs(top.tables("anycast_rp"))
	r.bsr(top.table("bsr"))
	r.candidateBSRs(top.tables("candidate_bsr"))
	r.candidateRPs(top.tables("candidate_rp"))
	r.querier(top.table("igmp"), pim.IPv4, &r.defaults.IGMP)
	r.querier(top.table("mld"), pim.IPv6, &r.defaults.MLD)
	for _, t := range top.tables("interface") {
		r.link(t)
	}
}

// protocols numbers the sources of routes as Linux does.
var protocols = map[string]uint8{
	"kernel": 2, "boot": 3, "static": 4, "ra": 9, "zebra": 11, "bird": 12, "dhcp": 16,
	"babel": 42, "bgp": 186, "isis": 187, "ospf": 188, "rip": 189, "eigrp": 192,
}

func (r *reader) routing(t *table) {
	c := &r.Routing
	if read(t, "families", &c.Families, some(family)) {
		c.Families = slices.Compact(slices.Sorted(slices.Values(c.Families)))
	}
	if read(t, "vrf", &c.VRF, linkName) && isPattern(c.VRF) {
		t.fail("vrf", "%q is a pattern; name one VRF, and run a pimsmd for each", c.VRF)
	}
	read(t, "table", &c.Table, tableID)

	t = t.table("assert_preference")
	numbers := maps.Clone(protocols)
	for key := range t.values {
		if n, err := strconv.ParseUint(key, 10, 8); err == nil {
			numbers[key] = uint8(n)
		}
	}
	c.Preferences = map[uint8]uint32{}
	for _, key := range slices.Sorted(maps.Keys(numbers)) {
		var preference uint32
		if read(t, key, &preference, number[uint32](0, wire.InfinitePreference-1)) {
			if _, twice := c.Preferences[numbers[key]]; twice {
				t.fail(key, "this is protocol %d, which is given twice; remove one", numbers[key])
			}
			c.Preferences[numbers[key]] = preference
		}
	}
}

func (r *reader) forwarding(t *table) {
	c := &r.Forwarding
	read(t, "plane", &c.Plane, plane)
	if read(t, "path_skew", &c.PathSkew, duration) && c.PathSkew > time.Minute {
		t.fail("path_skew", "%v is too long; write at most 1m", c.PathSkew)
	}

	kernel := t.table("kernel")
	read(kernel, "table", &c.Table, tableID)
	read(kernel, "plain_hand_over", &c.PlainHandOver, boolean)

	software := t.table("software")
	read(software, "entries", &c.Software.Entries, count)
	read(software, "unresolved_flows", &c.Software.UnresolvedFlows, count)
	read(software, "held_per_flow", &c.Software.HeldPerFlow, count)
	read(software, "held_bytes", &c.Software.HeldBytes, count)
	read(software, "hold_time", &c.Software.HoldTime, duration)
	read(software, "register_bytes", &c.Software.RegisterBytes, count)
	read(software, "hand_over_packets", &c.Software.HandOverPackets, count)
}

func (r *reader) timers(t *table) {
	c := &r.Timers
	readLinkTimers(t, &c.LinkTimers)
	read(t, "assert_time", &c.AssertTime, duration)
	read(t, "assert_override_interval", &c.AssertOverrideInterval, duration)
	read(t, "keepalive_period", &c.KeepalivePeriod, duration)
	read(t, "rp_keepalive_period", &c.RPKeepalivePeriod, duration)
	read(t, "register_suppression_time", &c.RegisterSuppressionTime, duration)
	read(t, "register_probe_time", &c.RegisterProbeTime, duration)
	read(t, "rate_interval", &c.RateInterval, duration)
	t.try(func() error { return r.trial.timers(*c) })

	// Each interface carries all of its link timers, so that a reload never pairs
	// the router's new ones with an interface's old ones.
	if !t.failed {
		r.defaults.PIM.Timers = c.LinkTimers
	}
	c.LinkTimers = pim.LinkTimers{}
}

func (r *reader) limits(t *table) {
	c := &r.Limits
	read(t, "neighbors", &c.Neighbors, count)
	read(t, "secondary_addresses", &c.SecondaryAddrs, count)
	read(t, "entries", &c.Entries, count)
	read(t, "flows", &c.Flows, count)
	read(t, "queued_join_prunes", &c.QueuedJoinPrunes, count)
	read(t, "join_prunes_per_second", &c.JoinPrunesPerSecond, count)
	read(t, "asserts_per_second", &c.AssertsPerSecond, count)
	read(t, "register_stops_per_second", &c.RegisterStopsPerSecond, count)
}

func (r *reader) policy(t *table) {
	c := &r.Policy
	read(t, "ssm_ranges", &c.SSMRanges, list(groups))
	read(t, "register_source", &c.RegisterSources, eachFamily(unicast))
	read(t, "embedded_rp", &c.EmbeddedRP, boolean)
	read(t, "star_star_rp", &c.StarStarRP, boolean)
	t.try(func() error { return r.trial.policy(*c) })
}

func (r *reader) spt(tables []*table) {
	lines := map[netip.Prefix]int{}
	for _, t := range tables {
		var rule pim.SPTRule
		ranges := []netip.Prefix{{}}
		read(t, "groups", &ranges, some(groups))
		read(t, "last_hop", &rule.LastHop, spt)
		read(t, "rp", &rule.RP, spt)
		for _, rule.Groups = range ranges {
			if line, twice := lines[rule.Groups]; twice && !t.failed {
				t.fail("groups", "the [[spt]] on line %d is for the same groups; merge the two", line)
			}
			lines[rule.Groups] = t.doc.line(t.place)
			r.Policy.SPT = append(r.Policy.SPT, rule)
		}
	}
}

func (r *reader) filters(t *table) {
	readLinkFilters(t, &r.defaults.Filters)
	read(t, "registers", &r.Policy.Registers, registerFilter)
	read(t, "mappings", &r.Policy.Mappings, mappingFilter)
	read(t, "candidate_rps", &r.Policy.CandidateRPs, candidateRPFilter)
}

// sameFamily refuses the values of a key that are not of an address's family.
func sameFamily[T netip.Addr | netip.Prefix](t *table, key string, of netip.Addr, values ...T) {
	for _, v := range values {
		a, _ := any(v).(netip.Addr)
		if p, ok := any(v).(netip.Prefix); ok {
			a = p.Addr()
		}
		if a.IsValid() && of.IsValid() && a.Is4() != of.Is4() {
			t.fail(key, "%v is %v, but %v is %v; write a [[%s]] for each family", v, wire.FamilyOf(a), of, wire.FamilyOf(of), nameOf(t.place))
			return
		}
	}
}

func (r *reader) staticRPs(tables []*table) {
	ends := []int{0}
	for _, t := range tables {
		var rp pim.StaticRP
		ranges := []netip.Prefix{{}}
		need(t, "address", &rp.Addr, unicast)
		read(t, "groups", &ranges, some(groups))
		read(t, "override", &rp.Override, boolean)
		sameFamily(t, "groups", rp.Addr, ranges...)
		for _, rp.Groups = range ranges {
			r.StaticRPs = append(r.StaticRPs, rp)
		}
		ends = append(ends, len(r.StaticRPs))
	}
	tryList(tables, func(n int) error { return r.trial.rps(&Config{StaticRPs: r.StaticRPs[:ends[n]]}) })
}

func (r *reader) anycastRPs(tables []*table) {
	for _, t := range tables {
		var rp pim.AnycastRP
		need(t, "address", &rp.Addr, unicast)
		need(t, "members", &rp.Members, some(unicast))
		sameFamily(t, "members", rp.Addr, rp.Members...)
		r.AnycastRPs = append(r.AnycastRPs, rp)
	}
	tryList(tables, func(n int) error { return r.trial.rps(&Config{AnycastRPs: r.AnycastRPs[:n]}) })
}

func (r *reader) bsr(t *table) {
	c := &r.BSR
	read(t, "send_unicast", &c.SendUnicast, boolean)
	read(t, "accept_unicast", &c.RejectUnicast, negated)

	timers := t.table("timers")
	read(timers, "period", &c.Timers.Period, duration)
	read(timers, "timeout", &c.Timers.Timeout, duration)
	read(timers, "min_interval", &c.Timers.MinInterval, duration)
	read(timers, "override", &c.Timers.Override, duration)
	read(timers, "zone_timeout", &c.Timers.ZoneTimeout, duration)
	read(timers, "adv_period", &c.Timers.AdvPeriod, duration)
	read(timers, "adv_holdtime", &c.Timers.AdvHoldtime, duration)
	read(timers, "adv_backoff", &c.Timers.AdvBackoff, duration)
	timers.try(func() error { return r.trial.bsr(&r.Config) })

	limits := t.table("limits")
	read(limits, "zones", &c.Limits.Zones, count)
	read(limits, "rp_set", &c.Limits.RPSet, count)
}

func (r *reader) candidateBSRs(tables []*table) {
	for _, t := range tables {
		var c bsr.CandidateBSR
		need(t, "address", &c.Addr, unicast)
		read(t, "zone", &c.Zone, zone)
		read(t, "priority", &c.Priority, priority)
		read(t, "hash_mask_length", &c.HashMaskLen, pointer(number[uint8](0, int64(cmp.Or(c.Addr.BitLen(), 128)))))
		sameFamily(t, "zone", c.Addr, c.Zone)
		r.BSR.CandidateBSRs = append(r.BSR.CandidateBSRs, c)
	}
	tryList(tables, func(n int) error {
		return r.trial.bsr(&Config{BSR: bsr.Config{CandidateBSRs: r.BSR.CandidateBSRs[:n]}})
	})
}

func (r *reader) candidateRPs(tables []*table) {
	for _, t := range tables {
		var c bsr.CandidateRP
		need(t, "address", &c.Addr, unicast)
		read(t, "groups", &c.Groups, some(groups))
		read(t, "priority", &c.Priority, priority)
		read(t, "skip_inner_zones", &c.SkipInnerZones, boolean)
		sameFamily(t, "groups", c.Addr, c.Groups...)
		r.BSR.CandidateRPs = append(r.BSR.CandidateRPs, c)
	}
	tryList(tables, func(n int) error {
		return r.trial.bsr(&Config{BSR: bsr.Config{CandidateRPs: r.BSR.CandidateRPs[:n], Limits: r.BSR.Limits}})
	})
}

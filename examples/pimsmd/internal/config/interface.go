package config

import (
	"math"
	"net/netip"

	"github.com/pimsm/pimsm/pim"
)

func defaultInterface() Interface {
	return Interface{
		Enabled: true, Families: bothFamilies, IGMP: Querier{Enabled: true}, MLD: Querier{Enabled: true},
		// Neighbors whose IPv4 routes have IPv6 next hops find us by this.
		PIM: pim.InterfaceConfig{ListIPv6Addrs: true},
	}
}

func (r *reader) link(t *table) {
	i := r.defaults
	need(t, "name", &i.Names, some(linkName))
	for _, name := range i.Names {
		if line := r.claims.shadow(name); line > 0 {
			t.fail("name", "%q is taken by the [[interface]] on line %d, as the first match counts; merge the two, or move this one up", name, line)
		}
	}
	r.claims.add(i.Names, t.doc.line(t.place))
	read(t, "enabled", &i.Enabled, boolean)
	read(t, "families", &i.Families, some(family))

	c := &i.PIM
	read(t, "dr_priority", &c.DRPriority, pointer(number[uint32](0, math.MaxUint32)))
	read(t, "passive", &c.Passive, boolean)
	read(t, "join_suppression", &c.DisableJoinSuppression, negated)
	read(t, "boundary", &c.Boundary, list(groups))
	read(t, "scope_zones", &c.ScopeZones, list(zone))
	read(t, "bsr_border", &c.BSRBorder, boolean)
	read(t, "static_neighbor", &i.StaticNeighbors, eachFamily(neighbor))
	read(t, "list_ipv6_addresses", &c.ListIPv6Addrs, boolean)
	borderKey := func(key string, to *bool) {
		if read(t, key, to, boolean) && *to && !r.Policy.StarStarRP {
			t.fail(key, "this makes a border router; set star_star_rp = true in [pim] as well")
		}
	}
	borderKey("external", &c.External)
	borderKey("wildcard_receiver", &c.WildcardReceiver)

	timers := t.table("timers")
	readLinkTimers(timers, &c.Timers)
	timers.try(func() error { return r.trial.link(&Interface{PIM: pim.InterfaceConfig{Timers: c.Timers}}) })
	readLinkFilters(t.table("filter"), &i.Filters)
	r.querier(t.table("igmp"), pim.IPv4, &i.IGMP)
	r.querier(t.table("mld"), pim.IPv6, &i.MLD)
	for _, member := range t.tables("static_member") {
		r.staticMember(member, &i)
	}
	if !t.parent.failed { // it may have inherited a problem
		t.try(func() error { return r.trial.link(&i) })
	}
	r.Interfaces = append(r.Interfaces, i)
}

// claims are the names and patterns of the interfaces so far.
type claims struct {
	lines    map[string]int
	patterns []string
}

func (c *claims) add(names []string, line int) {
	if c.lines == nil {
		c.lines = map[string]int{}
	}
	for _, name := range names {
		if c.lines[name] != 0 {
			continue
		}
		if c.lines[name] = line; isPattern(name) {
			c.patterns = append(c.patterns, name)
		}
	}
}

// shadow returns the line of an earlier interface that leaves nothing for a name or
// a pattern to match, or zero.
func (c *claims) shadow(name string) int {
	wider := c.patterns
	if isPattern(name) {
		wider = []string{"*"}
	}
	for _, pattern := range wider {
		if line := c.lines[pattern]; line != 0 && matches(pattern, name) {
			return line
		}
	}
	return c.lines[name]
}

// readLinkTimers lets a holdtime follow its period, and not an inherited one's.
func readLinkTimers(t *table, c *pim.LinkTimers) {
	if read(t, "hello_period", &c.HelloPeriod, duration) {
		c.HelloHoldtime = 0
	}
	read(t, "hello_holdtime", &c.HelloHoldtime, duration)
	read(t, "triggered_hello_delay", &c.TriggeredHelloDelay, duration)
	if read(t, "join_prune_period", &c.JoinPrunePeriod, duration) {
		c.JoinPruneHoldtime = 0
	}
	read(t, "join_prune_holdtime", &c.JoinPruneHoldtime, duration)
	read(t, "propagation_delay", &c.PropagationDelay, duration)
	read(t, "override_interval", &c.OverrideInterval, duration)
}

func readLinkFilters(t *table, c *LinkFilters) {
	read(t, "neighbors", &c.Neighbors, neighborFilter)
	read(t, "joins", &c.Joins, joinFilter)
	read(t, "members", &c.Members, memberFilter)
	read(t, "bootstraps", &c.Bootstraps, bootstrapFilter)
}

// querier leaves *to alone if the table has a problem, which is then not inherited.
func (r *reader) querier(t *table, f pim.Family, to *Querier) {
	c := *to
	version, small := number[int](1, 2), number[int](1, math.MaxUint8)
	if f == pim.IPv4 {
		version = number[int](1, 3)
		read(t, "allow_off_link", &c.AllowOffLink, boolean)
	}
	read(t, "enabled", &c.Enabled, boolean)
	read(t, "version", &c.Version, version)
	read(t, "min_version", &c.MinVersion, version)
	read(t, "fast_leave", &c.FastLeave, boolean)
	read(t, "robustness", &c.Timers.Robustness, small)
	read(t, "query_interval", &c.Timers.QueryInterval, duration)
	read(t, "query_response_interval", &c.Timers.QueryResponseInterval, duration)
	read(t, "startup_query_interval", &c.Timers.StartupQueryInterval, duration)
	read(t, "startup_query_count", &c.Timers.StartupQueryCount, small)
	read(t, "last_member_query_interval", &c.Timers.LastMemberQueryInterval, duration)
	read(t, "last_member_query_count", &c.Timers.LastMemberQueryCount, small)
	read(t, "max_groups", &c.Limits.Groups, count)
	read(t, "max_sources", &c.Limits.Sources, count)
	read(t, "max_sources_per_group", &c.Limits.SourcesPerGroup, count)
	if t.try(func() error { return r.trial.querier(f, c) }); !t.failed {
		*to = c
	}
}

func (r *reader) staticMember(t *table, i *Interface) {
	var g netip.Addr
	var sources []netip.Addr
	ok := need(t, "group", &g, group)
	read(t, "sources", &sources, some(unicast))
	sameFamily(t, "sources", g, sources...)
	if _, twice := i.StaticMembers[g]; ok && twice {
		t.fail("group", "%v is listed twice on this interface; put all of its sources in one list", g)
	} else if ok && !t.failed && len(sources) == 0 && (&pim.Policy{SSMRanges: r.Policy.SSMRanges}).IsSSM(g) {
		t.fail("group", "%v is source-specific, so it needs sources = [...]", g)
	}
	t.try(func() error { return r.trial.member(g, sources) })
	if i.StaticMembers == nil {
		i.StaticMembers = map[netip.Addr][]netip.Addr{}
	}
	i.StaticMembers[g] = sources
}

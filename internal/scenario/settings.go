package scenario

import (
	"maps"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/pimsm/pimsm/bsr"
	"github.com/pimsm/pimsm/internal/deviation"
	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/pim/pimtest"
	"github.com/pimsm/pimsm/pim/querier"
)

// router is a real router with its settings, which outlast restarts.
type router struct {
	*pimtest.Router
	timers  pim.Timers
	limits  pim.Limits
	policy  pim.Policy
	members querier.Policy
	rps     []pim.StaticRP
	anycast []pim.AnycastRP
	bsr     bsr.Config
	links   map[*pimtest.Link]pim.InterfaceConfig
	// switches turn off the router's steps beyond the RFCs.
	switches deviation.Switches
}

func (rt *router) configure(_ *pimtest.Router, c *pim.Config) {
	c.MRIB = struct {
		pim.MRIB
		*deviation.Switches
	}{c.MRIB, &rt.switches}
}

func (rt *router) apply(sim *pimtest.Router) {
	p := sim.PIM()
	must(p.SetTimers(rt.timers))
	must(p.SetLimits(rt.limits))
	must(p.SetPolicy(rt.policy))
	must(p.SetStaticRPs(rt.rps))
	must(p.SetAnycastRPs(rt.anycast))
	must(p.SetBSR(rt.bsr))
	rt.members.SSMRanges = rt.policy.SSMRanges
	must(sim.Querier().SetPolicy(rt.members))
}

func (rt *router) running() *pim.Router {
	if !rt.Running() {
		failf("%s is not running", rt)
	}
	return rt.PIM()
}

// setRP runs "rp ADDR for RANGE", on every router.
func (r *run) setRP(st *statement) {
	name, groups := st.next("an address"), r.prefix(st.take("for", "ALL"))
	r.rps = r.withRP(r.rps, name, groups)
	for _, name := range slices.Sorted(maps.Keys(r.routers)) {
		rt := r.routers[name]
		if rt.rps = r.rps; rt.Running() {
			must(rt.PIM().SetStaticRPs(rt.rps))
		}
	}
}

func (r *run) withRP(rps []pim.StaticRP, name string, groups netip.Prefix) []pim.StaticRP {
	rps = slices.DeleteFunc(slices.Clone(rps), func(rp pim.StaticRP) bool { return rp.Groups == groups })
	if name == none {
		return rps
	}
	return append(rps, pim.StaticRP{Addr: r.addr(name), Groups: groups})
}

// rpOf is the RP that a scripted neighbor names for a group.
func (r *run) rpOf(group netip.Addr) netip.Addr {
	best := pim.StaticRP{Addr: r.net.Family().Unspecified()}
	for _, rp := range r.rps {
		if rp.Groups.Contains(group) && rp.Groups.Bits() > best.Groups.Bits() {
			best = rp
		}
	}
	return best.Addr
}

// set runs "set A B key=value", with or without "on LINK".
func (r *run) set(st *statement) {
	options, names := st.options, append([]string{st.next("a router")}, st.rest()...)
	for _, name := range names {
		rt := r.router(name)
		st.options = maps.Clone(options)
		if link := st.take("on", ""); link != "" {
			r.setInterface(rt, r.link(link), st)
			continue
		}
		r.setRouter(rt, st)
		r.setFilters(rt, st)
		if rt.Running() {
			rt.apply(rt.Router)
		}
	}
}

func setEach[T any](st *statement, parse func(string) T, fields map[string]*T) {
	for _, key := range slices.Sorted(maps.Keys(fields)) {
		st.with(key, func(v string) { *fields[key] = parse(v) })
	}
}

func setLinkTimers(st *statement, t *pim.LinkTimers) {
	setEach(st, duration, map[string]*time.Duration{
		"hello-period": &t.HelloPeriod, "triggered-hello-delay": &t.TriggeredHelloDelay,
		"join-period": &t.JoinPrunePeriod, "propagation": &t.PropagationDelay, "override": &t.OverrideInterval,
	})
}

func (r *run) setInterface(rt *router, l *pimtest.Link, st *statement) {
	c := rt.links[l]
	setLinkTimers(st, &c.Timers)
	setEach(st, yes, map[string]*bool{
		"t-bit": &c.DisableJoinSuppression, "passive": &c.Passive,
		"external": &c.External, "wildcard-receiver": &c.WildcardReceiver,
	})
	st.with("dr-priority", func(v string) { c.DRPriority = new(unsigned(v)) })
	st.with("boundary", func(v string) { c.Boundary = list(v, r.prefix) })
	st.with("static-neighbor", func(v string) {
		if c.StaticNeighbor = (netip.Addr{}); v != none {
			c.StaticNeighbor = r.addrOn(l, v)
		}
	})
	st.with("cost", func(v string) { attachment(rt.Node, l).SetCost(number(v)) })
	st.with("pim", func(v string) { attachment(rt.Node, l).SetPIM(yes(v)) })
	rt.links[l] = c
	rt.SetInterfaceConfig(l, c)
}

func (r *run) setRouter(rt *router, st *statement) {
	t := &rt.timers
	setLinkTimers(st, &t.LinkTimers)
	setEach(st, duration, map[string]*time.Duration{
		"assert-time": &t.AssertTime, "assert-override": &t.AssertOverrideInterval,
		"keepalive":            &t.KeepalivePeriod,
		"register-suppression": &t.RegisterSuppressionTime, "register-probe": &t.RegisterProbeTime,
	})
	setEach(st, number, map[string]*int{
		"max-neighbors": &rt.limits.Neighbors, "max-secondaries": &rt.limits.SecondaryAddrs,
		"max-entries": &rt.limits.Entries, "max-flows": &rt.limits.Flows,
		"max-queued": &rt.limits.QueuedJoinPrunes, "max-join-rate": &rt.limits.JoinPrunesPerSecond,
		"max-asserts": &rt.limits.AssertsPerSecond, "max-register-stops": &rt.limits.RegisterStopsPerSecond,
	})
	st.with("plain", func(v string) {
		if rt.switches.Off = 0; yes(v) {
			rt.switches.Off = deviation.All
		}
	})
	st.with("star-star-rp", func(v string) { rt.policy.StarStarRP = yes(v) })
	st.with("register-source", func(v string) { rt.policy.RegisterSource = r.addr(v) })
	st.with("ssm", func(v string) { rt.policy.SSMRanges = list(v, r.prefix) })
	st.with("write-failures", func(v string) {
		var faults pimtest.PlaneFaults
		if yes(v) {
			faults.WriteFailure = 1
		}
		rt.SetPlaneFaults(faults)
	})
	st.with("anycast", func(v string) {
		if rt.anycast = nil; v != none {
			rt.anycast = []pim.AnycastRP{{Addr: r.addr(v), Members: list(st.take("members", none), r.addr)}}
		}
	})
	st.with("candidate-bsr", func(v string) { rt.bsr.CandidateBSRs = []bsr.CandidateBSR{{Addr: r.addr(v)}} })
	st.with("candidate-rp", func(v string) { rt.bsr.CandidateRPs = []bsr.CandidateRP{{Addr: r.addr(v)}} })

	groups := r.prefix(st.take("for", "ALL"))
	st.with("rp", func(v string) { rt.rps = r.withRP(rt.rps, v, groups) })
	rule := func() *pim.SPTRule {
		rules := slices.Clone(rt.policy.SPT)
		at := slices.IndexFunc(rules, func(rule pim.SPTRule) bool { return rule.Groups == groups })
		if at < 0 {
			at, rules = len(rules), append(rules, pim.SPTRule{Groups: groups})
		}
		rt.policy.SPT = rules
		return &rules[at]
	}
	st.with("spt", func(v string) { rule().LastHop = r.sptSwitch(v) })
	st.with("rp-spt", func(v string) { rule().RP = r.sptSwitch(v) })
}

func (r *run) sptSwitch(text string) pim.SPTSwitch {
	var s pim.SPTSwitch
	switch kind, arg, _ := strings.Cut(text, ":"); kind {
	case "at-once":
	case "never":
		s.Never = true
	case "above":
		s.AboveBitsPerSecond = uint64(unsigned(arg))
	case "only":
		sources := list(arg, r.addr)
		s.Func = func(f mfib.Flow, _ uint64) bool { return slices.Contains(sources, f.Source) }
	default:
		failf("%q is not at-once, never, above:BITS or only:SOURCES", text)
	}
	return s
}

// setFilters makes filters that refuse whatever involves one of the listed
// addresses, as a router, a source or a group.
func (r *run) setFilters(rt *router, st *statement) {
	filter := func(key string, set func(allow func(...netip.Addr) bool)) {
		st.with(key, func(v string) {
			denied := slices.Concat(list(v, r.everyAddr)...)
			set(func(addrs ...netip.Addr) bool {
				return !slices.ContainsFunc(addrs, func(a netip.Addr) bool { return slices.Contains(denied, a) })
			})
		})
	}
	filter("deny-neighbor", func(allow func(...netip.Addr) bool) {
		rt.policy.AllowNeighbor = func(_ int, a netip.Addr) bool { return allow(a) }
	})
	filter("deny-register", func(allow func(...netip.Addr) bool) {
		rt.policy.AllowRegister = func(dr netip.Addr, f mfib.Flow) bool { return allow(dr, f.Source, f.Group) }
	})
	filter("deny-join", func(allow func(...netip.Addr) bool) {
		rt.policy.AllowJoin = func(_ int, a netip.Addr, f mfib.Flow) bool { return allow(a, f.Source, f.Group) }
	})
	filter("deny-member", func(allow func(...netip.Addr) bool) {
		rt.members.AllowMember = func(_ int, f mfib.Flow) bool { return allow(f.Group, f.Source) }
	})
}

// everyAddr returns all the addresses that a name stands for.
func (r *run) everyAddr(name string) []netip.Addr {
	addrs := []netip.Addr{r.addr(name)}
	if n := r.nodes[name]; n != nil {
		for _, i := range n.Interfaces() {
			addrs = append(addrs, i.PrimaryAddr(), i.Addr())
		}
	}
	return addrs
}

package querier

import (
	"net/netip"
	"slices"
	"time"

	"github.com/pimsm/pimsm/internal/inet"
	"github.com/pimsm/pimsm/internal/timer"
	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/wire/gmp"
)

// naming records which of a group's sources are asked for by hosts in INCLUDE mode:
// RFC 7761's local_receiver_include(S,G). It is kept only for a [NamedSourceSink], and
// has no effect on the RFC's group record or on the queries.
//
// The group record cannot tell this in EXCLUDE (X,Y). Any IS_EX deletes named sources
// from X, and IS_EX, TO_EX and BLOCK put sources there that nobody has named.
type naming struct {
	sources []namedSource // sorted
	// excluders are the hosts in EXCLUDE mode. They name nothing, though they send ALLOW
	// when they stop excluding a source, and answer Q(G,A) with IS_IN (RFC 9776 §5.1, §5.2).
	excluders []hostTimer
	// answersUntil is how long an IS_IN may still be the answer to a Q(G,A).
	answersUntil timer.Time
}

// hostTimer runs for as long as a host's last report holds.
type hostTimer struct {
	host  netip.Addr
	timer timer.Time
}

// namedSource is named for as long as any of its timers runs.
type namedSource struct {
	addr netip.Addr
	// hosts are known by address, so that their leave counts even if no query follows it.
	hosts [2]hostTimer
	// others stands for all further hosts, and for those that have no address yet.
	// Only a query lowers it.
	others timer.Time
}

func (s *namedSource) expires() timer.Time { return max(s.hosts[0].timer, s.hosts[1].timer, s.others) }

func (s *namedSource) refresh(host netip.Addr, now, until timer.Time) {
	i := slices.IndexFunc(s.hosts[:], func(h hostTimer) bool { return h.host == host })
	if i < 0 {
		i = slices.IndexFunc(s.hosts[:], func(h hostTimer) bool { return h.timer <= now })
	}
	if i < 0 || host.IsUnspecified() {
		s.others = until
	} else {
		s.hosts[i] = hostTimer{host, until}
	}
}

// lower follows a query that every host that names the source must answer.
func (s *namedSource) lower(deadline timer.Time) {
	for i := range s.hosts {
		s.hosts[i].timer = min(s.hosts[i].timer, deadline)
	}
	s.others = min(s.others, deadline)
}

func findNamed(sources []namedSource, a netip.Addr) (int, bool) {
	return slices.BinarySearchFunc(sources, a, func(s namedSource, a netip.Addr) int { return s.addr.Compare(a) })
}

func (n *naming) lowerSource(a netip.Addr, deadline timer.Time) {
	if i, ok := findNamed(n.sources, a); ok {
		n.sources[i].lower(deadline)
	}
}

func (n *naming) lowerAll(deadline timer.Time) {
	for i := range n.sources {
		n.sources[i].lower(deadline)
	}
}

// sourcesQueried notes a Q(G,A) from any router. It allows for answers that come late.
func (n *naming) sourcesQueried(now timer.Time, maxResponse time.Duration) {
	n.answersUntil = max(n.answersUntil, now.Add(maxResponse+hostTimerSlack))
}

// appendNamed appends the sources of [pim.Membership.Named].
func (g *group) appendNamed(list []netip.Addr) []netip.Addr {
	if g.exclude() {
		for i := range g.naming.sources {
			list = append(list, g.naming.sources[i].addr)
		}
	}
	return list
}

// tracksNames reports whether the sink has a use for a group's named sources.
func (c *core) tracksNames(g *group) bool {
	return c.sinkTakesNames && inet.IsRoutableGroup(g.addr) && !c.policy.isSSM(g.addr)
}

// noteNames takes what a record of version v says about its sender. It follows
// applyRecord, so that a source for which the group had no room is not named either.
func (c *core) noteNames(g *group, from netip.Addr, v version, r gmp.Record) {
	if !c.tracksNames(g) {
		return
	}
	isExcluder := c.noteMode(g, from, v, r.Type)
	switch {
	case excludes(r.Type):
		c.withdrawNames(g, from, func(netip.Addr) bool { return true })
	case r.Type == toIn:
		c.withdrawNames(g, from, func(a netip.Addr) bool { return !containsSorted(r.Sources, a) })
	case r.Type == block:
		c.withdrawNames(g, from, func(a netip.Addr) bool { return containsSorted(r.Sources, a) })
	}
	if includes(r.Type) && !isExcluder {
		c.addNames(g, from, r.Sources)
	}
}

// noteMode follows a host's filter mode, and reports whether the host is among the
// excluders. One that finds no room there may pass for naming a source, until its next
// IS_EX.
func (c *core) noteMode(g *group, from netip.Addr, v version, t gmp.RecordType) (isExcluder bool) {
	n, ifc := &g.naming, g.ifc
	i := slices.IndexFunc(n.excluders, func(h hostTimer) bool { return h.host == from })
	switch {
	// An older report hides the host's mode. An IS_IN that answers no Q(G,A) shows that
	// the host has restarted, or that its TO_IN was lost.
	case v < v3, t == toIn, t == isIn && c.now > n.answersUntil:
		if i >= 0 {
			n.excluders = slices.Delete(n.excluders, i, i+1)
		}
		return false
	case !excludes(t), from.IsUnspecified():
	case i >= 0:
		n.excluders[i].timer = c.now.Add(ifc.groupMembershipInterval())
	case len(n.excluders) < ifc.config.Limits.SourcesPerGroup && ifc.excluders < ifc.config.Limits.Sources:
		n.excluders = append(n.excluders, hostTimer{from, c.now.Add(ifc.groupMembershipInterval())})
		return true
	}
	return i >= 0
}

// withdrawNames ends a host's naming of some sources, with the delay of any other leave.
func (c *core) withdrawNames(g *group, host netip.Addr, withdrawn func(source netip.Addr) bool) {
	deadline := c.now
	if !g.ifc.config.FastLeave {
		deadline = c.now.Add(g.ifc.lastMemberQueryTime())
	}
	for i := range g.naming.sources {
		s := &g.naming.sources[i]
		for j := range s.hosts {
			if h := &s.hosts[j]; h.host == host && withdrawn(s.addr) {
				h.timer = min(h.timer, deadline)
			}
		}
	}
}

func (c *core) addNames(g *group, host netip.Addr, sources []netip.Addr) {
	n, ifc := &g.naming, g.ifc
	until := c.now.Add(ifc.groupMembershipInterval())
	had := len(n.sources)
	room := min(ifc.config.Limits.SourcesPerGroup-had, ifc.config.Limits.Sources-ifc.namedSources)
	for _, a := range sources {
		i, ok := findNamed(n.sources[:had], a)
		switch {
		case ok:
		case g.findSource(a) == nil:
			continue
		case len(n.sources)-had >= room:
			c.refuse(ifc, DropSourceLimit, host, mfib.Flow{Source: a, Group: g.addr})
			continue
		default:
			i, n.sources = len(n.sources), append(n.sources, namedSource{addr: a})
		}
		n.sources[i].refresh(host, c.now, until)
	}
	if len(n.sources) > had {
		slices.SortFunc(n.sources, func(a, b namedSource) int { return a.addr.Compare(b.addr) })
	}
}

// expireNames drops what has timed out. In INCLUDE mode the group record has the last
// word: no host is in EXCLUDE mode, and no other source is named.
func (c *core) expireNames(g *group) {
	n := &g.naming
	n.sources = shrunk(slices.DeleteFunc(n.sources, func(s namedSource) bool {
		return s.expires() <= c.now || !g.exclude() && g.findSource(s.addr) == nil
	}))
	n.excluders = shrunk(slices.DeleteFunc(n.excluders, func(h hostTimer) bool { return h.timer <= c.now || !g.exclude() }))
}

func containsSorted(addrs []netip.Addr, a netip.Addr) bool {
	_, ok := slices.BinarySearchFunc(addrs, a, netip.Addr.Compare)
	return ok
}

package querier

import (
	"net/netip"
	"slices"
	"time"

	"github.com/pimsm/pimsm/internal/timer"
	"github.com/pimsm/pimsm/pim"
)

// InterfaceState is a snapshot of one interface.
type InterfaceState struct {
	pim.Link
	// Addr is the source of this router's queries. It is zero, and the interface
	// silent, while the link has no primary address.
	Addr netip.Addr
	// Config has its defaults filled in.
	Config InterfaceConfig

	// Querier is the elected router, or zero if a silent interface has heard none.
	Querier netip.Addr
	// IsQuerier says that it is this router.
	IsQuerier bool
	// NextQuery is when this router, if it is the querier, sends a General Query.
	NextQuery time.Time
	// QuerierExpires is when another querier will be given up for lost.
	QuerierExpires time.Time

	// Version, Robustness and QueryInterval are those in use, which other
	// routers' queries may have changed from those configured.
	Version       int
	Robustness    int
	QueryInterval time.Duration

	// Groups and Sources are what counts against the limits.
	Groups, Sources int
}

// Member is a snapshot of what the hosts on one link want of one group.
type Member struct {
	IfIndex int
	Group   netip.Addr
	// Exclude says that every source is wanted but the blocked ones. Otherwise
	// only Sources are.
	Exclude bool
	// Sources are in order of address.
	Sources []Source
	// Version is the oldest that a host has lately reported the group in.
	Version int
	// LastReporter is the last host that asked for the group or a source of it.
	LastReporter netip.Addr
	// Since is when the membership began.
	Since time.Time
	// Expires is when, with no more reports, exclude mode ends, or in include
	// mode the last source does.
	Expires time.Time
	// Refused says that the sink did not take the current filter.
	Refused bool
}

// Source is one source of a [Member].
type Source struct {
	Addr netip.Addr
	// Blocked says that no host wants the source. It occurs only in exclude mode.
	Blocked bool
	// Expires is when the source is no longer wanted. It is zero if Blocked.
	Expires time.Time
}

// Interfaces returns the interfaces in order of index.
func (q *Querier) Interfaces() []InterfaceState {
	var list []InterfaceState
	_ = q.do(func(c *core) error { // A closed querier has none.
		for _, ifc := range c.sortedInterfaces() {
			list = append(list, q.interfaceState(ifc))
		}
		return nil
	})
	return list
}

func (q *Querier) interfaceState(ifc *iface) InterfaceState {
	c := &q.core
	s := InterfaceState{
		Link: ifc.link, Addr: ifc.addr, Config: ifc.config,
		IsQuerier:  ifc.isQuerier(),
		Version:    c.proto.number(c.queryVersion(ifc)),
		Robustness: ifc.robustness(), QueryInterval: ifc.queryInterval(),
		Groups: len(ifc.groups), Sources: ifc.sources,
	}
	s.Addrs = slices.Clone(s.Addrs)
	s.Config.Timers.LastMemberQueryCount = ifc.lastMemberQueryCount()
	if deadline := q.epoch.Clock(ifc.timer.Deadline()); s.IsQuerier {
		s.Querier, s.NextQuery = ifc.addr, deadline
	} else {
		s.Querier, s.QuerierExpires = ifc.other.addr, deadline
	}
	return s
}

// Members returns the memberships, link-local groups included, in order of
// interface index and then of group.
func (q *Querier) Members() []Member {
	var list []Member
	_ = q.do(func(c *core) error { // A closed querier has none.
		for _, ifc := range c.sortedInterfaces() {
			for _, g := range ifc.sortedGroups() {
				list = append(list, q.member(g))
			}
		}
		return nil
	})
	return list
}

func (q *Querier) member(g *group) Member {
	c := &q.core
	m := Member{
		IfIndex: g.ifc.link.Index, Group: g.addr, Exclude: g.exclude(),
		Version:      c.proto.number(g.olderHost.oldest(c.now)),
		LastReporter: g.reporter,
		Since:        q.epoch.Clock(g.created),
		Refused:      g.refused,
	}
	var last timer.Time
	for _, s := range g.sources {
		m.Sources = append(m.Sources, Source{Addr: s.addr, Blocked: s.timer == 0, Expires: q.epoch.Clock(s.timer)})
		last = max(last, s.timer)
	}
	if m.Exclude {
		last = g.groupTimer
	}
	m.Expires = q.epoch.Clock(last)
	return m
}

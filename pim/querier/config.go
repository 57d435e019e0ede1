package querier

import (
	"cmp"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"time"

	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/pim"
)

// Config is what a [Querier] is made from. Family and Transport are required.
type Config struct {
	// Family chooses the protocol: IGMP for IPv4, MLD for IPv6.
	Family pim.Family
	// Transport carries IGMP messages, or the ICMPv6 messages of MLD. It must add
	// the Router Alert option to what it sends, and deliver messages addressed to
	// any group. It may be a [pim.InterfaceTransport]. The querier calls it by the
	// same rules as a router does.
	Transport pim.Transport
	// Sink is told what the members want. With none, the querier only queries. A
	// sink that has a method like [pim.Router.Family] must serve the same family.
	Sink Sink
	// Clock is the source of time. Nil means [pim.SystemClock].
	Clock pim.Clock
	// Logger gets lines at a limited rate. Nil is silent.
	Logger *slog.Logger
	// Policy is the first policy. [Querier.SetPolicy] changes it.
	Policy Policy
}

// Sink takes what the members on each link want. A [*pim.Router] is one.
//
// It grows by optional interfaces alone, such as [RefusalSink] and [NamedSourceSink].
type Sink interface {
	// SetMembership gets a group's whole filter each time that it changes,
	// whether or not this router is the link's querier. Origin is "igmp" or
	// "mld". Sources are sorted, and in exclude mode are just the blocked ones.
	// Link-local groups are left out.
	//
	// A filter that is refused with an error is offered again at the group's
	// next report. The empty filter that ends a membership is offered once.
	//
	// The querier calls it with its lock held, on whichever goroutine gave it
	// work. It must return promptly, must not call the querier, and must not keep
	// or change the lists of sources.
	SetMembership(pim.Membership) error
}

// RefusalSink is a [Sink] that also hears of the members that were turned away, so
// that it can explain their absence.
type RefusalSink interface {
	Sink
	// MembershipRefused is called as SetMembership is, for a request that was refused
	// for [pim.DropMemberFilter] or [pim.DropMemberLimit]. The flow has no source if
	// the request was for the whole group.
	MembershipRefused(ifIndex int, flow mfib.Flow, why pim.DropReason)
}

// NamedSourceSink is a [Sink] that also wants to know, of a group in exclude mode,
// which sources other hosts ask for by name. A router can join those even if the group
// has no RP.
type NamedSourceSink interface {
	Sink
	// TakesNamedSources is called once, by [New]. If it returns true, SetMembership gets
	// [pim.Membership.Named], sorted, and is also called when only that changes.
	TakesNamedSources() bool
}

var (
	_ RefusalSink     = (*pim.Router)(nil)
	_ NamedSourceSink = (*pim.Router)(nil)
)

// Policy says which memberships are accepted. The zero value accepts all that
// the RFCs do.
type Policy struct {
	// SSMRanges are the groups that can be joined only by naming sources
	// (RFC 4604 §3). Nil means 232.0.0.0/8 and ff3x::/32; an empty list means
	// none. Both families may be listed. Give the router the same ones.
	SSMRanges []netip.Prefix
	// AllowMember reports whether hosts on an interface may ask for a source of
	// a group. The zero source stands for a join in exclude mode, which asks for
	// every source: refuse that too, to keep a source from a link. Nil allows
	// all. It is called as [Sink.SetMembership] is.
	AllowMember func(ifIndex int, flow mfib.Flow) bool
}

// checked returns a valid policy that shares no memory with p.
func (p Policy) checked() (Policy, error) {
	for _, r := range p.SSMRanges {
		if !r.IsValid() || r.Addr().Is4In6() || !r.Masked().Addr().IsMulticast() {
			return p, fmt.Errorf("querier: SSM range %v is not a multicast prefix", r)
		}
	}
	p.SSMRanges = slices.Clone(p.SSMRanges)
	return p, nil
}

func (p *Policy) isSSM(group netip.Addr) bool {
	return (&pim.Policy{SSMRanges: p.SSMRanges}).IsSSM(group)
}

func (p *Policy) allows(ifIndex int, group, source netip.Addr) bool {
	return p.AllowMember == nil || p.AllowMember(ifIndex, mfib.Flow{Source: source, Group: group})
}

// InterfaceConfig is one interface's settings. A zero field means the default.
type InterfaceConfig struct {
	// Version is the version of the queries: 1 to 3 for IGMP, 1 or 2 for MLD.
	// The default is the newest. Where a link has an older router, set every
	// router to its version (RFC 9776 §7.3.1).
	Version int
	// MinVersion drops the messages of versions before it, so that no old host or
	// router can turn source filtering off (RFC 9776 §9.2). The default is 1.
	MinVersion int
	// FastLeave believes a leave at once, without asking whether other members
	// remain, and whichever router is the querier. It suits links with one host.
	FastLeave bool
	// AllowOffLink accepts IGMP messages with a TTL above 1, and reports from
	// outside the link's subnets. Subnets are never checked on a point-to-point
	// link, or on one that has only /32 addresses. MLD's checks always apply.
	AllowOffLink bool

	Timers Timers
	Limits Limits
}

// Timers are the variables of RFC 9776 §8 and RFC 9777 §9. The other intervals
// there follow from these. A zero field means the default.
type Timers struct {
	// Robustness is one more than the number of lost packets to survive, up to
	// 255. The default is 2.
	Robustness int
	// QueryInterval is the time between General Queries, from 1 s to 31,744 s.
	// The default is 125 s.
	QueryInterval time.Duration
	// QueryResponseInterval is the time that hosts have to answer a General
	// Query. It must be less than QueryInterval. The default is 10 s or, where
	// that is not less, half of QueryInterval.
	QueryResponseInterval time.Duration
	// StartupQueryInterval is the time between the first General Queries. The
	// default is a quarter of QueryInterval.
	StartupQueryInterval time.Duration
	// StartupQueryCount is how many those are, up to 255. The default is
	// Robustness.
	StartupQueryCount int
	// LastMemberQueryInterval is the time between the queries that follow a
	// leave, and the time that hosts have to answer each. The default is 1 s.
	LastMemberQueryInterval time.Duration
	// LastMemberQueryCount is how many those are, up to 255. The default is the
	// robustness in use, which may be another querier's.
	LastMemberQueryCount int
}

// Limits bound one interface's state. At a limit new state is refused and
// counted, and what exists stays, even if the limit is lowered beneath it. A
// source to be excluded that finds no room is forwarded. A zero field means the
// default.
//
// For a [NamedSourceSink] the querier also remembers the named sources, and the hosts
// that are in exclude mode. Sources and SourcesPerGroup bound each of these separately.
type Limits struct {
	// Groups defaults to 131,072.
	Groups int
	// Sources counts those of all groups. It defaults to 1,048,576.
	Sources int
	// SourcesPerGroup also bounds the work for one record. It defaults to 4,096.
	SourcesPerGroup int
}

const (
	maxCount         = 255
	maxQueryInterval = 31744 * time.Second // the largest QQIC (RFC 9776 §4.1.7)
)

// checked returns a valid configuration with the defaults filled in, but for
// LastMemberQueryCount, whose default changes with the querier.
func (c InterfaceConfig) checked(p *protocol) (InterfaceConfig, error) {
	c.Version = cmp.Or(c.Version, p.number(v3))
	c.MinVersion = cmp.Or(c.MinVersion, 1)
	if err := cmp.Or(
		within("Version", c.Version, 1, p.number(v3)),
		within("MinVersion", c.MinVersion, 1, c.Version),
	); err != nil {
		return c, err
	}

	l := &c.Limits
	l.Groups = cmp.Or(l.Groups, 1<<17)
	l.Sources = cmp.Or(l.Sources, 1<<20)
	l.SourcesPerGroup = cmp.Or(l.SourcesPerGroup, 1<<12)
	if err := cmp.Or(
		notNegative("Limits.Groups", l.Groups),
		notNegative("Limits.Sources", l.Sources),
		notNegative("Limits.SourcesPerGroup", l.SourcesPerGroup),
	); err != nil {
		return c, err
	}

	t := &c.Timers
	t.Robustness = cmp.Or(t.Robustness, 2)
	t.QueryInterval = cmp.Or(t.QueryInterval, 125*time.Second)
	response := 10 * time.Second
	if response >= t.QueryInterval {
		response = t.QueryInterval / 2
	}
	t.QueryResponseInterval = cmp.Or(t.QueryResponseInterval, response)
	t.StartupQueryInterval = cmp.Or(t.StartupQueryInterval, t.QueryInterval/4)
	t.StartupQueryCount = cmp.Or(t.StartupQueryCount, t.Robustness)
	t.LastMemberQueryInterval = cmp.Or(t.LastMemberQueryInterval, time.Second)
	longest := p.maxResponse[p.version(c.Version)]
	err := cmp.Or(
		within("Robustness", t.Robustness, 1, maxCount),
		within("QueryInterval", t.QueryInterval, time.Second, maxQueryInterval),
		within("QueryResponseInterval", t.QueryResponseInterval, p.responseUnit, longest),
		within("StartupQueryInterval", t.StartupQueryInterval, time.Millisecond, t.QueryInterval),
		within("StartupQueryCount", t.StartupQueryCount, 1, maxCount),
		within("LastMemberQueryInterval", t.LastMemberQueryInterval, p.responseUnit, longest),
		within("LastMemberQueryCount", cmp.Or(t.LastMemberQueryCount, 1), 1, maxCount),
	)
	if err == nil && t.QueryResponseInterval >= t.QueryInterval {
		err = fmt.Errorf("QueryResponseInterval %v is not less than QueryInterval %v", t.QueryResponseInterval, t.QueryInterval)
	}
	return c, err
}

func notNegative(name string, n int) error {
	if n < 0 {
		return fmt.Errorf("%s is negative", name)
	}
	return nil
}

func within[T int | time.Duration](name string, v, lo, hi T) error {
	if v < lo || v > hi {
		return fmt.Errorf("%s is %v, and must be from %v to %v", name, v, lo, hi)
	}
	return nil
}

package querier

import (
	"cmp"
	"log/slog"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/pimsm/pimsm/internal/timer"
	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/wire/gmp"
)

// iface is one link: its election and its groups.
type iface struct {
	// timer is the Other Querier Present Timer while other is set, and otherwise
	// runs to the next General Query.
	timer timer.Timer[*iface]

	link   pim.Link
	config InterfaceConfig
	addr   netip.Addr // zero while the link has none

	other        otherQuerier
	startupLeft  int
	olderQuerier olderQueriers
	// hostsReturn are the times at which hosts may leave the version of the last
	// older General Query. They differ with the RFC that a host follows.
	hostsReturn [3]timer.Time

	groups   map[netip.Addr]*group
	sources  int // in all groups
	removing bool
	// namedSources and excluders count the two lists of all groups' naming.
	namedSources, excluders int
}

// otherQuerier is the router that has won the election. It is zero if this one
// has.
type otherQuerier struct {
	addr  netip.Addr
	heard timer.Time
	// Its QRV and QQI, or zero where its queries give none.
	robustness    int
	queryInterval time.Duration
}

// adopt is RFC 9776 §4.1.6 and §4.1.7.
func (o *otherQuerier) adopt(q *gmp.Query) { o.robustness, o.queryInterval = q.Robustness, q.Interval }

func (i *iface) Timer() *timer.Timer[*iface] { return &i.timer }

func (i *iface) isQuerier() bool { return i.addr.IsValid() && !i.other.addr.IsValid() }

func (i *iface) sortedGroups() []*group {
	return slices.SortedFunc(maps.Values(i.groups), func(a, b *group) int { return a.addr.Compare(b.addr) })
}

// The values of RFC 9776 §8 and RFC 9777 §9.

func (i *iface) robustness() int { return cmp.Or(i.other.robustness, i.config.Timers.Robustness) }

func (i *iface) queryInterval() time.Duration {
	return cmp.Or(i.other.queryInterval, i.config.Timers.QueryInterval)
}

func (i *iface) groupMembershipInterval() time.Duration {
	return time.Duration(i.robustness())*i.queryInterval() + 2*i.config.Timers.QueryResponseInterval
}

func (i *iface) otherQuerierPresentInterval() time.Duration {
	return time.Duration(i.robustness())*i.queryInterval() + i.config.Timers.QueryResponseInterval/2
}

func (i *iface) olderHostPresentInterval() time.Duration {
	return time.Duration(i.robustness())*i.queryInterval() + i.config.Timers.QueryResponseInterval
}

func (i *iface) lastMemberQueryCount() int {
	return cmp.Or(i.config.Timers.LastMemberQueryCount, i.robustness())
}

func (i *iface) lastMemberQueryTime() time.Duration {
	return time.Duration(i.lastMemberQueryCount()) * i.config.Timers.LastMemberQueryInterval
}

// queryVersion returns the version in which ifc queries.
func (c *core) queryVersion(ifc *iface) version { return c.queryVersionAt(ifc, c.now) }

// queryVersionAt returns the version in which ifc will query, if it hears no more.
func (c *core) queryVersionAt(ifc *iface, at timer.Time) version {
	heard := max(ifc.olderQuerier.present.oldest(at), c.proto.version(ifc.config.MinVersion))
	return min(c.proto.version(ifc.config.Version), heard)
}

// addressChanged enters the election afresh, unless the querier beats the new
// address too.
func (c *core) addressChanged(ifc *iface, addr netip.Addr) {
	ifc.addr = addr
	switch {
	case ifc.other.addr.IsValid() && beats(ifc.other.addr, addr):
	case addr.IsValid():
		ifc.other = otherQuerier{}
		ifc.startupLeft = ifc.config.Timers.StartupQueryCount
		c.sendGeneralQuery(ifc)
	default:
		c.ifaceTimers.Stop(ifc)
	}
}

func (c *core) interfaceTimerExpired(ifc *iface) {
	if ifc.other.addr.IsValid() {
		c.logOn(ifc, slog.LevelInfo, "other querier timed out", slog.Any("querier", ifc.other.addr))
		ifc.other = otherQuerier{}
	}
	if ifc.isQuerier() {
		c.sendGeneralQuery(ifc)
	}
}

func (c *core) sendGeneralQuery(ifc *iface) {
	t := &ifc.config.Timers
	c.send(ifc, gmp.Query{MaxResponse: t.QueryResponseInterval})
	next := t.QueryInterval
	if ifc.startupLeft = max(ifc.startupLeft-1, 0); ifc.startupLeft > 0 {
		next = t.StartupQueryInterval
	}
	c.ifaceTimers.Set(ifc, c.now.Add(next))
	if v := c.queryVersion(ifc); v < v3 {
		c.hostsFellBack(ifc, v, min(t.QueryResponseInterval, c.proto.maxResponse[v]))
	}
	c.queryWhenHostsReturn(ifc)
}

// beats reports whether a router at a wins the election against one at b, which
// may have no address. MLD compares interface IDs (RFC 9777 §7.6.2).
func beats(a, b netip.Addr) bool {
	if !b.IsValid() {
		return true
	}
	x, y := a.As16(), b.As16()
	return cmp.Or(slices.Compare(x[8:], y[8:]), a.Compare(b)) < 0
}

// handleQuery is RFC 9776 §6.6 and RFC 9777 §7.6.
func (c *core) handleQuery(ifc *iface, from netip.Addr, q *gmp.Query) {
	v, general := c.proto.version(q.Version), c.proto.isGeneral(q)
	configured := c.proto.version(ifc.config.Version)
	if v > configured || v < configured && general {
		c.logOn(ifc, slog.LevelWarn, "another router queries in a different version", slog.Any("from", from),
			slog.Int("version", q.Version), slog.Int("configured", ifc.config.Version))
	}
	// IGMPv3 alone elects by General Queries only.
	if (general || c.proto.family == pim.IPv6 || configured < v3) && beats(from, ifc.addr) {
		c.yield(ifc, from, q)
	} else if from == ifc.other.addr {
		ifc.other.adopt(q)
	}
	if g := ifc.groups[q.Group]; g != nil && len(q.Sources) > 0 {
		g.naming.sourcesQueried(c.now, q.MaxResponse)
	}
	switch {
	case general:
		if c.proto.family == pim.IPv4 {
			// An older router is present for as long as any querier is. Were it longer,
			// the takeover would be in its version, and would keep the hosts and the
			// other routers there.
			ifc.olderQuerier.heard(v, from, c.now.Add(ifc.otherQuerierPresentInterval()))
		}
		c.hostsHeard(ifc, q)
	case q.Suppress:
	case v < v3 && ifc.isQuerier(): // RFC 2236 §3, RFC 2710 §4: for non-queriers only
	default:
		if g := ifc.groups[q.Group]; g != nil {
			interval := cmp.Or(q.MaxResponse, ifc.config.Timers.LastMemberQueryInterval)
			deadline := c.now.Add(time.Duration(ifc.lastMemberQueryCount()) * interval)
			c.update(g, func() { g.lowerTimers(q.Sources, deadline) })
		}
	}
}

// yield handles a query from a router that beats this one.
func (c *core) yield(ifc *iface, from netip.Addr, q *gmp.Query) {
	o := &ifc.other
	// A third router that is starting up does not displace a better one that is
	// still querying.
	if from == o.addr || beats(from, o.addr) || c.now.Sub(o.heard) > ifc.queryInterval() {
		if from != o.addr {
			c.logOn(ifc, slog.LevelInfo, "other querier elected", slog.Any("querier", from))
		}
		o.addr, o.heard = from, c.now
		o.adopt(q)
	}
	ifc.startupLeft = 0
	c.ifaceTimers.Set(ifc, c.now.Add(ifc.otherQuerierPresentInterval()))
}

package querier

import (
	"cmp"
	"net/netip"
	"time"

	"github.com/pimsm/pimsm/internal/deviation"
	"github.com/pimsm/pimsm/internal/timer"
	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/wire/gmp"
)

// olderQueriers are the IGMPv1 and IGMPv2 routers that an interface has heard, and
// whose version it must use (RFC 9776 §6.6.2).
type olderQueriers struct {
	present olderTimers
	// from is the sender of the last General Query in each version.
	from [len(olderTimers{})]netip.Addr
}

// heard takes a General Query of any version. A router that now queries in a newer
// version was only following an older router, or has been upgraded, so its earlier
// queries no longer count.
func (o *olderQueriers) heard(v version, from netip.Addr, until timer.Time) {
	for older := v1; older < v; older++ {
		if o.from[older-v1] == from {
			o.present.set(older, 0)
		}
	}
	if v < v3 {
		o.present.set(v, until)
		o.from[v-v1] = from
	}
}

const (
	// Hosts do not know the routers' settings, so they go by these defaults
	// (RFC 9776 §8.12).
	hostRobustness       = 2
	hostQueryInterval    = 125 * time.Second
	hostResponseInterval = 10 * time.Second
	// hostTimerSlack allows for hosts whose timers run a little late.
	hostTimerSlack = time.Second
)

// hostsFellBack notes an older General Query, which has put the link's hosts into
// its version, where they cannot name sources. A host does not report when it
// returns to the newest version, so the querier asks at each time at which that can
// be, and not up to a Query Interval later.
func (c *core) hostsFellBack(ifc *iface, v version, maxResponse time.Duration) {
	const byDefault = hostRobustness * hostQueryInterval
	at := c.now.Add(hostTimerSlack)
	ifc.hostsReturn = [...]timer.Time{
		// RFC 3376 §8.12 and RFC 9777 §9.12, by the defaults and by the link's values.
		at.Add(byDefault + hostResponseInterval),
		at.Add(ifc.olderHostPresentInterval()),
		0,
	}
	if c.proto.family == pim.IPv4 {
		if v == v1 {
			maxResponse = 0 // IGMPv1 sends no such time.
		}
		// RFC 9776 §8.12 has IGMP's hosts wait longer.
		ifc.hostsReturn[2] = at.Add(byDefault + 10*cmp.Or(maxResponse, hostResponseInterval))
	}
}

// queryWhenHostsReturn brings the querier's next General Query forward to the next
// time at which hosts may be back in the newest version, if it will be too.
func (c *core) queryWhenHostsReturn(ifc *iface) {
	if !ifc.isQuerier() || !deviation.Of(c.transport).On(deviation.QueryWhenHostsReturn) {
		return
	}
	for _, at := range ifc.hostsReturn {
		if at > c.now && c.queryVersionAt(ifc, at) == v3 {
			c.ifaceTimers.Lower(ifc, at)
		}
	}
}

// hostsHeard takes note of another node's query, which hosts obey even if this
// router drops it.
func (c *core) hostsHeard(ifc *iface, q *gmp.Query) {
	if v := c.proto.version(q.Version); v < v3 && c.proto.isGeneral(q) {
		c.hostsFellBack(ifc, v, q.MaxResponse)
		c.queryWhenHostsReturn(ifc)
	}
}

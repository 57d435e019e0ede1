package querier

import (
	"log/slog"
	"slices"

	"github.com/pimsm/pimsm/internal/timer"
	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/wire/gmp"
)

const (
	internetworkControl = 0xc0 // the TOS of RFC 9776 §4
	maxBatch            = 64
)

// queryGroup is the action "Send Q(G)" (RFC 9776 §6.6.3.1). A non-querier does
// nothing: it lowers its timer when it hears the querier ask.
func (c *core) queryGroup(g *group) {
	ifc := g.ifc
	lmqt := c.now.Add(ifc.lastMemberQueryTime())
	switch v := c.queryVersion(ifc); {
	case ifc.config.FastLeave:
		g.groupTimer = c.now
	case !ifc.isQuerier(), v == v1:
	case v == v2 && g.groupTimer <= lmqt: // already Checking Membership (RFC 2236 §7)
	default:
		g.lowerGroupTimer(lmqt)
		g.groupQueryAt, g.queriesLeft = c.now, uint8(ifc.lastMemberQueryCount())
	}
}

// querySources is the action "Send Q(G,A)" (RFC 9776 §6.6.3.2), for the sources
// that are marked ask.
func (c *core) querySources(g *group) {
	ifc := g.ifc
	lmqt := c.now.Add(ifc.lastMemberQueryTime())
	canAsk := ifc.isQuerier() && c.queryVersion(ifc) == v3
	for i := range g.sources {
		s := &g.sources[i]
		switch {
		case !s.ask:
		case ifc.config.FastLeave:
			s.timer = c.now
		case canAsk:
			if s.timer > lmqt {
				s.timer, s.queriesLeft = lmqt, uint8(ifc.lastMemberQueryCount())
				g.naming.lowerSource(s.addr, lmqt)
			}
			g.sourceQueryAt = c.now
		}
		s.ask = false
	}
}

// sendDueQueries transmits and retransmits a group's specific queries. The S
// flag marks those that a member has already answered.
func (c *core) sendDueQueries(g *group) {
	ifc := g.ifc
	interval := ifc.config.Timers.LastMemberQueryInterval
	lmqt := c.now.Add(ifc.lastMemberQueryTime())
	var again timer.Time

	if g.sourceQueryAt.Due(c.now) {
		for _, suppress := range [...]bool{true, false} {
			c.asked = c.asked[:0]
			for i := range g.sources {
				if s := &g.sources[i]; s.queriesLeft > 0 && (s.timer > lmqt) == suppress {
					c.asked = append(c.asked, s.addr)
					if s.queriesLeft--; s.queriesLeft > 0 {
						again = c.now.Add(interval)
					}
				}
			}
			if c.queryVersion(ifc) < v3 {
				continue
			}
			for part := range slices.Chunk(c.asked, max(c.proto.maxQuerySources(ifc.link.MTU), 1)) {
				c.send(ifc, gmp.Query{Group: g.addr, Sources: part, Suppress: suppress, MaxResponse: interval})
				g.naming.sourcesQueried(c.now, interval)
			}
		}
		g.sourceQueryAt = again
	}

	if g.groupQueryAt.Due(c.now) {
		g.groupQueryAt = 0
		answered := g.groupTimer > lmqt
		// Without an S flag, a query after the answer would lower the other
		// routers' timers again, so the older versions stop there.
		if v := c.queryVersion(ifc); v == v3 || v == v2 && !answered {
			c.send(ifc, gmp.Query{Group: g.addr, Suppress: answered, MaxResponse: interval})
			if g.queriesLeft--; g.queriesLeft > 0 {
				g.groupQueryAt = c.now.Add(interval)
			}
		}
	}
}

// send completes a query with the interface's values, and queues it.
func (c *core) send(ifc *iface, q gmp.Query) {
	if !ifc.addr.IsValid() {
		return
	}
	q.Version, q.Robustness, q.Interval = c.proto.number(c.queryVersion(ifc)), ifc.robustness(), ifc.queryInterval()
	dst := q.Group
	if !dst.IsValid() {
		dst = c.proto.allSystems
	}
	c.query = q
	payloads, err := c.proto.encode(c.payloads, &c.query, ifc.addr, dst)
	if err != nil {
		c.sendFailed(ifc, err)
		return
	}
	c.out = append(c.out, pim.Packet{
		IfIndex: ifc.link.Index, Src: ifc.addr, Dst: dst, TOS: internetworkControl, TTL: 1,
		Payload: slices.Clip(payloads[len(c.payloads):]),
	})
	c.payloads = payloads
	if len(c.out) == maxBatch {
		c.flush()
	}
}

// flush gives the queued queries to the transport.
func (c *core) flush() {
	for rest := c.out; len(rest) > 0; {
		n, err := c.transport.Send(rest)
		n = min(max(n, 0), len(rest))
		c.counters.QueriesSent += uint64(n)
		if n == len(rest) {
			break
		}
		c.sendFailed(c.interfaces[rest[n].IfIndex], err)
		rest = rest[n+1:]
	}
	c.out, c.payloads = c.out[:0], c.payloads[:0]
}

func (c *core) sendFailed(ifc *iface, err error) {
	c.counters.SendErrors++
	c.logOn(ifc, slog.LevelWarn, "query not sent", slog.Any("error", err))
}

package querier

import (
	"log/slog"
	"net/netip"
	"slices"

	"github.com/pimsm/pimsm/internal/inet"
	"github.com/pimsm/pimsm/internal/timer"
	"github.com/pimsm/pimsm/pim"
)

// group is a group record (RFC 9776 §6.2).
type group struct {
	timer timer.Timer[*group] // the earliest deadline that needs action
	ifc   *iface
	addr  netip.Addr

	// groupTimer, MLD's Filter Timer, runs just when the mode is EXCLUDE.
	groupTimer timer.Time
	sources    []source // sorted
	olderHost  olderTimers

	// When the next Q(G) and Q(G,A) are due, and how many Q(G) are left.
	groupQueryAt, sourceQueryAt timer.Time
	queriesLeft                 uint8

	refused bool // the sink does not have the current filter
	// unconfirmed says that no host has asked for the group since the interface's
	// name changed. The sink may have taken that for a new link, without members.
	unconfirmed bool
	reporter    netip.Addr
	created     timer.Time
}

// source is a source record. In EXCLUDE (X,Y), X are those whose timer runs and
// Y the others.
type source struct {
	addr        netip.Addr
	timer       timer.Time
	queriesLeft uint8
	// What the record in hand has done: made this source, or put it in the A of
	// "Send Q(G,A)".
	added, ask bool
}

func (g *group) Timer() *timer.Timer[*group] { return &g.timer }

func (g *group) exclude() bool { return g.groupTimer != 0 }

// appendFilter appends the sources of the forwarding filter (RFC 9776 §6.3).
func (g *group) appendFilter(list []netip.Addr) []netip.Addr {
	for i := range g.sources {
		if s := &g.sources[i]; !g.exclude() || s.timer == 0 {
			list = append(list, s.addr)
		}
	}
	return list
}

// update is the one way in which a group changes. It runs change, and then all
// that follows from the new state: expiry, queries, the next deadline, deletion
// and the word to the sink.
func (c *core) update(g *group, change func()) {
	ifc := g.ifc
	wasExclude, hadSources := g.exclude(), len(g.sources)
	c.before = g.appendFilter(c.before[:0])

	change()
	c.expire(g)

	ifc.sources += len(g.sources) - hadSources
	if g.exclude() || len(g.sources) > 0 {
		c.sendDueQueries(g)
		c.groupTimers.Set(g, g.nextDeadline())
		if cap(g.sources) > 4*len(g.sources) {
			// The limits count sources, so the memory of those gone must go too.
			g.sources = append([]source(nil), g.sources...)
		}
	} else {
		c.groupTimers.Stop(g)
		delete(ifc.groups, g.addr)
	}

	c.after = g.appendFilter(c.after[:0])
	if g.exclude() != wasExclude || !slices.Equal(c.before, c.after) || g.refused {
		c.tellSink(g, c.after)
	}
}

// expire acts on source timers (RFC 9776 §6.3) and the group timer (§6.5).
func (c *core) expire(g *group) {
	for i := range g.sources {
		if s := &g.sources[i]; s.timer.Due(c.now) {
			s.timer, s.queriesLeft = 0, 0
		}
	}
	if g.groupTimer.Due(c.now) {
		c.switchToInclude(g)
	}
	if !g.exclude() {
		g.sources = slices.DeleteFunc(g.sources, func(s source) bool { return s.timer == 0 })
		g.groupQueryAt, g.queriesLeft = 0, 0
	}
}

// switchToInclude turns EXCLUDE (X,Y) into INCLUDE (X). X may have sources from
// exclude-mode records, about which the policy has not been asked.
func (c *core) switchToInclude(g *group) {
	g.groupTimer = 0
	g.sources = slices.DeleteFunc(g.sources, func(s source) bool {
		return s.timer == 0 || !c.policy.allows(g.ifc.link.Index, g.addr, s.addr)
	})
}

func (g *group) nextDeadline() timer.Time {
	next := timer.Earlier(g.groupTimer, timer.Earlier(g.groupQueryAt, g.sourceQueryAt))
	for i := range g.sources {
		next = timer.Earlier(next, g.sources[i].timer)
	}
	return next
}

// lowerTimers is the table of RFC 9776 §6.6.1. A timer that is not running is
// zero, and so stays as it is.
func (g *group) lowerTimers(sources []netip.Addr, deadline timer.Time) {
	if len(sources) == 0 {
		g.groupTimer = min(g.groupTimer, deadline)
	}
	for _, a := range sources {
		if i, ok := slices.BinarySearchFunc(g.sources, a, func(s source, a netip.Addr) int { return s.addr.Compare(a) }); ok {
			g.sources[i].timer = min(g.sources[i].timer, deadline)
		}
	}
}

func (c *core) tellSink(g *group, sources []netip.Addr) {
	if c.sink == nil || !inet.IsRoutableGroup(g.addr) {
		return
	}
	err := c.sink.SetMembership(pim.Membership{
		IfIndex: g.ifc.link.Index, Group: g.addr, Exclude: g.exclude(), Sources: sources, Origin: c.proto.name,
	})
	if g.refused = err != nil; g.refused {
		c.counters.SinkErrors++
		level := slog.LevelWarn
		if g.ifc.removing {
			level = slog.LevelDebug // The sink may well have lost the interface, or closed, first.
		}
		c.logOn(g.ifc, level, "membership refused", slog.Any("group", g.addr), slog.Any("error", err))
	}
}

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
	naming     naming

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

// findSource returns a source's record, or nil.
func (g *group) findSource(a netip.Addr) *source {
	if i, ok := slices.BinarySearchFunc(g.sources, a, func(s source, a netip.Addr) int { return s.addr.Compare(a) }); ok {
		return &g.sources[i]
	}
	return nil
}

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
	hadNamed, hadExcluders := len(g.naming.sources), len(g.naming.excluders)
	c.before = g.appendFilter(c.before[:0])
	c.namedBefore = g.appendNamed(c.namedBefore[:0])

	change()
	c.expire(g)
	c.expireNames(g)

	ifc.sources += len(g.sources) - hadSources
	ifc.namedSources += len(g.naming.sources) - hadNamed
	ifc.excluders += len(g.naming.excluders) - hadExcluders
	if g.exclude() || len(g.sources) > 0 {
		c.sendDueQueries(g)
		c.groupTimers.Set(g, g.nextDeadline())
		g.sources = shrunk(g.sources)
	} else {
		c.groupTimers.Stop(g)
		delete(ifc.groups, g.addr)
	}

	c.after = g.appendFilter(c.after[:0])
	c.namedAfter = g.appendNamed(c.namedAfter[:0])
	if g.exclude() != wasExclude || !slices.Equal(c.before, c.after) || !slices.Equal(c.namedBefore, c.namedAfter) || g.refused {
		c.tellSink(g, c.after, c.namedAfter)
	}
}

// shrunk gives up a list's spare room if that is most of it. The limits count elements,
// so the memory of those gone must go too.
func shrunk[T any](list []T) []T {
	if cap(list) > 4*len(list) {
		return append([]T(nil), list...)
	}
	return list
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
	for i := range g.naming.sources {
		next = timer.Earlier(next, g.naming.sources[i].expires())
	}
	return next
}

// lowerTimers is the table of RFC 9776 §6.6.1. A timer that is not running is
// zero, and so stays as it is.
func (g *group) lowerTimers(sources []netip.Addr, deadline timer.Time) {
	if len(sources) == 0 {
		g.lowerGroupTimer(deadline)
	}
	for _, a := range sources {
		if s := g.findSource(a); s != nil && s.timer > deadline {
			s.timer = deadline
			g.naming.lowerSource(a, deadline)
		}
	}
}

// lowerGroupTimer follows a Q(G), which hosts in INCLUDE mode answer too.
func (g *group) lowerGroupTimer(deadline timer.Time) {
	if g.groupTimer > deadline {
		g.groupTimer = deadline
		g.naming.lowerAll(deadline)
	}
}

func (c *core) tellSink(g *group, sources, named []netip.Addr) {
	if c.sink == nil || !inet.IsRoutableGroup(g.addr) {
		return
	}
	if len(named) == 0 {
		named = nil
	}
	err := c.sink.SetMembership(pim.Membership{
		IfIndex: g.ifc.link.Index, Group: g.addr, Exclude: g.exclude(), Sources: sources, Named: named, Origin: c.proto.name,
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

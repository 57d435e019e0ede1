package querier

import (
	"cmp"
	"log/slog"
	"maps"
	"net/netip"
	"slices"

	"github.com/pimsm/pimsm/internal/limit"
	"github.com/pimsm/pimsm/internal/timer"
	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/wire/gmp"
)

// core is the protocol. It has no lock and no clock: the same events at the
// same times give the same output.
type core struct {
	proto     protocol
	transport pim.Transport
	sink      Sink
	policy    Policy
	log       *limit.Log
	// sinkTakesNames is the answer of a [NamedSourceSink].
	sinkTakesNames bool

	now         timer.Time
	interfaces  map[int]*iface
	ifaceTimers timer.Queue[*iface]
	groupTimers timer.Queue[*group]
	counters    Counters

	// Queries that wait for flush, and their payloads.
	out      []pim.Packet
	payloads []byte

	// Scratch space, so that a refresh allocates nothing.
	query                   gmp.Query
	merged                  []source
	before, after           []netip.Addr
	namedBefore, namedAfter []netip.Addr
	asked                   []netip.Addr
}

// advance moves time on and runs the timers that are due.
func (c *core) advance(now timer.Time) {
	c.now = now
	for ifc, ok := c.ifaceTimers.Pop(now); ok; ifc, ok = c.ifaceTimers.Pop(now) {
		c.interfaceTimerExpired(ifc)
	}
	for g, ok := c.groupTimers.Pop(now); ok; g, ok = c.groupTimers.Pop(now) {
		c.update(g, func() {})
	}
	c.flush()
}

func (c *core) nextDeadline() timer.Time {
	return timer.Earlier(c.ifaceTimers.Next(), c.groupTimers.Next())
}

func (c *core) setInterface(link pim.Link, config InterfaceConfig) error {
	ifc := c.interfaces[link.Index]
	if ifc == nil {
		if t, ok := c.transport.(pim.InterfaceTransport); ok {
			if err := t.AddInterface(link.Index); err != nil {
				return err
			}
		}
		ifc = &iface{groups: make(map[netip.Addr]*group)}
		c.interfaces[link.Index] = ifc
	}
	link.Addrs = slices.Clone(link.Addrs)
	link.MTU = cmp.Or(link.MTU, 1500)
	old, renamed := ifc.config, link.Name != ifc.link.Name
	if renamed {
		for _, g := range ifc.groups {
			g.unconfirmed = true
		}
	}
	ifc.link, ifc.config = link, config

	if addr := link.PrimaryAddr(c.proto.family); addr != ifc.addr {
		c.addressChanged(ifc, addr)
	} else if ifc.isQuerier() && (config.Timers != old.Timers || config.Version != old.Version || renamed) {
		// Hosts and other routers learn the new values from a query, and the answers
		// confirm the groups.
		ifc.startupLeft = min(ifc.startupLeft, config.Timers.StartupQueryCount)
		c.sendGeneralQuery(ifc)
	}
	return nil
}

func (c *core) removeInterface(ifc *iface) error {
	ifc.removing = true
	for _, g := range ifc.sortedGroups() {
		c.update(g, func() { g.groupTimer, g.sources = 0, nil })
	}
	c.ifaceTimers.Stop(ifc)
	delete(c.interfaces, ifc.link.Index)
	if t, ok := c.transport.(pim.InterfaceTransport); ok {
		return interfaceError(ifc.link, t.RemoveInterface(ifc.link.Index))
	}
	return nil
}

func (c *core) setPolicy(p Policy) {
	c.policy = p
	for _, ifc := range c.sortedInterfaces() {
		for _, g := range ifc.sortedGroups() {
			c.update(g, func() {
				if p.isSSM(g.addr) || !p.allows(ifc.link.Index, g.addr, netip.Addr{}) {
					g.groupTimer, g.olderHost = 0, olderTimers{}
				}
				g.naming.sources = slices.DeleteFunc(g.naming.sources, func(s namedSource) bool {
					return !p.allows(ifc.link.Index, g.addr, s.addr)
				})
				if !g.exclude() {
					c.switchToInclude(g)
				}
			})
		}
	}
}

func (c *core) sortedInterfaces() []*iface {
	return slices.SortedFunc(maps.Values(c.interfaces), func(a, b *iface) int {
		return cmp.Compare(a.link.Index, b.link.Index)
	})
}

// logOn writes a line about an interface, at a limited rate.
func (c *core) logOn(ifc *iface, level slog.Level, msg string, attrs ...slog.Attr) {
	if c.log.Enabled(level) {
		where := []slog.Attr{slog.String("protocol", c.proto.name), slog.String("interface", ifc.link.Name)}
		c.log.Log(c.now, level, msg, append(where, attrs...)...)
	}
}

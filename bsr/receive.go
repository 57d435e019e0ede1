package bsr

import (
	"net/netip"
	"time"

	"github.com/pimsm/pimsm/internal/deviation"
	"github.com/pimsm/pimsm/wire"
)

// HandleBootstrap takes a Bootstrap, or a fragment of one, that arrived on an
// interface. It neither keeps nor changes m.
func (e *Engine) HandleBootstrap(now time.Time, on Interface, src, dst netip.Addr, m *wire.Bootstrap) {
	if !e.enter(now) {
		return
	}
	name, reason, ok := e.checkBootstrap(on, src, dst, m)
	if !ok {
		e.host.Dropped(reason, src)
		if reason == DropNotRPF {
			e.hold(on, src, name, m)
		}
		return
	}
	// A unicast Bootstrap is from here on the same as a No-Forward one.
	own := *m
	own.NoForward = m.NoForward || !dst.IsMulticast()
	if !own.NoForward {
		e.dropHeld(m.BSR, name)
	}
	e.takeBootstrap(on, src, name, &own)
	e.publish()
}

// takeBootstrap acts on a message that has passed the checks.
func (e *Engine) takeBootstrap(on Interface, src netip.Addr, name netip.Prefix, m *wire.Bootstrap) {
	z := e.zone(name)
	ev := classify(z.state, z.mine.weight, z.bsr, weight{m.Priority, m.BSR})
	switch ours := m.BSR == z.mine.addr; {
	case m.NoForward && (z.state == Pending || z.state == Elected) && (ours || ev != preferredBSM) &&
		e.deviations.On(deviation.RestartedBSRKeepsRPSet):
		z.inherit(m)
	case ours:
		e.host.Dropped(DropNotRPF, src)
	case z.step(ev, m) == 0:
		e.host.Dropped(DropNotPreferred, src)
	case !m.NoForward && z.bsr.addr == m.BSR:
		z.upstream = on.Index
	}
}

// checkBootstrap makes the checks of RFC 5059 §3.1.3, and finds the zone.
func (e *Engine) checkBootstrap(on Interface, src, dst netip.Addr, m *wire.Bootstrap) (zone netip.Prefix, reason DropReason, ok bool) {
	if !e.host.IsNeighbor(on.Index, src) {
		return zone, DropNotNeighbor, false
	}
	multicast := dst == e.family.AllPIMRouters()
	if !multicast && (e.set.rejectUnicast || dst.IsMulticast() || !e.host.IsLocal(dst)) {
		return zone, DropWrongDestination, false
	}
	if !isUnicast(e.family, m.BSR) || checkHashMaskLen(e.family, m.HashMaskLen) != nil {
		return zone, DropInvalid, false
	}
	if isScoped(m) {
		first := m.Groups[0].Prefix
		if zone, ok = zoneOf(first); !ok || checkGroups(e.family, first) != nil {
			return zone, DropInvalid, false
		}
	}
	i, known := e.findZone(zone)
	quickStart := m.NoForward || !multicast
	switch {
	case on.bounds(zone):
		return zone, DropBorder, false
	case !quickStart && !e.host.IsRPFNeighbor(on.Index, src, m.BSR, zone):
		return zone, DropNotRPF, false
	case quickStart && (!e.startingUp() || known && !e.zones[i].awaits(m)):
		return zone, DropNotStarting, false
	case !e.host.AcceptBootstrap(on.Index, m.BSR, zone):
		return zone, DropFiltered, false
	case !known && e.learnedZones() >= e.set.Zones:
		return zone, DropZoneLimit, false
	}
	return zone, "", true
}

// awaits reports whether a No-Forward or unicast Bootstrap is the zone's first.
// Its later fragments count as the same message.
func (z *zone) awaits(m *wire.Bootstrap) bool {
	return !z.accepted || z.last.NoForward && z.last.includes(m, z.e.now)
}

func (e *Engine) learnedZones() (n int) {
	for _, z := range e.zones {
		if z.learned() {
			n++
		}
	}
	return n
}

func isScoped(m *wire.Bootstrap) bool { return len(m.Groups) > 0 && m.Groups[0].AdminScope }

// isEmpty reports whether a Bootstrap says nothing of the RP-set (§3.1.5).
func isEmpty(m *wire.Bootstrap) bool {
	return len(m.Groups) == 0 || len(m.Groups) == 1 && isScoped(m) && m.Groups[0].RPCount == 0
}

package bsr

import (
	"net/netip"
	"slices"

	"github.com/pimsm/pimsm/internal/deviation"
	"github.com/pimsm/pimsm/internal/timer"
	"github.com/pimsm/pimsm/wire"
)

// When an RP stops, the Bootstrap that says so is flooded just as the routes around
// that router change. A router whose old next hop was that RP drops every copy for
// failing the RPF check, and would keep the dead RP for another period. So a
// Bootstrap that has yet to come from the next hop is held, and checked again.

// heldBootstrap is a copy of a fragment that has failed the RPF check.
type heldBootstrap struct {
	ifIndex int
	src     netip.Addr
	zone    netip.Prefix
	message wire.Bootstrap
	until   timer.Time
}

// The most fragments that are held from one neighbor, and from all together.
const maxHeldEach, maxHeld = 64, 256

func (e *Engine) hold(on Interface, src netip.Addr, zone netip.Prefix, m *wire.Bootstrap) {
	if len(e.held) == maxHeld || e.host.IsLocal(m.BSR) || !e.deviations.On(deviation.HoldBootstrap) {
		return
	}
	if i, known := e.findZone(zone); known {
		if last := &e.zones[i].last; !last.NoForward && last.BSR == m.BSR && last.FragmentTag == m.FragmentTag {
			return // the next hop's copy came first
		}
	}
	fromSender := 0
	for i := range e.held {
		if h := &e.held[i]; h.ifIndex == on.Index && h.src == src {
			fromSender++
		}
	}
	if fromSender == maxHeldEach {
		return
	}
	own := *m
	own.Groups = slices.Clone(m.Groups)
	for i := range own.Groups {
		own.Groups[i].RPs = slices.Clone(own.Groups[i].RPs)
	}
	e.held = append(e.held, heldBootstrap{on.Index, src, zone, own, e.now.Add(e.set.Period)})
	e.timers.Lower(&e.recheck, e.now.Add(e.set.MinInterval/10))
}

// dropHeld forgets the copies that a message from the next hop has made needless.
func (e *Engine) dropHeld(bsr netip.Addr, zone netip.Prefix) {
	e.held = slices.DeleteFunc(e.held, func(h heldBootstrap) bool { return h.message.BSR == bsr && h.zone == zone })
	if len(e.held) == 0 {
		e.timers.Stop(&e.recheck)
	}
}

// recheckHeld takes the held fragments that would now pass the checks.
func (e *Engine) recheckHeld() {
	interfaces := e.host.Interfaces()
	held := e.held
	e.held = nil
	for _, h := range held {
		at := slices.IndexFunc(interfaces, func(on Interface) bool { return on.Index == h.ifIndex })
		if at < 0 || h.until.Due(e.now) {
			continue
		}
		switch zone, reason, ok := e.checkBootstrap(interfaces[at], h.src, e.family.AllPIMRouters(), &h.message); {
		case ok:
			e.takeBootstrap(interfaces[at], h.src, zone, &h.message)
		case reason == DropNotRPF:
			e.held = append(e.held, h)
		}
	}
	if len(e.held) > 0 {
		e.start(&e.recheck, e.set.MinInterval/10)
	}
}

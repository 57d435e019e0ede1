package kernel

import (
	"bytes"
	"log/slog"
	"slices"
	"time"

	"github.com/pimsm/pimsm/internal/timer"
	"github.com/pimsm/pimsm/mfib"
)

// A move is a flow's detour through the forwarder. Its kernel entry sends the
// packets of one link, the parent, to the tun and nowhere else:
//
//	                      old path    new path
//	link to link          parent      captured
//	tunnel to link        injected    parent
//	after the rewrite     shut        parent, for PathSkew
//
// The kernel changes an entry between two packets, so the detour begins and ends
// without loss or duplicates.
type move struct {
	// entry is the router's latest. target is the link that the flow moves to.
	entry  mfib.Entry
	target int
	// Interface indexes; captured may be zero.
	parent, captured int
	// seen says that a packet has come on target.
	seen bool
	// drained says that the kernel has the flow again, and the tun none of it.
	drained bool

	// overlap is what was captured while the captured link became the parent. The
	// last of those packets may come through the tun as well.
	overlap  [][]byte
	swapping bool

	// timer returns the flow to the kernel.
	timer timer.Func
}

const (
	// patience bounds a move between links, in units of PathSkew.
	patience = 10
	// maxBacklog is how far the plane may fall behind before it gives up all moves.
	// The tun and the capture hold more, so nothing is lost by then.
	maxBacklog = 2048
)

func (p *Plane) overloaded() bool { return max(p.tunRun, p.captureRun) > maxBacklog }

func (p *Plane) canMove(e *mfib.Entry, m *move) bool {
	if e.NextIIF == 0 || e.NextIIF == e.IIF || p.links[e.NextIIF] == nil || p.config.PlainHandOver || p.overloaded() {
		return false
	}
	return p.links[e.IIF] == nil || len(p.captured) < maxCaptured || m != nil && m.captured != 0
}

// writeMove starts or changes a move.
func (p *Plane) writeMove(e *mfib.Entry, m *move) error {
	parent, captured := e.IIF, e.NextIIF
	if p.links[e.IIF] == nil {
		parent, captured = e.NextIIF, 0
	}
	if m == nil {
		if err := p.quiesce(e.Flow); err != nil {
			return err
		}
		m = new(move)
		m.timer.Fire = func() { p.giveUp(m) }
	}
	fresh := m.entry.NextIIF != e.NextIIF || m.captured != captured
	if err := p.steer(m, e, parent, captured); err != nil {
		return err
	}
	if fresh {
		m.target, m.seen = e.NextIIF, false
		// The old path of an injected flow is outside the kernel in any case.
		p.timers.Stop(&m.timer)
		if captured != 0 {
			p.schedule(m, patience*p.config.PathSkew)
		}
	}
	return nil
}

// writeMoved shuts the old path. The new one may be the slower, so the forwarder
// stays for a while to suppress what has been delivered already.
func (p *Plane) writeMoved(e *mfib.Entry, m *move) error {
	if p.links[e.IIF] == nil || p.overloaded() {
		return p.writePlain(e)
	}
	first := m.entry.NextIIF != 0
	if err := p.steer(m, e, e.IIF, 0); err != nil {
		return err
	}
	if first {
		p.schedule(m, p.config.PathSkew)
	}
	return nil
}

func (p *Plane) schedule(m *move, after time.Duration) {
	p.timers.Set(&m.timer, p.now().Add(after))
	p.wake()
}

// steer points the kernel's entry, the capture and the forwarder at a new stage.
func (p *Plane) steer(m *move, e *mfib.Entry, parent, captured int) error {
	if m.parent != 0 && m.parent != parent {
		if err := p.table.set(e.Flow, route{parent: tunVIF}); err != nil {
			return err
		}
		p.drainTun()
		p.drainCapture()
		m.overlap = nil
	}
	if err := p.table.set(e.Flow, route{tunVIF.set(), p.links[parent].vif}); err != nil {
		return err
	}
	if m.parent = parent; m.captured == parent {
		// All that the kernel has dropped is in the capture by now.
		m.swapping = true
		p.drainCapture()
		m.swapping = false
	}
	m.entry = *e
	m.entry.OIFs, m.entry.NextOIFs = slices.Clone(e.OIFs), slices.Clone(e.NextOIFs)
	p.moves[e.Flow] = m
	p.setCaptured(m, captured)
	return p.shadow(*e)
}

// endMove gives the kernel a route, and forwards what is still on the detour.
func (p *Plane) endMove(m *move, r route) error {
	if !m.drained {
		if !p.overloaded() {
			p.drainTun() // which keeps the packets in order
		}
		if err := p.table.set(m.entry.Flow, r); err != nil {
			return err
		}
		p.drainTun()
	}
	p.forgetMove(m)
	// The forwarder would go on merging if its entry were only replaced.
	p.unshadow(m.entry.Flow)
	return nil
}

func (p *Plane) forgetMove(m *move) {
	p.timers.Stop(&m.timer)
	p.setCaptured(m, 0)
	delete(p.moves, m.entry.Flow)
	p.residue = true
}

// giveUp returns a flow to the kernel. If it was still moving, the router ends the
// move as it would on a plain plane.
func (p *Plane) giveUp(m *move) {
	if err := p.writePlain(&m.entry); err != nil {
		p.say(slog.LevelWarn, "cannot return a flow to the kernel", slog.String("flow", m.entry.Flow.String()), slog.Any("error", err))
		p.schedule(m, time.Second)
	} else if m.entry.NextIIF != 0 && m.seen {
		// The kernel may have spent its report for the next three seconds.
		p.report(mfib.Report{Kind: mfib.WrongInterface, Flow: m.entry.Flow, IfIndex: m.target})
	}
}

// tend ends the moves whose time is up, or all if the plane cannot keep up.
func (p *Plane) tend() {
	if p.overloaded() && len(p.moves) > 0 {
		p.say(slog.LevelInfo, "too many packets for a lossless hand-over", slog.Int("flows", len(p.moves)))
		// One long drain does for all.
		for flow, m := range p.moves {
			m.drained = p.table.set(flow, p.routeOf(&m.entry)) == nil
		}
		p.drainTun()
		for _, m := range p.moves {
			p.giveUp(m)
		}
	}
	if p.timers.Len() > 0 {
		now := p.now()
		for t, ok := p.timers.Pop(now); ok; t, ok = p.timers.Pop(now) {
			t.Fire()
		}
	}
	p.refreshFilter()
}

func (p *Plane) setCaptured(m *move, ifIndex int) {
	if m.captured == ifIndex {
		return
	}
	p.captured = slices.DeleteFunc(p.captured, func(other *move) bool { return other == m })
	if m.captured, p.filterStale = ifIndex, true; ifIndex != 0 {
		p.captured = append(p.captured, m)
	}
}

// refreshFilter may fail without harm: a move that captures nothing times out.
func (p *Plane) refreshFilter() {
	if !p.filterStale {
		return
	}
	p.filterStale = false
	keys := make([]uint32, len(p.captured))
	for i, m := range p.captured {
		keys[i] = captureKey(m.entry.Flow, m.captured)
	}
	if err := p.capture.watch(keys); err != nil {
		p.say(slog.LevelWarn, "cannot watch the new paths of moving flows; try a larger net.core.optmem_max", slog.Any("error", err))
	}
}

// repeats reports whether a packet from the tun has been captured too.
func (m *move) repeats(packet []byte) bool {
	i := slices.IndexFunc(m.overlap, func(b []byte) bool { return bytes.Equal(b, packet) })
	if i < 0 {
		m.overlap = nil
		return false
	}
	m.overlap = m.overlap[i+1:]
	return true
}

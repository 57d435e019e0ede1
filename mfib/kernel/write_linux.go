package kernel

import (
	"fmt"
	"slices"

	"github.com/pimsm/pimsm/mfib"
)

// flowKey is a flow without pointers, for a table that may grow large.
type flowKey [2][16]byte

func keyOf(f mfib.Flow) flowKey { return flowKey{f.Source.As16(), f.Group.As16()} }

// A tap is an entry that the kernel forwards, and also copies to the tun.
type tap struct {
	oifs             vifSet // without the tun
	parent           vif
	notify, register bool
}

func (t tap) untapped() route { return route{t.oifs, t.parent} }

// A shadow is what the plane keeps of a flow that the forwarder has or has had.
type shadow struct {
	// forwarded says that the forwarder has an entry now, and injects that its IIF
	// is the register tunnel.
	forwarded, injects bool
	// packets and bytes were accepted without the kernel's knowledge. captured of
	// them it has counted as from a wrong interface.
	packets, bytes, captured uint64
}

// Write applies updates in order, each with one system call unless its flow is
// changing paths. Interfaces that are not set are left out of an entry.
func (p *Plane) Write(updates []mfib.Update) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for i := range updates {
		u := &updates[i]
		switch {
		case p.closed:
			u.Err = errClosed
			continue
		case !p.routable(u.Flow):
			u.Err = nil
			if !u.Delete {
				u.Err = fmt.Errorf("not a routable %v source and group", p.config.Family)
			}
		case u.Delete:
			u.Err = p.remove(u.Flow)
		default:
			u.Err = p.install(&u.Entry)
		}
		if u.Err != nil {
			u.Err = fmt.Errorf("kernel: writing %v: %w", u.Flow, u.Err)
		}
	}
	if !p.closed {
		p.refreshFilter()
	}
}

func (p *Plane) remove(f mfib.Flow) error {
	if err := p.table.delete(f); err != nil {
		return err
	}
	p.forgetTap(f)
	if m := p.moves[f]; m != nil {
		p.forgetMove(m)
	}
	p.unshadow(f)
	delete(p.shadows, f)
	return nil
}

func (p *Plane) install(e *mfib.Entry) error {
	m := p.moves[e.Flow]
	switch {
	case p.canMove(e, m):
		return p.writeMove(e, m)
	case m != nil && e.NextIIF == 0 && e.IIF == m.target:
		return p.writeMoved(e, m)
	}
	return p.writePlain(e)
}

// writePlain leaves a flow to the kernel, and ignores NextIIF.
func (p *Plane) writePlain(e *mfib.Entry) error {
	r := p.routeOf(e)
	t := tap{oifs: r.oifs, parent: r.parent}
	if r.parent != tunVIF {
		t.notify, t.register = e.Notify, slices.Contains(e.OIFs, mfib.RegisterTunnel)
	}
	tapped := t.notify || t.register

	if m := p.moves[e.Flow]; m != nil {
		if err := p.endMove(m, r); err != nil {
			return err
		}
	}
	if old, ok := p.taps[keyOf(e.Flow)]; tapped && (!ok || old.parent != t.parent) {
		if err := p.quiesce(e.Flow); err != nil {
			return err
		}
	}
	if tapped {
		r.oifs |= tunVIF.set()
	}
	if err := p.table.set(e.Flow, r); err != nil {
		return err
	}
	if tapped {
		p.taps[keyOf(e.Flow)] = t
	} else {
		p.forgetTap(e.Flow)
	}

	switch {
	case e.IIF == mfib.RegisterTunnel:
		return p.shadow(mfib.Entry{Flow: e.Flow, IIF: e.IIF, OIFs: e.OIFs, Notify: e.Notify})
	case t.register: // the forwarder has the queue for Register reports
		return p.shadow(mfib.Entry{Flow: e.Flow, IIF: e.IIF, OIFs: []int{mfib.RegisterTunnel}})
	}
	p.unshadow(e.Flow)
	return nil
}

// routeOf leaves out the register tunnel.
func (p *Plane) routeOf(e *mfib.Entry) route {
	in := p.links[e.IIF]
	if in == nil {
		return route{parent: tunVIF}
	}
	r := route{parent: in.vif}
	for _, oif := range e.OIFs {
		if l := p.links[oif]; l != nil && l != in {
			r.oifs |= l.vif.set()
		}
	}
	return r
}

// quiesce leaves none of a flow's packets in the tun. A packet there does not show
// where it arrived, or whether the kernel forwarded it: only its entry tells.
func (p *Plane) quiesce(f mfib.Flow) error {
	if t, ok := p.taps[keyOf(f)]; ok {
		if err := p.table.set(f, t.untapped()); err != nil {
			return err
		}
		p.drainTun()
		delete(p.taps, keyOf(f))
	} else if p.residue {
		p.drainTun()
	}
	return nil
}

func (p *Plane) forgetTap(f mfib.Flow) {
	if _, ok := p.taps[keyOf(f)]; ok {
		delete(p.taps, keyOf(f))
		p.residue = true
	}
}

// shadow gives the forwarder an entry.
func (p *Plane) shadow(e mfib.Entry) error {
	s := p.shadows[e.Flow]
	if s == nil {
		s = new(shadow)
		p.shadows[e.Flow] = s
	}
	s.forwarded, s.injects = true, e.IIF == mfib.RegisterTunnel
	p.update[0] = mfib.Update{Entry: e}
	p.forwarder.Write(p.update[:])
	return p.update[0].Err
}

// unshadow takes a flow from the forwarder, and keeps its counts.
func (p *Plane) unshadow(f mfib.Flow) {
	s := p.shadows[f]
	if s == nil || !s.forwarded {
		return
	}
	p.update[0] = mfib.Update{Entry: mfib.Entry{Flow: f}, Delete: true}
	p.forwarder.Write(p.update[:])
	if s.forwarded, s.injects = false, false; s.packets == 0 {
		delete(p.shadows, f)
	}
}

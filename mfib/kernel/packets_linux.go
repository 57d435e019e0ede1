package kernel

import (
	"bytes"
	"errors"
	"log/slog"

	"golang.org/x/sys/unix"

	"github.com/pimsm/pimsm/internal/inet"
	"github.com/pimsm/pimsm/mfib"
)

// drainTun handles all that is in the tun now, and perhaps some more. Serve meets
// any error again.
func (p *Plane) drainTun() { _ = p.readTun(tunQueue) }

func (p *Plane) drainCapture() {
	if len(p.captured) > 0 {
		_ = p.readCapture(tunQueue)
	}
}

// readTun handles up to n packets, and returns EAGAIN if there were fewer.
func (p *Plane) readTun(n int) error {
	for range n {
		packet, err := p.tun.receive(p.buf)
		if errors.Is(err, unix.EAGAIN) {
			p.tunRun, p.residue = 0, false
		}
		if err != nil {
			return err
		}
		p.tunRun = min(p.tunRun, maxBacklog) + 1
		p.fromTun(packet)
	}
	return nil
}

// readCapture is readTun for the capture.
func (p *Plane) readCapture(n int) error {
	for range n {
		packet, ifIndex, err := p.capture.receive(p.buf)
		if err != nil {
			p.captureRun = 0
			return err
		}
		p.captureRun = min(p.captureRun, maxBacklog) + 1
		p.fromCapture(packet, ifIndex)
	}
	return nil
}

func (p *Plane) fromTun(packet []byte) {
	h, ok := inet.Parse(packet)
	if !ok {
		return
	}
	flow, ttl := mfib.Flow{Source: h.Src, Group: h.Dst}, h.TTL+1 // the kernel took the tun for a hop
	inet.SetTTL(packet, ttl)
	if m := p.moves[flow]; m != nil {
		if !m.repeats(packet) {
			m.seen = m.seen || m.parent == m.target
			p.forward(m.parent, packet)
		}
		return
	}
	t, ok := p.taps[keyOf(flow)]
	in := p.byVIF[t.parent]
	if !ok || in == nil {
		return
	}
	if t.notify {
		p.report(mfib.Report{Kind: mfib.Arrived, Flow: flow, IfIndex: in.index, TTL: ttl})
		p.spendNotify(flow, t)
	}
	if t.register {
		p.forward(in.index, packet)
	}
}

func (p *Plane) spendNotify(f mfib.Flow, t tap) {
	t.notify = false
	p.taps[keyOf(f)] = t
	if t.register {
		return
	}
	if err := p.table.set(f, t.untapped()); err != nil {
		p.say(slog.LevelWarn, "cannot stop the kernel copying a flow to us", slog.String("flow", f.String()), slog.Any("error", err))
		return
	}
	p.forgetTap(f)
}

func (p *Plane) fromCapture(packet []byte, ifIndex int) {
	h, ok := inet.Parse(packet)
	flow := mfib.Flow{Source: h.Src, Group: h.Dst}
	m := p.moves[flow]
	if !ok || m == nil || m.captured != ifIndex {
		return
	}
	packet = packet[:h.TotalLen]
	if m.swapping {
		m.overlap = append(m.overlap, bytes.Clone(packet))
	}
	m.seen = true
	s := p.shadows[flow]
	s.packets++
	s.captured++
	s.bytes += uint64(len(packet))
	p.forward(ifIndex, packet)
}

func (p *Plane) forward(ifIndex int, packet []byte) {
	p.one[0] = packet
	p.forwarder.Receive(ifIndex, p.one[:])
}

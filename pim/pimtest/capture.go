package pimtest

import (
	"slices"
	"strings"

	"github.com/pimsm/pimsm/wire"
)

// Packets are packets in the order in which they were recorded.
type Packets []Packet

// String returns one line for each packet.
func (ps Packets) String() string {
	var b strings.Builder
	for _, p := range ps {
		b.WriteString(p.String())
		b.WriteByte('\n')
	}
	return b.String()
}

// Where returns the packets for which keep is true.
func (ps Packets) Where(keep func(Packet) bool) Packets {
	var kept Packets
	for _, p := range ps {
		if keep(p) {
			kept = append(kept, p)
		}
	}
	return kept
}

// On returns the packets that were sent onto a link.
func (ps Packets) On(l *Link) Packets {
	return ps.Where(func(p Packet) bool { return p.From != nil && p.From.link == l })
}

// From returns the packets that a node put on its links, its own or forwarded.
func (ps Packets) From(e Endpoint) Packets {
	return ps.Where(func(p Packet) bool { return p.From != nil && p.From.node == e.node() })
}

// OfType returns the packets that hold a PIM message of any of these types.
func (ps Packets) OfType(types ...wire.Type) Packets {
	return ps.Where(func(p Packet) bool {
		m := p.PIM()
		return m != nil && slices.Contains(types, m.Type())
	})
}

// Messages returns the PIM messages of one type in some packets:
//
//	joins := pimtest.Messages[*wire.JoinPrune](capture.Packets().From(a))
func Messages[M wire.Message](ps Packets) []M {
	var messages []M
	for _, p := range ps {
		if m, ok := p.PIM().(M); ok {
			messages = append(messages, m)
		}
	}
	return messages
}

// Capture is a recording of packets. It holds up to 1,048,576; any more are an
// error of the network.
type Capture struct {
	packets Packets
	stopped bool
}

const maxCaptured = 1 << 20

// Capture starts recording each packet that is sent onto any link, whether or
// not it arrives. A unicast packet shows once for each hop.
func (n *Network) Capture() *Capture {
	c := new(Capture)
	n.taps.captures = append(n.taps.captures, c)
	return c
}

// Packets returns what has been recorded.
func (c *Capture) Packets() Packets { return slices.Clip(c.packets) }

// Take returns what has been recorded, and forgets it.
func (c *Capture) Take() Packets {
	packets := c.packets
	c.packets = nil
	return packets
}

// Stop ends the recording.
func (c *Capture) Stop() { c.stopped = true }

func (c *Capture) add(n *Network, p Packet) {
	if len(c.packets) == maxCaptured && !c.stopped {
		c.stopped = true
		n.failf("a capture is full, and has stopped")
	}
	if !c.stopped {
		c.packets = append(c.packets, p)
	}
}

// Tap passes f each packet that a [Network.Capture] would record, until stop is
// called. f runs inside [Network.Run], right after the event that sent the
// packet, so it may look at routers and change the network.
func (n *Network) Tap(f func(Packet)) (stop func()) {
	t := &tap{f: f}
	n.taps.funcs = append(n.taps.funcs, t)
	return func() {
		t.stopped = true
		n.taps.funcs = slices.DeleteFunc(n.taps.funcs, func(t *tap) bool { return t.stopped })
	}
}

type tap struct {
	f       func(Packet)
	stopped bool
}

type taps struct {
	captures []*Capture
	funcs    []*tap
	// pending waits for the timer, because the sender may hold its lock.
	pending []tapped
	timer   *clockTimer
}

type tapped struct {
	*tap
	packet Packet
}

func (n *Network) observe(ip *ipPacket) {
	t := &n.taps
	t.captures = slices.DeleteFunc(t.captures, func(c *Capture) bool { return c.stopped })
	if len(t.captures)+len(t.funcs) == 0 {
		return
	}
	p := n.packet(ip)
	for _, c := range t.captures {
		c.add(n, p)
	}
	for _, f := range t.funcs {
		t.pending = append(t.pending, tapped{f, p})
		t.timer.Reset(0)
	}
}

func (t *taps) flush() {
	pending := t.pending
	t.pending = nil
	for _, p := range pending {
		if !p.stopped {
			p.f(p.packet)
		}
	}
}

package pimtest

import (
	"cmp"
	"context"
	"encoding/binary"
	"log/slog"
	"math/rand/v2"
	"net/netip"
	"time"

	"github.com/pimsm/pimsm/internal/deviation"
	"github.com/pimsm/pimsm/internal/inet"
	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/mfib/software"
	"github.com/pimsm/pimsm/pim"
)

// Env is the machine that a [Stack] runs on, from one start of its router to the
// next stop or crash. After that it sends nothing, and its timers do not fire.
//
// The Serve methods of its transports and its plane only wait for their contexts.
type Env struct {
	Family pim.Family
	Clock  pim.Clock
	Rand   rand.Source
	// Logger is nil if the network has none.
	Logger *slog.Logger
	MRIB   pim.MRIB
	Plane  mfib.ForwardingPlane
	// Transport carries PIM. It is a [pim.PathMTUTransport] that knows each path's
	// MTU from the start, and fragments unicast packets to fit.
	Transport pim.Transport
	// MembershipTransport carries IGMP or MLD, and adds the Router Alert option.
	MembershipTransport pim.Transport
	// Ports puts whole multicast IP packets on links.
	Ports software.Ports
}

// Config returns the configuration of a router that uses all of the Env.
func (e Env) Config() pim.Config {
	return pim.Config{
		Family: e.Family, Transport: e.Transport, Plane: e.Plane, MRIB: e.MRIB,
		Clock: e.Clock, Rand: e.Rand, Logger: e.Logger,
	}
}

// machineClock is the network's clock, with timers that die with a machine.
type machineClock struct{ m *machine }

func (c machineClock) Now() time.Time { return c.m.router.net.clock.Now() }

func (c machineClock) AfterFunc(d time.Duration, f func()) pim.Timer {
	t := c.newTimer(f)
	t.Reset(d)
	return t
}

func (c machineClock) newTimer(f func()) *clockTimer {
	return c.m.router.net.clock.newTimer(func() {
		if !c.m.halted {
			f()
		}
	})
}

// waiter is the Serve of all that the network delivers by itself.
type waiter[T any] struct{}

func (waiter[T]) Serve(ctx context.Context, _ func([]T)) error {
	<-ctx.Done()
	return nil
}

// sendEach is the loop of a transport's Send.
func (m *machine) sendEach(packets []pim.Packet, send func(*Node, pim.Packet) error) (int, error) {
	if m.halted {
		return 0, errDown
	}
	for sent, p := range packets {
		if err := send(m.router.Node, p); err != nil {
			return sent, err
		}
	}
	return len(packets), nil
}

type pimTransport struct {
	waiter[pim.Packet]
	m *machine
}

var _ pim.PathMTUTransport = pimTransport{}

func (t pimTransport) Send(packets []pim.Packet) (int, error) {
	return t.m.sendEach(packets, func(n *Node, p pim.Packet) error { return n.send(inet.ProtoPIM, p) })
}

func (t pimTransport) PathMTU(dst netip.Addr) int { return t.m.router.pathMTU(dst) }

// SendPacketTooBig sends the message of RFC 4443 §3.2. Hosts do not act on it.
func (t pimTransport) SendPacketTooBig(ifIndex int, packet []byte, mtu int) error {
	r := t.m.router
	h, ok := inet.Parse(packet)
	if !ok || !h.Src.Is6() {
		return r.net.errorf("%s: Packet Too Big for what is not an IPv6 packet", r)
	}
	i := r.Interface(ifIndex)
	if i == nil || t.m.halted {
		return errDown
	}
	src := cmp.Or(i.Addr(), i.primary)
	b := binary.BigEndian.AppendUint32([]byte{icmpPacketTooBig, 0, 0, 0}, uint32(mtu))
	b = append(b, packet[:min(len(packet), inet.MinIPv6MTU-inet.IPv6HeaderLen-len(b))]...)
	binary.BigEndian.PutUint16(b[2:], inet.PseudoHeader(src, h.Src, inet.ProtoICMPv6, len(b)).Add(b).Checksum())
	return r.send(inet.ProtoICMPv6, pim.Packet{IfIndex: ifIndex, Src: src, Dst: h.Src, Payload: b})
}

type membershipTransport struct {
	waiter[pim.Packet]
	m *machine
}

func (t membershipTransport) Deviations() *deviation.Switches { return t.m.deviations }

func (t membershipTransport) Send(packets []pim.Packet) (int, error) {
	return t.m.sendEach(packets, func(n *Node, p pim.Packet) error {
		i := n.Interface(p.IfIndex)
		if i == nil {
			return errDown
		}
		n.buf = appendMembership(n.buf[:0], p.Src, p.Dst, p.Payload)
		return i.transmit(nil, n.buf)
	})
}

type ports struct{ m *machine }

func (p ports) Send(ifIndex int, packets [][]byte) (sent int) {
	i := p.m.router.Interface(ifIndex)
	for i != nil && !p.m.halted && sent < len(packets) && i.transmit(nil, packets[sent]) == nil {
		sent++
	}
	return sent
}

func (r *Router) logger() *slog.Logger {
	l := r.net.config.Logger
	if l == nil {
		return nil
	}
	return slog.New(clockHandler{l.Handler(), r.net.clock}).With("router", r.name)
}

// clockHandler stamps log records with the simulated time.
type clockHandler struct {
	slog.Handler
	clock *Clock
}

func (h clockHandler) Handle(ctx context.Context, r slog.Record) error {
	r.Time = h.clock.Now()
	return h.Handler.Handle(ctx, r)
}

func (h clockHandler) WithAttrs(attrs []slog.Attr) slog.Handler {
	return clockHandler{h.Handler.WithAttrs(attrs), h.clock}
}

func (h clockHandler) WithGroup(name string) slog.Handler {
	return clockHandler{h.Handler.WithGroup(name), h.clock}
}

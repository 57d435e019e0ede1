// Package afpacket runs the software forwarder on Linux packet sockets. It needs
// CAP_NET_RAW, and no multicast routing in the kernel.
//
// It serves Ethernet links and those without a link-layer header, such as tun,
// WireGuard and point-to-point GRE. Offloads may stay on: unfinished checksums
// are finished, and UDP batches (GSO and GRO) are split. Kernels before 6.2
// refuse to pass such a batch to a packet socket, so there it is counted and
// dropped.
//
// What a program on the router sends on an interface counts as having arrived
// there. A program that joins a group on an outgoing interface receives what is
// forwarded there. For that, such packets leave through the kernel's IP output,
// with the firewall mark [Mark]. All others bypass netfilter, in and out.
//
// A bridge that snoops on IGMP or MLD may keep multicast from its own interface
// unless its multicast_router setting is 2.
package afpacket

import (
	"context"
	"errors"
	"log/slog"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/mfib/software"
	"github.com/pimsm/pimsm/wire"
)

// Mark is the firewall mark by which a plane knows its own packets when they
// pass through the kernel's IP output. It is PIM's protocol number.
const Mark = 103

// Config sets up a [Plane]. Only Family is required.
type Config struct {
	Family wire.Family
	// PathSkew and Limits are as in [software.Config].
	PathSkew time.Duration
	Limits   software.Limits
	// Logger hears of packets that could not be read or sent, at a limited rate.
	Logger *slog.Logger
}

// Counters are a plane's totals since it was made.
type Counters struct {
	software.Counters
	// Overflows counts the packets that the kernel dropped because the plane was
	// behind with reading.
	Overflows uint64
	// Unreadable counts the offloaded packets that could not be finished or split.
	Unreadable uint64
}

// Plane is a [software.Forwarder] with its sockets. Its methods may be called
// from any goroutine. Interface indexes are the kernel's.
type Plane struct {
	forwarder *software.Forwarder
	ports     *ports
}

var _ mfib.ForwardingPlane = (*Plane)(nil)

// New returns a plane without interfaces, which the caller must Close. The
// error matches [os.ErrPermission] if privilege is missing, and
// [errors.ErrUnsupported] on other systems than Linux.
//
// New and SetInterface must be called in the same network namespace.
func New(c Config) (*Plane, error) {
	if c.Family != wire.IPv4 && c.Family != wire.IPv6 {
		return nil, errors.New("afpacket: Config.Family must be IPv4 or IPv6")
	}
	ports, err := newPorts(c)
	if err != nil {
		return nil, err
	}
	forwarder, err := software.New(software.Config{Family: c.Family, Ports: ports, PathSkew: c.PathSkew, Limits: c.Limits})
	if err != nil {
		return nil, errors.Join(err, ports.close())
	}
	return &Plane{forwarder, ports}, nil
}

// Close releases the sockets, and ends Serve with an error.
func (p *Plane) Close() error { return p.ports.close() }

// Serve forwards packets, and passes reports to deliver, until ctx ends.
// Forwarding goes on while deliver runs.
func (p *Plane) Serve(ctx context.Context, deliver func([]mfib.Report)) error {
	g, ctx := errgroup.WithContext(ctx)
	g.Go(func() error { return p.ports.read(ctx, p.forwarder) })
	return errors.Join(p.forwarder.Serve(ctx, deliver), g.Wait())
}

// SetInterface opens an interface's sockets, or changes its MTU. The link may be
// down, and may go down and up later.
func (p *Plane) SetInterface(i mfib.Interface) error {
	opened, err := p.ports.open(i)
	if err != nil {
		return err
	}
	if err = p.forwarder.SetInterface(i); err != nil && opened {
		p.ports.remove(i.Index)
	}
	return err
}

// RemoveInterface closes an interface's sockets. It never fails.
func (p *Plane) RemoveInterface(index int) error {
	p.ports.remove(index)
	return p.forwarder.RemoveInterface(index)
}

// Write is [software.Forwarder.Write].
func (p *Plane) Write(updates []mfib.Update) { p.forwarder.Write(updates) }

// ReadActivity is [software.Forwarder.ReadActivity].
func (p *Plane) ReadActivity(flows []mfib.Activity) error { return p.forwarder.ReadActivity(flows) }

// Inject is [software.Forwarder.Inject].
func (p *Plane) Inject(packet []byte) error { return p.forwarder.Inject(packet) }

// Counters returns the totals so far.
func (p *Plane) Counters() Counters {
	c := p.ports.counters()
	c.Counters = p.forwarder.Counters()
	return c
}

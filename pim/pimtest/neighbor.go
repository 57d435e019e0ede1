package pimtest

import (
	"net/netip"
	"slices"
	"time"

	"github.com/pimsm/pimsm/internal/inet"
	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/wire"
)

// Neighbor is a router whose PIM is scripted: it sends what the test tells it to,
// and records what it hears. It has a loopback address and routes unicast like
// any router, so a source or an RP can lie behind it. It forwards no multicast.
//
// A message that it cannot send is an error of the network.
type Neighbor struct {
	*Node
	heard  Capture
	hellos map[*Link]*helloSender
}

type helloSender struct {
	hello wire.Hello
	timer *clockTimer
	known map[netip.Addr]uint32 // the generation IDs heard
}

// AddNeighbor adds a scripted neighbor, which is on no link yet and silent.
func (n *Network) AddNeighbor(name string) *Neighbor {
	x := &Neighbor{hellos: make(map[*Link]*helloSender)}
	x.Node = n.addForwardingNode(name, x)
	return x
}

// Heard returns the recording of what reaches the neighbor: every multicast
// packet on its links, data included, and unicast packets to its addresses, once
// reassembled.
func (x *Neighbor) Heard() *Capture { return &x.heard }

// Send sends a message to ALL-PIM-ROUTERS on a link, from the primary address.
func (x *Neighbor) Send(l *Link, m wire.Message) {
	if i := x.need(l); i != nil {
		x.sendMessage(pim.Packet{IfIndex: i.index, Src: i.primary, Dst: x.net.Family().AllPIMRouters()}, m)
	}
}

// SendTo sends a message by unicast. To a link-local address it comes from the
// primary address on that link, and otherwise from [Node.Addr].
func (x *Neighbor) SendTo(dst netip.Addr, m wire.Message) {
	p := pim.Packet{Src: x.Addr(), Dst: dst}
	for _, i := range x.ifaces {
		if peer := i.peer(dst); dst.IsLinkLocalUnicast() && peer != nil && peer.has(dst) {
			p.IfIndex, p.Src = i.index, i.primary
		}
	}
	x.sendMessage(p, m)
}

func (x *Neighbor) sendMessage(p pim.Packet, m wire.Message) {
	var err error
	if p.Payload, err = wire.Append(nil, m, p.Src, p.Dst); err != nil {
		x.net.failf("%s: %w", x, err)
		return
	}
	x.SendPacket(p)
}

// SendPacket sends any bytes as PIM, from and to any address, as a
// [pim.Transport] would. It computes no PIM checksum.
func (x *Neighbor) SendPacket(p pim.Packet) {
	x.net.converge()
	x.check(x.send(inet.ProtoPIM, p))
}

// SendIP puts a whole IP packet on a link as it is, such as IGMP or multicast
// data. Every interface there gets a multicast packet, and a unicast packet goes
// to the one that has its destination, or else to the next hop.
func (x *Neighbor) SendIP(l *Link, packet []byte) {
	i := x.need(l)
	if i == nil {
		return
	}
	var to *Interface
	if h, ok := inet.Parse(packet); ok && !h.Dst.IsMulticast() {
		x.net.converge()
		if to = i.towards(h.Src, h.Dst); to == nil {
			x.check(errNoRoute)
			return
		}
	}
	x.check(i.transmit(to, packet))
}

// StartHellos sends a Hello on a link now, every 30 seconds or as its holdtime
// needs, and at once when a router there is new or has restarted. Nil stands for
// a Hello with the RFC's default options, a new generation ID and the
// interface's secondary addresses. Calling it again changes the Hello.
func (x *Neighbor) StartHellos(l *Link, hello *wire.Hello) {
	i := x.need(l)
	if i == nil {
		return
	}
	x.StopHellos(l)
	if hello == nil {
		hello = x.defaultHello(i)
	}
	period := 30 * time.Second
	if hello.HasHoldtime && hello.Holdtime > 0 {
		period = min(period, hello.Holdtime.Duration()*2/7)
	}
	s := &helloSender{hello: *hello, known: make(map[netip.Addr]uint32)}
	s.hello.Addresses, s.hello.Unknown = slices.Clone(hello.Addresses), slices.Clone(hello.Unknown)
	tick := func() {
		x.sendHello(l, s)
		s.timer.Reset(period)
	}
	s.timer = x.net.clock.newTimer(tick)
	x.hellos[l] = s
	tick()
}

// StopHellos ends the Hellos on a link, without a goodbye.
func (x *Neighbor) StopHellos(l *Link) {
	if s := x.hellos[l]; s != nil {
		s.timer.Stop()
		delete(x.hellos, l)
	}
}

func (x *Neighbor) defaultHello(i *Interface) *wire.Hello {
	hello := &wire.Hello{
		HasHoldtime: true, Holdtime: 105,
		HasDRPriority: true, DRPriority: 1,
		HasGenerationID: true, GenerationID: x.rand.Uint32(),
		HasLANPruneDelay: true,
		LANPruneDelay:    wire.LANPruneDelay{PropagationDelay: 500 * time.Millisecond, OverrideInterval: 2500 * time.Millisecond},
	}
	for _, p := range i.addrs {
		if p.Addr() != i.primary {
			hello.Addresses = append(hello.Addresses, p.Addr())
		}
	}
	return hello
}

func (x *Neighbor) sendHello(l *Link, s *helloSender) {
	if i := x.On(l); i != nil && i.Up() {
		x.Send(l, &s.hello)
	}
}

func (x *Neighbor) need(l *Link) *Interface {
	i := x.On(l)
	if i == nil {
		x.net.failf("%s is not on %v", x, l)
	}
	return i
}

// check records the errors that the network takes for normal in a router.
func (x *Neighbor) check(err error) {
	if err != nil && !x.net.recorded(err) {
		x.net.failf("%s: %w", x, err)
	}
}

func (x *Neighbor) interfaceChanged(*Interface) {}

func (x *Neighbor) receive(i *Interface, ip *ipPacket) {
	p := x.net.packet(ip)
	x.heard.add(x.net, p)
	s := x.hellos[i.link]
	if s == nil {
		return
	}
	if hello, ok := p.PIM().(*wire.Hello); ok {
		if id, known := s.known[p.Src]; !known || id != hello.GenerationID {
			s.known[p.Src] = hello.GenerationID
			x.sendHello(i.link, s)
		}
	}
}

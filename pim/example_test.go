package pim_test

import (
	"context"
	"fmt"
	"log"
	"net/netip"
	"slices"
	"time"

	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/pim/pimtest"
	"github.com/pimsm/pimsm/pim/routetable"
	"github.com/pimsm/pimsm/wire"
)

func must(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

// pipe is a Transport for one point-to-point link, whose interface is number 1 at
// both ends.
type pipe struct {
	in  <-chan pim.Packet
	out chan<- pim.Packet
}

func (p pipe) Send(packets []pim.Packet) (int, error) {
	for i, packet := range packets {
		packet.IfIndex, packet.Payload = 1, slices.Clone(packet.Payload) // the router reuses its buffer
		select {
		case p.out <- packet:
		default: // Send must not block
			return i, fmt.Errorf("the link is full")
		}
	}
	return len(packets), nil
}

func (p pipe) Serve(ctx context.Context, deliver func([]pim.Packet)) error {
	for {
		select {
		case packet := <-p.in:
			deliver([]pim.Packet{packet})
		case <-ctx.Done():
			return nil
		}
	}
}

// printingPlane shows what it is asked to do. Package mfibtest has an example that
// really forwards.
type printingPlane struct{ name string }

func (printingPlane) SetInterface(mfib.Interface) error  { return nil }
func (printingPlane) RemoveInterface(int) error          { return nil }
func (printingPlane) ReadActivity([]mfib.Activity) error { return nil }
func (printingPlane) Inject([]byte) error                { return nil }

func (printingPlane) Serve(ctx context.Context, _ func([]mfib.Report)) error {
	<-ctx.Done()
	return nil
}

func (p printingPlane) Write(updates []mfib.Update) {
	for _, u := range updates {
		if u.Delete {
			fmt.Printf("%s: delete %v\n", p.name, u.Flow)
		} else {
			fmt.Printf("%s: forward %v from %d to %v\n", p.name, u.Flow, u.IIF, u.OIFs)
		}
	}
}

// printingTransport shows the Joins that it is given.
type printingTransport struct{}

func (printingTransport) Serve(ctx context.Context, _ func([]pim.Packet)) error {
	<-ctx.Done()
	return nil
}

func (printingTransport) Send(packets []pim.Packet) (int, error) {
	for _, p := range packets {
		if m, err := new(wire.Decoder).Decode(p.Payload, p.Src, p.Dst); err == nil && m.Type() == wire.TypeJoinPrune {
			fmt.Printf("send on %d: %v\n", p.IfIndex, m)
		}
	}
	return len(packets), nil
}

func link(index int, addr string) pim.Link {
	return pim.Link{Index: index, Addrs: []netip.Prefix{netip.MustParsePrefix(addr)}}
}

// Two routers become neighbors over a Transport made of channels.
func ExampleTransport() {
	ab, ba := make(chan pim.Packet, 64), make(chan pim.Packet, 64)
	newRouter := func(t pim.Transport) *pim.Router {
		r, err := pim.New(pim.Config{
			Family: pim.IPv4, Transport: t, Plane: printingPlane{}, MRIB: new(routetable.Table),
			Timers: pim.Timers{LinkTimers: pim.LinkTimers{TriggeredHelloDelay: 10 * time.Millisecond}},
		})
		must(err)
		return r
	}
	a, b := newRouter(pipe{in: ba, out: ab}), newRouter(pipe{in: ab, out: ba})
	defer a.Close()
	events := a.Subscribe(16)
	must(a.SetInterface(link(1, "10.0.0.1/30"), pim.InterfaceConfig{}))
	must(b.SetInterface(link(1, "10.0.0.2/30"), pim.InterfaceConfig{}))

	ctx, stopB := context.WithCancel(context.Background())
	defer stopB()
	go func() { must(a.Run(context.Background())) }()
	go func() { must(b.Run(ctx)) }()

	for e := range events.Events() {
		switch e.Kind {
		case pim.EventNeighborUp:
			fmt.Println(e.Addr, "is up")
			stopB()
		case pim.EventNeighborDown:
			fmt.Println(e)
			return
		}
	}
	// Output:
	// 10.0.0.2 is up
	// neighbor_down 10.0.0.2 on 1: said goodbye
}

// loopClock runs the router's timer on the host's event loop.
type loopClock struct {
	pim.SystemClock
	loop chan<- func()
}

func (c loopClock) AfterFunc(d time.Duration, f func()) pim.Timer {
	return time.AfterFunc(d, func() { c.loop <- f })
}

// A host with its own event loop skips Run. With a Clock like this one, the router
// calls the host from that loop alone.
func ExampleRouter_HandlePackets() {
	loop := make(chan func(), 16)
	var routes routetable.Table
	router, err := pim.New(pim.Config{
		Family: pim.IPv4, Transport: printingTransport{}, Plane: printingPlane{"plane"}, MRIB: &routes,
		Clock: loopClock{loop: loop},
	})
	must(err)
	defer router.Close()
	routes.OnRoutes(router.RoutesChanged)
	must(router.SetInterface(link(1, "10.0.1.1/24"), pim.InterfaceConfig{}))
	must(router.SetInterface(link(2, "10.0.2.1/24"), pim.InterfaceConfig{}))

	// What the host's socket has read: a neighbor's Hello.
	neighbor := netip.MustParseAddr("10.0.1.2")
	hello, err := wire.Append(nil, &wire.Hello{}, neighbor, pim.IPv4.AllPIMRouters())
	must(err)
	loop <- func() {
		router.HandlePackets([]pim.Packet{{IfIndex: 1, Src: neighbor, Dst: pim.IPv4.AllPIMRouters(), Payload: hello}})
	}
	loop <- func() {
		must(routes.Set(netip.MustParsePrefix("0.0.0.0/0"), pim.Route{Paths: []pim.Path{{IfIndex: 1, NextHop: neighbor}}}))
		must(router.Join(2, netip.MustParseAddr("232.1.1.1"), netip.MustParseAddr("192.0.2.1")))
	}
	for len(loop) > 0 {
		(<-loop)()
	}
	// Output:
	// plane: forward (192.0.2.1,232.1.1.1) from 1 to [2]
	// send on 1: Join/Prune to 10.0.1.2: Join(192.0.2.1,232.1.1.1)
	// plane: delete (192.0.2.1,232.1.1.1)
}

// Routers share nothing, so each VRF gets its own, and their addresses may overlap.
// On Linux, rawsock, netwatch and mfib/kernel each take the VRF in their Config.
func Example_twoVRFs() {
	group, source := netip.MustParseAddr("232.1.1.1"), netip.MustParseAddr("10.0.1.9")
	for _, vrf := range []struct {
		name    string
		in, out int
	}{{"red", 1, 2}, {"blue", 3, 4}} {
		var routes routetable.Table
		must(routes.Set(netip.MustParsePrefix("10.0.1.0/24"), pim.Route{Connected: true, Paths: []pim.Path{{IfIndex: vrf.in}}}))
		router, err := pim.New(pim.Config{Family: pim.IPv4, Transport: printingTransport{}, Plane: printingPlane{vrf.name}, MRIB: &routes})
		must(err)
		defer router.Close()
		must(router.SetInterface(link(vrf.in, "10.0.1.1/24"), pim.InterfaceConfig{}))
		must(router.SetInterface(link(vrf.out, "10.0.2.1/24"), pim.InterfaceConfig{}))
		must(router.Join(vrf.out, group, source))
	}
	// Output:
	// red: forward (10.0.1.9,232.1.1.1) from 1 to [2]
	// blue: forward (10.0.1.9,232.1.1.1) from 3 to [4]
	// blue: delete (10.0.1.9,232.1.1.1)
	// red: delete (10.0.1.9,232.1.1.1)
}

// On the fake clock, timers fire inside Advance, and a test never sleeps.
func ExampleClock() {
	clock := pimtest.NewClock()
	router, err := pim.New(pim.Config{
		Family: pim.IPv4, Transport: printingTransport{}, Plane: printingPlane{}, MRIB: new(routetable.Table), Clock: clock,
	})
	must(err)
	defer router.Close()
	must(router.SetInterface(link(1, "10.0.1.1/24"), pim.InterfaceConfig{}))

	clock.Advance(5 * time.Second) // the first Hello is due by then
	clock.Advance(time.Hour)
	fmt.Println(router.Counters().Sent[wire.TypeHello], "Hellos")
	// Output: 121 Hellos
}

// When BFD loses a neighbor, flows move to another of the equal-cost paths at once,
// and not after the neighbor's holdtime.
func ExampleRouter_RemoveNeighbor() {
	n := pimtest.NewNetwork(pimtest.Config{})
	s, h, first, last := n.AddHost("S"), n.AddHost("H"), n.AddRouter("First"), n.AddRouter("Last")
	n.Connect(s, first)
	n.Connect(first, last)
	n.Connect(first, last)
	n.Connect(last, h)
	flow := mfib.Flow{Source: s.Addr(), Group: n.SSMGroup(1)}
	h.Join(flow.Group, flow.Source)
	n.Run(10 * time.Second)

	router := last.PIM()
	before := router.RPF(flow)
	must(router.RemoveNeighbor(before.IfIndex, before.Neighbor))
	entry, _ := router.Entry(flow)
	fmt.Println(entry.Upstream, "through the other link:", entry.RPF.IfIndex != before.IfIndex)
	// Output: Joined through the other link: true
}

// MSDP in outline: one RP learns of a source from its events, and the RP of another
// domain is told of it.
func ExampleRouter_AnnounceSource() {
	n := pimtest.NewNetwork(pimtest.Config{})
	s, h, dr, rp1, rp2 := n.AddHost("S"), n.AddHost("H"), n.AddRouter("DR"), n.AddRouter("RP1"), n.AddRouter("RP2")
	n.Connect(s, dr)
	n.Connect(dr, rp1)
	n.Connect(rp1, rp2)
	n.Connect(rp2, h)
	n.SetRP(rp1.Addr())
	n.Run(10 * time.Second)
	must(rp2.PIM().SetStaticRPs([]pim.StaticRP{{Addr: rp2.Addr()}}))
	h.Join(n.Group(1))

	events := rp1.PIM().Subscribe(16)
	first := s.Send(n.Group(1))
	n.Run(time.Second)
	events.Close()
	for e := range events.Events() {
		if e.Kind == pim.EventSourceActive {
			fmt.Println("Source-Active for", n.Name(e.Flow.Source))
			must(rp2.PIM().AnnounceSource(e.Flow))
		}
	}
	n.Run(time.Second)
	second := s.Send(n.Group(1))
	n.Run(time.Second)
	fmt.Println("before:", h.Received(first))
	fmt.Println("after:", h.Received(second))
	// Output:
	// Source-Active for S
	// before: 0 of 1 packets, 1 lost, 0 duplicated
	// after: 1 of 1 packets, 0 lost, 0 duplicated
}

// Four ways to see what a router does: events, snapshots, counters and Explain.
func ExampleRouter_Subscribe() {
	n := pimtest.NewNetwork(pimtest.Config{})
	s, h, rp, last := n.AddHost("S"), n.AddHost("H"), n.AddRouter("RP"), n.AddRouter("Last")
	n.Connect(s, rp)
	n.Connect(rp, last)
	n.Connect(last, h)
	n.SetRP(rp.Addr())
	group := n.Group(1)
	n.SetName(group, "G")
	n.Run(10 * time.Second)

	router := last.PIM()
	events := router.Subscribe(16)
	h.Join(group)
	n.Run(time.Second)
	s.Stream(pimtest.Traffic{Group: group, Count: 3, Interval: time.Second})
	n.Run(5 * time.Second)
	events.Close()

	for e := range events.Events() {
		fmt.Println("event:", e.Kind, n.WithNames(e.Flow.String()))
	}
	for e := range router.Entries(pim.EntryFilter{}) {
		fmt.Println("entry:", n.WithNames(e.Flow.String()), e.Upstream, "through", n.Name(e.RPF.Neighbor), e.Packets)
	}
	fmt.Println("Join/Prunes sent:", router.Counters().Sent[wire.TypeJoinPrune])
	explanation, err := router.Explain(mfib.Flow{Group: group})
	must(err)
	fmt.Println("verdict:", explanation.Verdict)
	// Output:
	// event: upstream_joined (*,G)
	// event: upstream_joined (S,G)
	// event: spt_bit_set (S,G)
	// entry: (*,G) Joined through RP 0
	// entry: (S,G) Joined through RP 3
	// Join/Prunes sent: 2
	// verdict: forwarding
}

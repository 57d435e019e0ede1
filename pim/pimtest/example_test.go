package pimtest_test

import (
	"fmt"
	"net/netip"
	"time"

	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/pim/pimtest"
	"github.com/pimsm/pimsm/wire"
)

// A source-specific stream finds another way when its link fails.
func Example() {
	n := pimtest.NewNetwork(pimtest.Config{Family: pim.IPv6})
	source, receiver := n.AddHost("S"), n.AddHost("H")
	a, b := n.AddRouter("A"), n.AddRouter("B")
	n.Connect(source, a)
	primary := n.Connect(a, b)
	backup := n.Connect(a, b).SetCost(10).SetDelay(20 * time.Millisecond)
	n.Connect(b, receiver)

	group := n.SSMGroup(1)
	receiver.Join(group, source.Addr())
	n.Run(15 * time.Second)

	stream := source.Stream(pimtest.Traffic{Group: group, Count: 10, Interval: time.Second})
	n.Run(3500 * time.Millisecond)
	primary.SetUp(false)
	n.Run(10 * time.Second)

	fmt.Println(receiver.Received(stream))
	fmt.Println("primary:", primary.Count(stream.Flow()), "backup:", backup.Count(stream.Flow()))
	fmt.Println(n.Err())
	// Output:
	// 10 of 10 packets, 0 lost, 0 duplicated
	// primary: 4 backup: 6
	// <nil>
}

// Scripted neighbors on both sides of a router see it pass a Join towards the RP.
func ExampleNeighbor() {
	n := pimtest.NewNetwork(pimtest.Config{})
	below, r, rp := n.AddNeighbor("X"), n.AddRouter("R"), n.AddNeighbor("RP")
	down, up := n.Connect(below, r), n.Connect(r, rp)
	n.SetRP(rp.Addr())
	below.StartHellos(down, nil)
	rp.StartHellos(up, nil)
	n.Run(10 * time.Second)

	below.Send(down, &wire.JoinPrune{
		Upstream: r.On(down).PrimaryAddr(),
		Holdtime: 210,
		Groups: []wire.GroupSet{{
			Group: netip.PrefixFrom(n.Group(1), 32),
			Joins: []wire.Source{{Addr: rp.Addr(), Flags: wire.WC | wire.RPT}},
		}},
	})
	n.Run(time.Second)
	fmt.Print(rp.Heard().Packets().OfType(wire.TypeJoinPrune))
	// Output:
	// 10.001s R-RP R: Join/Prune to RP: Join(*,239.1.0.1)
}

func ExampleNetwork_SetDrop() {
	n := pimtest.NewNetwork(pimtest.Config{})
	source, receiver := n.AddHost("S"), n.AddHost("H")
	n.AddLAN("lan", source, receiver)
	n.SetDrop(func(p pimtest.Packet, _ *pimtest.Interface) bool { return p.Number() == 3 })

	receiver.Join(n.Group(1))
	stream := source.Stream(pimtest.Traffic{Group: n.Group(1), Count: 5})
	n.Run(time.Second)
	fmt.Println(receiver.Received(stream), receiver.Missing(stream))
	// Output:
	// 4 of 5 packets, 1 lost, 0 duplicated [3]
}

// myStack stands for your own routing software, built around a pim.Router.
type myStack struct{ *pim.Router }

func (s myStack) SetInterface(link pim.Link, config pim.InterfaceConfig) error {
	fmt.Println("my stack has", link.Name)
	return s.Router.SetInterface(link, config)
}

func ExampleStack() {
	n := pimtest.NewNetwork(pimtest.Config{})
	mine := n.AddRouterWith("Mine", pimtest.RouterConfig{
		Stack: func(env pimtest.Env) (pimtest.Stack, error) {
			router, err := pim.New(env.Config())
			return myStack{router}, err
		},
	})
	source, peer, receiver := n.AddHost("S"), n.AddRouter("Peer"), n.AddHost("H")
	n.Connect(source, peer)
	n.Connect(peer, mine)
	n.Connect(mine, receiver)

	receiver.Join(n.SSMGroup(1), source.Addr())
	n.Run(15 * time.Second)
	stream := source.Send(n.SSMGroup(1))
	n.Run(time.Second)
	fmt.Println(receiver.Received(stream))
	// Output:
	// my stack has Peer-Mine
	// my stack has Mine-H
	// 1 of 1 packets, 0 lost, 0 duplicated
}

func ExampleClock() {
	clock := pimtest.NewClock()
	clock.AfterFunc(30*time.Second, func() { fmt.Println("fired at", clock.Elapsed()) })
	clock.Advance(time.Hour)
	// Output:
	// fired at 30s
}

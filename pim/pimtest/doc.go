// Package pimtest tests PIM routers in simulated time, on a simulated network in
// which real encoded packets travel. It needs no sockets or privileges, starts no
// goroutine, and never sleeps. The same seed gives the same run.
//
//	n := pimtest.NewNetwork(pimtest.Config{OnError: func(err error) { t.Error(err) }})
//	source, r, receiver := n.AddHost("S"), n.AddRouter("R"), n.AddHost("H")
//	n.Connect(source, r)
//	n.Connect(r, receiver)
//	n.SetRP(r.Addr())
//
//	receiver.Join(n.Group(1))
//	n.Run(10 * time.Second)
//	stream := source.Stream(pimtest.Traffic{Group: n.Group(1), Count: 10, Interval: time.Second})
//	n.Run(time.Minute)
//	if got := receiver.Received(stream); !got.Exact() {
//		t.Error(got)
//	}
//
// A [Clock] also serves alone, for a router that is on no network.
//
// # Nodes
//
// A [Router] runs a [pim.Router], a querier and a forwarding plane, or else a
// [Stack] of your own. A [Host] joins groups by IGMP or MLD, and sends and counts
// UDP packets. A [Neighbor] sends whatever PIM the test scripts, and records what
// it hears.
//
// # Addresses
//
// Links and nodes are each numbered from 1 as they are added, and so are the
// interfaces on each link. In IPv6 the numbers are hexadecimal.
//
//	                        IPv4          IPv6
//	interface m on link k   10.0.k.m/24   fe80::k:m and 2001:db8:k::m/64
//	loopback of node i      10.255.0.i    2001:db8:ffff::i
//
// [Interface.SetAddrs] and [Node.AddAddr] give any others.
//
// # Unicast routes
//
// Every router and neighbor has the shortest paths, equal-cost ones included, to
// each subnet and loopback address. They follow a change before the next event,
// unless [Router.FreezeRoutes] or [Router.SetRoute] says otherwise. Unicast
// packets go hop by hop, lose TTL, and are fragmented to fit.
//
// # Faults
//
//	links        Link.SetUp, Link.SetFaults, Link.SetCapacity, Network.SetDrop
//	interfaces   Interface.SetUp, SetMute, SetDeaf, SetPIM, Renumber, Detach
//	routers      Router.Stop, Crash, Start, Restart
//	routes       Router.FreezeRoutes, Router.SetRoute, Interface.SetCost
//	forwarding   Router.SetPlaneFaults, KernelPlane
//
// # Looking
//
// [Network.Capture] and [Network.Tap] see every packet. [Packets] print as one
// line each, and [Packets.WritePcap] saves them for Wireshark. [Host.Received]
// counts what was lost and duplicated, [Link.Count] shows where a flow went, and
// [Router.ForwardingEntries] and [Network.Graphviz] show where it would go.
package pimtest

package faultsim

import (
	"net/netip"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/pim/pimtest"
	"github.com/pimsm/pimsm/wire"
)

// The first three are holes in RFC 7761, which the router closes by a step of its own.

// A is on the LAN's shared tree, and loses the Assert to F, which forwards there
// only because the RP has joined through it.
func TestAssertWinnerThatOnlyTheRPHasJoined(t *testing.T) {
	for name, links := range map[string][]string{
		"member on the LAN":    {"S-F", "F RP A H", "RP-A"},
		"member behind router": {"S-F", "F RP A B", "RP-A", "B-H"},
	} {
		t.Run(name, func(t *testing.T) {
			inBothFamilies(t, func(n *rig) {
				n.policy[""] = spt(never, atOnce)
				n.build(links...)
				rp := n.routers["RP"].Addr()
				n.SetRP(rp)
				n.route("A", rp, "RP-A", "RP")
				if n.routers["B"] != nil {
					n.route("B", rp, links[1], "A")
				}
				n.start("H")
				n.requireInvariants()
			})
		})
	}
}

// B's Prune(S,G,rpt) crosses the Assert that its first packet brings on.
func TestPruneCrossesAssert(t *testing.T) {
	inBothFamilies(t, func(n *rig) {
		n.build("S-RP", "RP-A", "A B H", "A-B")
		n.SetRP(n.routers["RP"].Addr())
		n.route("B", n.routers["RP"].Addr(), "A B H", "A")
		n.route("B", n.flow().Source, "A-B", "A")
		n.start("H")
		n.requireInvariants()
	})
}

// B waits for an Assert between F and the RP, but the RP receives on that LAN itself.
func TestSPTbitWaitsForAnAssertThatNeverComes(t *testing.T) {
	inBothFamilies(t, func(n *rig) {
		n.build("S-F", "F RP B", "B-H1", "B-H2")
		n.SetRP(n.routers["RP"].Addr())
		n.named["H2"].Join(n.g, n.flow().Source)
		n.start("H1")
		n.Run(45 * time.Second)
		require.LessOrEqual(n.t, n.named["H2"].Received(n.senders[0].stream).Lost, 2)
		n.requireInvariants()
	})
}

// Each packet reaches B on a LAN that is nothing to it, just before it comes down
// the shortest-path tree.
func TestThrottledReportsHideTheNewPath(t *testing.T) {
	inBothFamilies(t, func(n *rig) {
		n.plane = pimtest.KernelPlane
		n.build("S-F", "F-RP", "RP-B", "F-B", "B F H1", "B-H2")
		n.links["F-B"].SetDelay(5 * time.Millisecond)
		n.links["B F H1"].SetCost(10)
		n.SetRP(n.routers["RP"].Addr())
		n.start("H1", "H2")
		n.requireInvariants()
	})
}

// The same twice in a minute, as B loses its route to the source for a moment.
func TestThrottledReportsHideTheNewPathAgain(t *testing.T) {
	inBothFamilies(t, func(n *rig) {
		n.plane = pimtest.KernelPlane
		n.build("S-F", "F-RP", "RP-B", "F-B", "B F H1", "B-H2")
		n.links["F-B"].SetDelay(5 * time.Millisecond)
		n.links["B F H1"].SetCost(10)
		n.SetRP(n.routers["RP"].Addr())
		n.named["H1"].Join(n.g)
		n.named["H2"].Join(n.g)
		n.Run(20 * time.Second)
		n.addSender(n.named["S"], n.g, fastPace).start()
		b, source := n.routers["B"], netip.PrefixFrom(n.flow().Source, n.flow().Source.BitLen())
		for round := range 2 {
			n.Run(15 * time.Second)
			require.True(n.t, n.snapshot(b).entry(n.flow()).SPTbit, "round %d", round)
			b.SetRoute(source, pim.Route{})
			n.Run(5 * time.Second)
			require.False(n.t, n.snapshot(b).entry(n.flow()).SPTbit, "round %d", round)
			b.ClearRoute(source)
		}
	})
}

// The same, when what is hidden is that A and B both forward onto a LAN.
func TestThrottledReportsHideADuplicate(t *testing.T) {
	inBothFamilies(t, func(n *rig) {
		n.plane, n.g = pimtest.KernelPlane, n.SSMGroup(1)
		n.build("S-F", "F-A", "F-B", "A B F H1", "A B C D", "C-H2", "D-H3")
		n.links["A B F H1"].SetCost(10)
		n.route("C", n.flow().Source, "A B C D", "A")
		n.route("D", n.flow().Source, "A B C D", "B")
		for _, name := range []string{"H1", "H2", "H3"} {
			n.named[name].Join(n.g, n.flow().Source)
		}
		n.start()
		n.requireInvariants()
	})
}

func TestGroupsFollowTheStarStarRPTreeOverEqualCosts(t *testing.T) {
	inBothFamilies(t, func(n *rig) {
		n.policy[""] = pim.Policy{StarStarRP: true}
		n.build("S-RP", "RP-A", "RP-B", "A-C", "B-C", "C H")
		n.external("C H", true)
		n.SetRP(n.routers["RP"].Addr())
		for i := range uint16(8) {
			n.addSender(n.named["S"], n.Group(i), 10*time.Second).start()
		}
		n.requireInvariants()
	})
}

// A has no receivers, and stops the Registers that B would have stayed on.
func TestAnycastRPThatAnotherCutsOff(t *testing.T) {
	inBothFamilies(t, func(n *rig) {
		n.policy["B"] = spt(never, never)
		n.build("S-F", "F-A", "A-B", "B-H")
		n.anycast("A", "B")
		n.start("H")
		n.requireInvariants()
	})
}

func TestAnycastRPsThatAreBothFirstHops(t *testing.T) {
	inBothFamilies(t, func(n *rig) {
		n.policy[""] = pim.Policy{StarStarRP: true}
		n.build("A-B", "A B S")
		n.links["A B S"].SetCost(100)
		n.external("A B S", false)
		n.anycast("A", "B")
		n.start()
		n.requireInvariants()
	})
}

// The RP keeps the flow alive by the stray packets that it sees on the LAN.
func TestBorderRouterRegistersFromANewAddress(t *testing.T) {
	inBothFamilies(t, func(n *rig) {
		n.policy[""] = pim.Policy{StarStarRP: true, SPT: spt(never, never).SPT}
		n.build("S B", "RP B H1", "RP-H2")
		n.external("S B", false)
		n.SetRP(n.routers["RP"].Addr())
		n.staysOnTunnel = func(mfib.Flow) bool { return true }
		n.start("H1", "H2")
		n.Run(time.Minute)
		n.routers["B"].On(n.links["RP B H1"]).Renumber()
		n.requireInvariants()
	})
}

// A's SPT bit is set by F's Assert, while its plane still holds back the report of
// the packet that starts the Keepalive Timer.
func TestAssertEndsAHandOver(t *testing.T) {
	inBothFamilies(t, func(n *rig) {
		n.policy[""] = spt(never, atOnce)
		n.build("S-F", "F A H", "A-RP")
		n.SetRP(n.routers["RP"].Addr())
		n.start("H")
		n.requireInvariants()
	})
}

// The RP joins the source through the last hop, so that it forwards nothing on its
// new path. The last hop still needs the packets that are in the tunnel.
func TestRPWaitsForTheTunnelWhenItsReceiversAreUpstream(t *testing.T) {
	inBothFamilies(t, func(n *rig) {
		n.build("S-F", "F-A", "A-RP", "F-RP", "A-H")
		n.links["F-RP"].SetDelay(50 * time.Millisecond)
		n.SetRP(n.routers["RP"].Addr())
		n.route("RP", n.flow().Source, "A-RP", "A")
		n.links["F-A"].SetCost(2)
		n.route("A", n.flow().Source, "F-A", "F")
		n.named["H"].Join(n.g)
		n.Run(20 * time.Second)
		s := n.named["S"].Stream(pimtest.Traffic{Group: n.g, Count: 400, Interval: 5 * time.Millisecond})
		n.Run(5 * time.Second)
		require.Equal(n.t, pimtest.Tally{Sent: 400, Received: 400}, n.named["H"].Received(s))
	})
}

// With (*,*,RP), the entry that a failed delete brings back has a parent, whose
// making must not set off the next try.
func TestFailedDeleteWaitsForItsRetry(t *testing.T) {
	inBothFamilies(t, func(n *rig) {
		n.policy[""] = pim.Policy{StarStarRP: true}
		n.build("S-RP")
		rp := n.routers["RP"]
		n.SetRP(rp.Addr())
		n.Run(10 * time.Second)
		n.named["S"].Send(n.g)
		n.Run(time.Second)
		rp.SetPlaneFaults(pimtest.PlaneFaults{WriteFailure: 1})
		n.Run(5 * time.Minute)
		require.Len(n.t, rp.ForwardingEntries(), 1)
		rp.SetPlaneFaults(pimtest.PlaneFaults{})
		n.Run(10 * time.Second)
		require.Empty(n.t, n.leftovers())
	})
}

// In these, one router's hand-over feeds another's, and packets repeat.
func TestHandOversInARow(t *testing.T) {
	for _, seed := range []uint64{114, 196, 322, 691, 697, 928} {
		require.Empty(t, HandOver(seed, false).Problems, "seed %d", seed)
	}
}

// The border router C joins (*,*,RP) at A. D's Join(*,G) goes to B, which wins the
// Assert, and so gets the Prune(S,G,rpt) of both. A hears none.
// If A forgot the Assert at each of C's Joins, D's member would get duplicates.
func TestStarStarRPJoinedAtAnAssertLoser(t *testing.T) {
	for _, lastHop := range []policy{atOnce, never} {
		inBothFamilies(t, func(n *rig) {
			const lan = "A B C D"
			n.policy[""] = pim.Policy{StarStarRP: true}
			n.policy["D"] = pim.Policy{StarStarRP: true, SPT: spt(lastHop, atOnce).SPT}
			n.build("S F RP", "RP-A", "RP-B", lan, "F-C", "F-D", "C H1", "D-H2")
			n.external("C H1", true)
			rp := n.routers["RP"].Addr()
			n.SetRP(rp)
			n.route("C", rp, lan, "A")
			n.route("D", rp, lan, "B")
			n.route("C", n.flow().Source, "F-C", "F")
			n.route("D", n.flow().Source, "F-D", "F")
			n.start("H2")
			n.requireInvariants()
		})
	}
}

// A's way to the RP is across the LAN, and B's is through A. B has won the Assert
// there while the RP was deaf, which must not leave the two joined through each other.
func TestJoinLoopEndsWithItsMembers(t *testing.T) {
	inBothFamilies(t, func(n *rig) {
		const lan = "RP A B H"
		n.policy[""] = spt(never, never)
		n.build("S-RP", lan, "A-B")
		rp := n.routers["RP"]
		n.SetRP(rp.Addr())
		n.route("B", rp.Addr(), "A-B", "A")
		n.named["H"].Join(n.g)
		n.Run(20 * time.Second)
		rp.On(n.links[lan]).SetDeaf(true)
		n.addSender(n.named["S"], n.g, 10*time.Second).start()
		n.Run(settleTime)
		rp.On(n.links[lan]).SetDeaf(false)
		n.drain()
		require.Empty(n.t, n.report.Problems, n.report.State)
	})
}

// The Register circles between A and B, and the link multiplies it at each hop.
func TestDuplicationInAUnicastLoopIsBounded(t *testing.T) {
	inBothFamilies(t, func(n *rig) {
		n.build("S-A", "A-B", "B-RP", "RP-H")
		rp := n.routers["RP"].Addr()
		n.SetRP(rp)
		n.route("B", rp, "A-B", "A")
		n.links["A-B"].SetFaults(pimtest.LinkFaults{Duplication: 0.3})
		n.setCapacity(linkCapacity)
		n.start("H")
		n.Run(time.Minute)
		n.routers["B"].ClearRoute(netip.PrefixFrom(rp, rp.BitLen()))
		n.links["A-B"].SetFaults(pimtest.LinkFaults{})
		n.requireInvariants()
	})
}

// A, the DR of the member's LAN, reaches the RP through B and so across that same LAN.
// The RP wins the Assert, and B's Prune(S,G,rpt) then takes away its reason to forward.
func TestAssertWinnerThatOnlyTheSharedTreeHasJoined(t *testing.T) {
	inBothFamilies(t, func(n *rig) {
		const lan = "RP B A H"
		n.policy[""] = spt(never, never)
		n.build("S-RP", lan, "A-B")
		rp := n.routers["RP"].Addr()
		n.SetRP(rp)
		n.route("A", rp, "A-B", "B")
		n.named["H"].Join(n.g)
		n.Run(20 * time.Second)
		n.addSender(n.named["S"], n.g, fastPace).start()
		n.Run(time.Minute)
		require.LessOrEqual(n.t, n.named["H"].Received(n.senders[0].stream).Duplicated, 3, "one for each round, and two rounds")
	})
}

// A is an anycast RP that stays on the tunnel, and a border router of the source too.
// It must still stop B's Registers, or its peer gets each packet from both.
func TestAnycastRPStopsASecondBorderRouter(t *testing.T) {
	inBothFamilies(t, func(n *rig) {
		n.policy[""] = pim.Policy{StarStarRP: true, SPT: spt(never, never).SPT}
		n.build("A-B", "A B S", "A-C", "C-H")
		n.links["A B S"].SetCost(100)
		n.external("A B S", false)
		n.anycast("A", "C")
		n.staysOnTunnel = func(mfib.Flow) bool { return true }
		n.start("H")
		n.requireInvariants()
	})
}

// A reading that falls into a burst finds its stray copies, and not yet all the accepted
// ones. That hides nothing, and must bring on no Assert.
func TestABurstIsNotTakenForHiddenPackets(t *testing.T) {
	inBothFamilies(t, func(n *rig) {
		n.plane, n.policy[""] = pimtest.KernelPlane, spt(never, atOnce)
		n.build("S-F", "F-RP", "RP-B", "B F H1", "B C H2")
		n.links["B F H1"].SetCost(10)
		n.links["RP-B"].SetDelay(20 * time.Millisecond)
		n.SetRP(n.routers["RP"].Addr())
		n.route("C", n.routers["RP"].Addr(), "B C H2", "B")
		n.start("H1", "H2")
		n.Run(time.Minute)
		n.senders[0].stop()
		capture := n.Capture()
		for offset := range 40 {
			n.Run(10 * time.Second)
			n.named["S"].Send(n.g)
			n.Run(3*time.Second - time.Duration(offset)*time.Millisecond)
			n.named["S"].Stream(pimtest.Traffic{Group: n.g, Count: 3})
		}
		require.Empty(n.t, capture.Packets().On(n.links["B C H2"]).OfType(wire.TypeAssert))
	})
}

package faultsim

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/pim/pimtest"
)

// The border router C joins (*,*,RP) at A. D's Join(*,G) goes to B, which wins the
// Assert, and so gets the Prune(S,G,rpt) of both. A hears none.
// If D stays on the shared tree, its member gets a duplicate after each of C's Joins.
func TestLimitStarStarRP(t *testing.T) {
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

// The shared tree is 50 ms longer than the source's, which is five packets. What the
// last hop sees is just what it would see if they were equally long.
func TestLimitEvenPace(t *testing.T) {
	inBothFamilies(t, func(n *rig) {
		n.build("S-F", "F-RP", "RP-A", "F-A", "A-H")
		n.links["RP-A"].SetDelay(50 * time.Millisecond)
		n.SetRP(n.routers["RP"].Addr())
		n.named["H"].Join(n.g)
		n.Run(20 * time.Second)
		s := n.named["S"].Stream(pimtest.Traffic{Group: n.g, Count: 500, Interval: 10 * time.Millisecond, Payload: []byte("x")})
		n.Run(10 * time.Second)
		require.Equal(n.t, pimtest.Tally{Sent: 500, Received: 495, Lost: 5}, n.named["H"].Received(s))
	})
}

// A's way to the RP is across the LAN, and B's is through A. B has won the Assert
// there while the RP was deaf, and A's Joins have gone to B ever since.
func TestLimitJoinLoop(t *testing.T) {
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

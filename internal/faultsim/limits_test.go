package faultsim

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/pim/pimtest"
)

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

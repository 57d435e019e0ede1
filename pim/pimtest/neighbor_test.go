package pimtest_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/pim/pimtest"
	"github.com/pimsm/pimsm/wire"
)

func TestNeighborSendsAndHears(t *testing.T) {
	inBothFamilies(t, func(t *testing.T, n *pimtest.Network) {
		x, y, z := n.AddNeighbor("X"), n.AddNeighbor("Y"), n.AddNeighbor("Z")
		near := n.Connect(x, y)
		n.Connect(y, z)
		g := n.Group(1)
		n.SetName(g, "G")
		capture := n.Capture()

		x.Send(near, &wire.Assert{Source: z.Addr(), Group: g, Metric: 7})
		x.SendTo(z.Addr(), &wire.RegisterStop{Group: g})
		x.SendTo(y.On(near).PrimaryAddr(), &wire.JoinPrune{Upstream: y.On(near).PrimaryAddr()})
		n.Run(time.Second)
		assert.Equal(t, `0.000s X-Y X: Assert(Z,G) preference=0 metric=7
0.000s X-Y X: Register-Stop(*,G) [X > Z]
0.000s X-Y X: Join/Prune to Y: empty [X > Y]
0.001s Y-Z Y: Register-Stop(*,G) [X > Z]
`, capture.Packets().String())
		assert.Len(t, capture.Packets().OfType(wire.TypeRegisterStop, wire.TypeAssert), 3)
		assert.Len(t, pimtest.Messages[*wire.RegisterStop](z.Heard().Packets()), 1)
		require.Len(t, y.Heard().Take(), 2)

		x.SendIP(near, capture.Packets()[0].Data)
		x.SendPacket(pim.Packet{IfIndex: 1, Src: x.Addr(), Dst: n.Family().AllPIMRouters(), Payload: []byte{0x20}})
		n.Run(time.Second)
		heard := y.Heard().Take()
		require.Len(t, heard, 2)
		assert.Equal(t, capture.Packets()[0].Data, heard[0].Data)
		assert.Nil(t, heard[1].PIM())
		assert.Contains(t, heard[1].Summary(), "undecodable")
	})
}

func TestNeighborKeepsUpHellos(t *testing.T) {
	inBothFamilies(t, func(t *testing.T, n *pimtest.Network) {
		x, y := n.AddNeighbor("X"), n.AddNeighbor("Y")
		l := n.Connect(x, y)
		times := func(d time.Duration) (at []time.Duration) {
			n.Run(d)
			for _, p := range y.Heard().Take() {
				at = append(at, p.Time.Round(time.Second)/time.Second)
			}
			return at
		}
		x.StartHellos(l, nil)
		assert.Equal(t, []time.Duration{0, 30, 60}, times(70*time.Second))
		y.StartHellos(l, nil)
		assert.Equal(t, []time.Duration{70, 90}, times(40*time.Second), "a new router is answered once")
		y.StopHellos(l)
		x.StartHellos(l, &wire.Hello{HasHoldtime: true, Holdtime: 7})
		assert.Equal(t, []time.Duration{110, 112, 114}, times(5*time.Second))
		x.StopHellos(l)
		assert.Empty(t, times(time.Hour))
	})
}

func TestTap(t *testing.T) {
	n := newNetwork(t, pimtest.Config{})
	s, _, _ := hostPair(n)
	var lines []string
	var stop func()
	stop = n.Tap(func(p pimtest.Packet) {
		if lines = append(lines, p.String()); p.Number() == 2 {
			stop()
		}
	})
	s.Stream(pimtest.Traffic{Group: n.Group(1), Count: 3})
	n.Run(time.Second)
	assert.Equal(t, []string{"60.000s lan S: Data(S,239.1.0.1) #1", "60.000s lan S: Data(S,239.1.0.1) #2"}, lines)
}

func TestWithNames(t *testing.T) {
	n := newNetwork(t, pimtest.Config{})
	n.AddNeighbor("X")
	assert.Equal(t, "X: X. (X,10.255.0.11) X/32 → 110.255.0.1", n.WithNames("10.255.0.1: 10.255.0.1. (10.255.0.1,10.255.0.11) 10.255.0.1/32 → 110.255.0.1"))
}

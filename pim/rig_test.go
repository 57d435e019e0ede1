package pim_test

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

func inBothFamilies(t *testing.T, test func(*testing.T, pim.Family)) {
	t.Helper()
	for _, family := range []pim.Family{pim.IPv4, pim.IPv6} {
		t.Run(family.String(), func(t *testing.T) { test(t, family) })
	}
}

// chain is a source, a first hop, the RP, a last hop and a receiver, with a
// scripted neighbor on the receiver's LAN that is silent until told to speak.
type chain struct {
	*pimtest.Network
	t               *testing.T
	s, h            *pimtest.Host
	first, rp, last *pimtest.Router
	x               *pimtest.Neighbor
	lan             *pimtest.Link
	flow            mfib.Flow
}

func newChain(t *testing.T, family pim.Family) *chain {
	n := pimtest.NewNetwork(pimtest.Config{Family: family, OnError: func(err error) { t.Error(err) }})
	c := &chain{
		Network: n, t: t, s: n.AddHost("S"), h: n.AddHost("H"), x: n.AddNeighbor("X"),
		first: n.AddRouter("First"), rp: n.AddRouter("RP"), last: n.AddRouter("Last"),
	}
	n.Connect(c.s, c.first)
	n.Connect(c.first, c.rp)
	n.Connect(c.rp, c.last)
	c.lan = n.AddLAN("lan", c.last, c.h, c.x)
	n.SetRP(c.rp.Addr())
	c.flow = mfib.Flow{Source: c.s.Addr(), Group: n.Group(1)}
	n.Run(10 * time.Second)
	return c
}

func (c *chain) join() {
	c.h.Join(c.flow.Group)
	c.Run(time.Second)
}

func (c *chain) send() *pimtest.Stream {
	s := c.s.Stream(pimtest.Traffic{Group: c.flow.Group, Count: 20, Interval: 100 * time.Millisecond})
	c.Run(3 * time.Second)
	return s
}

// hello makes X a neighbor on the LAN. Priority 0 leaves the last hop its DR.
func (c *chain) hello(priority uint32) {
	c.x.StartHellos(c.lan, &wire.Hello{HasHoldtime: true, Holdtime: 105, HasDRPriority: true, DRPriority: priority})
	c.Run(time.Second)
}

// joinPrune sends one group set from X to the last hop.
func (c *chain) joinPrune(group netip.Addr, joins, prunes []wire.Source) {
	c.x.Send(c.lan, &wire.JoinPrune{
		Upstream: c.last.On(c.lan).PrimaryAddr(), Holdtime: 210,
		Groups: []wire.GroupSet{{Group: only(group), Joins: joins, Prunes: prunes}},
	})
	c.Run(time.Second)
}

func (c *chain) set(err error) {
	c.t.Helper()
	require.NoError(c.t, err)
}

func only(a netip.Addr) netip.Prefix { return netip.PrefixFrom(a, a.BitLen()) }

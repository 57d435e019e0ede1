package pimtest_test

import (
	"net/netip"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/pim/pimtest"
)

// diamond joins A to D through B and through C.
func diamond(n *pimtest.Network) (a, b, c, d *probe) {
	add := func(name string) *probe { return addProbe(n, name, pimtest.SoftwarePlane) }
	a, b, c, d = add("A"), add("B"), add("C"), add("D")
	n.Connect(a, b)
	n.Connect(a, c)
	n.Connect(b, d)
	n.Connect(c, d)
	n.Run(0)
	return a, b, c, d
}

func nextHops(n *pimtest.Network, r *probe, dst netip.Addr) (names []string) {
	route, _ := r.Route(dst)
	for _, p := range route.Paths {
		names = append(names, n.Name(p.NextHop))
	}
	return names
}

func TestAddressPlan(t *testing.T) {
	for family, want := range map[pim.Family][]string{
		pim.IPv4: {"10.255.0.3", "10.0.2.2", "10.0.2.2", "10.0.2.0/24", "239.1.1.2", "232.1.0.1"},
		pim.IPv6: {"2001:db8:ffff::3", "2001:db8:2::2", "fe80::2:2", "2001:db8:2::/64", "ff0e::1:102", "ff3e::8000:1"},
	} {
		n := newNetwork(t, pimtest.Config{Family: family})
		a, _, c, _ := diamond(n)
		i := c.To(a)
		assert.Equal(t, want, []string{
			c.Addr().String(), i.Addr().String(), i.PrimaryAddr().String(), i.Link().Prefix().String(),
			n.Group(258).String(), n.SSMGroup(1).String(),
		})
		assert.Equal(t, "C@A-C", i.String())
		assert.Equal(t, pim.Link{Index: 1, Name: "A-C", MTU: 1500, Addrs: i.Addrs(), PointToPoint: true}, c.links[1])
		assert.Equal(t, "A-C/2", n.Connect(a, c).String())
	}
}

func TestShortestPaths(t *testing.T) {
	inBothFamilies(t, func(t *testing.T, n *pimtest.Network) {
		a, b, c, d := diamond(n)
		route, _ := a.Route(d.Addr())
		assert.Equal(t, pim.Route{Preference: 110, Metric: 2, Paths: []pim.Path{
			{IfIndex: 1, NextHop: b.To(a).PrimaryAddr()}, {IfIndex: 2, NextHop: c.To(a).PrimaryAddr()},
		}}, route)
		route, _ = a.Route(b.To(a).Addr())
		assert.Equal(t, pim.Route{Connected: true, Paths: []pim.Path{{IfIndex: 1}}}, route)
		for _, own := range []netip.Addr{a.Addr(), a.To(b).Addr()} {
			route, _ = a.Route(own)
			assert.True(t, route.Local)
		}

		a.To(b).SetCost(2)
		d.To(c).SetCost(2)
		assert.Equal(t, []string{"C"}, nextHops(n, a, d.Addr()))
		assert.Equal(t, []string{"B"}, nextHops(n, d, a.Addr()))
	})
}

func TestOnlyChangedRoutesAreReported(t *testing.T) {
	inBothFamilies(t, func(t *testing.T, n *pimtest.Network) {
		a, b, _, d := diamond(n)
		a.changed = nil
		l := b.To(d).Link().SetUp(false)
		n.Run(0)
		assert.ElementsMatch(t, []netip.Prefix{l.Prefix(), hostRoute(d.Addr())}, a.changed)
		assert.Equal(t, []string{"C"}, nextHops(n, a, d.Addr()))
		assert.Len(t, b.links, 1)

		a.changed = nil
		l.SetDelay(time.Second).SetCost(5)
		n.Run(0)
		assert.Empty(t, a.changed)
	})
}

func TestHostsDoNotRoute(t *testing.T) {
	n := newNetwork(t, pimtest.Config{})
	a, h := addProbe(n, "A", 0), n.AddHost("H")
	n.AddLAN("lan", a, h)
	h.Interface(1).SetAddrs(netip.MustParsePrefix("192.0.2.1/24"))
	_, ok := a.Route(h.Addr())
	assert.False(t, ok)
}

func TestAnycast(t *testing.T) {
	n := newNetwork(t, pimtest.Config{})
	a, b, _, d := diamond(n)
	shared := netip.MustParseAddr("192.0.2.1")
	b.AddAddr(shared)
	d.AddAddr(shared)
	assert.Equal(t, "192.0.2.1", n.Name(shared))
	assert.Equal(t, []string{"B"}, nextHops(n, a, shared))
	b.Crash()
	assert.Equal(t, []string{"C"}, nextHops(n, a, shared))
	d.RemoveAddr(shared)
	assert.Empty(t, nextHops(n, a, shared))
}

func TestInconsistentRoutes(t *testing.T) {
	inBothFamilies(t, func(t *testing.T, n *pimtest.Network) {
		a, b, c, d := diamond(n)
		a.FreezeRoutes(true)
		b.To(d).Link().SetUp(false)
		assert.Equal(t, []string{"B", "C"}, nextHops(n, a, d.Addr()))
		a.FreezeRoutes(false)
		assert.Equal(t, []string{"C"}, nextHops(n, a, d.Addr()))

		// B now goes through A, so this is a loop, which the TTL ends.
		a.SetRoute(hostRoute(d.Addr()), a.Via(b))
		n.Run(0)
		capture := n.Capture()
		require.NoError(t, a.send(pim.Packet{Src: a.Addr(), Dst: d.Addr(), TTL: 9}))
		n.Run(time.Second)
		assert.Len(t, capture.Packets(), 9)
		assert.Empty(t, capture.Packets().From(c))
		assert.Empty(t, d.packets)

		a.SetRoute(hostRoute(d.Addr()), pim.Route{})
		n.Run(0)
		assert.ErrorContains(t, a.send(pim.Packet{Src: a.Addr(), Dst: d.Addr()}), "no route")
		a.ClearRoute(hostRoute(d.Addr()))
		assert.Equal(t, []string{"C"}, nextHops(n, a, d.Addr()))
	})
}

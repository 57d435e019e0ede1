package pim_test

import (
	"fmt"
	"net/netip"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/bsr"
	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/pim/pimtest"
	"github.com/pimsm/pimsm/wire"
)

// bsrNet is a network whose routers keep their BSR settings across restarts.
type bsrNet struct {
	*testing.T
	*pimtest.Network
	configs map[*pimtest.Router]bsr.Config
}

func bsrInBothFamilies(t *testing.T, test func(*bsrNet)) {
	for _, f := range []pim.Family{pim.IPv4, pim.IPv6} {
		t.Run(f.String(), func(t *testing.T) {
			n := &bsrNet{T: t, configs: map[*pimtest.Router]bsr.Config{}}
			n.Network = pimtest.NewNetwork(pimtest.Config{
				Family: f, Seed: 1, OnError: func(err error) { t.Error(err) },
				Router: pimtest.RouterConfig{Configure: func(r *pimtest.Router, c *pim.Config) { c.BSR = n.configs[r] }},
			})
			test(n)
		})
	}
}

func (n *bsrNet) wait(seconds float64) { n.Network.Run(time.Duration(seconds * float64(time.Second))) }

func (n *bsrNet) either(v4, v6 string) string {
	if n.Family() == pim.IPv4 {
		return v4
	}
	return v6
}

// ip returns an address that no node has by itself. They rise with i.
func (n *bsrNet) ip(i int) netip.Addr {
	return netip.MustParseAddr(n.either(fmt.Sprintf("192.0.2.%d", i), fmt.Sprintf("fd00::%x", i)))
}

func (n *bsrNet) all() netip.Prefix { return n.Family().AllGroups() }

func (n *bsrNet) site() netip.Prefix {
	return netip.MustParsePrefix(n.either("239.192.0.0/16", "ff05::/16"))
}

func (n *bsrNet) siteGroup() netip.Addr {
	return netip.MustParseAddr(n.either("239.192.0.1", "ff15::1"))
}

func (n *bsrNet) configure(r *pimtest.Router, c bsr.Config) {
	n.configs[r] = c
	require.NoError(n, r.PIM().SetBSR(c))
}

func (n *bsrNet) standAsBSR(r *pimtest.Router, zone netip.Prefix, priority uint8) {
	c := n.configs[r]
	c.CandidateBSRs = append(c.CandidateBSRs, bsr.CandidateBSR{Addr: r.Addr(), Zone: zone, Priority: &priority})
	n.configure(r, c)
}

func (n *bsrNet) standAsRP(r *pimtest.Router, groups ...netip.Prefix) {
	c := n.configs[r]
	c.CandidateRPs = append(c.CandidateRPs, bsr.CandidateRP{Addr: r.Addr(), Groups: groups})
	n.configure(r, c)
}

func (n *bsrNet) chain(names ...string) (routers []*pimtest.Router) {
	for i, name := range names {
		if routers = append(routers, n.AddRouter(name)); i > 0 {
			n.Connect(routers[i-1], routers[i])
		}
	}
	return routers
}

func (n *bsrNet) hostAt(r *pimtest.Router, name string) *pimtest.Host {
	h := n.AddHost(name)
	n.Connect(r, h)
	return h
}

// bsrGlobal names the global zone.
var bsrGlobal netip.Prefix

func bsrZone(r *pimtest.Router, zone netip.Prefix) bsr.ZoneState {
	for _, z := range r.PIM().Zones() {
		if z.Zone == zone {
			return z
		}
	}
	return bsr.ZoneState{}
}

func bsrRP(r *pimtest.Router, group netip.Addr) netip.Addr {
	if m, ok := r.PIM().RP(group); ok {
		return m.RP
	}
	return netip.Addr{}
}

// bsrRig is the router R between the scripted neighbors X and Y. R is at ip(100),
// and the BSRs at ip(50), ip(60) and ip(70) lie behind X.
type bsrRig struct {
	*bsrNet
	r        *pimtest.Router
	x, y     *pimtest.Neighbor
	up, down *pimtest.Link
	tag      uint16
}

func (n *bsrNet) rig() *bsrRig {
	g := &bsrRig{bsrNet: n, x: n.AddNeighbor("X"), r: n.AddRouter("R"), y: n.AddNeighbor("Y")}
	g.up, g.down = n.Connect(g.x, g.r), n.Connect(g.r, g.y)
	g.r.AddAddr(n.ip(100))
	for _, i := range []int{50, 60, 70} {
		g.x.AddAddr(n.ip(i))
	}
	g.x.StartHellos(g.up, nil)
	g.y.StartHellos(g.down, nil)
	n.wait(10)
	return g
}

// bootstrap returns a message that maps all of a zone to one RP.
func (g *bsrRig) bootstrap(zone netip.Prefix, from int, priority uint8, rp int) *wire.Bootstrap {
	groups := wire.GroupRange{Prefix: g.all()}
	if zone.IsValid() {
		groups = wire.GroupRange{Prefix: zone, AdminScope: true}
	}
	g.tag++
	return &wire.Bootstrap{
		FragmentTag: g.tag, HashMaskLen: 30, Priority: priority, BSR: g.ip(from),
		Groups: []wire.BootstrapGroup{{GroupRange: groups, RPCount: 1, RPs: []wire.BootstrapRP{{Addr: g.ip(rp), Holdtime: 150}}}},
	}
}

// hear delivers a message from X, and lets R's answers arrive.
func (g *bsrRig) hear(m wire.Message) {
	g.x.Send(g.up, m)
	g.wait(0.01)
}

// passed returns the Bootstraps that have reached Y since it was last called.
func (g *bsrRig) passed() []*wire.Bootstrap {
	return pimtest.Messages[*wire.Bootstrap](g.y.Heard().Take())
}

func (g *bsrRig) drops(why pim.DropReason) int { return int(g.r.PIM().Counters().Drops[why]) }

package faultsim

import (
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/pim/pimtest"
)

// rig is a world that a test builds from words. Hosts are the names that begin
// with S or H, and all else are routers. S sends to the group g.
type rig struct {
	*world
	t       *testing.T
	g       netip.Addr
	plane   pimtest.PlaneKind
	policy  map[string]pim.Policy // by router, or "" for the others
	routers map[string]*pimtest.Router
	named   map[string]*pimtest.Host
	links   map[string]*pimtest.Link
}

func inBothFamilies(t *testing.T, test func(n *rig)) {
	for _, family := range []pim.Family{pim.IPv4, pim.IPv6} {
		t.Run(family.String(), func(t *testing.T) {
			w := newWorld(pimtest.Config{Family: family, OnError: func(err error) { t.Error(err) }})
			test(&rig{
				world: w, t: t, g: w.Group(1), policy: make(map[string]pim.Policy),
				routers: make(map[string]*pimtest.Router), named: make(map[string]*pimtest.Host), links: make(map[string]*pimtest.Link),
			})
		})
	}
}

// build adds links: "A-B" is point-to-point, and "A B C" a LAN whose DR is its last
// router.
func (n *rig) build(links ...string) {
	for _, text := range links {
		if a, b, ok := strings.Cut(text, "-"); ok {
			n.links[text] = n.Connect(n.node(a), n.node(b))
			continue
		}
		n.links[text] = n.AddLAN(text)
		for name := range strings.FieldsSeq(text) {
			n.links[text].Attach(n.node(name))
		}
	}
}

func (n *rig) node(name string) pimtest.Endpoint {
	if name[0] == 'S' || name[0] == 'H' {
		if n.named[name] == nil {
			n.named[name] = n.addHost(name)
		}
		return n.named[name]
	}
	if n.routers[name] == nil {
		policy, ok := n.policy[name]
		if !ok {
			policy = n.policy[""]
		}
		n.routers[name] = n.AddRouterWith(name, pimtest.RouterConfig{
			Plane: n.plane, Configure: func(_ *pimtest.Router, c *pim.Config) { c.Policy = policy },
		})
	}
	return n.routers[name]
}

func (n *rig) flow() mfib.Flow { return mfib.Flow{Source: n.named["S"].Addr(), Group: n.g} }

// route sends a router's way to an address through a neighbor on a link.
func (n *rig) route(router string, to netip.Addr, link, via string) {
	r, l := n.routers[router], n.links[link]
	r.SetRoute(netip.PrefixFrom(to, to.BitLen()), pim.Route{
		Preference: pimtest.RoutePreference, Metric: 50,
		Paths: []pim.Path{{IfIndex: r.On(l).Index(), NextHop: n.routers[via].On(l).PrimaryAddr()}},
	})
}

func (n *rig) anycast(members ...string) {
	set := pim.AnycastRP{Addr: anycastAddr(n.Family())}
	for _, name := range members {
		set.Members = append(set.Members, n.routers[name].Addr())
		n.routers[name].AddAddr(set.Addr)
	}
	for _, name := range members {
		require.NoError(n.t, n.routers[name].PIM().SetAnycastRPs([]pim.AnycastRP{set}))
	}
	n.anycastRP = set.Addr
	n.SetRP(set.Addr)
}

func (n *rig) external(link string, wildcard bool) {
	l := n.links[link]
	for _, r := range n.routersOn(l) {
		r.SetInterfaceConfig(l, pim.InterfaceConfig{External: true, WildcardReceiver: wildcard})
		if wildcard {
			n.wildcards = append(n.wildcards, r.On(l))
		}
	}
}

// start has the members join, and then S send.
func (n *rig) start(members ...string) {
	for _, name := range members {
		n.named[name].Join(n.g)
	}
	n.Run(20 * time.Second)
	n.addSender(n.named["S"], n.g, 10*time.Second).start()
}

func (n *rig) requireInvariants() {
	n.t.Helper()
	n.verify(true)
	require.Empty(n.t, n.report.Problems, n.report.State)
}

func spt(lastHop, rp policy) pim.Policy {
	return pim.Policy{SPT: []pim.SPTRule{{LastHop: lastHop.SPTSwitch, RP: rp.SPTSwitch}}}
}

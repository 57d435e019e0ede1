package pim_test

import (
	"bytes"
	"log/slog"
	"net/netip"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/bsr"
	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/pim/pimtest"
	"github.com/pimsm/pimsm/wire"
)

// Read in the wrong byte order, the lower of these addresses is the higher.
func TestBSRElectionByAddress(t *testing.T) {
	bsrInBothFamilies(t, func(n *bsrNet) {
		low, high := netip.MustParseAddr(n.either("1.1.2.7", "2001::7")), netip.MustParseAddr(n.either("10.2.1.1", "2002::1"))
		routers := n.chain("A", "B", "C")
		for i, a := range []netip.Addr{high, low} {
			routers[2*i].AddAddr(a)
			n.configure(routers[2*i], bsr.Config{CandidateBSRs: []bsr.CandidateBSR{{Addr: a}}})
		}
		n.wait(30)
		for _, r := range routers {
			assert.Equal(n, high, bsrZone(r, bsrGlobal).BSR, r)
		}
	})
}

func TestNoForwardBootstrapWithAStaticRP(t *testing.T) {
	bsrInBothFamilies(t, func(n *bsrNet) {
		n.SetRP(n.ip(9))
		g := n.rig()
		m := g.bootstrap(bsrGlobal, 80, 64, 1) // from a BSR to which there is no route
		m.NoForward = true
		g.hear(m)
		assert.Equal(n, n.ip(1), bsrRP(g.r, n.Group(1)))
		assert.Len(n, g.r.PIM().Mappings(), 2)
		assert.Empty(n, g.passed())
		assert.Zero(n, g.r.PIM().Counters().Sent[wire.TypeBootstrap])

		n.SetStaticRPs(pim.StaticRP{Addr: n.ip(9), Override: true})
		assert.Equal(n, n.ip(9), bsrRP(g.r, n.Group(1)))
	})
}

// An RFC 2362 router greets by unicast, and offers itself with no range.
func TestBSRWithRFC2362Routers(t *testing.T) {
	bsrInBothFamilies(t, func(n *bsrNet) {
		g := n.rig()
		n.configure(g.r, bsr.Config{CandidateRPs: []bsr.CandidateRP{{Addr: n.ip(100)}}})
		src, dst := g.x.On(g.up).Addr(), g.r.On(g.up).Addr() // in IPv6, secondary addresses
		b, err := wire.Append(nil, g.bootstrap(bsrGlobal, 50, 0, 1), src, dst)
		require.NoError(n, err)
		g.x.SendPacket(pim.Packet{IfIndex: 1, Src: src, Dst: dst, TTL: 1, Payload: b})
		n.wait(10)
		assert.Equal(n, n.ip(1), bsrRP(g.r, n.Group(1)))
		assert.Empty(n, g.passed())

		advs := g.x.Heard().Take().OfType(wire.TypeCandidateRPAdv)
		require.Len(n, advs, 3)
		assert.Equal(n, []netip.Addr{n.ip(100), n.ip(50)}, []netip.Addr{advs[0].Src, advs[0].Dst})
		assert.Equal(n, &wire.CandidateRPAdv{Priority: 192, Holdtime: 150, RP: n.ip(100), Groups: []wire.GroupRange{{Prefix: n.all()}}}, advs[0].PIM())

		n.configure(g.r, bsr.Config{CandidateBSRs: []bsr.CandidateBSR{{Addr: n.ip(100)}}})
		n.wait(20)
		g.passed()
		g.x.SendTo(n.ip(100), &wire.CandidateRPAdv{Holdtime: 200, RP: n.ip(60)})
		n.wait(1)
		passed := g.passed()
		require.Len(n, passed, 1)
		assert.Equal(n, []wire.BootstrapGroup{{
			GroupRange: wire.GroupRange{Prefix: n.all()}, RPCount: 1, RPs: []wire.BootstrapRP{{Addr: n.ip(60), Holdtime: 200}},
		}}, passed[0].Groups)
	})
}

// §3.5: the DR, or else the router that was, and only after its Hello.
func TestBootstrapToNewNeighbor(t *testing.T) {
	for name, priority := range map[string]uint32{"not the DR": 0, "the new DR": 9} {
		t.Run(name, func(t *testing.T) {
			bsrInBothFamilies(t, func(n *bsrNet) {
				a, b, x := n.AddRouter("A"), n.AddRouter("B"), n.AddNeighbor("X")
				lan := n.AddLAN("lan", a, b, x)
				n.standAsBSR(a, bsrGlobal, 64)
				n.standAsRP(a)
				n.configure(b, bsr.Config{SendUnicast: true})
				n.wait(20)
				for generation, greeted := range []bool{true, false, true} {
					x.Heard().Take()
					x.StartHellos(lan, &wire.Hello{HasDRPriority: true, DRPriority: priority, HasGenerationID: true, GenerationID: uint32(generation / 2)})
					n.wait(6)
					heard := x.Heard().Take()
					for _, m := range pimtest.Messages[*wire.Bootstrap](heard.From(a)) {
						assert.False(n, m.NoForward, "only the DR greets")
					}
					sent := heard.From(b).Where(func(p pimtest.Packet) bool {
						m, ok := p.PIM().(*wire.Bootstrap)
						return ok && (m.NoForward || !p.Dst.IsMulticast())
					})
					if !greeted {
						assert.Empty(n, sent)
						continue
					}
					require.Len(n, sent, 2)
					assert.IsType(n, &wire.Hello{}, heard.From(b).OfType(wire.TypeHello, wire.TypeBootstrap)[0].PIM())
					for i, dst := range []netip.Addr{n.Family().AllPIMRouters(), x.On(lan).PrimaryAddr()} {
						assert.Equal(n, []any{b.On(lan).PrimaryAddr(), dst, uint8(1)}, []any{sent[i].Src, sent[i].Dst, sent[i].TTL})
						m := sent[i].PIM().(*wire.Bootstrap)
						assert.Equal(n, i == 0, m.NoForward)
						assert.Equal(n, a.Addr(), m.Groups[0].RPs[0].Addr)
					}
				}
			})
		})
	}
}

func TestRestartedRouterLearnsRPsAtOnce(t *testing.T) {
	bsrInBothFamilies(t, func(n *bsrNet) {
		routers := n.chain("A", "B")
		n.standAsBSR(routers[0], bsrGlobal, 64)
		n.standAsRP(routers[0])
		n.wait(20)
		routers[1].Restart()
		n.wait(10.1) // two Triggered_Hello_Delays
		assert.Equal(n, routers[0].Addr(), bsrRP(routers[1], n.Group(1)))
	})
}

func TestBootstrapChecksInTheRouter(t *testing.T) {
	bsrInBothFamilies(t, func(n *bsrNet) {
		g := n.rig()
		m := g.bootstrap(bsrGlobal, 50, 64, 1)
		g.y.Send(g.down, m)
		n.wait(1)
		assert.Equal(n, 1, g.drops(pim.DropBootstrapNotRPF))

		g.r.SetInterfaceConfig(g.up, pim.InterfaceConfig{BSRBorder: true})
		g.hear(m)
		g.x.SendTo(n.ip(100), &wire.CandidateRPAdv{Holdtime: 150, RP: n.ip(60)})
		n.wait(1)
		assert.Equal(n, 2, g.drops(pim.DropBSRBorder))

		g.r.SetInterfaceConfig(g.up, pim.InterfaceConfig{})
		g.x.StopHellos(g.up)
		n.wait(110)
		g.hear(m)
		assert.Equal(n, 1, g.drops(pim.DropNotNeighbor))

		g.r.SetInterfaceConfig(g.up, pim.InterfaceConfig{Passive: true})
		g.hear(m)
		assert.Equal(n, 1, g.drops(pim.DropNoInterface))
		assert.Empty(n, g.r.PIM().Mappings())

		g.r.SetInterfaceConfig(g.up, pim.InterfaceConfig{})
		g.r.SetInterfaceConfig(g.down, pim.InterfaceConfig{BSRBorder: true})
		g.x.StartHellos(g.up, nil)
		g.hear(m)
		assert.Len(n, g.r.PIM().Mappings(), 1)
		assert.Empty(n, g.passed())
	})
}

func TestBootstrapComesByOneEqualCostPath(t *testing.T) {
	bsrInBothFamilies(t, func(n *bsrNet) {
		a, b := n.AddRouter("A"), n.AddRouter("B")
		links := []*pimtest.Link{n.Connect(a, b), n.Connect(a, b)}
		n.wait(10)
		n.standAsBSR(a, bsrGlobal, 64)
		n.wait(6)
		assert.EqualValues(n, 2, b.PIM().Counters().Sent[wire.TypeBootstrap], "once on each link")

		// Whichever path that was, a zone's messages take the one inside the zone.
		for i, outside := range links {
			b.SetInterfaceConfig(outside, pim.InterfaceConfig{ScopeZones: []netip.Prefix{n.site()}})
			n.configure(a, bsr.Config{CandidateBSRs: []bsr.CandidateBSR{{Addr: a.Addr(), Zone: n.site(), Priority: new(uint8(i + 1))}}})
			n.wait(20)
			assert.EqualValues(n, i+1, bsrZone(b, n.site()).Priority)
			b.SetInterfaceConfig(outside, pim.InterfaceConfig{})
		}
	})
}

func TestBSRFilters(t *testing.T) {
	bsrInBothFamilies(t, func(n *bsrNet) {
		g := n.rig()
		require.NoError(n, g.r.PIM().SetPolicy(pim.Policy{
			AllowBootstrap: func(ifIndex int, a netip.Addr, zone netip.Prefix) bool {
				return ifIndex == g.r.On(g.up).Index() && a == n.ip(50) && zone == n.site()
			},
			AllowMapping: func(rp netip.Addr, _ netip.Prefix) bool { return rp != n.ip(1) },
			AllowCandidateRP: func(src, rp netip.Addr, groups netip.Prefix) bool {
				return src == g.x.Addr() && rp == n.ip(60) && groups == n.all()
			},
		}))
		g.hear(g.bootstrap(n.site(), 60, 64, 2))
		assert.Empty(n, g.passed())
		g.hear(g.bootstrap(n.site(), 50, 64, 1))
		assert.Len(n, g.passed(), 1)
		assert.Empty(n, g.r.PIM().Mappings())

		n.standAsBSR(g.r, bsrGlobal, 64)
		n.wait(6)
		for _, rp := range []int{60, 70} {
			g.x.SendTo(g.r.Addr(), &wire.CandidateRPAdv{Holdtime: 150, RP: n.ip(rp)})
		}
		n.wait(10)
		require.Len(n, g.r.PIM().Mappings(), 1)
		assert.Equal(n, n.ip(60), bsrRP(g.r, n.Group(1)))
		assert.Equal(n, 3, g.drops(pim.DropBSRFilter))
	})
}

func TestBadBootstrapKeepsTheRPSet(t *testing.T) {
	bsrInBothFamilies(t, func(n *bsrNet) {
		g := n.rig()
		n.configure(g.r, bsr.Config{Limits: bsr.Limits{RPSet: 1}})
		g.hear(g.bootstrap(bsrGlobal, 50, 64, 1))
		for _, count := range []uint8{0, 2} {
			m := g.bootstrap(bsrGlobal, 50, 64, 2)
			m.Groups[0].RPCount = count
			g.hear(m)
		}
		m := g.bootstrap(bsrGlobal, 50, 64, 2)
		src, dst := g.x.On(g.up).PrimaryAddr(), n.Family().AllPIMRouters()
		b, err := wire.Append(nil, m, src, dst)
		require.NoError(n, err)
		g.x.SendPacket(pim.Packet{IfIndex: 1, Src: src, Dst: dst, TTL: 1, Payload: b[:len(b)-3]})
		m.Groups[0].Prefix = netip.PrefixFrom(n.Group(1), dst.BitLen())
		g.hear(m)

		assert.Equal(n, n.ip(1), bsrRP(g.r, n.Group(1)))
		assert.Equal(n, 1, g.drops(pim.DropBootstrapInconsistent))
		assert.Equal(n, 1, g.drops(pim.DropRPSetLimit))
	})
}

func TestInvalidBootstrapIsLogged(t *testing.T) {
	var logs bytes.Buffer
	n := &bsrNet{T: t, Network: pimtest.NewNetwork(pimtest.Config{Family: pim.IPv6, Logger: slog.New(slog.NewTextHandler(&logs, nil))})}
	g := n.rig()
	g.hear(g.bootstrap(netip.MustParsePrefix("ff00::/12"), 50, 64, 1))
	assert.Equal(t, 1, g.drops(pim.DropBSRInvalid))
	assert.Contains(t, logs.String(), `level=WARN msg="dropped: bsr_invalid"`)
}

func TestBSREvents(t *testing.T) {
	bsrInBothFamilies(t, func(n *bsrNet) {
		g := n.rig()
		events := g.r.PIM().Subscribe(10)
		g.hear(g.bootstrap(n.site(), 50, 64, 1))
		g.hear(g.bootstrap(n.site(), 50, 64, 1))
		n.wait(300)
		events.Close()
		var got []pim.Event
		for e := range events.Events() {
			got = append(got, pim.Event{Kind: e.Kind, Zone: e.Zone, Addr: e.Addr})
		}
		assert.Equal(n, []pim.Event{
			{Kind: pim.EventBSRChanged, Zone: n.site(), Addr: n.ip(50)}, {Kind: pim.EventRPsChanged},
			{Kind: pim.EventBSRChanged, Zone: n.site()}, {Kind: pim.EventRPsChanged},
		}, got)
	})
}

func TestHostMappings(t *testing.T) {
	bsrInBothFamilies(t, func(n *bsrNet) {
		g := n.rig()
		r := g.r.PIM()
		require.NoError(n, r.Join(g.r.On(g.down).Index(), n.Group(1)))
		g.r.SetInterfaceConfig(g.down, pim.InterfaceConfig{Passive: true})
		bidir := netip.PrefixFrom(n.Group(2), n.Group(2).BitLen())
		require.NoError(n, r.SetMappings([]bsr.Mapping{{RP: n.ip(50)}, {RP: n.ip(60), Groups: bidir, Bidir: true}}))
		assert.ErrorContains(n, r.SetMappings([]bsr.Mapping{{}}), "no RP address")
		n.wait(1)
		joins := pimtest.Messages[*wire.JoinPrune](g.x.Heard().Take())
		require.Len(n, joins, 1)
		assert.Equal(n, n.ip(50), joins[0].Groups[0].Joins[0].Addr)

		m, ok := r.RP(n.Group(1))
		assert.True(n, ok)
		assert.Equal(n, bsr.Mapping{Groups: n.all(), RP: n.ip(50), Origin: bsr.OriginHost}, m)
		assert.Zero(n, bsrRP(g.r, n.Group(2)))
		assert.Zero(n, bsrRP(g.r, n.SSMGroup(1)))
	})
}

func TestBSRSettings(t *testing.T) {
	bsrInBothFamilies(t, func(n *bsrNet) {
		r := n.AddRouter("R").PIM()
		assert.ErrorContains(n, r.SetBSR(bsr.Config{CandidateRPs: []bsr.CandidateRP{{}}}), "candidate RP: no RP address")
		link := pim.Link{Index: 1}
		for _, bad := range []netip.Prefix{{}, netip.MustParsePrefix("10.0.0.0/8"), netip.MustParsePrefix("ff05::/32")} {
			assert.ErrorContains(n, r.SetInterface(link, pim.InterfaceConfig{ScopeZones: []netip.Prefix{bad}}), "ScopeZones")
		}
		both := []netip.Prefix{netip.MustParsePrefix("239.192.0.0/16"), netip.MustParsePrefix("ff05::/16")}
		require.NoError(n, r.SetInterface(link, pim.InterfaceConfig{ScopeZones: both}))
		assert.Equal(n, []bsr.ZoneState{{State: bsr.AcceptAny}, {Zone: n.site(), Boundary: true, State: bsr.AcceptAny}}, r.Zones())
		require.NoError(n, r.RemoveInterface(1))
		assert.Len(n, r.Zones(), 1)
		require.NoError(n, r.Close())
		assert.ErrorIs(n, r.SetBSR(bsr.Config{}), pim.ErrClosed)
	})
}

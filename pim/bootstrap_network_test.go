package pim_test

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/bsr"
	"github.com/pimsm/pimsm/hash"
	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/pim/pimtest"
	"github.com/pimsm/pimsm/wire"
)

// hashed returns the one of some equal RPs that a group belongs to.
func (n *bsrNet) hashed(group netip.Addr, rps ...*pimtest.Router) netip.Addr {
	var addrs []netip.Addr
	for _, r := range rps {
		addrs = append(addrs, r.Addr())
	}
	return hash.Select(group, uint8(group.BitLen()-2), addrs)
}

// requireAgreement checks the BSR, and the RPs of 1,000 groups, at each router.
func (n *bsrNet) requireAgreement(routers []*pimtest.Router, elected *pimtest.Router, rps ...*pimtest.Router) {
	n.Helper()
	routers = slices.DeleteFunc(slices.Clone(routers), func(r *pimtest.Router) bool { return !r.Running() })
	for _, r := range routers {
		require.Equal(n, elected.Addr(), bsrZone(r, bsrGlobal).BSR, r)
	}
	used := map[netip.Addr]bool{}
	for i := range uint16(1000) {
		group := n.Group(i)
		want := n.hashed(group, rps...)
		used[want] = true
		for _, r := range routers {
			if got := bsrRP(r, group); got != want {
				n.Fatalf("%v maps %v to %v, want %v", r, group, got, want)
			}
		}
	}
	require.Len(n, used, len(rps))
}

// requireDelivery sends a few packets to each group, and checks that each arrives once.
func (n *bsrNet) requireDelivery(source *pimtest.Host, groups []netip.Addr, receivers ...*pimtest.Host) {
	n.Helper()
	var streams []*pimtest.Stream
	for _, g := range groups {
		streams = append(streams, source.Stream(pimtest.Traffic{Group: g, Count: 3, Interval: time.Second}))
	}
	n.wait(3)
	for _, s := range streams {
		for _, h := range receivers {
			got := h.Received(s)
			require.True(n, got.Exact(), "%v at %v: %v", s.Flow(), h, got)
		}
	}
}

// Fifty routers in a grid of five rows, with no static RP. The last hops stay on
// the shared tree, so that every packet depends on its RP.
func TestBSRDomainRecovers(t *testing.T) {
	// From RFC 5059 §5, in seconds.
	const holdtime, period, timeout, override, minInterval, backoff = 150, 60, 130, 23, 10, 3
	bsrInBothFamilies(t, func(n *bsrNet) {
		var west, east []*pimtest.Router
		var bridges []*pimtest.Link
		var grid [5][10]*pimtest.Router
		for col := range 10 {
			for row := range 5 {
				r := n.AddRouter(fmt.Sprintf("R%d%d", row, col))
				require.NoError(n, r.PIM().SetPolicy(pim.Policy{SPT: []pim.SPTRule{{LastHop: pim.SPTSwitch{Never: true}}}}))
				if grid[row][col] = r; row > 0 {
					n.Connect(grid[row-1][col], r)
				}
				if col > 0 {
					if l := n.Connect(grid[row][col-1], r); col == 5 {
						bridges = append(bridges, l)
					}
				}
				if col < 5 {
					west = append(west, r)
				} else {
					east = append(east, r)
				}
			}
		}
		first, second, third := grid[0][0], grid[2][1], grid[4][9]
		doomed, westRP, eastRP := grid[4][0], grid[2][3], grid[2][7]
		for i, r := range []*pimtest.Router{first, second, third} {
			n.standAsBSR(r, bsrGlobal, uint8(200-50*i))
		}
		for _, r := range []*pimtest.Router{doomed, westRP, eastRP} {
			n.standAsRP(r)
		}
		westSource, eastSource := n.hostAt(grid[1][2], "SW"), n.hostAt(grid[1][8], "SE")
		westHost, eastHost := n.hostAt(grid[3][4], "HW"), n.hostAt(grid[3][6], "HE")
		// Two groups for each RP.
		var groups []netip.Addr
		taken := map[netip.Addr]int{}
		for i := uint16(0); len(groups) < 6; i += 4 {
			g := n.Group(i)
			if rp := n.hashed(g, doomed, westRP, eastRP); taken[rp] < 2 {
				taken[rp]++
				groups = append(groups, g)
				westHost.Join(g)
				eastHost.Join(g)
			}
		}
		// A second is for messages to travel.
		waitFor := func(seconds float64) { n.wait(seconds + 1) }
		// A Join that overtakes the Bootstrap names an RP that the next router does not
		// know yet, and is dropped (RFC 7761 §4.5.1). It is repeated a second later.
		waitForJoins := func() { n.wait(3) }

		waitFor(override + period + minInterval)
		n.requireAgreement(n.Routers(), first, doomed, westRP, eastRP)
		waitForJoins()
		n.requireDelivery(westSource, groups, westHost, eastHost)

		doomed.Crash()
		waitFor(holdtime + minInterval)
		n.requireAgreement(n.Routers(), first, westRP, eastRP)
		waitForJoins()
		n.requireDelivery(westSource, groups, westHost, eastHost)

		// The RPs outlive the BSR, so not a packet is lost.
		first.Crash()
		stream := westSource.Stream(pimtest.Traffic{Group: groups[0], Count: 160, Interval: time.Second})
		waitFor(timeout + override + minInterval)
		assert.True(n, eastHost.Received(stream).Exact(), eastHost.Received(stream))
		n.requireAgreement(n.Routers(), second, westRP, eastRP)
		n.requireDelivery(eastSource, groups, westHost, eastHost)

		for _, l := range bridges {
			l.SetUp(false)
		}
		waitFor(max(timeout+override, holdtime) + minInterval)
		n.requireAgreement(west, second, westRP)
		n.requireAgreement(east, third, eastRP)
		waitForJoins()
		n.requireDelivery(westSource, groups, westHost)
		n.requireDelivery(eastSource, groups, eastHost)

		for _, l := range bridges {
			l.SetUp(true)
		}
		waitFor(period + backoff + minInterval)
		n.requireAgreement(n.Routers(), second, westRP, eastRP)
		waitForJoins()
		n.requireDelivery(westSource, groups, westHost, eastHost)
		n.requireDelivery(eastSource, groups, westHost, eastHost)
	})
}

// §3.2, §3.3: nobody waits for a timeout.
func TestBSRAndRPCloseGracefully(t *testing.T) {
	bsrInBothFamilies(t, func(n *bsrNet) {
		r := n.chain("A", "B", "C", "D")
		for i, priority := range []uint8{200, 100} {
			n.standAsBSR(r[i], bsrGlobal, priority)
		}
		for _, rp := range []*pimtest.Router{r[0], r[2], r[3]} {
			n.standAsRP(rp)
		}
		n.wait(100)
		n.requireAgreement(r, r[0], r[0], r[2], r[3])
		require.NoError(n, r[3].PIM().Close())
		n.wait(0.2)
		n.requireAgreement(r[:3], r[0], r[0], r[2])
		require.NoError(n, r[0].PIM().Close())
		n.wait(5.1)
		n.requireAgreement(r[1:3], r[1], r[2])
	})
}

func TestFragmentedRPSetWithOneFragmentLost(t *testing.T) {
	bsrInBothFamilies(t, func(n *bsrNet) {
		r := n.chain("A", "B", "C")
		a, b, c := r[0], r[1], r[2]
		narrow := b.To(c).Link().SetMTU(1280)
		var ranges []netip.Prefix
		for i := range uint16(300) {
			ranges = append(ranges, netip.PrefixFrom(n.Group(i), n.Group(i).BitLen()))
		}
		n.standAsBSR(a, bsrGlobal, 64)
		n.standAsRP(a, ranges...)
		n.wait(30)
		require.Len(n, c.PIM().Mappings(), 300)

		// B becomes the better RP for every range, and C misses a part of the news.
		var fragments int
		lost := map[netip.Prefix]bool{}
		n.SetDrop(func(p pimtest.Packet, to *pimtest.Interface) bool {
			m, ok := p.PIM().(*wire.Bootstrap)
			if !ok || to != c.On(narrow) || len(m.Groups[0].RPs) < 2 {
				return false
			}
			if fragments++; fragments != 3 {
				return false
			}
			for _, g := range m.Groups {
				lost[g.Prefix] = true
			}
			return true
		})
		n.configure(b, bsr.Config{CandidateRPs: []bsr.CandidateRP{{Addr: b.Addr(), Groups: ranges, Priority: new(uint8(0))}}})
		n.wait(15)
		require.Greater(n, fragments, 5)
		require.NotEmpty(n, lost)
		for _, p := range ranges {
			assert.Equal(n, b.Addr(), bsrRP(a, p.Addr()))
			require.Equal(n, map[bool]netip.Addr{true: a.Addr(), false: b.Addr()}[lost[p]], bsrRP(c, p.Addr()), p)
		}
		n.wait(60)
		assert.Equal(n, a.PIM().Mappings(), c.PIM().Mappings())
	})
}

// Two sites use the same scope, on either side of a core that is in neither.
func TestScopeZonesLeakNothing(t *testing.T) {
	bsrInBothFamilies(t, func(n *bsrNet) {
		r := n.chain("A1", "A2", "core", "B2", "B1")
		core := r[2]
		n.standAsBSR(core, bsrGlobal, 64)
		n.standAsRP(core)
		type site struct {
			inner, border    *pimtest.Router
			source, receiver *pimtest.Host
		}
		sites := []*site{{inner: r[0], border: r[1]}, {inner: r[4], border: r[3]}}
		local, wide := n.siteGroup(), n.Group(1)
		for _, s := range sites {
			s.border.SetInterfaceConfig(s.border.To(core).Link(), pim.InterfaceConfig{ScopeZones: []netip.Prefix{n.site()}})
			n.standAsBSR(s.inner, n.site(), 64)
			n.standAsRP(s.inner, netip.PrefixFrom(local, 16).Masked())
			s.source, s.receiver = n.hostAt(s.border, "S"+s.inner.String()), n.hostAt(s.inner, "H"+s.inner.String())
		}
		outsider := n.hostAt(core, "outsider")
		capture := n.Capture()
		n.wait(80)
		for _, h := range []*pimtest.Host{sites[0].receiver, sites[1].receiver, outsider} {
			h.Join(local)
			h.Join(wide)
		}
		outsider.Join(n.siteGroup().Next(), sites[0].source.Addr())
		n.wait(5)
		crossing := func() pimtest.Packets {
			return capture.Take().Where(func(p pimtest.Packet) bool { return core.On(p.From.Link()) != nil })
		}

		for i, s := range sites {
			assert.Equal(n, s.inner.Addr(), bsrZone(s.border, n.site()).BSR)
			assert.Equal(n, s.inner.Addr(), bsrRP(s.border, local))
			stream := s.source.Stream(pimtest.Traffic{Group: local, Count: 5, Interval: time.Second})
			s.source.Stream(pimtest.Traffic{Group: local.Next(), Count: 5, Interval: time.Second})
			n.wait(70)
			assert.True(n, s.receiver.Received(stream).Exact())
			assert.Len(n, sites[1-i].receiver.Missing(stream), 5)
		}
		assert.Len(n, core.PIM().Zones(), 1)
		assert.Len(n, core.PIM().Mappings(), 1)
		for _, p := range crossing() {
			assert.False(n, p.IsData(), p)
			switch m := p.PIM().(type) {
			case *wire.Register:
				assert.Fail(n, "a Register left the zone", p)
			case *wire.Bootstrap:
				assert.Equal(n, core.Addr(), m.BSR, p)
			case *wire.JoinPrune:
				assert.True(n, p.From.Node() == core.Node || len(m.Groups) == 1 && m.Groups[0].Group.Addr() == wide, p)
			}
		}

		stream := outsider.Stream(pimtest.Traffic{Group: local, Count: 2, Interval: time.Second})
		n.requireDelivery(sites[0].source, []netip.Addr{wide}, sites[0].receiver, sites[1].receiver, outsider)
		assert.Len(n, sites[0].receiver.Missing(stream), 2)
	})
}

func TestEmbeddedRPCarriesTraffic(t *testing.T) {
	n := &bsrNet{T: t, Network: pimtest.NewNetwork(pimtest.Config{Family: pim.IPv6, OnError: func(err error) { t.Error(err) }})}
	r := n.chain("A", "RP", "B")
	source, receiver := n.hostAt(r[0], "S"), n.hostAt(r[2], "H")
	rp, group := netip.MustParseAddr("2001:db8:beef:feed::7"), netip.MustParseAddr("ff7e:740:2001:db8:beef:feed:0:1234")
	r[1].AddAddr(rp)
	receiver.Join(group)
	n.wait(15)
	capture := n.Capture()
	n.requireDelivery(source, []netip.Addr{group}, receiver)
	registers := capture.Take().OfType(wire.TypeRegister)
	require.NotEmpty(t, registers)
	assert.Equal(t, rp, registers[0].Dst)

	require.NoError(t, r[2].PIM().SetPolicy(pim.Policy{DisableEmbeddedRP: true}))
	n.wait(1)
	assert.Zero(t, bsrRP(r[2], group))
	prunes := pimtest.Messages[*wire.JoinPrune](capture.Take().From(r[2]))
	require.NotEmpty(t, prunes)
	assert.Equal(t, wire.WC|wire.RPT, prunes[0].Groups[0].Prunes[0].Flags)
}

func TestNewRPMovesOnlyItsGroups(t *testing.T) {
	bsrInBothFamilies(t, func(n *bsrNet) {
		last := n.AddRouter("L")
		rps := []*pimtest.Router{n.AddRouter("RP1"), n.AddRouter("RP2"), n.AddRouter("RP3")}
		for _, rp := range rps {
			n.Connect(last, rp)
		}
		members := last.On(n.AddLAN("members", last)).Index()
		// Without periodic Joins, each one that is seen has a cause.
		require.NoError(n, last.PIM().SetTimers(pim.Timers{LinkTimers: pim.LinkTimers{JoinPrunePeriod: time.Hour}}))
		n.standAsBSR(last, bsrGlobal, 64)
		n.standAsRP(rps[0])
		n.standAsRP(rps[1])
		want := map[netip.Addr][]string{}
		for i := range uint16(200) {
			g := n.Group(i)
			require.NoError(n, last.PIM().Join(members, g))
			if old := n.hashed(g, rps[:2]...); n.hashed(g, rps...) != old {
				want[g] = []string{"join RP3", "join RP3", "prune " + n.Name(old)}
			}
		}
		require.True(n, len(want) > 0 && len(want) < 200)
		n.wait(80)

		capture := n.Capture()
		n.standAsRP(rps[2])
		n.wait(200)
		got := map[netip.Addr][]string{}
		for _, p := range capture.Packets().From(last).OfType(wire.TypeJoinPrune) {
			m := p.PIM().(*wire.JoinPrune)
			for _, set := range m.Groups {
				g, to := set.Group.Addr(), n.Name(m.Upstream)
				for range set.Joins {
					got[g] = append(got[g], "join "+to)
				}
				for range set.Prunes {
					got[g] = append(got[g], "prune "+to)
				}
				slices.Sort(got[g])
			}
		}
		assert.Equal(n, want, got)
	})
}

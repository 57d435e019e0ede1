package faultsim

import (
	"net/netip"
	"runtime"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/pim/pimtest"
	"github.com/pimsm/pimsm/tib"
	"github.com/pimsm/pimsm/wire"
)

// lan is a router A on a LAN with the RP and a scripted neighbor.
type lan struct {
	*rig
	a, rp            *pimtest.Router
	x                *pimtest.Neighbor
	link             *pimtest.Link
	starG, sourceRPT []wire.Source
}

func onLAN(t *testing.T, test func(n *lan)) {
	inBothFamilies(t, func(r *rig) {
		r.policy[""] = pim.Policy{StarStarRP: true}
		r.build("S-RP", "RP A", "A-H")
		n := &lan{rig: r, a: r.routers["A"], rp: r.routers["RP"], x: r.AddNeighbor("X"), link: r.links["RP A"]}
		n.starG = []wire.Source{{Addr: n.rp.Addr(), Flags: wire.WC | wire.RPT}}
		n.sourceRPT = []wire.Source{{Addr: n.flow().Source, Flags: wire.RPT}}
		n.link.Attach(n.x)
		n.x.StartHellos(n.link, nil)
		n.SetRP(n.rp.Addr())
		n.Run(10 * time.Second)
		test(n)
	})
}

func (n *lan) message(joins, prunes []wire.Source) *wire.JoinPrune {
	return &wire.JoinPrune{Upstream: n.rp.On(n.link).PrimaryAddr(), Holdtime: 0xffff, Groups: []wire.GroupSet{
		{Group: netip.PrefixFrom(n.g, n.g.BitLen()), Joins: joins, Prunes: prunes},
	}}
}

// send has the neighbor send a Join/Prune to the RP.
func (n *lan) send(joins, prunes []wire.Source) {
	n.x.Send(n.link, n.message(joins, prunes))
	n.Run(2 * time.Millisecond)
}

func (n *lan) requireNoState() {
	n.Run(time.Second)
	require.Equal(n.t, tib.Stats{}, n.rp.PIM().Counters().Tables)
}

func TestBoundaryStopsPruneRPT(t *testing.T) {
	onLAN(t, func(n *lan) {
		n.rp.SetInterfaceConfig(n.link, pim.InterfaceConfig{Boundary: []netip.Prefix{netip.PrefixFrom(n.g, n.g.BitLen())}})
		n.send(nil, n.sourceRPT)
		n.requireNoState()
	})
}

func TestSharedTreeEndsWhenItsGroupBecomesSSM(t *testing.T) {
	onLAN(t, func(n *lan) {
		n.send(n.starG, n.sourceRPT)
		require.Equal(n.t, 1, n.rp.PIM().Counters().Tables.SG)
		require.NoError(n.t, n.rp.PIM().SetPolicy(pim.Policy{SSMRanges: []netip.Prefix{n.Family().AllGroups()}}))
		n.requireNoState()
	})
}

func TestStarStarRPEndsWhenTurnedOff(t *testing.T) {
	onLAN(t, func(n *lan) {
		m := n.message(n.starG, nil)
		m.Groups[0].Group = n.Family().AllGroups()
		n.x.Send(n.link, m)
		n.Run(time.Second)
		require.Equal(n.t, 1, n.rp.PIM().Counters().Tables.StarStarRP)
		require.NoError(n.t, n.rp.PIM().SetPolicy(pim.Policy{}))
		n.requireNoState()
	})
}

func TestSharedTreePrunesAreOverriddenForSSM(t *testing.T) {
	onLAN(t, func(n *lan) {
		n.g = n.SSMGroup(1)
		require.NoError(n.t, n.a.PIM().Join(n.a.On(n.links["A-H"]).Index(), n.g, n.flow().Source))
		n.Run(time.Second)
		for _, prunes := range [][]wire.Source{n.starG, n.sourceRPT} {
			c := n.Capture()
			n.send(nil, prunes)
			n.Run(3 * time.Second)
			require.Len(n.t, c.Packets().From(n.a).OfType(wire.TypeJoinPrune), 1)
		}
	})
}

func TestLeavingCancelsTheOverrideTimer(t *testing.T) {
	onLAN(t, func(n *lan) {
		require.NoError(n.t, n.a.PIM().SetPolicy(pim.Policy{}))
		members := n.a.On(n.links["A-H"]).Index()
		require.NoError(n.t, n.a.PIM().Join(members, n.g))
		n.send(nil, n.sourceRPT)
		e, _ := n.a.PIM().Entry(n.flow())
		require.NotZero(n.t, e.OverrideTimer)
		require.NoError(n.t, n.a.PIM().Leave(members, n.g))
		e, _ = n.a.PIM().Entry(n.flow())
		require.Zero(n.t, e.OverrideTimer)
	})
}

// Each walk over the sources would add them all to one list, so its growth shows
// how many walks there were.
func TestRepeatedJoinWalksTheSourcesOnce(t *testing.T) {
	onLAN(t, func(n *lan) {
		allocated := func(repeats int) uint64 {
			source := n.flow().Source
			for range 40 {
				var prunes []wire.Source
				for range 50 {
					source = source.Next()
					prunes = append(prunes, wire.Source{Addr: source, Flags: wire.RPT})
				}
				n.send(nil, prunes)
			}
			var before, after runtime.MemStats
			runtime.ReadMemStats(&before)
			n.send(slices.Repeat(n.starG, repeats), nil)
			runtime.ReadMemStats(&after)
			return after.TotalAlloc - before.TotalAlloc
		}
		once := allocated(1)
		require.Less(n.t, allocated(60), 2*once)
	})
}

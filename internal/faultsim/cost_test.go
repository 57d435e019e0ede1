package faultsim

import (
	"net/netip"
	"runtime"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/wire"
)

// Each walk over the sources would add them all to one list, so its growth shows
// how many walks there were.
func TestRepeatedJoinWalksTheSourcesOnce(t *testing.T) {
	inBothFamilies(t, func(n *rig) {
		n.policy[""] = pim.Policy{StarStarRP: true}
		n.build("S-RP", "RP A")
		rp, x, lan := n.routers["RP"], n.AddNeighbor("X"), n.links["RP A"]
		lan.Attach(x)
		x.StartHellos(lan, nil)
		n.SetRP(rp.Addr())
		n.Run(10 * time.Second)

		send := func(joins, prunes []wire.Source) {
			x.Send(lan, &wire.JoinPrune{Upstream: rp.On(lan).PrimaryAddr(), Holdtime: wire.HoldForever, Groups: []wire.GroupSet{
				{Group: netip.PrefixFrom(n.g, n.g.BitLen()), Joins: joins, Prunes: prunes},
			}})
			n.Run(2 * time.Millisecond)
		}
		allocated := func(repeats int) uint64 {
			source := n.flow().Source
			for range 40 {
				var prunes []wire.Source
				for range 50 {
					source = source.Next()
					prunes = append(prunes, wire.Source{Addr: source, Flags: wire.RPT})
				}
				send(nil, prunes)
			}
			var before, after runtime.MemStats
			runtime.ReadMemStats(&before)
			send(slices.Repeat([]wire.Source{{Addr: rp.Addr(), Flags: wire.WC | wire.RPT}}, repeats), nil)
			runtime.ReadMemStats(&after)
			return after.TotalAlloc - before.TotalAlloc
		}
		once := allocated(1)
		require.Less(n.t, allocated(60), 2*once)
	})
}

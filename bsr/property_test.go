package bsr

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/wire"
)

// stir gives an engine a seeded mix of messages, good and bad, and reconfigurations.
func stir(r *rig, seed uint64) {
	rng := rand.New(rand.NewPCG(seed, 0))
	ranges := []netip.Prefix{r.all(), r.site(), r.org(), r.groups(1), r.scopedGroups(1), r.scopedGroups(2)}
	anyRange := func() netip.Prefix { return ranges[rng.IntN(len(ranges))] }
	limits := Limits{Zones: 2, RPSet: 5}
	r.configure(Config{Limits: limits})
	for range 200 {
		switch rng.IntN(8) {
		case 0:
			c := r.candidate([]netip.Prefix{global, r.site(), r.org()}[rng.IntN(4):]...)
			c.CandidateRPs, c.Limits = r.offering(anyRange()).CandidateRPs[:rng.IntN(2)], limits
			r.ifaces[1].Zones = []netip.Prefix{r.site()}[:rng.IntN(2)]
			r.configure(c)
		case 1, 2:
			m := r.bsm(me-2+rng.IntN(5), uint8(63+rng.IntN(2)))
			m.FragmentTag, m.NoForward = uint16(rng.IntN(2)), rng.IntN(8) == 0
			for range rng.IntN(4) {
				g := r.rangeOf(anyRange(), count(1+rng.IntN(3), rng.IntN(3))...)
				g.RPCount += uint8(rng.IntN(3) / 2)
				g.AdminScope, g.Bidir = rng.IntN(2) == 0, rng.IntN(8) == 0
				m.Groups = append(m.Groups, g)
			}
			r.hear(m)
		case 3, 4:
			r.offer(r.adv(1+rng.IntN(3), wire.Holdtime(rng.IntN(3)*75), anyRange(), anyRange()))
		case 5:
			r.Greet(r.time(), r.ifaces[1], r.ip(202))
		default:
			r.run(time.Duration(rng.IntN(1<<rng.IntN(9))) * second)
		}
		var learned []Mapping
		for _, z := range r.Zones() {
			require.LessOrEqual(r, max(len(z.RPSet), len(z.Candidates)), limits.RPSet)
			require.Equal(r, z.State != AcceptAny && z.State != Pending, z.BSR.IsValid(), "seed %d", seed)
			require.True(r, z.State == AcceptAny || !z.Timer.IsZero(), "seed %d", seed)
			for _, m := range z.RPSet {
				learned = append(learned, m.Mapping)
			}
		}
		slices.SortFunc(learned, compareMappings)
		require.True(r, slices.Equal(learned, r.table.Mappings()), "seed %d", seed)
	}
}

func TestAnyHistoryIsRepeatableAndLeavesNothing(t *testing.T) {
	inBothFamilies(t, func(family *rig) {
		for seed := range uint64(40) {
			r, again := newRig(family.T, family.f), newRig(family.T, family.f)
			stir(r, seed)
			stir(again, seed)
			require.Equal(r, r.bsms, again.bsms, "seed %d", seed)
			require.Equal(r, r.advs, again.advs, "seed %d", seed)

			r.ifaces[1].Zones = nil
			r.configure(Config{})
			r.run(1430 * second)
			require.Equal(r, []ZoneState{{State: AcceptAny}}, r.Zones(), "seed %d", seed)
			require.Empty(r, r.table.Mappings())
			require.Zero(r, r.Engine.Deadline())
		}
	})
}

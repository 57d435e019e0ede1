package bsr

import (
	"net/netip"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/pimsm/pimsm/wire"
)

// §3.4.
func TestForwarding(t *testing.T) {
	inBothFamilies(t, func(r *rig) {
		m := r.bsm(50, 64, r.rangeOf(r.scopedGroups(1), 1))
		r.hear(m)
		all := r.f.AllPIMRouters()
		assert.Equal(r, []sentBSM{{*m, 0, 1, all}, {*m, 0, 2, all}}, r.bsms)
		r.bsms = nil

		site, org := r.bsm(50, 64, zoneBit(r.rangeOf(r.site()))), r.bsm(50, 64, zoneBit(r.rangeOf(r.org())))
		crosses := func(m *wire.Bootstrap) bool {
			r.run(second)
			r.hear(m)
			return slices.Contains(r.sentOn(), 2)
		}
		r.ifaces[1].Zones = []netip.Prefix{r.site()}
		assert.Equal(r, []bool{true, true, false}, []bool{crosses(m), crosses(org), crosses(site)})
		r.ifaces[1].Zones = []netip.Prefix{r.org()}
		assert.Equal(r, []bool{true, false, false}, []bool{crosses(m), crosses(org), crosses(site)})
		r.ifaces[1] = Interface{Index: 2, HasNeighbors: true, Border: true}
		assert.Equal(r, []bool{false, false, false}, []bool{crosses(m), crosses(org), crosses(site)})
	})
}

func TestRepeatedFragmentIsForwardedOnce(t *testing.T) {
	inBothFamilies(t, func(r *rig) {
		a := r.bsm(50, 64, r.rangeOf(r.groups(1), 1))
		b := sibling(a, r.rangeOf(r.groups(2), 1))
		for range 3 {
			r.hear(a)
			r.hear(b)
			r.run(second / 4)
		}
		assert.Len(r, r.sent(2), 2)
		r.run(second / 4)
		r.hear(a)
		assert.Len(r, r.sent(2), 1, "from a BSR that uses a tag again")
	})
}

// §3.5.
func TestGreet(t *testing.T) {
	inBothFamilies(t, func(r *rig) {
		greet := func() []sentBSM {
			r.bsms = nil
			r.Greet(r.time(), r.ifaces[1], r.ip(202))
			return r.sent(2)
		}
		assert.Empty(r, greet())
		a, b := r.rangeOf(r.groups(1), 1), r.rangeOf(r.groups(2), 2)
		m, scoped := r.bsm(50, 64, a), r.bsm(51, 64, zoneBit(r.rangeOf(r.site(), 3)))
		r.hear(m)
		r.hear(sibling(m, b))
		r.hear(scoped)
		whole := sibling(m, a, b)
		quick := func(m wire.Bootstrap) sentBSM {
			m.NoForward = true
			return sentBSM{m, 0, 2, r.f.AllPIMRouters()}
		}
		assert.Equal(r, []sentBSM{quick(*whole), quick(*scoped)}, greet())

		r.configure(Config{SendUnicast: true})
		r.ifaces[1].Zones = []netip.Prefix{r.site()}
		assert.Equal(r, []sentBSM{quick(*whole), {*whole, 0, 2, r.ip(202)}}, greet())
		r.run(130 * second)
		assert.Empty(r, greet(), "the BSR has timed out")
	})
}

func TestResendsOnlyWhatPassedTheRPFCheck(t *testing.T) {
	inBothFamilies(t, func(r *rig) {
		resend := func() []sentBSM {
			r.bsms = nil
			r.Resend(r.time(), r.ifaces[1])
			return r.sent(2)
		}
		m := r.bsm(50, 64, r.rangeOf(r.groups(1), 1))
		greeting := sibling(m, r.rangeOf(r.groups(2), 2))
		greeting.NoForward = true
		r.hear(greeting)
		assert.Empty(r, resend())
		r.hear(m)
		assert.Equal(r, []sentBSM{{*m, 0, 2, r.f.AllPIMRouters()}}, resend())
	})
}

// §4.1, §4.1.1: any message, forwarded onto any MTU, is put together again.
func TestFragmentation(t *testing.T) {
	inBothFamilies(t, func(family *rig) {
		rapid.Check(family.T, func(t *rapid.T) {
			r, next := newRig(family.T, family.f), newRig(family.T, family.f)
			mtu := rapid.IntRange(pick(r, 68, 140), 1500).Draw(t, "mtu")
			r.ifaces[0].MTU, r.ifaces[1].MTU = 65535, mtu
			next.ifaces[0].HasNeighbors, next.ifaces[1].HasNeighbors = false, false
			scoped := rapid.Bool().Draw(t, "scoped")
			m := r.bsm(50, 64)
			for i, n := range rapid.SliceOfN(rapid.OneOf(rapid.IntRange(0, 3), rapid.IntRange(0, 100)), 1, 8).Draw(t, "RPs") {
				g := r.rangeOf(r.scopedGroups(i), count(1, n)...)
				if g.AdminScope = rapid.Bool().Draw(t, "Z"); i == 0 {
					g.Prefix, g.AdminScope = r.site(), scoped
				}
				m.Groups = append(m.Groups, g)
			}
			r.hear(m)
			for _, part := range rapid.Permutation(r.sent(2)).Draw(t, "order") {
				require.Equal(t, m, sibling(&part.Bootstrap, m.Groups...), "the same header")
				require.Equal(t, scoped, part.Groups[0].AdminScope)
				require.True(t, !scoped || part.Groups[0].Prefix == r.site())
				for _, g := range part.Groups {
					// The IP and PIM headers, the zone's range and this one, and its RPs.
					if pick(r, 20+14+12+12+10*int(g.RPCount), 40+26+24+24+22*int(g.RPCount)) <= mtu && len(g.RPs) > 0 {
						require.True(t, isComplete(g), "a range that fits is not split")
					}
				}
				next.hear(&part.Bootstrap)
			}
			require.Equal(t, r.table.Mappings(), next.table.Mappings())
			require.Empty(t, next.drops)
		})
	})
}

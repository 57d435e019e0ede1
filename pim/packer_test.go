package pim

import (
	"net/netip"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/pimsm/pimsm/tib"
	"github.com/pimsm/pimsm/wire"
)

// upstreamModel is what an upstream router makes of Joins and Prunes: the trees
// that are joined, and the sources that are pruned off a shared tree.
type upstreamModel map[tib.JoinPrune]bool

func (m upstreamModel) apply(e tib.JoinPrune) {
	prune := e.Prune
	e.Prune = false
	if e.Kind == tib.StarG && !prune {
		for o := range m {
			if o.Kind == tib.SGRPT && o.Group == e.Group {
				delete(m, o)
			}
		}
	}
	if prune == (e.Kind == tib.SGRPT) {
		m[e] = true
	} else {
		delete(m, e)
	}
}

// However entries are packed, the upstream router ends up as if it had got each
// one alone, and no message breaks the MTU or the rules of §4.9.5.1.
func TestSection495Packing(t *testing.T) {
	addr := func(first byte, n int) netip.Addr { return netip.AddrFrom4([4]byte{first, 0, 0, byte(n)}) }
	rp := addr(10, 200)
	r := &Router{family: IPv4}
	rapid.Check(t, func(t *rapid.T) {
		var q outbox
		want, got := upstreamModel{}, upstreamModel{}
		for range rapid.IntRange(1, 60).Draw(t, "entries") {
			group := addr(239, rapid.IntRange(1, 3).Draw(t, "group"))
			star := tib.JoinPrune{Kind: tib.StarG, Source: rp, Group: group}
			e := tib.JoinPrune{
				Kind: tib.Kind(rapid.IntRange(0, 3).Draw(t, "kind")), Prune: rapid.Bool().Draw(t, "prune"),
				Source: addr(10, rapid.IntRange(1, 3).Draw(t, "source")), Group: group,
			}
			switch e.Kind {
			case tib.StarG:
				e.Source = rp
			case tib.StarStarRP:
				e.Group = netip.Addr{}
			}
			unit := []tib.JoinPrune{e}
			if e == star {
				for n := range rapid.IntRange(0, 3).Draw(t, "prunes") {
					unit = append(unit, tib.JoinPrune{Kind: tib.SGRPT, Prune: true, Source: addr(10, n+1), Group: group})
				}
			}
			q.push(unit)
			for _, e := range unit {
				want.apply(e)
			}
		}

		var p packer
		for size := rapid.IntRange(60, 300).Draw(t, "size"); q.len() > 0; {
			m, n := p.pack(&q, IPv4, size)
			require.Positive(t, n[0]+n[1])
			q.discard(n)
			m.Upstream = rp
			b, err := wire.Append(nil, m, rp, IPv4.AllPIMRouters())
			require.NoError(t, err)
			require.LessOrEqual(t, len(b), size)
			groups := map[netip.Prefix]bool{}
			for _, set := range m.Groups {
				require.False(t, groups[set.Group], "two sets for one group")
				groups[set.Group] = true
				for _, s := range set.Joins {
					require.NotContains(t, set.Prunes, s)
					e, _ := r.classify(&set, s)
					got.apply(e)
				}
				for _, s := range set.Prunes {
					e, _ := r.classify(&set, s)
					e.Prune = true
					for _, o := range slices.Concat(set.Joins, set.Prunes) {
						unexpected := o.Flags == wire.RPT && (e.Kind == tib.StarG || e.Kind == tib.SG && o.Addr == s.Addr)
						require.False(t, unexpected, "%v", m)
					}
					got.apply(e)
				}
			}
		}
		require.Equal(t, want, got)
	})
}

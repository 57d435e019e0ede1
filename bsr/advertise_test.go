package bsr

import (
	"net/netip"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/wire"
)

func (r *rig) offering(groups ...netip.Prefix) Config {
	return Config{CandidateRPs: []CandidateRP{{Addr: r.ip(me), Groups: groups}}}
}

// offered returns the ranges of the last advertisement to each BSR.
func (r *rig) offered() map[netip.Addr][]wire.GroupRange {
	r.advs = nil
	r.run(60 * second)
	got := map[netip.Addr][]wire.GroupRange{}
	for _, m := range r.advs {
		got[m.dst] = m.Groups
	}
	return got
}

// §3.2.
func TestAdvertisementTiming(t *testing.T) {
	inBothFamilies(t, func(r *rig) {
		r.configure(r.offering())
		r.run(100 * second)
		assert.Empty(r, r.advs, "no BSR")
		for _, m := range []*wire.Bootstrap{
			r.bsm(50, 64),
			r.bsm(51, 64, r.rangeOf(r.all(), 1)), // a new BSR
			r.bsm(51, 64),                        // which has restarted
		} {
			r.advs = nil
			last := r.elapsed
			r.hear(m)
			r.run(70 * second)
			require.Len(r, r.advs, 4)
			for i, adv := range r.advs {
				want := wire.CandidateRPAdv{Priority: 192, Holdtime: 150, RP: r.ip(me), Groups: []wire.GroupRange{{Prefix: r.all()}}}
				assert.Equal(r, sentAdv{want, adv.at, m.BSR}, adv)
				if gap := adv.at - last; i < 3 {
					assert.True(r, gap > 0 && gap <= 3*second, gap)
				} else {
					assert.Equal(r, 60*second, gap)
				}
				last = adv.at
			}
			assert.Equal(r, r.began.Add(last+60*second), r.state(global).NextAdvertisement)
		}
		r.run(60 * second)
		assert.Empty(r, r.offered(), "the BSR has timed out")
	})
}

func TestAdvertisementsByZone(t *testing.T) {
	type byBSR = map[netip.Addr][]wire.GroupRange
	inBothFamilies(t, func(r *rig) {
		offered := func(c Config) byBSR {
			r.configure(c)
			r.hear(r.bsm(50, 64))
			r.hear(r.bsm(51, 64, zoneBit(r.rangeOf(r.org()))))
			r.hear(r.bsm(52, 64, zoneBit(r.rangeOf(r.site()))))
			return r.offered()
		}
		a, b := r.groups(1), r.scopedGroups(1)
		assert.Equal(r, byBSR{r.ip(50): {{Prefix: a}}, r.ip(52): {{Prefix: b}}}, offered(r.offering(a, b)))

		wide := prefix(pick(r, "238.0.0.0/7", "ff00::/11"))
		shares := func(zone netip.Prefix, other string, z bool) []wire.GroupRange {
			list := []wire.GroupRange{{Prefix: zone, AdminScope: z}}
			return pick(r, list, append(list, wire.GroupRange{Prefix: prefix(other), AdminScope: z}))
		}
		r.ifaces[1].Zones = []netip.Prefix{r.site()}
		c := r.offering(wide)
		assert.Equal(r, byBSR{
			r.ip(50): {{Prefix: wide}},
			r.ip(51): shares(r.org(), "ff18::/16", false),
			r.ip(52): shares(r.site(), "ff15::/16", true),
		}, offered(c))

		c.CandidateRPs[0].SkipInnerZones = true
		assert.Equal(r, byBSR{r.ip(50): {{Prefix: wide}}}, offered(c))
	})
}

func TestRangeOfAZoneWithoutBSRStaysInside(t *testing.T) {
	inBothFamilies(t, func(r *rig) {
		r.ifaces[1].Zones = []netip.Prefix{r.site()}
		r.configure(r.offering(r.scopedGroups(1)))
		r.hear(r.bsm(50, 64))
		assert.Empty(r, r.offered())
	})
}

func TestCandidateRPWithdraws(t *testing.T) {
	inBothFamilies(t, func(r *rig) {
		a, b := r.groups(1), r.groups(2)
		sentBy := func(f func()) (list []*wire.CandidateRPAdv) {
			r.advs = nil
			f()
			for _, m := range r.advs {
				assert.EqualValues(r, 192, m.Priority)
				m.Priority = 0
				list = append(list, &m.CandidateRPAdv)
			}
			return list
		}
		type list = []*wire.CandidateRPAdv
		r.hear(r.bsm(50, 64))
		assert.Equal(r, list{r.adv(me, 150, a, b)}, sentBy(func() { r.configure(r.offering(a, b)) }))
		assert.Empty(r, sentBy(func() { r.configure(r.offering(b, a)) }))
		assert.Equal(r, list{r.adv(me, 0, a), r.adv(me, 150, b)}, sentBy(func() { r.configure(r.offering(b)) }))
		local := r.local
		r.local = nil
		assert.Equal(r, list{r.adv(me, 0, b)}, sentBy(func() { r.run(10 * second) }), "its address is gone")
		r.local = local
		assert.Equal(r, list{r.adv(me, 150, b)}, sentBy(func() { r.run(60 * second) }))
		assert.Equal(r, list{r.adv(me, 0, b)}, sentBy(func() { r.Close(r.time()) }))
	})
}

func TestManyRangesTakeSeveralAdvertisements(t *testing.T) {
	inBothFamilies(t, func(r *rig) {
		var want, got []netip.Prefix
		for i := range 400 {
			want = append(want, r.groups(i))
		}
		c := r.offering(want[:399]...)
		c.CandidateRPs = append(c.CandidateRPs, CandidateRP{Addr: r.ip(me), Groups: want[399:], Priority: new(uint8(200))})
		r.hear(r.bsm(50, 64))
		r.configure(c)
		for _, m := range r.advs {
			for _, g := range m.Groups {
				assert.Equal(r, g.Prefix == want[399], m.Priority == 200)
				got = append(got, g.Prefix)
			}
		}
		assert.Equal(r, want, got)
	})
}

func TestZoneGetsThePriorityOfTheClosestRange(t *testing.T) {
	r := newRig(t, wire.IPv4)
	r.hear(r.bsm(50, 64, zoneBit(r.rangeOf(r.site()))))
	r.configure(Config{CandidateRPs: []CandidateRP{
		{Addr: r.ip(me)},
		{Addr: r.ip(me), Groups: []netip.Prefix{r.org()}, Priority: new(uint8(7))},
	}})
	require.Len(t, r.advs, 1)
	assert.EqualValues(t, 7, r.advs[0].Priority)
	assert.Equal(t, []wire.GroupRange{{Prefix: r.site()}}, r.advs[0].Groups)
}

package bsr

import (
	"net/netip"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/wire"
)

// §3.1.3.
func TestProcessingChecks(t *testing.T) {
	type packet struct {
		on       Interface
		src, dst netip.Addr
		*wire.Bootstrap
	}
	scoped := func(r *rig, p *packet, zone netip.Prefix) {
		p.Groups = []wire.BootstrapGroup{zoneBit(r.rangeOf(zone, 1))}
	}
	for name, tc := range map[string]struct {
		edit func(*rig, *packet)
		want DropReason
	}{
		"no Hello":         {func(r *rig, p *packet) { p.src = r.ip(9) }, DropNotNeighbor},
		"no Hello, quick":  {func(r *rig, p *packet) { p.src, p.NoForward = r.ip(9), true }, DropNotNeighbor},
		"other neighbor":   {func(r *rig, p *packet) { p.src = r.ip(211) }, DropNotRPF},
		"other interface":  {func(r *rig, p *packet) { p.on, p.src = r.ifaces[1], r.ip(202) }, DropNotRPF},
		"other group":      {func(_ *rig, p *packet) { p.dst = p.dst.Next() }, DropWrongDestination},
		"another's":        {func(r *rig, p *packet) { p.dst = r.ip(9) }, DropWrongDestination},
		"unicast is off":   {func(r *rig, p *packet) { p.dst = r.ip(me); r.configure(Config{RejectUnicast: true}) }, DropWrongDestination},
		"late unicast":     {func(r *rig, p *packet) { p.dst = r.ip(me); r.run(61 * second) }, DropNotStarting},
		"late No-Forward":  {func(r *rig, p *packet) { p.NoForward = true; r.run(61 * second) }, DropNotStarting},
		"second, unicast":  {func(r *rig, p *packet) { p.dst = r.ip(me); r.hear(r.bsm(50, 1)) }, DropNotStarting},
		"second, quick":    {func(r *rig, p *packet) { p.NoForward = true; r.hear(r.bsm(50, 1)) }, DropNotStarting},
		"quick copy":       {func(r *rig, p *packet) { r.hear(p.Bootstrap); p.NoForward = true }, DropNotStarting},
		"domain border":    {func(_ *rig, p *packet) { p.on.Border = true }, DropBorder},
		"border, unicast":  {func(r *rig, p *packet) { p.on.Border, p.dst = true, r.ip(me) }, DropBorder},
		"zone boundary":    {func(r *rig, p *packet) { scoped(r, p, r.site()); p.on.Zones = []netip.Prefix{r.site()} }, DropBorder},
		"wider boundary":   {func(r *rig, p *packet) { scoped(r, p, r.site()); p.on.Zones = []netip.Prefix{r.org()} }, DropBorder},
		"filter":           {func(r *rig, p *packet) { r.refuse[p.BSR] = true }, DropFiltered},
		"multicast BSR":    {func(_ *rig, p *packet) { p.BSR = p.dst }, DropInvalid},
		"other family":     {func(r *rig, p *packet) { p.BSR = addr(pick(r, "fd00::1", "10.0.0.1")) }, DropInvalid},
		"long hash mask":   {func(r *rig, p *packet) { p.HashMaskLen = pick[uint8](r, 33, 129) }, DropInvalid},
		"unicast for zone": {func(r *rig, p *packet) { scoped(r, p, prefix(pick(r, "10.0.0.0/8", "fd05::/16"))) }, DropInvalid},
		"lesser BSR":       {func(r *rig, _ *packet) { r.hear(r.bsm(51, 64)) }, DropNotPreferred},
	} {
		t.Run(name, func(t *testing.T) {
			inBothFamilies(t, func(r *rig) {
				p := packet{r.ifaces[0], r.ip(201), r.f.AllPIMRouters(), r.bsm(50, 64, r.rangeOf(r.all(), 1))}
				tc.edit(r, &p)
				before := r.Zones()
				r.bsms = nil
				r.HandleBootstrap(r.time(), p.on, p.src, p.dst, p.Bootstrap)
				assert.Equal(r, map[DropReason]int{tc.want: 1}, r.drops)
				assert.Equal(r, before, r.Zones())
				assert.Empty(r, r.bsms)
			})
		})
	}
}

func TestShortIPv6ScopeIsDropped(t *testing.T) {
	r := newRig(t, wire.IPv6)
	r.hear(r.bsm(50, 64, zoneBit(r.rangeOf(prefix("ff04::/15"), 1))))
	assert.Equal(t, map[DropReason]int{DropInvalid: 1}, r.drops)
	assert.Len(t, r.Zones(), 1)
	assert.Empty(t, r.bsms)
}

// §3.5.1, §3.5.2: all the fragments, from any neighbor, and none is forwarded.
func TestQuickStart(t *testing.T) {
	for _, unicast := range []bool{false, true} {
		inBothFamilies(t, func(r *rig) {
			r.run(59 * second)
			hear := func(m *wire.Bootstrap) {
				dst := r.ip(me)
				if !unicast {
					dst, m.NoForward = r.f.AllPIMRouters(), true
				}
				r.HandleBootstrap(r.time(), r.ifaces[1], r.ip(202), dst, m)
			}
			m := r.bsm(50, 64, r.rangeOf(r.groups(1), 1))
			hear(m)
			hear(sibling(m, r.rangeOf(r.groups(2), 2)))
			hear(r.bsm(50, 64, zoneBit(r.rangeOf(r.site(), 3))))
			assert.Len(r, r.table.Mappings(), 3)
			assert.Empty(r, r.drops)
			hear(r.bsm(50, 64, r.rangeOf(r.groups(1), 9)))
			assert.Equal(r, []int{1}, r.rps(r.groups(1)))
			assert.Empty(r, r.bsms)
		})
	}
}

// §3.1.5, §3.6.
func TestStoreRPSet(t *testing.T) {
	inBothFamilies(t, func(r *rig) {
		a, b := r.groups(1), r.groups(2)
		changes := func(m *wire.Bootstrap) []netip.Prefix {
			r.affected = nil
			r.hear(m)
			return r.affected
		}
		assert.Equal(r, []netip.Prefix{a, b}, changes(r.bsm(50, 64, r.rangeOf(a, 1, 2, 3), r.rangeOf(b, 1))))
		assert.Empty(r, changes(r.bsm(50, 64, r.rangeOf(a, 3, 2, 1))), "a refresh, and a range left out")
		assert.Empty(r, changes(r.bsm(50, 64)), "an empty message")

		g := r.rangeOf(a, 1, 2)
		g.RPs[0].Priority, g.RPs[1].Holdtime = 7, 0
		assert.Equal(r, []netip.Prefix{a}, changes(r.bsm(50, 64, g)))
		assert.Equal(r, RPState{
			Mapping{Groups: a, RP: r.ip(1), Origin: OriginBSR, Priority: 7, HashMaskLen: 30}, 150 * second, r.time().Add(150 * second),
		}, r.state(global).RPSet[0])
		assert.Equal(r, []int{1}, r.rps(a), "one with holdtime zero and one left out")

		m := r.bsm(50, 64, g)
		m.HashMaskLen = 8
		assert.Equal(r, []netip.Prefix{a, b}, changes(m))
		assert.EqualValues(r, 8, r.table.Mappings()[1].HashMaskLen, "of a range that the message does not have")

		assert.Equal(r, []netip.Prefix{a}, changes(sibling(m, r.rangeOf(a))), "RP Count zero")
		r.run(100 * second)
		r.hear(r.bsm(50, 64))
		r.run(49 * second)
		assert.Equal(r, []int{1}, r.rps(b))
		r.run(second)
		assert.Empty(r, r.table.Mappings())
	})
}

func TestEmptyScopedMessageRemovesNothing(t *testing.T) {
	inBothFamilies(t, func(r *rig) {
		r.hear(r.bsm(50, 64, zoneBit(r.rangeOf(r.site(), 1))))
		r.hear(r.bsm(51, 64, zoneBit(r.rangeOf(r.site()))))
		assert.Equal(r, r.ip(51), r.state(r.site()).BSR)
		assert.Equal(r, []int{1}, r.rps(r.site()))
	})
}

// §3.6.
func TestBidirRangeHasNoRP(t *testing.T) {
	inBothFamilies(t, func(r *rig) {
		g := r.rangeOf(r.groups(1), 2)
		r.hear(r.bsm(50, 64, r.rangeOf(r.all(), 1), g))
		assert.Equal(r, r.ip(2), r.table.RP(g.Prefix.Addr()))
		g.Bidir = true
		r.hear(r.bsm(50, 64, g))
		assert.Zero(r, r.table.RP(g.Prefix.Addr()))
		assert.Equal(r, r.ip(1), r.table.RP(r.groups(2).Addr()))
		assert.True(r, r.sent(2)[1].Groups[0].Bidir)
		g.Bidir = false
		r.hear(r.bsm(50, 64, g))
		assert.Equal(r, r.ip(2), r.table.RP(g.Prefix.Addr()))
	})
}

// §4.1.1.
func TestReassembly(t *testing.T) {
	inBothFamilies(t, func(r *rig) {
		a := r.groups(1)
		r.hear(r.bsm(50, 64, r.rangeOf(a, 9)))
		r.hear(r.bsm(50, 64, partOf(3, r.rangeOf(a, 1, 2))))
		m := r.bsm(50, 64, partOf(3, r.rangeOf(a, 3)), r.rangeOf(r.groups(2), 4))
		r.hear(m)
		r.hear(m)
		r.hear(m)
		assert.Equal(r, []int{9}, r.rps(a), "parts of two messages, and one part three times")
		assert.Equal(r, []int{4}, r.rps(r.groups(2)), "a whole range is used at once")

		r.run(60 * second)
		r.hear(sibling(m, partOf(3, r.rangeOf(a, 1, 2))))
		assert.Equal(r, []int{9}, r.rps(a), "the same tag a period later")
		r.hear(sibling(m, partOf(3, r.rangeOf(a, 5))))
		assert.Equal(r, []int{1, 2, 5}, r.rps(a))
		assert.Empty(r, r.drops)
	})
}

func TestFragmentsShareTheirHeader(t *testing.T) {
	for _, edit := range []func(*wire.Bootstrap){
		func(m *wire.Bootstrap) { m.HashMaskLen++ },
		func(m *wire.Bootstrap) { m.Priority++ },
		func(m *wire.Bootstrap) { m.BSR = m.BSR.Next() },
	} {
		r := newRig(t, wire.IPv4)
		m := r.bsm(50, 64, partOf(2, r.rangeOf(r.all(), 1)))
		r.hear(m)
		edit(m)
		r.hear(sibling(m, partOf(2, r.rangeOf(r.all(), 2))))
		assert.Empty(t, r.table.Mappings())
	}
}

func TestBadRangeNeverReplacesAGoodOne(t *testing.T) {
	type list = []wire.BootstrapGroup
	for name, tc := range map[string]struct {
		fragments func(r *rig, a netip.Prefix) []list
		want      DropReason
	}{
		"more than the count": {func(r *rig, a netip.Prefix) []list { return []list{{partOf(1, r.rangeOf(a, 1, 2))}} }, DropInconsistent},
		"RPs with count zero": {func(r *rig, a netip.Prefix) []list { return []list{{partOf(0, r.rangeOf(a, 1))}} }, DropInconsistent},
		"an RP twice":         {func(r *rig, a netip.Prefix) []list { return []list{{r.rangeOf(a, 1, 1)}} }, DropInconsistent},
		"a range twice":       {func(r *rig, a netip.Prefix) []list { return []list{{r.rangeOf(a, 9), r.rangeOf(a, 1)}} }, DropInconsistent},
		"counts differ": {func(r *rig, a netip.Prefix) []list {
			return []list{{partOf(3, r.rangeOf(a, 1))}, {partOf(2, r.rangeOf(a, 2))}, {partOf(3, r.rangeOf(a, 3, 4))}}
		}, DropInconsistent},
		"parts add up to more": {func(r *rig, a netip.Prefix) []list {
			return []list{{partOf(3, r.rangeOf(a, 1, 2))}, {partOf(3, r.rangeOf(a, 3, 4))}}
		}, DropInconsistent},
		"modes differ": {func(r *rig, a netip.Prefix) []list {
			g := partOf(2, r.rangeOf(a, 2))
			g.Bidir = true
			return []list{{partOf(2, r.rangeOf(a, 1))}, {g}}
		}, DropInconsistent},
		"multicast RP": {func(r *rig, a netip.Prefix) []list {
			g := r.rangeOf(a, 1)
			g.RPs[0].Addr = a.Addr()
			return []list{{g}}
		}, DropInvalid},
		"unicast range": {func(r *rig, _ netip.Prefix) []list {
			return []list{{r.rangeOf(netip.PrefixFrom(r.ip(0), 16), 1)}}
		}, DropInvalid},
	} {
		t.Run(name, func(t *testing.T) {
			inBothFamilies(t, func(r *rig) {
				r.hear(r.bsm(50, 64, r.rangeOf(r.groups(1), 9)))
				before, m := r.table.Mappings(), r.bsm(50, 64)
				for _, groups := range tc.fragments(r, r.groups(1)) {
					r.hear(sibling(m, groups...))
				}
				assert.Equal(r, map[DropReason]int{tc.want: 1}, r.drops)
				r.run(149 * second) // through Refresh RP-Set
				assert.Equal(r, before, r.table.Mappings())
			})
		})
	}
}

func TestScopedMessageHoldsOnlyItsZone(t *testing.T) {
	inBothFamilies(t, func(r *rig) {
		r.hear(r.bsm(50, 64, zoneBit(r.rangeOf(r.site())), r.rangeOf(r.groups(1), 1), r.rangeOf(r.all(), 1), r.rangeOf(r.scopedGroups(1), 2)))
		require.Len(r, r.table.Mappings(), 1)
		assert.Equal(r, r.site(), r.table.Mappings()[0].Zone)
		assert.Equal(r, map[DropReason]int{DropInvalid: 2}, r.drops)
	})
}

func TestZoneBitCountsOnlyOnTheFirstRange(t *testing.T) {
	inBothFamilies(t, func(r *rig) {
		r.hear(r.bsm(50, 64, r.rangeOf(r.all(), 1), zoneBit(r.rangeOf(r.site(), 2))))
		assert.Len(r, r.Zones(), 1)
		assert.Len(r, r.state(global).RPSet, 2)
	})
}

func TestMappingFilter(t *testing.T) {
	inBothFamilies(t, func(r *rig) {
		r.refuse[r.ip(2)] = true
		m := r.bsm(50, 64, r.rangeOf(r.all(), 1, 2))
		r.hear(m)
		assert.Equal(r, []int{1}, r.rps(r.all()))
		assert.Equal(r, *m, r.sent(2)[0].Bootstrap)
	})
}

func TestRPSetLimit(t *testing.T) {
	inBothFamilies(t, func(r *rig) {
		r.configure(Config{Limits: Limits{RPSet: 3}})
		r.hear(r.bsm(50, 64, r.rangeOf(r.groups(2), 5, 6)))
		r.run(100 * second)
		r.hear(r.bsm(50, 64, r.rangeOf(r.groups(1), 1, 2), r.rangeOf(r.groups(2), 4, 5, 6)))
		r.run(100 * second)
		assert.Equal(r, []int{1}, r.rps(r.groups(1)))
		assert.Equal(r, []int{5, 6}, r.rps(r.groups(2)), "what was there is refreshed")
		assert.Equal(r, map[DropReason]int{DropRPSetLimit: 2}, r.drops)

		m := r.bsm(50, 64)
		for i := range 100 {
			r.hear(sibling(m, partOf(2, r.rangeOf(r.groups(i), 1))))
		}
		assert.Len(r, r.zones[0].last.Groups, 4, "parts that wait for their rest")
	})
}

func TestZoneLimit(t *testing.T) {
	inBothFamilies(t, func(r *rig) {
		r.configure(Config{Limits: Limits{Zones: 1}})
		for range 2 {
			r.hear(r.bsm(50, 64, zoneBit(r.rangeOf(r.site(), 1))))
			r.hear(r.bsm(50, 64, zoneBit(r.rangeOf(r.org(), 1))))
			r.hear(r.bsm(50, 64, r.rangeOf(r.all(), 1)))
		}
		assert.Len(r, r.Zones(), 2)
		assert.Equal(r, map[DropReason]int{DropZoneLimit: 2}, r.drops)
	})
}

// §3.1.2.
func TestZoneLifetime(t *testing.T) {
	inBothFamilies(t, func(r *rig) {
		g := zoneBit(r.rangeOf(r.site(), 1))
		r.hear(r.bsm(50, 64, g))
		r.run(130 * second)
		assert.Equal(r, AcceptAny, r.state(r.site()).State)
		assert.Equal(r, []netip.Addr{r.ip(50), {}}, r.bsrs)
		r.run(149 * second)
		assert.Equal(r, []int{1}, r.rps(r.site()), "refreshed when the BSR timed out")
		r.run(second)
		assert.Empty(r, r.rps(r.site()))

		r.run(1100 * second)
		g.RPs[0].Holdtime = 9000
		r.hear(r.bsm(40, 1, g))
		assert.Equal(r, r.time().Add(130*second), r.state(r.site()).Timer)
		assert.Zero(r, r.zones[1].szt.Deadline())
		r.run((130 + 1299) * second)
		assert.Equal(r, []int{1}, r.rps(r.site()), "a message stops the SZT")
		r.run(second)
		assert.Len(r, r.Zones(), 1)
		assert.Empty(r, r.table.Mappings())
		assert.Zero(r, r.Engine.Deadline())
	})
}

func TestConfiguredZoneStays(t *testing.T) {
	inBothFamilies(t, func(r *rig) {
		setZones := func(zones ...netip.Prefix) {
			r.ifaces[1].Zones = zones
			r.InterfacesChanged(r.time())
		}
		setZones(r.site(), r.org())
		g := zoneBit(r.rangeOf(r.site(), 1))
		g.RPs[0].Holdtime = 9000
		r.hear(r.bsm(50, 64, g))
		r.run(2000 * second)
		assert.Len(r, r.Zones(), 3)
		setZones()
		assert.Len(r, r.Zones(), 2, "the zone with mappings now counts as learned")
		r.run(1000 * second)
		setZones()
		r.run(300 * second)
		assert.Len(r, r.Zones(), 1)
	})
}

func TestPartialMessageKeepsTheHashMask(t *testing.T) {
	inBothFamilies(t, func(r *rig) {
		r.hear(r.bsm(50, 64, r.rangeOf(r.all(), 1, 2)))
		before := r.table.Mappings()
		m := r.bsm(50, 64, partOf(2, r.rangeOf(r.all(), 1)))
		m.HashMaskLen = 8
		r.hear(m)
		assert.Equal(r, before, r.table.Mappings())
	})
}

// Storing a range costs the square of its RPs, and one message can hold thousands
// of parts.
func TestRepeatedPartIsNotStoredAgain(t *testing.T) {
	for name, limits := range map[string]Limits{"saved": {}, "with no room to save it": {RPSet: 1}} {
		r := newRig(t, wire.IPv4)
		r.configure(Config{Limits: limits})
		r.refuse[r.ip(1)] = true // so that each storing is counted
		m := r.bsm(50, 64, partOf(3, r.rangeOf(r.all(), 1, 2)))
		r.hear(m)
		r.hear(sibling(m, slices.Repeat([]wire.BootstrapGroup{partOf(3, r.rangeOf(r.all(), 3))}, 60)...))
		assert.Contains(t, r.rps(r.all()), 2, name)
		assert.Equal(t, 1, r.drops[DropFiltered], name)
	}
}

package bsr

import (
	"encoding/json"
	"math/bits"
	"net/netip"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/pimsm/pimsm/wire"
)

var (
	addr   = netip.MustParseAddr
	prefix = netip.MustParsePrefix
	global netip.Prefix
)

func prefixes(s ...string) (p []netip.Prefix) {
	for _, s := range s {
		p = append(p, prefix(s))
	}
	return p
}

// learn replaces a zone's RP-set, as an engine does.
func learn(t *Table, zone netip.Prefix, rpSet []Mapping) (affected []netip.Prefix) {
	rpSet = slices.Clone(rpSet)
	for i := range rpSet {
		rpSet[i].Origin, rpSet[i].Zone = OriginBSR, zone
	}
	return t.replace(source{OriginBSR, zone}, rpSet)
}

func TestLookupOrder(t *testing.T) {
	type list = []Mapping
	m := func(groups, rp string) Mapping { return Mapping{Groups: prefix(groups), RP: addr(rp)} }
	priority := func(p uint8, m Mapping) Mapping { m.Priority = p; return m }
	bidir := func(m Mapping) Mapping { m.Bidir = true; return m }
	override := func(m Mapping) Mapping { m.Override = true; return m }
	const all, some, few = "224.0.0.0/4", "239.0.0.0/8", "239.1.1.0/24"
	// With no hash mask the order of the values is 2.2.2.2, 3.3.3.3, 1.1.1.1.
	const a, b, c = "1.1.1.1", "2.2.2.2", "3.3.3.3"
	for _, tc := range []struct {
		name                      string
		static, host, bsr, scoped list
		want                      string
		origin                    Origin
	}{
		{name: "no range matches", static: list{m("238.0.0.0/8", a)}},
		{name: "no range is all groups", static: list{{RP: addr(a)}}, want: a, origin: OriginStatic},
		{name: "length before origin", static: list{m(some, a)}, bsr: list{m(all, b)}, want: a, origin: OriginStatic},
		{name: "length before priority", bsr: list{m(all, b), priority(9, m(some, a))}, want: a, origin: OriginBSR},
		{name: "length before BIDIR", bsr: list{bidir(m(all, b)), m(some, a)}, want: a, origin: OriginBSR},
		{name: "BIDIR before origin", static: list{bidir(m(all, a))}, bsr: list{m(all, b)}, want: a, origin: OriginStatic},
		{name: "BSR before static", static: list{m(all, b)}, bsr: list{m(all, a)}, want: a, origin: OriginBSR},
		{name: "static before host", static: list{m(all, a)}, host: list{m(all, b)}, want: a, origin: OriginStatic},
		{name: "longer host range", bsr: list{m(all, b)}, host: list{m(some, a)}, want: a, origin: OriginHost},
		{name: "priority before hash", bsr: list{m(all, a), priority(1, m(all, b))}, want: a, origin: OriginBSR},
		{name: "hash before address", bsr: list{m(all, a), m(all, b), m(all, c)}, want: b, origin: OriginBSR},
		{name: "equal hashes", bsr: list{m(all, a), m(all, "129.1.1.1")}, want: "129.1.1.1", origin: OriginBSR},
		{name: "no hash for BIDIR", bsr: list{bidir(m(all, b)), bidir(m(all, c))}, want: c, origin: OriginBSR},
		{name: "no hash or priority for static", static: list{m(all, b), priority(9, m(all, c))}, want: c, origin: OriginStatic},
		{name: "override", static: list{override(m(all, a))}, bsr: list{m(few, b)}, host: list{m(few, c)}, want: a, origin: OriginStatic},
		{name: "override spares static", static: list{override(m(all, b)), m(some, a)}, bsr: list{m(few, c)}, want: a, origin: OriginStatic},
		{name: "override elsewhere", static: list{override(m("238.0.0.0/8", a))}, bsr: list{m(all, b)}, want: b, origin: OriginBSR},
		{name: "zone before global", scoped: list{priority(9, m(some, a))}, bsr: list{m(some, b), m(few, c)}, want: a, origin: OriginBSR},
		{name: "zone without a mapping", scoped: list{m("239.2.0.0/16", a)}, bsr: list{m(all, b)}, want: b, origin: OriginBSR},
	} {
		t.Run(tc.name, func(t *testing.T) {
			table := NewTable(wire.IPv4)
			ok := func(_ []netip.Prefix, err error) { require.NoError(t, err) }
			ok(table.SetStatic(tc.static))
			ok(table.SetHost(tc.host))
			learn(table, global, tc.bsr)
			learn(table, prefix(some), tc.scoped)
			got, found := table.Lookup(addr("239.1.1.1"))
			require.Equal(t, tc.want != "", found)
			if found {
				assert.Equal(t, addr(tc.want), got.RP)
				assert.Equal(t, tc.origin, got.Origin)
			}
			assert.Equal(t, found && !got.Bidir, table.RP(addr("239.1.1.1")).IsValid())
			if bits.UintSize == 64 { // bart's look-up allocates on 32-bit ARM
				assert.Zero(t, testing.AllocsPerRun(10, func() { table.RP(netip.AddrFrom4([4]byte{239, 1, 1, 1})) }))
			}
			for _, g := range []netip.Addr{{}, addr("224.0.0.5"), addr("10.0.0.1"), addr("ff0e::1")} {
				assert.Zero(t, table.RP(g))
			}
		})
	}
}

func TestEmbeddedRP(t *testing.T) {
	const static = "2001:db8::99"
	table := NewTable(wire.IPv6)
	_, err := table.SetStatic([]Mapping{{RP: addr(static), Override: true}})
	require.NoError(t, err)
	for group, want := range map[string]string{
		"ff7e:140:2001:db8:beef:feed::1": "2001:db8:beef:feed::1", // RFC 3956 §5.1
		"ff75:f20:2001:db8::7":           "2001:db8::f",           // §5.2
		"ff7e:220:2001:db8:dead::7":      "2001:db8::2",           // §5.3
		"ff7e:f324:2001:db8:ffff::7":     "2001:db8:f000::3",
		"ff7e:100:2001:db8::1":           static, // plen 0
		"ff7e:141:2001:db8::1":           static, // plen 65
		"ff7e:40:2001:db8::1":            static, // RIID 0
		"fffe:140:2001:db8::1":           static,
		"ff3e:140:2001:db8::1":           static,
		"ff7e:140:fe80::1":               static,
		"ff7e:140:0:1::1":                static,
		"ff7e:140:ff0e::1":               static,
	} {
		assert.Equal(t, addr(want), table.RP(addr(group)), group)
	}
	assert.Nil(t, table.SetEmbedded(true))
	assert.Equal(t, prefixes("ff70::/12"), table.SetEmbedded(false))
	assert.Equal(t, addr(static), table.RP(addr("ff75:f20:2001:db8::7")))
	assert.Nil(t, NewTable(wire.IPv4).SetEmbedded(true))
}

func TestBadMappingChangesNothing(t *testing.T) {
	table := NewTable(wire.IPv4)
	rp := addr("10.0.0.1")
	_, err := table.SetHost([]Mapping{{RP: rp}})
	require.NoError(t, err)
	for want, m := range map[string]Mapping{
		"no RP address":                     {},
		"239.1.1.1 is not a routable":       {RP: addr("239.1.1.1")},
		"fd00::1 is not a routable IPv4":    {RP: addr("fd00::1")},
		"10.0.0.0/8 is not within 224.0.0.": {RP: rp, Groups: prefix("10.0.0.0/8")},
		"224.0.0.0/3 is not within":         {RP: rp, Groups: prefix("224.0.0.0/3")},
		"the range is 239.0.0.0/8":          {RP: rp, Groups: prefix("239.1.0.0/8")},
		"only a static mapping":             {RP: rp, Override: true},
		"hash mask length 33":               {RP: rp, HashMaskLen: 33},
	} {
		_, err := table.SetHost([]Mapping{{RP: addr("10.0.0.2")}, m})
		assert.ErrorContains(t, err, want)
	}
	assert.Equal(t, []Mapping{{Groups: prefix("224.0.0.0/4"), RP: rp, Origin: OriginHost}}, table.Mappings())
}

func TestNamesInJSON(t *testing.T) {
	b, err := json.Marshal([]any{OriginStatic, Elected})
	require.NoError(t, err)
	assert.JSONEq(t, `["static", "Elected-BSR"]`, string(b))
}

func TestAffectedRanges(t *testing.T) {
	table := NewTable(wire.IPv4)
	set := func(groups ...string) []netip.Prefix {
		var list []Mapping
		for _, g := range prefixes(groups...) {
			list = append(list, Mapping{Groups: g, RP: addr("10.0.0.1")})
		}
		affected, err := table.SetStatic(list)
		require.NoError(t, err)
		return affected
	}
	assert.Equal(t, prefixes("225.0.0.0/8", "239.0.0.0/8"), set("239.0.0.0/16", "239.1.0.0/16", "239.0.0.0/8", "225.0.0.0/8"))
	assert.Empty(t, set("225.0.0.0/8", "225.0.0.0/8", "239.0.0.0/8", "239.1.0.0/16", "239.0.0.0/16"))
	assert.Equal(t, prefixes("239.1.0.0/16"), set("225.0.0.0/8", "239.0.0.0/8", "239.0.0.0/16"))
}

// After any history, a table answers as a fresh one does, and no group has moved
// outside the ranges that were reported.
func TestChangesStayInAffectedRanges(t *testing.T) {
	group := func(i int) netip.Addr { return netip.AddrFrom4([4]byte{239, 0, 0, byte(i)}) }
	mapping := rapid.Custom(func(t *rapid.T) Mapping {
		return Mapping{
			Groups:      netip.PrefixFrom(group(rapid.IntRange(0, 15).Draw(t, "group")), rapid.IntRange(28, 32).Draw(t, "bits")).Masked(),
			RP:          netip.AddrFrom4([4]byte{10, 0, 0, rapid.ByteRange(1, 3).Draw(t, "rp")}),
			Priority:    rapid.ByteMax(1).Draw(t, "priority"),
			HashMaskLen: 32,
		}
	})
	setters := []func(*Table, []Mapping) ([]netip.Prefix, error){
		(*Table).SetStatic, (*Table).SetHost,
		func(t *Table, m []Mapping) ([]netip.Prefix, error) { return learn(t, global, m), nil },
		func(t *Table, m []Mapping) ([]netip.Prefix, error) { return learn(t, prefix("239.0.0.0/8"), m), nil },
	}
	rapid.Check(t, func(t *rapid.T) {
		table := NewTable(wire.IPv4)
		var last [4][]Mapping
		var before [16]Mapping
		for range 8 {
			which := rapid.IntRange(0, 3).Draw(t, "origin")
			last[which] = rapid.SliceOfN(mapping, 0, 5).Draw(t, "mappings")
			affected, err := setters[which](table, last[which])
			require.NoError(t, err)
			fresh := NewTable(wire.IPv4)
			for i, set := range setters {
				_, err := set(fresh, last[i])
				require.NoError(t, err)
			}
			for i := range before {
				got, _ := table.Lookup(group(i))
				want, _ := fresh.Lookup(group(i))
				require.Equal(t, want, got)
				require.True(t, got == before[i] || slices.ContainsFunc(affected, func(p netip.Prefix) bool { return p.Contains(group(i)) }))
				before[i] = got
			}
		}
	})
}

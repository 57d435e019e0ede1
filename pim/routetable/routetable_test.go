package routetable_test

import (
	"net/netip"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/pim/routetable"
)

var (
	_      pim.MRIB = (*routetable.Table)(nil)
	prefix          = netip.MustParsePrefix
	addr            = netip.MustParseAddr
)

func via(index int) pim.Route { return pim.Route{Paths: []pim.Path{{IfIndex: index}}} }

func TestLongestMatch(t *testing.T) {
	var table routetable.Table
	require.NoError(t, table.Replace(map[netip.Prefix]pim.Route{
		prefix("0.0.0.0/0"):     via(1),
		prefix("10.1.2.3/8"):    via(2),
		prefix("10.9.0.0/16"):   {},
		prefix("10.9.0.1/32"):   {Local: true},
		prefix("2001:db8::/32"): via(3),
	}))
	for a, want := range map[string]pim.Route{
		"192.0.2.1": via(1), "10.0.0.1": via(2), "10.9.0.1": {Local: true}, "2001:db8::1": via(3),
	} {
		got, ok := table.Lookup(addr(a))
		assert.True(t, ok, a)
		assert.Equal(t, want, got, a)
	}
	for _, a := range []netip.Addr{addr("10.9.0.2"), addr("2001:db9::1"), {}} {
		_, ok := table.Lookup(a)
		assert.False(t, ok, a)
	}
	a := addr("10.0.0.1")
	assert.Zero(t, testing.AllocsPerRun(100, func() { table.Lookup(a) }))
}

func TestOnlyRealChangesAreReported(t *testing.T) {
	var table routetable.Table
	var got []netip.Prefix
	table.OnRoutes(func(p ...netip.Prefix) {
		table.Lookup(p[0].Addr()) // no lock is held
		got = append(got, p...)
	})
	expect := func(want ...netip.Prefix) {
		t.Helper()
		assert.Equal(t, want, got)
		got = nil
	}
	a, b, c, d := prefix("10.1.0.0/16"), prefix("10.2.0.0/16"), prefix("10.3.0.0/16"), prefix("fd00::/8")

	r := via(1)
	for _, edit := range []func(){
		func() {},
		func() { r.Metric++ },
		func() { r.Preference++ },
		func() { r.Connected = true },
		func() { r.Local = true },
		func() { r.Paths[0].IfIndex++ }, // seen only if the table has its own copy
	} {
		edit()
		require.NoError(t, table.Set(a, r))
		expect(a)
		require.NoError(t, table.Set(a, r))
		expect()
	}
	table.Delete(prefix("10.1.1.1/16"), b, netip.Prefix{})
	expect(a)

	require.NoError(t, table.Replace(map[netip.Prefix]pim.Route{a: via(1), b: via(1), c: via(1)}))
	expect(a, b, c)
	require.NoError(t, table.Replace(map[netip.Prefix]pim.Route{b: via(1), c: via(2), d: via(1)}))
	expect(a, c, d)
	_, ok := table.Lookup(a.Addr())
	assert.False(t, ok)
}

func TestBadInputChangesNothing(t *testing.T) {
	var table routetable.Table
	p := prefix("10.0.0.0/8")
	require.NoError(t, table.Set(p, via(1)))
	assert.EqualError(t, table.Set(netip.Prefix{}, via(1)), "routetable: invalid Prefix")
	assert.ErrorContains(t, table.Set(p, via(0)), "interface index 0")
	assert.Error(t, table.Replace(map[netip.Prefix]pim.Route{p: via(2), {}: via(1)}))
	assert.ErrorContains(t, table.Replace(map[netip.Prefix]pim.Route{p: via(2), prefix("10.0.0.1/8"): via(3)}), "two routes")
	got, _ := table.Lookup(p.Addr())
	assert.Equal(t, via(1), got)
}

func TestReplaceIsOneStep(t *testing.T) {
	var table routetable.Table
	tables := []map[netip.Prefix]pim.Route{{prefix("10.0.0.0/8"): via(1)}, {prefix("10.0.0.0/9"): via(2)}}
	require.NoError(t, table.Replace(tables[0]))
	var wg sync.WaitGroup
	defer wg.Wait()
	wg.Go(func() {
		for i := range 2000 {
			assert.NoError(t, table.Replace(tables[i%2]))
		}
	})
	for range 20000 {
		_, ok := table.Lookup(addr("10.0.0.1"))
		require.True(t, ok)
	}
}

func TestOtherFormsOfAnAddress(t *testing.T) {
	var table routetable.Table
	var changed []netip.Prefix
	table.OnRoutes(func(p ...netip.Prefix) { changed = append(changed, p...) })
	has := func(a string) bool {
		_, ok := table.Lookup(addr(a))
		return ok
	}
	require.NoError(t, table.Replace(map[netip.Prefix]pim.Route{prefix("::ffff:10.1.2.3/112"): via(1), prefix("2001:db8::1/32"): via(1)}))
	require.NoError(t, table.Set(prefix("::ffff:10.2.0.0/16"), via(1)))
	for _, a := range []string{"10.1.0.1", "10.2.0.1", "::ffff:10.1.0.1", "2001:db8::2%eth0"} {
		assert.True(t, has(a), a)
	}
	table.Delete(prefix("::ffff:10.2.0.9/112"))
	assert.False(t, has("10.2.0.1"))
	assert.Equal(t, []netip.Prefix{prefix("10.1.0.0/16"), prefix("2001:db8::/32"), prefix("10.2.0.0/16"), prefix("10.2.0.0/16")}, changed)

	assert.ErrorContains(t, table.Set(prefix("::ffff:10.0.0.0/64"), via(1)), "IPv4-mapped")
	assert.ErrorContains(t, table.Replace(map[netip.Prefix]pim.Route{prefix("::ffff:10.0.0.0/104"): via(1), prefix("10.0.0.0/8"): via(2)}), "two routes")
}

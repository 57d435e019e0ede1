package scenario

import (
	"net/netip"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/pimsm/pimsm/pim/pimtest"
	"github.com/pimsm/pimsm/wire"
)

// No scenario breaks the rules that all are held to, so they are tried here.
func TestRulesOfForm(t *testing.T) {
	addr := netip.MustParseAddr
	known, source := addr("10.0.0.1"), addr("10.9.0.1")
	r := &run{net: pimtest.NewNetwork(pimtest.Config{}), greeted: map[netip.Addr]time.Duration{known: 0}}
	good := pimtest.Packet{Src: known, Dst: wire.IPv4.AllPIMRouters(), TTL: 1, Payload: make([]byte, 8)}
	star, rpt, sg := wire.Source{Addr: known, Flags: wire.WC | wire.RPT}, wire.Source{Addr: source, Flags: wire.RPT}, wire.Source{Addr: source}
	type entries = []wire.Source
	sets := func(sets ...wire.GroupSet) wire.Message {
		for i := range sets {
			sets[i].Group = netip.MustParsePrefix("239.1.0.1/32")
		}
		return &wire.JoinPrune{Groups: sets}
	}

	assert.Empty(t, r.brokenRule(good, sets(wire.GroupSet{Joins: entries{star, sg}, Prunes: entries{rpt}})))
	for want, m := range map[string]wire.Message{
		"well formed":        nil,
		"secondary":          &wire.Hello{Addresses: []netip.Addr{known}},
		"eight bytes":        &wire.Register{},
		"one set":            sets(wire.GroupSet{}, wire.GroupSet{}),
		"in a set once":      sets(wire.GroupSet{Joins: entries{sg}, Prunes: entries{sg}}),
		"only Prune(S,G,rpt": sets(wire.GroupSet{Joins: entries{star, rpt}}),
		"only with its Join": sets(wire.GroupSet{Prunes: entries{star, rpt}}),
	} {
		assert.Contains(t, r.brokenRule(good, m), want)
	}
	for want, p := range map[string]pimtest.Packet{
		"TTL 1":             {Src: known, Dst: good.Dst, TTL: 2},
		"routable":          {Src: addr("fe80::1"), Dst: addr("2001:db8::1")},
		"Hello comes first": {Src: source, Dst: good.Dst, TTL: 1},
	} {
		assert.Contains(t, r.brokenRule(p, &wire.Assert{}), want)
	}
}

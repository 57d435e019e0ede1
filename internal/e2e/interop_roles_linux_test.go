//go:build guest

package e2e

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/pimsm/pimsm/pim"
)

// eachMix runs a test for each choice of first hop, RP and last hop.
func eachMix(t *testing.T, mixes [][3]brand, test func(*testing.T, network, [3]brand)) {
	t.Parallel()
	for _, brands := range mixes {
		t.Run(fmt.Sprintf("%s-%s-%s", brands[0], brands[1], brands[2]), func(t *testing.T) {
			t.Parallel()
			test(t, network{t, pim.IPv4}, brands)
		})
	}
}

// TestInteropRoles has two sources. The last hop reaches the near one by the short
// link, and the far one through the RP.
func TestInteropRoles(t *testing.T) {
	eachMix(t, [][3]brand{
		{frrBrand, ours, ours}, {ours, frrBrand, ours}, {ours, ours, frrBrand},
		{ours, frrBrand, frrBrand}, {frrBrand, ours, frrBrand}, {frrBrand, frrBrand, ours},
	}, func(t *testing.T, n network, brands [3]brand) {
		c := n.triangle().mix(brands)
		near, far, unwanted := c.sourceAddr(), address(n.family, sourceNet, 11), address(n.family, sourceNet, 12)
		c.source.AddAddr("first", alone(far), alone(unwanted))
		c.last.Route(fmt.Sprint("add ", alone(far), " via ", c.rp.addrOn(lowerNet)))
		c.start()
		first, rp, last := c.first.log, c.rp.log, c.last.log

		// follow checks that a flow settles on its shortest path, and on no other.
		follow := func(l *listener, s *sender) {
			t.Helper()
			l.awaitSteady(s, "takes its shortest path alone", func() int {
				if s.source == far {
					return max(first.registered(s), first.forwarded(s, "last"))
				}
				return max(first.registered(s), first.forwarded(s, "rp"), rp.forwarded(s, "last"))
			})
		}
		crossed := func(s *sender) int {
			return max(first.registered(s), first.forwarded(s, "rp", "last"), rp.forwarded(s, "last"), last.forwarded(s, "receiver"))
		}

		// FRR can take a minute to leave the shared tree, so these flows start first.
		anySource := map[*sender]*listener{}
		for i, source := range []netip.Addr{near, far} {
			l := c.receiver.listen("last", netip.Addr{}, n.group(i))
			n.await("a Join(*,G)", func() bool { return joins(rp.all(), c.last.addrOn(lowerNet), n.group(i)) != nil })
			anySource[c.source.sender("first", source, n.group(i)).stream()] = l
		}

		for _, source := range []netip.Addr{near, far} {
			l := c.receiver.listen("last", source, n.ssmGroup())
			s := c.source.sender("first", source, n.ssmGroup()).stream()
			other := c.source.sender("first", unwanted, n.ssmGroup()).stream()
			follow(l, s)
			other.stop()
			assert.Zero(t, first.registered(s), "Registers of an SSM flow")
			assert.Zero(t, crossed(other), "a source that nobody joined")
			l.leave()
			s.awaitPruned(func() int { return crossed(s) })
			s.stop()
		}

		for s, l := range anySource {
			follow(l, s)
			assert.Positive(t, first.registered(s), "Registers of an any-source flow")
			l.leave()
		}
		for s := range anySource {
			s.awaitPruned(func() int { return crossed(s) })
		}
	})
}

// TestInteropRestart kills the routers of a chain in turn, so they say no goodbye.
func TestInteropRestart(t *testing.T) {
	eachMix(t, [][3]brand{
		{frrBrand, ours, frrBrand}, {ours, frrBrand, ours}, {pimdBrand, ours, pimdBrand}, {ours, pimdBrand, ours},
	}, func(t *testing.T, n network, brands [3]brand) {
		c := n.chain().mix(brands)
		// FRR sends a neighbor that has restarted nothing until its next periodic Join.
		c.first.frrJoinPeriod, c.rp.frrJoinPeriod, c.last.frrJoinPeriod = 10, 10, 10
		c.start()
		flows := map[*listener]*sender{}
		for group, source := range map[netip.Addr]netip.Addr{n.group(1): {}, n.ssmGroup(): c.sourceAddr()} {
			s := c.source.sender("first", c.sourceAddr(), group)
			s.pace *= 3 // to last through several of pimd's Join periods
			flows[c.receiver.listen("last", source, group)] = s.stream()
		}
		check := func(when string) {
			for l, s := range flows {
				l.awaitSteady(s, "flows natively "+when, func() int { return max(c.first.log.registered(s), c.rp.log.registered(s)) })
			}
		}
		check("at first")
		victims := []*speaker{c.first, c.rp, c.last}
		if slices.Contains(brands[:], pimdBrand) {
			victims = []*speaker{c.rp} // each can take pimd a minute
		}
		for _, s := range victims {
			s.kill()
			assert.Empty(t, s.kernelRows("cache"))
			s.launch()
			check(fmt.Sprint("after a restart of ", s))
			c.acquaint()
		}
	})
}

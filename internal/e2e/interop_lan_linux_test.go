//go:build guest

package e2e

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/wire"
)

// fork is two routers of different brands that could each feed a LAN:
//
//	                  .--- high ---.
//	source --- top ---              lan
//	                  '--- low ----'
//
// high has the higher address there. top is ours, and the RP.
type fork struct {
	network
	source         *node
	top, high, low *speaker
	frr, ours      *speaker // high and low again
}

// bothForks runs a test with each brand at the higher address.
func bothForks(t *testing.T, test func(*testing.T, *fork)) {
	t.Parallel()
	for _, brands := range [][2]brand{{ours, frrBrand}, {frrBrand, ours}} {
		t.Run(fmt.Sprint(brands[0], "-above-", brands[1]), func(t *testing.T) {
			t.Parallel()
			n := network{t, pim.IPv4}
			s := settings{staticRP: address(n.family, sourceNet, 1)}
			f := &fork{
				network: n, source: n.host("source", 10), top: newSpeaker(n.router("top", 1), ours, s),
				high: newSpeaker(n.router("high", 3), brands[0], s), low: newSpeaker(n.router("low", 2), brands[1], s),
			}
			attach(f.source, f.top.router, sourceNet)
			f.top.links = []string{"source", "high", "low"}
			for _, r := range []*speaker{f.high, f.low} {
				connect(f.top.node, r.node, r.uplink())
				r.route(everywhere, f.top.node, r.uplink())
				r.links = []string{"top", "lan"}
				if r.brand == ours {
					f.ours = r
				} else {
					f.frr = r
				}
			}
			f.top.route(lanNet, f.ours.node, f.ours.uplink())
			test(t, f)
		})
	}
}

// uplink is the subnet between a fork's top and this router.
func (s *speaker) uplink() int { return 10 + s.id }

// start starts the fork, and other routers that are on its LAN.
func (f *fork) start(others ...*speaker) {
	onLAN := append(others, f.high, f.low)
	launchAll(append(onLAN, f.top)...)
	acquaint(lanNet, onLAN...)
	acquaint(f.high.uplink(), f.top, f.high)
	acquaint(f.low.uplink(), f.top, f.low)
}

func (s *speaker) frr() *frr { return s.program.(*frr) }

func TestInteropElections(t *testing.T) {
	bothForks(t, func(t *testing.T, f *fork) {
		host := f.host("host", 20)
		f.share(host, f.high.node, f.low.node)
		f.high.queryInterval, f.low.queryInterval = 2, 2
		f.high.drPriority, f.low.drPriority = 5, 5
		f.start()

		checkDR := func(dr, other *speaker, group netip.Addr) {
			t.Helper()
			f.await(fmt.Sprint("both take ", dr, " for the DR"), func() bool {
				peer, _ := f.ours.neighborRow(f.frr.addrOn(lanNet))
				elected := f.frr.frr().row("show ip pim interface", "lan", "local") != nil
				return peer.DR == (dr == f.frr) && elected == peer.DR
			})
			l := host.listen("lan", netip.Addr{}, group)
			in := f.source.sender("top", address(f.family, sourceNet, f.source.id), group).stream()
			l.awaitSteady(in, "comes through the DR", func() int { return other.log.forwarded(in, "lan") })
			in.stop()
			assert.Zero(t, other.log.forwarded(in, "lan"), "packets from the router that is not the DR")

			out := host.sender("lan", address(f.family, lanNet, host.id), group.Next()).stream()
			f.await("the DR registers", func() bool { return dr.log.registered(out) > 0 && out.sent() > aWhile })
			out.stop()
			assert.Zero(t, other.log.registered(out), "Registers from the router that is not the DR")
		}
		t.Log("at equal priorities, the higher address is the DR")
		checkDR(f.high, f.low, f.group(10))
		t.Log("priority comes before address")
		f.frr.frr().configure("interface lan", map[*speaker]string{f.high: "ip pim drpriority 4", f.low: "ip pim drpriority 6"}[f.frr])
		checkDR(f.low, f.high, f.group(20))

		t.Log("the lower address is the querier")
		queries := func(s *speaker, since int) int {
			f.ours.log.all()
			return len(slices.DeleteFunc(slices.Clone(f.ours.log.queries[since:]), func(a netip.Addr) bool { return a != s.addrOn(lanNet) }))
		}
		since := 0
		f.await("it sends five queries, and the other none", func() bool {
			if queries(f.high, since) > 0 {
				since = len(f.ours.log.queries)
			}
			return queries(f.low, since) >= 5
		})
		t.Log("the other takes over when it dies")
		f.low.kill()
		f.await("a query", func() bool { return queries(f.high, since) > 0 })
	})
}

// leaf adds a last hop with a receiver, whose default route leads across the LAN.
func (n network) leaf(name string, id int, b brand) (*speaker, *node) {
	r, receiver := newSpeaker(n.router(name, id), b, settings{}), n.host(name+"-host", 20)
	attach(receiver, r.router, 30+id)
	r.links = []string{"lan", receiver.name}
	return r, receiver
}

// joinsTo counts the Join(S,G)s that one router of the LAN has sent to another.
func joinsTo(remarks []remark, from, to *speaker, s *sender) int {
	toward := slices.DeleteFunc(slices.Clone(remarks), func(r remark) bool {
		m, ok := r.Message.(*wire.JoinPrune)
		return !ok || m.Upstream != to.addrOn(lanNet)
	})
	return len(slices.DeleteFunc(joins(toward, from.addrOn(lanNet), s.group), func(e wire.Source) bool { return e != wire.Source{Addr: s.source} }))
}

// asserted reports whether a router has sent an (S,G) Assert for a flow.
func (f *fork) asserted(by *speaker, s *sender) bool {
	return slices.ContainsFunc(said[*wire.Assert](f.ours.log.all(), by.addrOn(lanNet)), func(m *wire.Assert) bool {
		return m.Source == s.source && m.Group == s.group && !m.RPT
	})
}

// frrYields reports whether FRR stops forwarding a new flow within 500 packets. Rarely
// it goes on until its Join state expires, 210 s later. Waiting for that would show
// nothing about Asserts, so the caller tries another flow.
func (f *fork) frrYields(s *sender) (yields bool) {
	f.await("FRR stops, or goes on", func() bool {
		sent, newest := s.sent(), f.frr.log.forwarded(s, "lan")
		yields = f.asserted(f.ours, s) && sent > newest+2*aWhile
		return yields || newest > 500
	})
	return yields
}

// TestInteropAssert has two last hops on the LAN, each of which joins toward the
// router of the other brand.
func TestInteropAssert(t *testing.T) {
	bothForks(t, func(t *testing.T, f *fork) {
		ourLeaf, ourHost := f.leaf("left", 4, ours)
		frrLeaf, frrHost := f.leaf("right", 5, frrBrand)
		f.share(f.high.node, f.low.node, ourLeaf.node, frrLeaf.node)
		ourLeaf.route(everywhere, f.frr.node, lanNet)
		frrLeaf.route(everywhere, f.ours.node, lanNet)

		// Our routes have preference 1 and metric 20. FRR reads a kernel route's
		// preference from the top byte of its metric.
		f.ours.Route(fmt.Sprint("add ", subnetPrefix(f.family, sourceNet), " via ", f.top.addrOn(f.ours.uplink()), " metric 20"))
		cases := []struct {
			preference, metric int // FRR's
			winner             *speaker
		}{{1, 20, f.high}, {1, 10, f.frr}, {1, 30, f.ours}, {2, 10, f.ours}, {0, 30, f.frr}}
		source := func(i int) netip.Addr { return address(f.family, sourceNet, 50+i) }
		for i, c := range cases {
			f.source.AddAddr("top", alone(source(i)))
			f.frr.Route(fmt.Sprint("add ", alone(source(i)), " via ", f.top.addrOn(f.frr.uplink()), " metric ", c.preference<<24|c.metric))
		}
		frrLeaf.frrJoinPeriod = 5 // FRR turns to an Assert's winner only with its next periodic Join
		f.start(ourLeaf, frrLeaf)

		for i, c := range cases {
			t.Logf("FRR has preference %d and metric %d, so %v wins", c.preference, c.metric, c.winner)
			loser := map[*speaker]*speaker{f.high: f.low, f.low: f.high}[c.winner]
			var s *sender
			var members []*listener
			for try := 1; ; try++ {
				group := netip.AddrFrom4([4]byte{232, 1, byte(try), byte(i)})
				members = []*listener{ourHost.listen("left", source(i), group), frrHost.listen("right", source(i), group)}
				f.top.awaitOutgoing(source(i), group, "high")
				f.top.awaitOutgoing(source(i), group, "low")
				s = f.source.sender("top", source(i), group).stream()
				if loser != f.frr || f.frrYields(s) {
					break
				}
				s.stop()
				require.True(t, f.asserted(f.ours, s), "our Assert")
				t.Logf("FRR ignores our Asserts for %v:\n%s", group, f.frr.frr().vty("show ip pim assert", "show ip pim join", "show ip mroute"))
				require.Less(t, try, 3, "flows whose Asserts FRR has ignored")
			}
			for _, l := range members {
				l.awaitSteady(s, "comes from the winner alone", func() int { return loser.log.forwarded(s, "lan") })
			}
			assert.True(t, f.asserted(c.winner, s), "the winner's Assert")
			f.await("FRR joins toward the winner", func() bool { return joinsTo(f.ours.log.all(), frrLeaf, c.winner, s) > 0 })
			// Those Joins may suppress ours, so the wire cannot tell.
			type upstream struct{ Source, Upstream netip.Addr }
			assert.Contains(t, table[upstream](ourLeaf.router, "routes"), upstream{s.source, c.winner.addrOn(lanNet)})
			s.stop()
		}
	})
}

// TestInteropPruneOverride has a last hop of each brand below one router on a LAN.
func TestInteropPruneOverride(t *testing.T) {
	t.Parallel()
	for _, b := range []brand{ours, frrBrand} {
		t.Run("below-"+string(b), func(t *testing.T) {
			t.Parallel()
			n := network{t, pim.IPv4}
			source, top := n.host("source", 10), newSpeaker(n.router("top", 1), b, settings{})
			attach(source, top.router, sourceNet)
			top.links = []string{"source", "lan"}
			var leaves [2]*speaker
			var hosts [2]*node
			leaves[0], hosts[0] = n.leaf("left", 4, ours)
			leaves[1], hosts[1] = n.leaf("right", 5, frrBrand)
			n.share(top.node, leaves[0].node, leaves[1].node)
			for _, leaf := range leaves {
				leaf.route(everywhere, top.node, lanNet)
			}
			launchAll(top, leaves[0], leaves[1])
			acquaint(lanNet, top, leaves[0], leaves[1])

			for goes := range leaves {
				stays := 1 - goes
				t.Log(leaves[goes], "prunes, and", leaves[stays], "overrides")
				s := source.sender("top", address(n.family, sourceNet, source.id), netip.AddrFrom4([4]byte{232, 1, 2, byte(goes)})).stream()
				var members [2]*listener
				for i, host := range hosts {
					members[i] = host.listen(leaves[i].name, s.source, s.group)
				}
				for _, l := range members {
					l.awaitSteady(s, "flows", func() int { return 0 })
				}

				before := s.sent()
				members[goes].leave()
				pruned := -1
				n.await("a Prune", func() bool {
					pruned = slices.IndexFunc(top.log.all(), func(r remark) bool { return r.from == leaves[goes].addrOn(lanNet) && r.prunes(s) })
					return pruned >= 0
				})
				due := time.Now().Add(propagationDelay + overrideInterval + time.Second)
				n.await("the Prune would have taken effect", func() bool { return time.Now().After(due) })
				after := s.sent()
				require.Positive(t, joinsTo(top.log.all()[pruned:], leaves[stays], top, s), "Joins after the Prune")
				members[stays].awaitSteady(s, "goes on", func() int { return 0 })
				assert.Empty(t, members[stays].tally(s, before, after).lost)

				members[stays].leave()
				s.awaitPruned(func() int { return top.log.forwarded(s, "lan") })
				s.stop()
			}
		})
	}
}

// overrideInterval is the default of both brands.
const overrideInterval = 2500 * time.Millisecond

// prunes reports whether a message has a Prune(S,G) of a flow.
func (r remark) prunes(s *sender) bool {
	m, ok := r.Message.(*wire.JoinPrune)
	return ok && slices.ContainsFunc(m.Groups, func(set wire.GroupSet) bool {
		return set.Group.Addr() == s.group && slices.Contains(set.Prunes, wire.Source{Addr: s.source})
	})
}

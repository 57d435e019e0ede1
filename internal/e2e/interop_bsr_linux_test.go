//go:build guest

package e2e

import (
	"encoding/binary"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/wire"
)

// awaitRPSet waits until a router has been sent a Bootstrap with so many mappings.
func (s *speaker) awaitRPSet(bsr netip.Addr, mappings int) {
	s.t.Helper()
	s.await(fmt.Sprint(s, " is sent the RP-set"), func() bool {
		return slices.ContainsFunc(s.log.all(), func(r remark) bool {
			count := 0
			if m, ok := r.Message.(*wire.Bootstrap); ok && m.BSR == bsr {
				for _, g := range m.Groups {
					count += len(g.RPs)
				}
			}
			return count == mappings
		})
	})
}

// TestInteropBootstrapToFRR has no static RP. Where FRR is in the middle, the
// candidate RP learns of the BSR through it.
func TestInteropBootstrapToFRR(t *testing.T) {
	eachMix(t, [][3]brand{{frrBrand, ours, frrBrand}, {ours, frrBrand, ours}}, func(_ *testing.T, n network, brands [3]brand) {
		c := n.chain().mix(brands)
		c.first.settings, c.rp.settings, c.last.settings = settings{}, settings{}, settings{}
		bsr, rp := c.rp.addrOn(lowerNet), c.rp.addrOn(upperNet)
		if c.rp.brand == ours {
			c.rp.candidateBSR, c.rp.candidateRP = bsr, rp
		} else {
			bsr, rp = c.last.addrOn(lowerNet), c.first.addrOn(upperNet)
			c.last.candidateBSR, c.first.candidateRP = bsr, rp
		}
		c.start()
		for _, s := range []*speaker{c.first, c.rp, c.last} {
			s.awaitRPSet(bsr, 1)
			if s.brand == frrBrand {
				n.await(fmt.Sprint(s, " uses the RP"), func() bool { return s.frr().row("show ip pim rp-info", rp, "224.0.0.0/4", "BSR") != nil })
			}
		}
		l := c.receiver.listen("last", netip.Addr{}, n.group(1))
		s := c.source.sender("first", c.sourceAddr(), n.group(1)).stream()
		l.awaitSteady(s, "flows natively", func() int { return c.first.log.registered(s) })
	})
}

// awaitChoices waits until the last hop has joined so many groups, and returns the RP
// that it named for each.
func (c *mixedChain) awaitChoices(groups int) map[netip.Addr]netip.Addr {
	chosen := map[netip.Addr]netip.Addr{}
	c.await(fmt.Sprint(c.last, " joins every group"), func() bool {
		for _, m := range said[*wire.JoinPrune](c.rp.log.all(), c.last.addrOn(lowerNet)) {
			for _, set := range m.Groups {
				if len(set.Joins) > 0 && set.Joins[0].Flags == wire.WC|wire.RPT {
					chosen[set.Group.Addr()] = set.Joins[0].Addr
				}
			}
		}
		return len(chosen) == groups
	})
	return chosen
}

// TestInteropFRRHashesTheRange shows a fault of FRR's: of two equal RPs, it takes the
// same for all groups.
func TestInteropFRRHashesTheRange(t *testing.T) {
	t.Parallel()
	n := network{t, pim.IPv4}
	c := n.chain().mix([3]brand{ours, ours, frrBrand})
	low, high := c.first.addrOn(upperNet), c.rp.addrOn(lowerNet)
	c.first.settings, c.rp.settings, c.last.settings = settings{candidateRP: low}, settings{candidateBSR: high, candidateRP: high}, settings{}
	c.start()
	n.await("FRR has both RPs", func() bool {
		return c.last.frr().row("show ip pim bsrp-info", low) != nil && c.last.frr().row("show ip pim bsrp-info", high) != nil
	})
	right := func(group netip.Addr) netip.Addr {
		return map[bool]netip.Addr{true: high, false: low}[rfcHash(group, 0xfffffffc, high) >= rfcHash(group, 0xfffffffc, low)]
	}
	const groups = 16
	for i := range groups {
		c.receiver.listen("last", netip.Addr{}, n.group(i*1021))
	}
	wrong := 0
	for group, rp := range c.awaitChoices(groups) {
		assert.Equal(t, right(pim.IPv4.AllGroups().Addr()), rp, "the RP of %v", group)
		if rp != right(group) {
			wrong++
		}
	}
	assert.Positive(t, wrong, "groups for which the RFC gives the other RP")
}

// TestInteropBootstrapWithPimd has a candidate RP of each brand. The last hop is pimd,
// whose Joins show which it chooses.
func TestInteropBootstrapWithPimd(t *testing.T) {
	t.Parallel()
	for _, b := range []brand{ours, pimdBrand} {
		t.Run("BSR-"+string(b), func(t *testing.T) {
			t.Parallel()
			n := network{t, pim.IPv4}
			c := n.chain().mix([3]brand{pimdBrand, ours, pimdBrand})
			// pimd does not split its Joins to fit the link, and then sends none.
			c.last.SetMTU("rp", 9000)
			c.rp.SetMTU("last", 9000)
			theirRP, ourRP := c.first.addrOn(upperNet), c.rp.addrOn(lowerNet)
			block := func(i int) netip.Prefix { return netip.PrefixFrom(netip.AddrFrom4([4]byte{239, byte(i)}), 16) }
			const onlyTheirs, onlyOurs, oursBetter, oursWorse, tied = 1, 2, 3, 4, 5
			c.first.settings = settings{candidateRP: theirRP, offers: map[netip.Prefix]int{
				block(onlyTheirs): pimdPriority, block(oursBetter): pimdPriority, block(oursWorse): pimdPriority, block(tied): pimdPriority,
			}}
			c.rp.settings = settings{candidateRP: ourRP, offers: map[netip.Prefix]int{
				block(onlyOurs): pimdPriority, block(oursBetter): pimdPriority - 1, block(oursWorse): pimdPriority + 1, block(tied): pimdPriority,
			}}
			c.last.settings = settings{}
			bsr := map[brand]*speaker{ours: c.rp, pimdBrand: c.first}[b]
			bsr.candidateBSR = bsr.addrOn(upperNet)
			c.start()
			c.last.awaitRPSet(bsr.candidateBSR, 8)

			group := func(block, i int) netip.Addr {
				return netip.AddrFrom4([4]byte{239, byte(block), byte(i * 1021 >> 8), byte(i * 1021)})
			}
			// What each should choose, and what pimd does choose.
			right, pimds := map[netip.Addr]netip.Addr{}, map[netip.Addr]netip.Addr{}
			for block, rp := range map[int]netip.Addr{onlyTheirs: theirRP, onlyOurs: ourRP, oursBetter: ourRP, oursWorse: theirRP} {
				for i := range 16 {
					right[group(block, i)], pimds[group(block, i)] = rp, rp
				}
			}
			for i := range 64 {
				g := group(tied, i)
				right[g], pimds[g] = theirRP, theirRP
				if rfcHash(g, 0xfffffffc, ourRP) >= rfcHash(g, 0xfffffffc, theirRP) {
					right[g] = ourRP
				}
				// pimd has the mask's bytes reversed. It goes through the RPs from the highest
				// address down, and hashes each with the address of the one before.
				if rfcHash(g, 0xfcffffff, netip.IPv4Unspecified()) >= rfcHash(g, 0xfcffffff, ourRP) {
					pimds[g] = ourRP
				}
			}

			members := map[netip.Addr]*listener{}
			for g := range right {
				members[g] = c.receiver.listen("last", netip.Addr{}, g)
			}
			require.Equal(t, pimds, c.awaitChoices(len(members)))

			// A Join(*,G) takes effect only if it names the RP that we choose. Any other is held.
			agreed := maps.Clone(right)
			maps.DeleteFunc(agreed, func(g, rp netip.Addr) bool { return pimds[g] != rp })
			t.Logf("pimd's hash is wrong for %d of 64 groups", len(right)-len(agreed))
			n.await("we accept just the Joins with the right RP", func() bool {
				accepted := map[netip.Addr]netip.Addr{}
				type row struct {
					Group, RP netip.Addr
					Outgoing  []string
				}
				for _, r := range table[row](c.rp.router, "routes") {
					if len(r.Outgoing) > 0 {
						accepted[r.Group] = r.RP
					}
				}
				return maps.Equal(accepted, agreed)
			})

			for _, g := range []netip.Addr{group(oursBetter, 1), group(oursWorse, 1)} {
				s := c.source.sender("first", c.sourceAddr(), g).stream()
				members[g].awaitSteady(s, "flows", func() int { return 0 })
				s.stop()
				assert.Equal(t, right[g] == ourRP, c.first.log.registered(s) > 0, "pimd registers, unless it is the RP")
			}
		})
	}
}

// rfcHash is the formula of RFC 7761 §4.7.2, with a mask of any shape.
func rfcHash(group netip.Addr, mask uint32, rp netip.Addr) uint32 {
	g, c := binary.BigEndian.Uint32(group.AsSlice()), binary.BigEndian.Uint32(rp.AsSlice())
	return (1103515245*((1103515245*(g&mask)+12345)^c) + 12345) % (1 << 31)
}

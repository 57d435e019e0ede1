package pim_test

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/bsr"
	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/pim/pimtest"
	"github.com/pimsm/pimsm/wire"
)

// socketForm returns an address as a socket may give it: IPv4-mapped, or with a zone.
func socketForm(a netip.Addr) netip.Addr {
	if a.Is4() {
		return netip.AddrFrom16(a.As16())
	}
	return a.WithZone("eth0")
}

func socketFlow(f mfib.Flow) mfib.Flow {
	return mfib.Flow{Source: socketForm(f.Source), Group: socketForm(f.Group)}
}

// loosePrefix returns a prefix around a that has host bits, and in IPv4 is mapped.
func loosePrefix(a netip.Addr) netip.Prefix { return netip.PrefixFrom(socketForm(a), 120) }

func TestNeighborsByOtherFormsOfTheirAddresses(t *testing.T) {
	inBothFamilies(t, func(t *testing.T, family pim.Family) {
		c := newChain(t, family)
		r, index := c.last.PIM(), c.last.On(c.lan).Index()
		primary, secondary := c.x.On(c.lan).PrimaryAddr(), c.x.Addr().Next()
		hello := from(t, index, primary, family.AllPIMRouters(), &wire.Hello{Addresses: []netip.Addr{secondary}})
		hello[0].Src, hello[0].Dst = socketForm(hello[0].Src), socketForm(hello[0].Dst)
		known := func() bool {
			return slices.ContainsFunc(r.Neighbors(), func(n pim.Neighbor) bool { return n.IfIndex == index && n.Addr == primary })
		}

		r.HandlePackets(hello)
		assert.True(t, known())
		assert.Equal(t, socketForm(primary), hello[0].Src, "the packet is the transport's")
		for _, a := range []netip.Addr{socketForm(primary), secondary, socketForm(secondary)} {
			c.toLast(primary, &wire.Hello{Addresses: []netip.Addr{secondary}})
			require.NoError(t, r.RemoveNeighbor(index, a))
			assert.False(t, known(), a)
			require.NoError(t, r.RemoveNeighbor(index, a))
		}
		otherFamily := map[pim.Family]string{pim.IPv4: "fe80::2", pim.IPv6: "::ffff:10.0.0.2"}[family]
		assert.Error(t, r.RemoveNeighbor(index, netip.MustParseAddr(otherFamily)))
		assert.Error(t, r.RemoveNeighbor(index, c.flow.Group))
	})
}

func TestFlowsByOtherFormsOfTheirAddresses(t *testing.T) {
	inBothFamilies(t, func(t *testing.T, family pim.Family) {
		c := newChain(t, family)
		r, index, f := c.last.PIM(), c.last.On(c.lan).Index(), socketFlow(c.flow)
		has := func(r *pim.Router, f mfib.Flow) bool {
			_, ok := r.Entry(f)
			return ok
		}

		r.MembershipRefused(index, f, pim.DropMemberFilter)
		x, err := r.Explain(f)
		assert.NoError(t, err)
		assert.Equal(t, pim.VerdictFiltered, x.Verdict)

		assert.NoError(t, r.Join(index, f.Group, f.Source))
		assert.True(t, has(r, c.flow))
		assert.True(t, has(r, f))
		assert.Equal(t, c.last.To(c.rp).Index(), r.RPF(f).IfIndex)
		m, _ := r.RP(f.Group)
		assert.Equal(t, c.rp.Addr(), m.RP)
		assert.True(t, (&pim.Policy{SSMRanges: []netip.Prefix{only(c.flow.Group)}}).IsSSM(f.Group))
		filter := pim.EntryFilter{Groups: loosePrefix(c.flow.Group), Sources: loosePrefix(c.flow.Source)}
		assert.Len(t, slices.Collect(r.Entries(filter)), 1)
		assert.Empty(t, slices.Collect(r.Entries(pim.EntryFilter{Groups: netip.PrefixFrom(c.flow.Group, 200)})))
		assert.NoError(t, r.Leave(index, f.Group))
		assert.False(t, has(r, c.flow))

		assert.NoError(t, c.rp.PIM().AnnounceSource(f))
		c.first.PIM().HandleReports([]mfib.Report{{Kind: mfib.NoEntry, Flow: f, IfIndex: c.first.To(c.s).Index()}})
		assert.True(t, has(c.first.PIM(), c.flow))
	})
}

func TestRoutesChangedByOtherFormsOfAPrefix(t *testing.T) {
	for source, prefixes := range map[string][]string{
		"192.0.2.1":   {"::ffff:192.0.2.0/120", "::ffff:192.0.2.0/24", "::ffff:192.0.2.0/64", "192.0.2.9/24"},
		"2001:db8::1": {"2001:db8::9/64"},
	} {
		source := netip.MustParseAddr(source)
		for _, p := range prefixes {
			c, mrib, clock := newFakeHost().config(), &lockedMRIB{}, pimtest.NewClock()
			c.Family, c.MRIB, c.Clock = wire.FamilyOf(source), mrib, clock
			r, err := pim.New(c)
			require.NoError(t, err)
			require.NoError(t, r.SetInterface(dualLink(1, "up"), pim.InterfaceConfig{}))
			require.NoError(t, r.SetInterface(dualLink(2, "down"), pim.InterfaceConfig{}))
			f := mfib.Flow{Source: source, Group: pimtest.NewNetwork(pimtest.Config{Family: c.Family}).SSMGroup(1)}
			require.NoError(t, r.Join(2, f.Group, f.Source))
			clock.Advance(time.Second)

			mrib.route = pim.Route{Paths: []pim.Path{{IfIndex: 1}}, Connected: true}
			r.RoutesChanged(netip.MustParsePrefix(p))
			clock.Advance(time.Second)
			e, _ := r.Entry(f)
			assert.Equal(t, 1, e.RPF.IfIndex, p)
		}
	}
}

// dualLink returns a link with an address of each family.
func dualLink(index int, name string) pim.Link {
	return pim.Link{Index: index, Name: name, Addrs: []netip.Prefix{
		netip.PrefixFrom(netip.AddrFrom4([4]byte{10, byte(index >> 8), byte(index), 1}), 24), netip.MustParsePrefix("fe80::1/64"),
	}}
}

func TestSettingsRefuseOtherFormsOfAnAddress(t *testing.T) {
	inBothFamilies(t, func(t *testing.T, family pim.Family) {
		c := newChain(t, family)
		r, link := c.last.PIM(), dualLink(9, "new")
		good, bad := c.rp.Addr(), socketForm(c.s.Addr())
		mapped := []netip.Prefix{netip.MustParsePrefix("::ffff:239.0.0.0/104")}
		unmasked := netip.PrefixFrom(c.flow.Group, 16)
		for name, err := range map[string]error{
			"static RP":         r.SetStaticRPs([]pim.StaticRP{{Addr: bad}}),
			"its mapped range":  r.SetStaticRPs([]pim.StaticRP{{Addr: good, Groups: mapped[0]}}),
			"its loose range":   r.SetStaticRPs([]pim.StaticRP{{Addr: good, Groups: unmasked}}),
			"mapping":           r.SetMappings([]bsr.Mapping{{RP: bad}}),
			"anycast RP":        r.SetAnycastRPs([]pim.AnycastRP{{Addr: bad, Members: []netip.Addr{good}}}),
			"anycast member":    r.SetAnycastRPs([]pim.AnycastRP{{Addr: good, Members: []netip.Addr{bad}}}),
			"candidate BSR":     r.SetBSR(bsr.Config{CandidateBSRs: []bsr.CandidateBSR{{Addr: bad}}}),
			"its zone":          r.SetBSR(bsr.Config{CandidateBSRs: []bsr.CandidateBSR{{Addr: good, Zone: mapped[0]}}}),
			"candidate RP":      r.SetBSR(bsr.Config{CandidateRPs: []bsr.CandidateRP{{Addr: bad}}}),
			"its groups":        r.SetBSR(bsr.Config{CandidateRPs: []bsr.CandidateRP{{Addr: good, Groups: mapped}}}),
			"RegisterSource":    r.SetPolicy(pim.Policy{RegisterSource: bad}),
			"SSMRanges":         r.SetPolicy(pim.Policy{SSMRanges: mapped}),
			"SPT":               r.SetPolicy(pim.Policy{SPT: []pim.SPTRule{{Groups: mapped[0]}}}),
			"StaticNeighbor":    r.SetInterface(link, pim.InterfaceConfig{StaticNeighbor: bad}),
			"Boundary":          r.SetInterface(link, pim.InterfaceConfig{Boundary: mapped}),
			"ScopeZones":        r.SetInterface(link, pim.InterfaceConfig{ScopeZones: mapped}),
			"interface address": r.SetInterface(pim.Link{Index: 9, Addrs: []netip.Prefix{loosePrefix(upstreamRouter)}}, pim.InterfaceConfig{}),
		} {
			assert.Error(t, err, name)
		}
	})
}

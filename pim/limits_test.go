package pim_test

import (
	"bytes"
	"log/slog"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/pim/pimtest"
	"github.com/pimsm/pimsm/wire"
)

// from makes the packet of a message that seems to come from any address.
func from(t testing.TB, ifIndex int, src, dst netip.Addr, m wire.Message) []pim.Packet {
	b, err := wire.Append(nil, m, src, dst)
	require.NoError(t, err)
	return []pim.Packet{{IfIndex: ifIndex, Src: src, Dst: dst, Payload: b}}
}

// toLast hands the last hop a link-local message on its LAN.
func (c *chain) toLast(src netip.Addr, m wire.Message) {
	c.last.PIM().HandlePackets(from(c.t, c.last.On(c.lan).Index(), src, c.Family().AllPIMRouters(), m))
}

func addrsAfter(a netip.Addr, n int) (addrs []netip.Addr) {
	for range n {
		a = a.Next()
		addrs = append(addrs, a)
	}
	return addrs
}

func TestNeighborLimits(t *testing.T) {
	inBothFamilies(t, func(t *testing.T, family pim.Family) {
		c := newChain(t, family)
		r := c.last.PIM()
		c.set(r.SetLimits(pim.Limits{Neighbors: 2, SecondaryAddrs: 3}))
		senders := addrsAfter(c.x.On(c.lan).PrimaryAddr(), 5)
		secondaries := addrsAfter(c.s.Addr(), 10)
		for _, a := range senders {
			c.toLast(a, &wire.Hello{})
		}
		c.toLast(senders[1], &wire.Hello{Addresses: secondaries})

		neighbors := r.Neighbors()[1:] // after the RP
		require.Len(t, neighbors, 2)
		require.Equal(t, senders[:2], []netip.Addr{neighbors[0].Addr, neighbors[1].Addr})
		require.Equal(t, secondaries[:3], neighbors[1].Hello.Addresses)
		require.Equal(t, map[pim.DropReason]uint64{pim.DropNeighborLimit: 3, pim.DropSecondaryLimit: 1}, r.Counters().Drops)
	})
}

func TestEntryLimitKeepsExistingFlows(t *testing.T) {
	inBothFamilies(t, func(t *testing.T, family pim.Family) {
		c := newChain(t, family)
		r := c.last.PIM()
		c.set(r.SetLimits(pim.Limits{Entries: 3}))
		c.join()
		c.send()
		c.hello(0)
		for _, g := range addrsAfter(c.flow.Group, 5) {
			c.joinPrune(g, []wire.Source{{Addr: c.flow.Source}}, nil)
		}
		require.EqualValues(t, 4, r.Counters().Drops[pim.DropEntryLimit])
		require.ErrorIs(t, r.Join(c.last.On(c.lan).Index(), c.Group(99)), pim.ErrLimit)
		require.Equal(t, 3, r.Counters().Tables.SG+r.Counters().Tables.StarG)
		require.True(t, c.h.Received(c.send()).Exact())
	})
}

func TestUnwantedFlowsCannotCrowdOutJoins(t *testing.T) {
	inBothFamilies(t, func(t *testing.T, family pim.Family) {
		c := newChain(t, family)
		c.set(c.first.PIM().SetLimits(pim.Limits{Flows: 5, Entries: 6}))
		for _, g := range addrsAfter(c.flow.Group, 20) {
			c.s.Send(g)
		}
		c.Run(time.Second)
		require.Equal(t, 5, c.first.PIM().Counters().Tables.Flows)
		require.GreaterOrEqual(t, c.first.PIM().Counters().Drops[pim.DropFlowLimit], uint64(15))

		c.h.Join(c.flow.Group, c.flow.Source)
		c.Run(time.Second)
		require.True(t, c.h.Received(c.send()).Exact())
	})
}

func TestRegisterStopsAndAssertsAreLimitedInRate(t *testing.T) {
	inBothFamilies(t, func(t *testing.T, family pim.Family) {
		c := newChain(t, family)
		r := c.last.PIM()
		c.hello(0)
		c.join()
		c.set(r.SetLimits(pim.Limits{RegisterStopsPerSecond: 10, AssertsPerSecond: 5}))
		flood := func() {
			for range 30 {
				r.HandlePackets(from(t, 0, c.first.Addr(), c.last.Addr(), &wire.Register{Null: true, Source: c.flow.Source, Group: c.flow.Group}))
				c.toLast(c.x.On(c.lan).PrimaryAddr(), &wire.Assert{Group: c.flow.Group, RPT: true, Preference: 1000})
			}
		}
		flood()
		c.Run(time.Second)
		flood()
		counters := r.Counters()
		require.EqualValues(t, 20, counters.Sent[wire.TypeRegisterStop])
		require.EqualValues(t, 40, counters.Drops[pim.DropRegisterStopRate])
		require.EqualValues(t, 10, counters.Sent[wire.TypeAssert])
		require.EqualValues(t, 50, counters.Drops[pim.DropAssertRate])
	})
}

func TestBadMessagesChangeNothingAndAreCounted(t *testing.T) {
	inBothFamilies(t, func(t *testing.T, family pim.Family) {
		c := newChain(t, family)
		c.join()
		c.send()
		r, lan, all := c.last.PIM(), c.last.On(c.lan).Index(), family.AllPIMRouters()
		x, own := c.x.On(c.lan).PrimaryAddr(), c.last.On(c.lan).PrimaryAddr()
		join := &wire.JoinPrune{Upstream: own, Holdtime: 210, Groups: []wire.GroupSet{{Group: only(c.Group(2)), Joins: []wire.Source{{Addr: c.flow.Source}}}}}
		assert := &wire.Assert{Source: c.flow.Source, Group: c.flow.Group}
		edit := func(f func(*pim.Packet)) []pim.Packet {
			p := from(t, lan, x, all, &wire.Hello{HasHoldtime: true, Holdtime: 105})
			f(&p[0])
			return p
		}
		entry, _ := r.Entry(c.flow)
		tables, neighbors := r.Counters().Tables, r.Neighbors()
		for _, tc := range []struct {
			packets []pim.Packet
			want    pim.DropReason
		}{
			{from(t, lan, x, all, join), pim.DropNotNeighbor},
			{from(t, lan, x, all, assert), pim.DropNotNeighbor},
			{from(t, lan, x, own, &wire.Hello{}), pim.DropWrongDestination},
			{from(t, lan, x, c.flow.Group, join), pim.DropWrongDestination},
			{from(t, lan, x, own, assert), pim.DropWrongDestination},
			{from(t, lan, x, all, &wire.RegisterStop{Group: c.flow.Group}), pim.DropWrongDestination},
			{from(t, lan, c.h.Addr(), c.rp.Addr(), &wire.Register{Null: true, Source: c.flow.Source, Group: c.flow.Group}), pim.DropWrongDestination},
			{from(t, lan, c.h.Addr(), c.last.Addr(), &wire.RegisterStop{Group: c.flow.Group}), pim.DropWrongRP},
			{from(t, lan, own, all, &wire.Hello{}), pim.DropOwnAddress},
			{from(t, lan, all, all, &wire.Hello{}), pim.DropBadAddress},
			{from(t, 99, x, all, &wire.Hello{}), pim.DropNoInterface},
			{edit(func(p *pim.Packet) { p.Payload[9]++ }), pim.DropChecksum},
			{edit(func(p *pim.Packet) { p.Payload = p.Payload[:3] }), pim.DropMalformed},
			{edit(func(p *pim.Packet) { p.Payload[0], p.Payload[8] = 0x10, 0x10 }), pim.DropUnsupported},
			{edit(func(p *pim.Packet) { p.Src = netip.Addr{} }), pim.DropBadAddress},
		} {
			before := r.Counters().Drops[tc.want]
			r.HandlePackets(tc.packets)
			require.Equal(t, before+1, r.Counters().Drops[tc.want], "%v: %v", tc.want, r.Counters().Drops)
		}
		after, _ := r.Entry(c.flow)
		require.Equal(t, entry, after)
		require.Equal(t, tables, r.Counters().Tables)
		require.Equal(t, neighbors, r.Neighbors())
	})
}

func TestLogLinesFromTheNetworkAreLimited(t *testing.T) {
	var out bytes.Buffer
	n := pimtest.NewNetwork(pimtest.Config{Logger: slog.New(slog.NewTextHandler(&out, nil))})
	r, x := n.AddRouter("R"), n.AddNeighbor("X")
	lan := n.AddLAN("lan", r, x)
	n.Run(time.Second)
	for range 1000 {
		r.PIM().HandlePackets([]pim.Packet{{IfIndex: r.On(lan).Index(), Src: x.Addr(), Dst: pim.IPv4.AllPIMRouters(), Payload: []byte{0x20}}})
		r.PIM().HandleReports([]mfib.Report{{Kind: mfib.NoEntry, IfIndex: r.On(lan).Index()}})
	}
	require.Equal(t, 10, strings.Count(out.String(), "dropped: malformed"))
	require.Equal(t, 10, strings.Count(out.String(), "dropped: bad_address"))
}

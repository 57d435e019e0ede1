package pim_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/wire"
)

// oneJoin is a message that joins the table's n'th flow.
func (s *scale) oneJoin(n int) []pim.Packet {
	f := s.flow(n)
	return []pim.Packet{s.packet(firstDown, &wire.JoinPrune{
		Upstream: s.onLink(firstDown, 1), Holdtime: 210,
		Groups: []wire.GroupSet{{Group: only(f.Group), Joins: []wire.Source{{Addr: f.Source}}}},
	})}
}

func TestALoneJoinLeavesAtOnce(t *testing.T) {
	s := newScale(t, table{family: pim.IPv4, sources: 1})
	for n := range 100 {
		s.receive(s.oneJoin(n))
		require.Equal(t, n+1, s.messages)
		s.clock.Advance(25 * time.Millisecond)
	}
}

func TestAStreamOfSingleJoinsIsPacked(t *testing.T) {
	s := newScale(t, table{family: pim.IPv4, sources: 1})
	for n := range 10_000 {
		s.receive(s.oneJoin(n))
		s.clock.Advance(time.Second / 6400)
	}
	s.clock.Advance(20 * time.Millisecond)
	require.Zero(t, s.router.Counters().QueuedJoinPrunes)
	// 73 such entries fill 1,480 bytes, so 137 messages is the least.
	require.InDelta(t, 150, s.messages, 13)
}

func TestABurstIsPaced(t *testing.T) {
	s := newScale(t, table{family: pim.IPv4, entries: 73 * 500, sources: 1})
	s.receive(s.joins)
	require.Equal(t, 32, s.messages)
	s.clock.Advance(100 * time.Millisecond)
	require.Equal(t, 32+200, s.messages)
	s.clock.Advance(time.Second)
	require.Equal(t, 500, s.messages)
}

func TestJoinsOverTheQueueLimitFollowWithTheRefresh(t *testing.T) {
	s := newScale(t, table{family: pim.IPv4, entries: 1000, sources: 1})
	require.NoError(t, s.router.SetLimits(pim.Limits{QueuedJoinPrunes: 100}))
	s.receive(s.joins)
	s.drain()
	require.EqualValues(t, 900, s.router.Counters().Drops[pim.DropQueueLimit])

	require.NoError(t, s.router.SetLimits(pim.Limits{}))
	s.messages, s.bytes = 0, 0
	s.clock.Advance(time.Minute + time.Second)
	require.Equal(t, 1000*(12+8), s.bytes-s.messages*14)
}

func TestALargeTableIsRefreshedOverThePeriod(t *testing.T) {
	s := newScale(t, table{family: pim.IPv4, entries: 50_000, sources: 1})
	s.receive(s.joins)
	s.drain()
	total, busiest := 0, 0
	for range 60 {
		s.messages = 0
		s.clock.Advance(time.Second)
		total, busiest = total+s.messages, max(busiest, s.messages)
	}
	require.GreaterOrEqual(t, total, len(s.joins), "every entry is refreshed within a period")
	require.Less(t, busiest, total/10)
}

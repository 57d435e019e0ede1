package tib_test

import (
	"net/netip"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/tib"
)

// movable is a host whose one route can move, and a plane that keeps each IIF.
type movable struct {
	host
	plane
	via  int
	iifs map[mfib.Flow]int
}

func (m *movable) Route(netip.Addr) tib.Route {
	return tib.Route{Paths: []tib.Path{{IfIndex: m.via, NextHop: upstream}}}
}

func (*movable) SendJoinPrune(int, netip.Addr, []tib.JoinPrune) {}

func (m *movable) Write(updates []mfib.Update) {
	for _, u := range updates {
		if m.iifs[u.Flow] = u.IIF; u.Delete {
			delete(m.iifs, u.Flow)
		}
	}
}

func (m *movable) from(ifIndex int) (n int) {
	for _, iif := range m.iifs {
		if iif == ifIndex {
			n++
		}
	}
	return n
}

func TestOneSourceWithManyGroupsMovesInSlices(t *testing.T) {
	const groups, down = 20_000, 4
	m := &movable{via: 1, iifs: map[mfib.Flow]int{}}
	now := time.Unix(0, 0)
	tree := newTIB(m, m, now)
	me := netip.MustParseAddr("10.0.2.1")
	for i := 1; i <= down; i++ {
		tree.SetInterface(tib.Interface{Index: i, Addr: me, JoinPrunePeriod: time.Minute}, nil)
		tree.SetNeighbor(i, upstream, nil)
	}
	receive := func(from, to int, prune bool) {
		for n := from; n < to; n++ {
			tree.ReceiveJoinPrune(down, me, tib.Forever, []tib.JoinPrune{{
				Source: netip.MustParseAddr("192.0.2.1"), Group: netip.AddrFrom4([4]byte{232, 1, byte(n >> 8), byte(n)}), Prune: prune,
			}})
		}
	}
	finish := func() {
		for tree.Flush(); tree.Deadline().Equal(now); {
			tree.Flush()
		}
	}
	move := func(to int) {
		m.via = to
		tree.RoutesChanged(netip.Prefix{})
		tree.Flush()
	}
	receive(0, groups, false)
	finish()

	move(2)
	require.Positive(t, m.from(2))
	require.Less(t, m.from(2), groups/2)
	receive(groups/10, groups*9/10, true) // which takes away the entry that the walk had reached
	finish()
	require.Equal(t, groups/5, m.from(2))
	require.Len(t, m.iifs, groups/5)

	receive(0, groups, false)
	move(1)
	move(3) // with the last change half done
	finish()
	require.Equal(t, groups, m.from(3))
}

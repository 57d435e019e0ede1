package querier_test

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/pim/querier"
)

// RFC 9776 table 13, RFC 9777 table 10.
func TestOlderHost(t *testing.T) {
	t.Run("report and leave", func(t *testing.T) {
		run(t, defaults, func(r *rig) {
			r.exclude()
			r.hear(r.oldReport(r.group))
			r.wantState("EXCLUDE=270")
			require.Equal(r, r.older, r.Members()[0].Version)
			r.hear(r.oldLeave(r.group))
			require.False(r, r.lastQuery().old)
			r.wait(lmqt)
			r.wantQueries("10s Q(G)", "11s Q(G)")
			r.wantTold("EXCLUDE[]", "INCLUDE[]")
			c := r.Counters()
			require.Equal(r, [2]uint64{3, 1}, [2]uint64{c.ReportsReceived, c.LeavesReceived})
		})
	})
	t.Run("BLOCK and the sources of TO_EX are ignored", func(t *testing.T) {
		run(t, defaults, func(r *rig) {
			r.hear(r.oldReport(r.group))
			r.wait(olderHost - ms)
			r.report(toEx, 1)
			r.report(block, 2)
			r.wantState("EXCLUDE=270")
			r.wantQueries()
			r.wantDrops(drops{querier.DropOlderHost: 1})
			r.wait(ms)
			require.Equal(r, r.newest, r.Members()[0].Version)
			r.report(block, 2)
			r.wantQueries("260s Q(G,[2])")
		})
	})
	t.Run("leave with no member, or at a non-querier", func(t *testing.T) {
		run(t, defaults, func(r *rig) {
			r.hear(r.oldLeave(r.group))
			r.wantState("none")
			r.hear(r.query(ask{from: lower}))
			r.hear(r.oldReport(r.group))
			r.hear(r.oldLeave(r.group))
			r.wantState("EXCLUDE=270")
			r.wantQueries()
		})
	})
	t.Run("fast leave at a non-querier", func(t *testing.T) {
		run(t, querier.InterfaceConfig{FastLeave: true}, func(r *rig) {
			r.hear(r.query(ask{from: lower}))
			r.hear(r.oldReport(r.group))
			r.hear(r.oldLeave(r.group))
			r.wantTold("EXCLUDE[]", "INCLUDE[]")
		})
	})
}

// RFC 9776 tables 12 and 14.
func TestIGMPv1Host(t *testing.T) {
	r := started(t, pim.IPv4, defaults)
	version := func() int { return r.Members()[0].Version }
	r.hear(r.v1Report(r.group))
	r.wantState("EXCLUDE=270")
	r.wait(100 * sec)
	r.hear(r.oldReport(r.group))
	r.wantState("EXCLUDE=270")
	require.Equal(t, 1, version())

	r.report(toEx, 1)
	r.report(block, 2)
	r.report(toIn, 3)
	r.hear(r.oldLeave(r.group))
	r.wantState("EXCLUDE=270")
	r.wantQueries()
	r.wantDrops(drops{querier.DropOlderHost: 3})

	r.wait(160*sec - ms)
	require.Equal(t, 1, version())
	r.wait(ms)
	require.Equal(t, 2, version())
	r.wait(100 * sec)
	require.Equal(t, 3, version())
}

// RFC 9776 §7.3.1 with RFC 2236; RFC 9777 §8.3.1 with RFC 2710.
func TestConfiguredOlderVersion(t *testing.T) {
	older := func(t *testing.T, f func(*rig)) {
		run(t, defaults, func(r *rig) {
			r.configure(querier.InterfaceConfig{Version: r.older, Timers: querier.Timers{QueryResponseInterval: 20 * sec}})
			f(r)
		})
	}
	t.Run("queries", func(t *testing.T) {
		older(t, func(r *rig) {
			require.Equal(r, ask{old: true, maxResp: 20 * sec}, r.lastQuery()) // code 200 is linear here
			r.hear(r.oldReport(r.group))
			r.hear(r.oldLeave(r.group))
			require.Equal(r, ask{old: true, group: r.group, maxResp: sec}, r.lastQuery())
			r.wait(500 * ms)
			r.hear(r.oldLeave(r.group))
			r.wait(1500 * ms)
			r.wantQueries("0s Q(G)", "1s Q(G)")
			r.wantState("none")
		})
	})
	t.Run("an answer ends the queries", func(t *testing.T) {
		older(t, func(r *rig) {
			r.hear(r.oldReport(r.group))
			r.hear(r.oldLeave(r.group))
			r.hear(r.oldReport(r.group))
			r.wait(10 * sec)
			r.wantQueries("0s Q(G)")
			r.wantTold("EXCLUDE[]")
		})
	})
	t.Run("the querier ignores another's specific query", func(t *testing.T) {
		older(t, func(r *rig) {
			r.hear(r.oldReport(r.group))
			r.hear(r.query(ask{from: higher, old: true, group: r.group, maxResp: sec}))
			r.wantState("EXCLUDE=290")
		})
	})
	t.Run("sources cannot be asked about", func(t *testing.T) {
		older(t, func(r *rig) {
			r.report(allow, 1)
			r.report(block, 1)
			r.wantState("INCLUDE 1=290")
			r.wantQueries()
		})
	})
	t.Run("a newer query is warned of", func(t *testing.T) {
		older(t, func(r *rig) {
			r.hear(r.query(ask{from: higher}))
			require.Equal(r, 1, r.logged("different version"))
		})
	})
	t.Run("set while sources are being asked about", func(t *testing.T) {
		run(t, defaults, func(r *rig) {
			r.include()
			r.report(block, 1)
			r.configure(querier.InterfaceConfig{Version: r.older})
			r.wait(lmqt)
			r.wantQueries("10s Q(G,[1])")
		})
	})
}

func TestConfiguredIGMPv1(t *testing.T) {
	r := newRig(t, pim.IPv4)
	r.configure(querier.InterfaceConfig{Version: 1, FastLeave: true})
	require.Equal(t, []byte{0x11, 0, 0xee, 0xff, 0, 0, 0, 0}, r.sent[0].Payload)
	r.hear(r.oldReport(r.group))
	r.hear(r.oldLeave(r.group))
	r.wantDrops(drops{querier.DropVersion: 1})
	r.configure(querier.InterfaceConfig{Version: 1})
	r.report(toIn)
	r.wantState("EXCLUDE=270")
	r.wantQueries()
}

func TestOlderQuerier(t *testing.T) {
	// RFC 9776 §6.6.2 has IGMP follow; in MLD it is the operator's to configure.
	t.Run("heard", func(t *testing.T) {
		run(t, timers(querier.Timers{QueryResponseInterval: 30 * sec}), func(r *rig) {
			for range 100 {
				r.hear(r.query(ask{from: higher, old: true, maxResp: 10 * sec}))
			}
			require.Equal(r, 10, r.logged("different version"))
			r.wait(265*sec - ms) // 2 × 125 + 30 / 2
			require.Equal(r, 2, r.state().Version)
			require.Equal(r, pick(r, ask{old: true, maxResp: 25500 * ms}, ask{maxResp: 30 * sec, qrv: 2, qqic: 125}), r.lastQuery())
			r.wait(ms)
			require.Equal(r, r.newest, r.state().Version)
		})
	})
	t.Run("elected", func(t *testing.T) {
		run(t, defaults, func(r *rig) {
			r.hear(r.query(ask{from: lower, old: true, maxResp: 10 * sec}))
			r.wait(oqpi)
			r.wantGeneral(255)
		})
	})
	t.Run("IGMPv1", func(t *testing.T) {
		r := started(t, pim.IPv4, defaults)
		p := r.query(ask{from: higher, old: true, group: r.group}) // IGMPv1 has no use for the group field
		p.Dst = r.allSystems()
		r.hear(p)
		require.Equal(t, 1, r.state().Version)
		r.configure(querier.InterfaceConfig{MinVersion: 2})
		require.Equal(t, 2, r.state().Version)
	})
}

func TestMinVersion(t *testing.T) {
	run(t, defaults, func(r *rig) {
		r.configure(querier.InterfaceConfig{MinVersion: r.newest})
		r.report(toEx, 1)
		r.hear(r.oldReport(r.group))
		r.hear(r.oldLeave(r.group))
		r.hear(r.query(ask{from: lower, old: true, maxResp: sec}))
		r.wantState("EXCLUDE=270 1=0")
		require.True(r, r.state().IsQuerier)
		r.wantDrops(drops{querier.DropVersion: 3})
	})
}

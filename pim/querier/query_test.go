package querier_test

import (
	"net/netip"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/pim/querier"
)

func timers(t querier.Timers) querier.InterfaceConfig { return querier.InterfaceConfig{Timers: t} }

func TestStartup(t *testing.T) {
	both(t, func(t *testing.T, f pim.Family) {
		r := newRig(t, f)
		r.configure(defaults)
		require.Equal(t, ask{maxResp: 10 * sec, qrv: 2, qqic: 125}, r.lastQuery())
		require.Equal(t, r.node(self), r.sent[0].Src)
		require.Equal(t, 1, r.sent[0].IfIndex)
		r.wait(300 * sec)
		r.wantGeneral(0, 31.25, 156.25, 281.25)
		require.EqualValues(t, 4, r.Counters().QueriesSent)
	})
}

func TestConfiguredTimers(t *testing.T) {
	both(t, func(t *testing.T, f pim.Family) {
		r := newRig(t, f)
		r.configure(timers(querier.Timers{
			Robustness: 3, QueryInterval: 20 * sec, QueryResponseInterval: 4 * sec,
			StartupQueryInterval: 2 * sec, StartupQueryCount: 4,
			LastMemberQueryInterval: 500 * ms, LastMemberQueryCount: 4,
		}))
		require.Equal(t, ask{maxResp: 4 * sec, qrv: 3, qqic: 20}, r.lastQuery())
		r.wait(30 * sec)
		r.wantGeneral(0, 2, 4, 6, 26)
		r.report(toEx)
		r.wantState("EXCLUDE=68")
		r.report(toIn)
		require.Equal(t, ask{group: r.group, maxResp: 500 * ms, qrv: 3, qqic: 20}, r.lastQuery())
		r.wantState("EXCLUDE=2")
		r.wait(5 * sec)
		r.wantQueries("30s Q(G)", "30.5s Q(G)", "31s Q(G)", "31.5s Q(G)")
	})
}

// RFC 9776 §4.1.6.
func TestLargeRobustnessIsSentAsZero(t *testing.T) {
	run(t, timers(querier.Timers{Robustness: 9}), func(r *rig) {
		r.wait(32 * sec)
		require.Zero(r, r.lastQuery().qrv)
	})
}

func TestTimersChangeAtRunTime(t *testing.T) {
	run(t, defaults, func(r *rig) {
		r.wait(40 * sec)
		r.report(toEx)
		r.configure(querier.InterfaceConfig{FastLeave: true})
		r.wantGeneral(31.25)
		r.configure(timers(querier.Timers{QueryInterval: 8 * sec}))
		require.Equal(r, ask{maxResp: 4 * sec, qrv: 2, qqic: 8}, r.lastQuery())
		r.wait(16 * sec)
		r.wantGeneral(40, 48, 56)
		r.wantState("EXCLUDE=254")
	})
}

func TestElection(t *testing.T) {
	t.Run("lost and regained", func(t *testing.T) {
		run(t, defaults, func(r *rig) {
			r.hear(r.query(ask{from: lower, suppress: true})) // §4.1.5: S does not stop the election
			r.wait(100 * sec)
			r.hear(r.query(ask{from: lower}))
			s := r.state()
			require.False(r, s.IsQuerier)
			require.Equal(r, r.node(lower), s.Querier)
			require.Equal(r, oqpi, s.QuerierExpires.Sub(r.clock.Now()))
			r.wait(400 * sec)
			r.wantGeneral(355, 480)
			require.Equal(r, r.node(self), r.state().Querier)
		})
	})
	t.Run("won", func(t *testing.T) {
		run(t, defaults, func(r *rig) {
			r.hear(r.query(ask{from: higher, qrv: 7, qqic: 10}))
			r.hear(r.query(ask{from: self}))
			r.wait(160 * sec)
			require.Equal(r, ask{maxResp: 10 * sec, qrv: 2, qqic: 125}, r.lastQuery())
			r.wantGeneral(31.25, 156.25)
			require.EqualValues(r, 1, r.Counters().QueriesReceived)
		})
	})
	t.Run("three routers", func(t *testing.T) {
		run(t, defaults, func(r *rig) {
			for _, from := range []int{lower, lowest, lower} {
				r.hear(r.query(ask{from: from}))
			}
			require.Equal(r, r.node(lowest), r.state().Querier)
			r.wait(oqpi - sec)
			r.hear(r.query(ask{from: lower}))
			require.Equal(r, r.node(lower), r.state().Querier)
			r.wait(oqpi - sec)
			r.wantGeneral()
		})
	})
	// RFC 9776 §6.6.2 names General Queries; RFC 9777 §7.6.2 and RFC 2236 §3, any.
	t.Run("by specific query", func(t *testing.T) {
		run(t, defaults, func(r *rig) {
			r.hear(r.query(ask{from: lower, group: r.group}))
			require.Equal(r, r.family == pim.IPv4, r.state().IsQuerier)
			r.configure(querier.InterfaceConfig{Version: r.older})
			r.hear(r.query(ask{from: lower, group: r.group, old: true, maxResp: sec}))
			require.False(r, r.state().IsQuerier)
		})
	})
	t.Run("by interface ID", func(t *testing.T) {
		r := started(t, pim.IPv6, defaults)
		p := r.query(ask{})
		p.Src = ip("fe80:0:0:1::1")
		r.hear(p)
		require.Equal(t, p.Src, r.state().Querier)
	})
}

// RFC 9776 §4.1.6 and §4.1.7.
func TestAdoption(t *testing.T) {
	run(t, defaults, func(r *rig) {
		r.hear(r.query(ask{from: lower, qrv: 3, qqic: 0x80 | 1<<4 | 2})) // (2|0x10) << (1+3) = 288
		r.report(isEx)
		r.wantState("EXCLUDE=884")

		r.hear(r.query(ask{from: lower}))
		r.report(isEx)
		r.wantState("EXCLUDE=270")

		r.hear(r.query(ask{from: lower, qrv: 4, qqic: 20}))
		require.Equal(r, 4, r.state().Robustness)
		require.Equal(r, 20*sec, r.state().QueryInterval)
		r.wait(100 * sec)
		require.Equal(r, ask{maxResp: 10 * sec, qrv: 2, qqic: 125}, r.lastQuery())
		r.wantGeneral(85)
	})
}

func TestAddressChanges(t *testing.T) {
	both(t, func(t *testing.T, f pim.Family) {
		r := newRig(t, f)
		set := func(addrs []netip.Prefix) {
			r.link.Addrs = addrs
			r.configure(defaults)
		}
		// A global IPv6 address is no primary address in either family.
		set([]netip.Prefix{netip.MustParsePrefix("2001:db8:1::5/64")})
		r.report(toEx)
		r.report(toIn)
		r.wait(100 * sec)
		require.Empty(t, r.sent)
		require.False(t, r.state().IsQuerier)
		r.wantTold("EXCLUDE[]")

		set(r.addrs(self))
		r.wait(40 * sec)
		r.wantGeneral(100, 131.25)

		r.hear(r.query(ask{from: lower}))
		set(r.addrs(higher))
		r.wantGeneral()
		set(r.addrs(lowest))
		require.Equal(t, r.node(lowest), r.sent[0].Src)
		r.wantGeneral(140)

		r.report(toIn)
		r.wantQueries("140s Q(G)")
		set(nil)
		r.hear(r.query(ask{from: higher}))
		require.Equal(t, r.node(higher), r.state().Querier)
		r.wait(1000 * sec)
		require.Empty(t, r.sent)
		require.Zero(t, r.state().Querier)
	})
}

// RFC 9776 §6.6.3, RFC 9777 §7.6.3.
func TestSpecificQueries(t *testing.T) {
	t.Run("group answered", func(t *testing.T) {
		run(t, defaults, func(r *rig) {
			r.report(toEx)
			r.report(toIn)
			r.wait(500 * ms)
			r.report(isEx)
			r.wait(10 * sec)
			r.wantQueries("0s Q(G)", "1s Q(G) S")
			r.wantTold("EXCLUDE[]")
		})
	})
	t.Run("one source answered", func(t *testing.T) {
		run(t, defaults, func(r *rig) {
			r.include()
			r.report(block, 1, 2)
			r.wait(500 * ms)
			r.report(isIn, 2)
			r.wait(10 * sec)
			r.wantQueries("10s Q(G,[1 2])", "11s Q(G,[2]) S", "11s Q(G,[1])")
			r.wantTold("INCLUDE[2]")
		})
	})
	t.Run("merged", func(t *testing.T) {
		run(t, timers(querier.Timers{Robustness: 3}), func(r *rig) {
			r.report(allow, 1, 2)
			r.report(block, 1)
			r.wait(500 * ms)
			r.report(block, 1, 2)
			r.wantState("INCLUDE 1=2.5 2=3")
			r.wait(10 * sec)
			r.wantQueries("0s Q(G,[1])", "0.5s Q(G,[1 2])", "1.5s Q(G,[1 2])", "2.5s Q(G,[2])")
		})
	})
	t.Run("a repeated leave delays nothing", func(t *testing.T) {
		run(t, defaults, func(r *rig) {
			r.report(toEx)
			r.report(toIn)
			r.wait(1500 * ms)
			r.report(toIn)
			r.wait(500 * ms)
			r.wantTold("EXCLUDE[]", "INCLUDE[]")
			r.wait(10 * sec)
			r.wantQueries("0s Q(G)", "1s Q(G)", "1.5s Q(G)")
		})
	})
	t.Run("a deleted source is not asked about", func(t *testing.T) {
		run(t, defaults, func(r *rig) {
			r.include()
			r.report(block, 1)
			r.report(isEx)
			r.wait(10 * sec)
			r.wantQueries("10s Q(G,[1])")
		})
	})
	t.Run("finished after a lost election", func(t *testing.T) {
		run(t, defaults, func(r *rig) {
			r.report(toEx)
			r.report(toIn)
			r.hear(r.query(ask{from: lower}))
			r.wait(10 * sec)
			r.wantQueries("0s Q(G)", "1s Q(G)")
		})
	})
}

func TestQueriesFitTheMTU(t *testing.T) {
	// RFC 9776 §4.1.8 and RFC 9777 §5.1.10 give the figures for 1500.
	for mtu, fit := range map[int][2]int{0: {366, 89}, 1500: {366, 89}, 1499: {365, 88}, 1280: {311, 75}, 20: {1, 1}} {
		run(t, defaults, func(r *rig) {
			r.link.MTU = mtu
			r.configure(defaults)
			var sources []int
			for n := range 2*pick(r, fit[0], fit[1]) + 1 {
				sources = append(sources, n+1)
			}
			r.report(allow, sources...)
			r.report(block, sources...)
			r.wait(lmqt)
			var got [][]int
			for _, p := range r.sent {
				got = append(got, r.parse(p.Packet).sources)
			}
			want := slices.Collect(slices.Chunk(sources, pick(r, fit[0], fit[1])))
			require.Equal(r, slices.Concat(want, want), got)
		})
	}
}

func TestManyLeavesAtOnce(t *testing.T) {
	run(t, defaults, func(r *rig) {
		const groups = 200
		for _, typ := range []int{toEx, toIn} {
			var records [][]byte
			for n := range groups {
				records = append(records, r.record(typ, plus(r.group, n)))
			}
			r.hear(r.reportOf(records...))
		}
		r.wait(lmqt)
		asked := make(map[netip.Addr]int)
		for _, p := range r.sent {
			asked[r.parse(p.Packet).group]++
		}
		for n := range groups {
			require.Equal(r, 2, asked[plus(r.group, n)])
		}
		require.Empty(r, r.Members())
	})
}

// The non-querier follows the querier's real packets to the same state.
func TestTwoRouters(t *testing.T) {
	both(t, func(t *testing.T, f pim.Family) {
		a, b := newRig(t, f), newRig(t, f)
		a.link.Addrs = a.addrs(lower)
		a.configure(timers(querier.Timers{Robustness: 3, QueryInterval: 60 * sec, LastMemberQueryInterval: 2 * sec}))
		b.configure(defaults)
		step := func(typ int, sources ...int) {
			for _, r := range []*rig{a, b} {
				r.report(typ, sources...)
			}
			for range 8 {
				for _, p := range a.sent {
					b.hear(p.Packet)
				}
				a.sent = nil
				require.Equal(t, a.Members(), b.Members())
				a.wait(sec)
				b.wait(sec)
			}
		}
		b.hear(a.sent[0].Packet)
		step(toEx, 3)
		step(block, 4)
		step(toIn, 1, 2)
		step(block, 1, 2)
		require.Equal(t, a.told, b.told)
		b.wantTold("EXCLUDE[3]", "EXCLUDE[3 4]", "INCLUDE[1 2]", "INCLUDE[]")
		require.Len(t, b.sent, 1)
	})
}

func TestStartupIsCutShort(t *testing.T) {
	long := timers(querier.Timers{StartupQueryCount: 5})
	t.Run("by a lost election", func(t *testing.T) {
		run(t, long, func(r *rig) {
			r.hear(r.query(ask{from: lower}))
			r.wait(400 * sec)
			r.wantGeneral(255, 380)
		})
	})
	t.Run("by a lower count", func(t *testing.T) {
		run(t, long, func(r *rig) {
			r.configure(defaults)
			r.wait(160 * sec)
			r.wantGeneral(0, 31.25, 156.25)
		})
	})
}

// RFC 9776 §6.4.2: an action with no sources sends nothing.
func TestEmptyActionHastensNoRetransmission(t *testing.T) {
	run(t, defaults, func(r *rig) {
		r.exclude()
		r.report(block, 1)
		r.wait(500 * ms)
		r.report(toIn, 1, 2)
		r.wait(lmqt)
		r.wantQueries("10s Q(G,[1])", "10.5s Q(G)", "11s Q(G,[1]) S", "11.5s Q(G)")
	})
}

// Another router's query can end a timer before the retransmissions are done.
func TestWhatHasExpiredIsNotAskedAbout(t *testing.T) {
	run(t, defaults, func(r *rig) {
		r.exclude()
		r.report(block, 1)
		r.hear(r.query(ask{from: higher, group: r.group, sources: []int{1}, maxResp: 100 * ms}))
		r.wait(lmqt)
		r.wantQueries("10s Q(G,[1])")

		r.report(toIn, 2)
		r.hear(r.query(ask{from: higher, group: r.group, maxResp: 100 * ms}))
		r.wait(lmqt)
		r.wantQueries("12s Q(G)")
		r.wantState("INCLUDE 2=268")
	})
}

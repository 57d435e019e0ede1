package pim_test

import (
	"context"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"runtime"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/pim/pimtest"
	"github.com/pimsm/pimsm/wire"
)

// The benchmarks drive one router through its public API with encoded messages.
// Its transport and plane only count, and its MRIB is two routes, so that the
// figures are the library's own.

// table is the shape of a router's state.
type table struct {
	family  pim.Family
	entries int
	// sources is how many each group has. distinct gives every group its own, so
	// that no look-up is shared.
	sources  int
	distinct bool
	// scattered sends the Joins in random order, and not by address.
	scattered bool
	// downstream is the number of interfaces that Joins come in on.
	downstream int
}

// The upstream interfaces. The downstream ones follow.
const upA, upB, firstDown = 1, 2, 3

type scale struct {
	table
	tb     testing.TB
	clock  *pimtest.Clock
	router *pim.Router
	joins  []pim.Packet
	genID  uint32
	// moved are the sources that are behind upB, and not upA.
	moved netip.Prefix
	paths [upB + 1][]pim.Path

	messages, bytes, writes int
	// longest is the longest that any one call has kept the router busy.
	longest time.Duration
}

// nth returns the address n after a family's base.
func (s *scale) nth(base4, base6 string, n int) netip.Addr {
	if s.family == pim.IPv6 {
		base4 = base6
	}
	b := netip.MustParseAddr(base4).As16()
	binary.BigEndian.PutUint32(b[12:], binary.BigEndian.Uint32(b[12:])+uint32(n))
	return netip.AddrFrom16(b).Unmap()
}

func (s *scale) onLink(ifIndex, host int) netip.Addr {
	return s.nth("172.16.0.0", "fe80::", ifIndex<<8|host)
}
func (s *scale) source(n int) netip.Addr { return s.nth("10.0.0.0", "fd00::a00:0", n) }
func (s *scale) group(n int) netip.Addr  { return s.nth("239.0.0.0", "ff0e::", n) }

func (s *scale) Lookup(a netip.Addr) (pim.Route, bool) {
	if s.moved.Contains(a) {
		return pim.Route{Paths: s.paths[upB]}, true
	}
	return pim.Route{Paths: s.paths[upA]}, true
}

func (s *scale) Send(packets []pim.Packet) (int, error) {
	for _, p := range packets {
		if t, _ := wire.TypeOf(p.Payload); t == wire.TypeJoinPrune {
			s.messages++
			s.bytes += len(p.Payload)
		}
	}
	return len(packets), nil
}

func (*scale) Serve(context.Context, func([]pim.Packet)) error { return nil }

type countingPlane struct {
	mfib.ForwardingPlane
	writes *int
}

func (countingPlane) SetInterface(mfib.Interface) error  { return nil }
func (countingPlane) RemoveInterface(int) error          { return nil }
func (countingPlane) ReadActivity([]mfib.Activity) error { return nil }
func (p countingPlane) Write(u []mfib.Update)            { *p.writes += len(u) }

// Now and AfterFunc make s the router's clock, in order to time its timer.
func (s *scale) Now() time.Time { return s.clock.Now() }

func (s *scale) AfterFunc(d time.Duration, f func()) pim.Timer {
	return s.clock.AfterFunc(d, func() { s.timed(f) })
}

func (s *scale) timed(f func()) {
	start := time.Now()
	f()
	s.longest = max(s.longest, time.Since(start))
}

func newScale(tb testing.TB, t table) *scale {
	t.downstream = max(t.downstream, 1)
	s := &scale{table: t, tb: tb, clock: pimtest.NewClock()}
	var err error
	s.router, err = pim.New(pim.Config{
		Family: t.family, Transport: s, MRIB: s, Clock: s, Plane: countingPlane{writes: &s.writes},
		Rand: rand.NewPCG(1, 1), StaticRPs: []pim.StaticRP{{Addr: s.source(1 << 23)}},
	})
	require.NoError(tb, err)
	for i := upA; i < firstDown+t.downstream; i++ {
		own := s.onLink(i, 1)
		link := pim.Link{Index: i, Addrs: []netip.Prefix{netip.PrefixFrom(own, own.BitLen()-8)}}
		require.NoError(tb, s.router.SetInterface(link, pim.InterfaceConfig{}))
		s.hello(i)
		if i <= upB {
			s.paths[i] = []pim.Path{{IfIndex: i, NextHop: s.onLink(i, 2)}}
		}
	}
	s.encodeJoins(false)
	return s
}

func (s *scale) packet(ifIndex int, m wire.Message) pim.Packet {
	p := pim.Packet{IfIndex: ifIndex, Src: s.onLink(ifIndex, 2), Dst: s.family.AllPIMRouters()}
	var err error
	if p.Payload, err = wire.Append(nil, m, p.Src, p.Dst); err != nil {
		s.tb.Fatal(err)
	}
	return p
}

// hello starts or restarts the neighbor on an interface.
func (s *scale) hello(ifIndex int) {
	s.genID++
	s.receive([]pim.Packet{s.packet(ifIndex, &wire.Hello{
		HasHoldtime: true, Holdtime: wire.HoldForever, HasGenerationID: true, GenerationID: s.genID,
	})})
}

func (s *scale) payloadLimit() int {
	return 1500 - map[pim.Family]int{pim.IPv4: 20, pim.IPv6: 40}[s.family]
}

func (s *scale) flow(n int) mfib.Flow {
	if s.distinct {
		return mfib.Flow{Source: s.source(n), Group: s.group(n / s.sources)}
	}
	return mfib.Flow{Source: s.source(n % s.sources), Group: s.group(n / s.sources)}
}

// encodeJoins makes full messages that join each (S,G) once, or each (*,G).
func (s *scale) encodeJoins(starG bool) {
	order := make([]int, s.entries)
	for i := range order {
		order[i] = i
	}
	if s.scattered {
		order = rand.New(rand.NewPCG(2, 2)).Perm(s.entries)
	}
	s.joins = nil
	for len(order) > 0 {
		ifIndex := firstDown + len(s.joins)%s.downstream
		m := &wire.JoinPrune{Upstream: s.onLink(ifIndex, 1), Holdtime: 210}
		for room := s.payloadLimit() - s.family.JoinPruneHeaderLen(); len(order) > 0; order = order[1:] {
			f := s.flow(order[0])
			fresh := len(m.Groups) == 0 || m.Groups[len(m.Groups)-1].Group.Addr() != f.Group
			if fresh {
				room -= s.family.GroupSetLen()
			}
			if room -= s.family.SourceLen(); room < 0 {
				break
			}
			if fresh {
				m.Groups = append(m.Groups, wire.GroupSet{Group: netip.PrefixFrom(f.Group, f.Group.BitLen())})
			}
			entry := wire.Source{Addr: f.Source}
			if starG {
				entry = wire.Source{Addr: s.source(1 << 23), Flags: wire.WC | wire.RPT}
			}
			set := &m.Groups[len(m.Groups)-1]
			set.Joins = append(set.Joins, entry)
		}
		s.joins = append(s.joins, s.packet(ifIndex, m))
	}
}

func (s *scale) receive(packets []pim.Packet) {
	s.timed(func() { s.router.HandlePackets(packets) })
}

// joinAll receives the Joins over the given time, as a neighbor's pace allows.
func (s *scale) joinAll(over time.Duration) {
	const batch = 16
	step := over * batch / time.Duration(len(s.joins))
	for i := 0; i < len(s.joins); i += batch {
		s.receive(s.joins[i:min(i+batch, len(s.joins))])
		s.clock.Advance(step)
	}
}

// fill builds the table, at the pace of another pimsm router, until every Join
// has been passed upstream.
func (s *scale) fill() {
	s.joinAll(time.Duration(len(s.joins)) * time.Second / 2000)
	s.drain()
}

func (s *scale) drain() {
	for s.clock.Advance(0); s.router.Counters().QueuedJoinPrunes > 0; {
		s.clock.Advance(50 * time.Millisecond)
	}
}

func liveHeap() int64 {
	var m runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&m)
	return int64(m.HeapAlloc)
}

const million = 1_000_000

func eachShape(b *testing.B, f func(*testing.B, table)) {
	for _, family := range []pim.Family{pim.IPv4, pim.IPv6} {
		for _, shape := range []struct {
			name string
			table
		}{
			{"1000x1000", table{sources: 1000}},
			{"one-source", table{sources: 1}},
			{"own-source", table{sources: 1, distinct: true}},
			{"own-source-scattered", table{sources: 1, distinct: true, scattered: true}},
		} {
			shape.family, shape.entries = family, million
			b.Run(fmt.Sprintf("%v/%s", family, shape.name), func(b *testing.B) { f(b, shape.table) })
		}
	}
}

// BenchmarkJoin is new (S,G) Joins: received, installed and passed upstream.
func BenchmarkJoin(b *testing.B) { eachShape(b, benchmarkJoin) }

func benchmarkJoin(b *testing.B, t table) {
	var heap int64
	var cpu time.Duration
	for range b.N {
		b.StopTimer()
		s := newScale(b, t)
		before := liveHeap()
		b.StartTimer()
		cpu -= cpuTime(b)
		s.fill()
		cpu += cpuTime(b)
		b.StopTimer()
		heap = liveHeap() - before
		require.Equal(b, t.entries, s.writes)
		require.GreaterOrEqual(b, s.bytes, t.entries*t.family.SourceLen())
		runtime.KeepAlive(s)
	}
	joins := float64(b.N * t.entries)
	b.ReportMetric(joins/cpu.Seconds(), "joins/s")
	b.ReportMetric(float64(cpu)/joins, "ns/entry")
	b.ReportMetric(float64(heap)/float64(t.entries), "B/entry")
}

// BenchmarkRefresh is one Join/Prune period of the steady state, in and out.
func BenchmarkRefresh(b *testing.B) { eachShape(b, benchmarkRefresh) }

func benchmarkRefresh(b *testing.B, t table) {
	s := newScale(b, t)
	s.fill()
	s.joinAll(time.Minute)
	s.joinAll(time.Minute)

	// The busiest second's share of a period's messages shows their spread.
	var busiest, counted int
	var second pim.Timer
	second = s.clock.AfterFunc(time.Second, func() {
		busiest, counted = max(busiest, s.messages-counted), s.messages
		second.Reset(time.Second)
	})
	s.messages, s.bytes = 0, 0
	var before, after runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&before)
	cpu := -cpuTime(b)
	for b.Loop() {
		s.joinAll(time.Minute)
	}
	cpu += cpuTime(b)
	runtime.ReadMemStats(&after)

	require.Equal(b, t.entries, s.router.Counters().Tables.SG)
	periods := float64(b.N)
	b.ReportMetric(100*cpu.Seconds()/periods/60, "%core")
	b.ReportMetric(float64(cpu)/periods/float64(t.entries), "ns/entry")
	b.ReportMetric(float64(after.Mallocs-before.Mallocs)/periods, "allocs/period")
	b.ReportMetric(100*float64(s.bytes)/float64(s.messages*s.payloadLimit()), "%full")
	b.ReportMetric(100*float64(busiest)*periods/float64(s.messages), "%busiest-second")
}

// BenchmarkScale is the same two costs against the size of the table, and against
// the number of interfaces.
func BenchmarkScale(b *testing.B) {
	run := func(name string, t table) {
		t.family, t.sources = pim.IPv4, 1
		b.Run("join/"+name, func(b *testing.B) { benchmarkJoin(b, t) })
		b.Run("refresh/"+name, func(b *testing.B) { benchmarkRefresh(b, t) })
	}
	for _, n := range []int{10_000, 30_000, 100_000, 300_000, million} {
		run(fmt.Sprint("entries=", n), table{entries: n})
	}
	for _, n := range []int{10, 1000} {
		run(fmt.Sprint("interfaces=", n), table{entries: million, downstream: n})
	}
}

// BenchmarkRouteChange is the time until the plane is rewritten and the Joins and
// Prunes are queued.
func BenchmarkRouteChange(b *testing.B) {
	b.Run("moves=100000/entries=1000000", func(b *testing.B) {
		// 128 of the 1,280 sources of each group.
		s := newScale(b, table{family: pim.IPv4, entries: 782 * 1280, sources: 1280})
		s.fill()
		changed := netip.PrefixFrom(s.source(0), 25)
		for i := 0; b.Loop(); i++ {
			s.moved, s.writes = [2]netip.Prefix{changed}[i%2], 0
			s.router.RoutesChanged(changed)
			s.clock.Advance(0)
			b.StopTimer()
			require.Equal(b, 782*128, s.writes)
			s.drain()
			s.joinAll(0)
			b.StartTimer()
		}
	})
	for _, n := range []int{1000, million} {
		b.Run(fmt.Sprint("moves=0/entries=", n), func(b *testing.B) {
			s := newScale(b, table{family: pim.IPv4, entries: n, sources: 1, distinct: true})
			s.fill()
			changed := []netip.Prefix{netip.PrefixFrom(s.source(512), 28), netip.MustParsePrefix("192.0.2.0/24")}
			for b.Loop() {
				s.router.RoutesChanged(changed...)
				s.clock.Advance(0)
			}
			require.Equal(b, n, s.writes)
		})
	}
}

// BenchmarkStall is the longest that large jobs hold the router's lock, which is
// the longest that a Hello can wait.
func BenchmarkStall(b *testing.B) {
	run := func(name string, prepare, job func(*scale)) {
		b.Run(name, func(b *testing.B) {
			s := newScale(b, table{family: pim.IPv4, entries: million, sources: 1})
			prepare(s)
			s.longest = 0
			for b.Loop() {
				job(s)
			}
			b.ReportMetric(s.longest.Seconds()*1000, "ms-longest")
		})
	}
	run("snapshot", (*scale).fill, func(s *scale) {
		n, last := 0, time.Now()
		for range s.router.Entries(pim.EntryFilter{}) {
			now := time.Now()
			n, s.longest, last = n+1, max(s.longest, now.Sub(last)), now
		}
		require.Equal(b, million, n)
	})
	run("keepalive", func(s *scale) {
		s.fill()
		for n := range million {
			s.router.HandleReports([]mfib.Report{{Kind: mfib.Arrived, Flow: s.flow(n), IfIndex: upA}})
		}
	}, func(s *scale) { s.joinAll(time.Minute) })
	run("neighbor-restart", (*scale).fill, func(s *scale) {
		s.messages = 0
		s.hello(upA)
		s.clock.Advance(3 * time.Second)
		s.drain()
		require.GreaterOrEqual(b, s.messages, len(s.joins))
		s.joinAll(0)
	})
	run("route-change", (*scale).fill, func(s *scale) {
		changed := netip.PrefixFrom(s.source(0), 32)
		if s.writes = 0; s.moved == changed {
			s.moved = netip.Prefix{}
		} else {
			s.moved = changed
		}
		s.router.RoutesChanged(changed)
		s.drain()
		require.Equal(b, million, s.writes)
		s.joinAll(0)
	})
	rp := 1 << 23
	run("rp-change", func(s *scale) {
		s.encodeJoins(true)
		for i := range s.joins { // held for good, as they name the first RP
			m, err := new(wire.Decoder).Decode(s.joins[i].Payload, s.joins[i].Src, s.joins[i].Dst)
			require.NoError(b, err)
			m.(*wire.JoinPrune).Holdtime = wire.HoldForever
			s.joins[i] = s.packet(firstDown, m)
		}
		s.fill()
	}, func(s *scale) {
		rp++
		s.messages = 0
		s.timed(func() { require.NoError(b, s.router.SetStaticRPs([]pim.StaticRP{{Addr: s.source(rp)}})) })
		s.drain()
		require.GreaterOrEqual(b, s.messages, len(s.joins))
	})
}

func TestRefreshAllocatesNothingForEachEntry(t *testing.T) {
	const entries = 20_000
	s := newScale(t, table{family: pim.IPv6, entries: entries, sources: 10})
	s.fill()
	s.joinAll(time.Minute)
	s.messages = 0
	allocs := testing.AllocsPerRun(2, func() { s.joinAll(time.Minute) })
	require.GreaterOrEqual(t, s.messages, 2*len(s.joins))
	require.Less(t, allocs, entries/50.0)
}

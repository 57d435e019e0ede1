package querier_test

import (
	"runtime"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/pim/querier"
)

// reports returns reports of 50 records each, for so many groups of one source.
func (r *rig) reports(groups int) (packets []pim.Packet) {
	for first := 0; first < groups; first += 50 {
		var records [][]byte
		for n := range 50 {
			records = append(records, r.record(isIn, plus(r.ssm, first+n), 1))
		}
		packets = append(packets, seal(r.reportOf(records...)))
	}
	return packets
}

func TestRefreshDoesNotAllocate(t *testing.T) {
	run(t, defaults, func(r *rig) {
		packets := append(r.reports(100), seal(r.oldReport(r.group)))
		refresh := func() {
			r.wait(ms)
			r.HandlePackets(packets)
		}
		refresh()
		require.Zero(r, testing.AllocsPerRun(100, refresh))
		require.Len(r, r.told, 101)
	})
}

func BenchmarkGroups(b *testing.B) {
	const groups = 100_000
	start := func(b *testing.B) *rig {
		r := newRig(b, pim.IPv4, func(c *querier.Config) { c.Sink = nil })
		r.configure(defaults)
		return r
	}
	perGroup := func(b *testing.B) {
		b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(b.N)/groups, "ns/group")
	}
	liveHeap := func() float64 {
		var m runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&m)
		return float64(m.HeapAlloc)
	}
	b.Run("join and expire", func(b *testing.B) {
		r := start(b)
		packets := r.reports(groups)
		for b.Loop() {
			r.HandlePackets(packets)
			r.wait(gmi)
		}
		perGroup(b)
	})
	b.Run("refresh", func(b *testing.B) {
		r := start(b)
		packets := r.reports(groups)
		before := liveHeap()
		r.HandlePackets(packets)
		size := liveHeap() - before
		for b.Loop() {
			for n := range packets {
				r.wait(ms)
				r.HandlePackets(packets[n : n+1])
			}
		}
		perGroup(b)
		b.ReportMetric(size/groups, "B/group")
	})
}

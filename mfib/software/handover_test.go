package software

import (
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/internal/inet"
	"github.com/pimsm/pimsm/mfib"
)

func (r *rig) send(ifIndex int, numbers ...int) {
	for _, n := range numbers {
		r.in(ifIndex, numbered(flow4, n))
	}
}

func newMovingRig(t *testing.T) *rig {
	r := newRig(t, flow4, Limits{})
	r.write(moving(flow4))
	return r
}

func TestWhenArrivedComes(t *testing.T) {
	for _, tt := range []struct {
		name    string
		old     func(n int) int // what comes beside the new path's packet n, if not negative
		content func(n int) int
		want    time.Duration
	}{
		{"in step", func(n int) int { return n }, func(n int) int { return n }, skew / 5},
		{"old is 200ms behind", func(n int) int { return n - 20 }, func(n int) int { return n }, 200*ms + skew/5},
		{"old is dead", func(int) int { return -1 }, func(n int) int { return n }, skew},
		{"equal packets", func(n int) int { return n }, func(int) int { return 0 }, 2 * skew},
	} {
		r := newMovingRig(t)
		for n, reports := 100, 0; reports == 0; n++ {
			if old := tt.old(n); old >= 0 {
				r.send(oldIIF, tt.content(old))
			}
			r.send(newIIF, tt.content(n))
			reports = len(r.wait(10 * ms))
			require.Less(t, n, 1000)
		}
		require.WithinRange(t, r.time, start.Add(tt.want), start.Add(tt.want+35*ms), tt.name)
	}
}

func TestArrivedComesAtOnceIfWaitingSavesNothing(t *testing.T) {
	for _, e := range []mfib.Entry{
		{Flow: flow4, OIFs: []int{shared}, NextIIF: newIIF, NextOIFs: []int{shared}},
		{Flow: flow4, IIF: oldIIF, NextIIF: newIIF, NextOIFs: []int{nextOnly}},
	} {
		r := newRig(t, flow4, Limits{})
		r.write(e)
		r.send(newIIF, 1)
		require.Equal(t, []mfib.Report{{Kind: mfib.Arrived, Flow: flow4, IfIndex: newIIF, TTL: 9}}, r.drain())
		require.Equal(t, []int{1}, r.numbers(e.NextOIFs[0]))
	}
}

func TestArrivedIsRepeatedUntilTheRewrite(t *testing.T) {
	r, reports := newMovingRig(t), 0
	for n := range 30 {
		r.send(newIIF, n)
		r.write(moving(flow4)) // which restarts nothing
		reports += len(r.wait(100 * ms))
	}
	require.Equal(t, 3, reports)
}

func TestLoopInAHandOverIsCut(t *testing.T) {
	bothFamilies(t, func(t *testing.T, flow mfib.Flow) {
		for name, c := range map[string]struct {
			ttls []uint8
			want int
		}{
			"a loop":                      {[]uint8{60, 58, 56, 54, 52, 52, 50, 48}, 4},
			"equal packets, a longer way": {[]uint8{60, 60, 60, 55, 55, 55, 50, 50}, 8},
			"a new packet after a loop":   {[]uint8{60, 58, 56, 54, 52, 60}, 5},
		} {
			r := newRig(t, flow, Limits{})
			r.write(moving(flow))
			for _, ttl := range c.ttls {
				h := header(flow)
				h.TTL = ttl
				r.in(newIIF, build(h, make([]byte, 12)))
				r.wait(ms)
			}
			require.Len(t, r.numbers(nextOnly), c.want, name)
		}
	})
}

func TestNotifyIsForTheOldPath(t *testing.T) {
	r, e := newRig(t, flow4, Limits{}), moving(flow4)
	e.Notify = true
	r.write(e)
	r.send(newIIF, 1)
	require.Empty(t, r.drain())
	r.send(oldIIF, 1, 2)
	require.Equal(t, []mfib.Report{{Kind: mfib.Arrived, Flow: flow4, IfIndex: oldIIF, TTL: 9}}, r.drain())
}

func TestExpiredCopyTakesNoTurn(t *testing.T) {
	r, p := newMovingRig(t), numbered(flow4, 1)
	inet.SetTTL(p, 1)
	r.in(oldIIF, p)
	r.send(newIIF, 1)
	require.Equal(t, []int{1}, r.numbers(shared))
}

func TestSuppressionAfterTheRewriteIsBounded(t *testing.T) {
	r := newMovingRig(t)
	r.send(oldIIF, 1, 2, 3)
	r.write(moved(flow4))
	r.send(newIIF, 1, 1)
	r.write(moved(flow4))
	r.wait(skew)
	r.send(newIIF, 2)
	r.wait(ms)
	r.send(newIIF, 3)
	require.Equal(t, []int{1, 2, 3, 1, 3}, r.numbers(shared))
	require.Equal(t, []int{1, 1, 2, 3}, r.numbers(nextOnly))
	require.Equal(t, drops{DropDuplicate: 2}, r.Counters().Drops)
}

func TestAbandonedMoveDuplicatesNothing(t *testing.T) {
	r := newMovingRig(t)
	r.send(newIIF, 1, 2)
	r.write(mfib.Entry{Flow: flow4, IIF: oldIIF, OIFs: []int{oldOnly, shared}})
	r.send(newIIF, 9)
	r.send(oldIIF, 0, 1, 2, 3)
	require.Equal(t, []int{1, 2, 0, 3}, r.numbers(shared))
	require.Equal(t, []int{0, 1, 2, 3}, r.numbers(oldOnly))
	require.Equal(t, []mfib.Report{{Kind: mfib.WrongInterface, Flow: flow4, IfIndex: newIIF, TTL: 9}}, r.wait(time.Minute))
}

func TestNextIIFChanges(t *testing.T) {
	r, e := newMovingRig(t), moving(flow4)
	r.send(oldIIF, 1, 2)
	r.send(newIIF, 1)
	e.NextIIF, e.NextOIFs = nextOnly, []int{shared}
	r.write(e)
	require.Empty(t, r.wait(skew/2))
	r.send(nextOnly, 2, 3)
	require.Equal(t, []int{1, 2, 3}, r.numbers(shared))
	require.Equal(t, []mfib.Report{{Kind: mfib.Arrived, Flow: flow4, IfIndex: nextOnly, TTL: 9}}, r.wait(time.Minute))
}

func TestHandOverStateIsReleased(t *testing.T) {
	for name, u := range map[string]mfib.Update{
		"delete":          {Entry: mfib.Entry{Flow: flow4}, Delete: true},
		"third interface": {Entry: mfib.Entry{Flow: flow4, IIF: shared}},
	} {
		r := newMovingRig(t)
		r.send(oldIIF, 1, 2)
		r.send(newIIF, 1)
		r.Write([]mfib.Update{u})
		require.Zero(t, r.Deadline(), name)
		require.Equal(t, r.limits.HandOverPackets, r.sightingRoom, name)
	}
}

func TestNewPathThatNeverComesTakesBoundedMemory(t *testing.T) {
	for limit, want := range map[int]int{0: maxSightings, 100: 100} {
		r := newRig(t, flow4, Limits{HandOverPackets: limit})
		r.write(moving(flow4))
		r.ports = sink{room: 1}
		h := r.entries[flow4].handOver
		r.send(oldIIF, series(0, 2*maxSightings)...)
		require.EqualValues(t, 4*maxSightings, r.Counters().Sent)
		require.Equal(t, want, h.len())
		require.Len(t, h.balances, want)

		for n := range 100 {
			r.send(oldIIF, n)
			require.Empty(t, r.wait(100*ms))
		}
		require.Less(t, cap(h.log[oldSide].items), 100)
		r.wait(time.Minute)
		require.Zero(t, cap(h.log[oldSide].items))
		require.Empty(t, h.balances)
		require.Zero(t, r.Deadline())
	}
}

// large returns an IPv4 packet that may be fragmented.
func large(id uint16) []byte {
	h := header(flow4)
	h.ID = id
	return build(h, slices.Repeat([]byte("data"), 350))
}

// payloadBytes sums the payload that has left the shared interface, by ID.
func (r *rig) payloadBytes() map[uint16]int {
	sums := make(map[uint16]int)
	for _, p := range r.out[shared] {
		h, _ := inet.Parse(p)
		sums[h.ID] += h.TotalLen - h.HeaderLen
	}
	return sums
}

func TestFragmentsMatchTheWholePacket(t *testing.T) {
	for _, mtus := range [][2]int{{576, 1500}, {1500, 576}, {576, 1000}, {576, 576}} {
		paths := [2][][]byte{fragments(large(1), mtus[0]), fragments(large(1), mtus[1])}
		// Each bit says which path's packet comes next.
		for order := range 1 << 6 {
			r, left := newMovingRig(t), paths
			for ; len(left[0])+len(left[1]) > 0; order >>= 1 {
				s := order & 1
				if len(left[s]) == 0 {
					s = 1 - s
				}
				r.in(oldIIF+s, left[s][0])
				left[s] = left[s][1:]
			}
			r.in(newIIF, large(2))
			require.Equal(t, map[uint16]int{1: 1400, 2: 1400}, r.payloadBytes(), mtus)
			require.Len(t, r.out[oldOnly], len(paths[0]))
		}
	}
}

func TestFragmentsInReverseLeaveOnce(t *testing.T) {
	r, parts := newMovingRig(t), fragments(large(1), 576)
	slices.Reverse(parts)
	r.in(oldIIF, parts...)
	r.in(newIIF, parts...)
	require.Equal(t, map[uint16]int{1: 1400}, r.payloadBytes())
}

func TestRewriteBetweenFragments(t *testing.T) {
	r, parts := newMovingRig(t), fragments(large(1), 576)
	r.in(oldIIF, parts[0])
	r.write(moved(flow4))
	r.in(oldIIF, parts[1:]...)
	r.in(oldIIF, fragments(large(2), 576)...)
	r.in(newIIF, large(1), large(2))
	require.Equal(t, map[uint16]int{1: 1400, 2: 1400}, r.payloadBytes())
	require.Len(t, r.out[nextOnly], 2)
}

func TestDigestCoversAllOfAPacketThatStaysWhole(t *testing.T) {
	bothFamilies(t, func(t *testing.T, flow mfib.Flow) {
		r, h := newRig(t, flow, Limits{}), header(flow)
		r.write(moving(flow))
		h.DontFragment = true
		r.in(oldIIF, build(h, append(make([]byte, 1000), 1)))
		r.in(newIIF, build(h, append(make([]byte, 1000), 2)))
		require.Len(t, r.out[shared], 2)
	})
}

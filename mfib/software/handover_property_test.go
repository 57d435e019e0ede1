package software

import (
	"cmp"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/pimsm/pimsm/internal/inet"
	"github.com/pimsm/pimsm/mfib"
)

// The interfaces of a move.
const (
	oldIIF, newIIF            = 1, 2
	oldOnly, shared, nextOnly = 3, 4, 5
)

const (
	ms   = time.Millisecond
	skew = 500 * ms // the default
)

func moving(flow mfib.Flow) mfib.Entry {
	return mfib.Entry{Flow: flow, IIF: oldIIF, OIFs: []int{oldOnly, shared}, NextIIF: newIIF, NextOIFs: []int{shared, nextOnly}}
}

func moved(flow mfib.Flow) mfib.Entry {
	return mfib.Entry{Flow: flow, IIF: newIIF, OIFs: []int{shared, nextOnly}}
}

// A move is a stream that reaches a router on two paths.
type move struct {
	flow    mfib.Flow
	sent    []time.Duration // when the source sends each packet
	content func(i int) int
	// delay is a packet's time on a path, or negative if it is not carried there.
	delay [2]func(i int) time.Duration
	// reaction is the time that the router takes to rewrite the entry.
	reaction time.Duration
}

// run returns the contents that left the shared interface, and checks the rest.
func (m move) run(t require.TestingT) []int {
	type arrival struct {
		at time.Time
		s  side
		i  int
	}
	var arrivals []arrival
	for i, sent := range m.sent {
		for s := range side(2) {
			if d := m.delay[s](i); d >= 0 {
				arrivals = append(arrivals, arrival{start.Add(sent + d), s, i})
			}
		}
	}
	slices.SortStableFunc(arrivals, func(a, b arrival) int { return a.at.Compare(b.at) })

	r := newRig(t, m.flow, Limits{})
	r.write(moving(m.flow))
	var began, reported time.Time
	rewritten := false
	advance := func(to time.Time) {
		for !rewritten {
			next := r.Deadline()
			if !reported.IsZero() {
				next = reported.Add(m.reaction)
			}
			if next.IsZero() || next.After(to) {
				break
			}
			reports := r.wait(next.Sub(r.time))
			if !reported.IsZero() {
				r.write(moved(m.flow))
				rewritten = true
			} else if len(reports) > 0 {
				require.Equal(t, []mfib.Report{{Kind: mfib.Arrived, Flow: m.flow, IfIndex: newIIF, TTL: 5}}, reports)
				reported = r.time
			}
		}
		r.wait(to.Sub(r.time))
	}
	var want [2][]int
	for _, a := range arrivals {
		advance(a.at)
		p := numbered(m.flow, m.content(a.i))
		if a.s == newSide {
			began = cmp.Or(began, a.at)
			inet.SetTTL(p, 5)
			inet.SetTOS(p, 3)
			p[len(p)-5] = 0xff // the UDP checksum
		}
		if a.s == newSide || !rewritten {
			want[a.s] = append(want[a.s], m.content(a.i))
		}
		r.in(oldIIF+int(a.s), p)
	}
	advance(r.time.Add(5 * skew))

	require.True(t, rewritten, "no Arrived report")
	require.LessOrEqual(t, reported.Sub(began), 3*skew+skew/8)
	require.True(t, slices.Equal(want[oldSide], r.numbers(oldOnly)), "the interface of the old path alone")
	require.True(t, slices.Equal(want[newSide], r.numbers(nextOnly)), "the interface of the new path alone")
	require.Nil(t, r.entries[m.flow].handOver)
	require.Equal(t, r.limits.HandOverPackets, r.sightingRoom)
	require.Zero(t, r.Deadline())
	return r.numbers(shared)
}

// errors counts the packets missing from got, and those too many.
func (m move) errors(got []int) (lost, duplicated int) {
	balance := make(map[int]int)
	for i := range m.sent {
		if m.delay[oldSide](i) >= 0 || m.delay[newSide](i) >= 0 {
			balance[m.content(i)]++
		}
	}
	for _, n := range got {
		balance[n]--
	}
	for _, n := range balance {
		lost += max(n, 0)
		duplicated += max(-n, 0)
	}
	return lost, duplicated
}

func (m move) requireExact(t require.TestingT) {
	lost, duplicated := m.errors(m.run(t))
	require.Zero(t, lost, "lost")
	require.Zero(t, duplicated, "duplicated")
}

func drawDuration(t *rapid.T, name string, from, to time.Duration) time.Duration {
	const step = 10 * time.Microsecond
	return step * time.Duration(rapid.Int64Range(int64(from/step), int64(to/step)).Draw(t, name))
}

func drawRand(t *rapid.T) *rand.Rand {
	return rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "seed"), 0))
}

// from is a path that carries every packet from the first given.
func from(first int, delay time.Duration) func(int) time.Duration {
	return func(i int) time.Duration {
		if i < first {
			return -1
		}
		return delay
	}
}

// drawMove returns a stream of distinct packets that outlasts its hand-over,
// with gaps as given, on paths whose delays differ by up to maxLag.
func drawMove(t *rapid.T, maxLag time.Duration, gap func() time.Duration) (m move, first int, lag time.Duration) {
	m = move{
		flow:     rapid.SampledFrom([]mfib.Flow{flow4, flow6}).Draw(t, "flow"),
		content:  func(i int) int { return i },
		reaction: drawDuration(t, "reaction", 0, 30*ms),
	}
	join := drawDuration(t, "join", 0, 1200*ms)
	for at := time.Duration(0); at < join+6*skew; at += gap() {
		if at < join {
			first++
		}
		m.sent = append(m.sent, at)
	}
	lag = drawDuration(t, "lag", -maxLag, maxLag)
	m.delay = [2]func(int) time.Duration{from(0, skew), from(first, skew+lag)}
	return m, first, lag
}

func every(d time.Duration) func() time.Duration { return func() time.Duration { return d } }

func TestDistinctPacketsLeaveOnce(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		rng, interval := drawRand(t), drawDuration(t, "interval", 2*ms, 1200*ms)
		gap := every(interval)
		if rapid.Bool().Draw(t, "bursts") {
			gap = func() time.Duration { return time.Duration(rng.IntN(5)/4) * interval }
		}
		m, first, _ := drawMove(t, skew, gap)
		switch rapid.SampledFrom([]string{"sound", "dead", "dies", "ends"}).Draw(t, "old path") {
		case "dead":
			m.delay[oldSide] = from(len(m.sent), 0)
		case "dies":
			last := rapid.IntRange(0, len(m.sent)).Draw(t, "last")
			m.delay[oldSide] = func(i int) time.Duration { return from(i, skew)(last) }
		case "ends":
			m.sent = m.sent[:rapid.IntRange(first+1, len(m.sent)).Draw(t, "packets")]
		}
		m.requireExact(t)
	})
}

// An upstream router that hands over at the same time sends the packets of its
// own new path in among the last of its old one.
func TestReorderedPathsLoseNothing(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		interval := drawDuration(t, "interval", 2*ms, 150*ms)
		m, first, _ := drawMove(t, skew/2, every(interval))
		s := side(rapid.IntRange(0, 1).Draw(t, "side"))
		gain := drawDuration(t, "gain", 0, skew/2)
		turn := first + int(drawDuration(t, "turn", -skew, skew)/interval)
		if gain >= skew/5 {
			// Then the late packets must be flowing by the time the early ones begin.
			turn = max(turn, int(s)*first+int(gain/interval)+1)
		}
		slow := m.delay[s]
		m.delay[s] = func(i int) time.Duration {
			if i < turn || slow(i) < 0 {
				return slow(i)
			}
			return slow(i) - gain
		}
		m.requireExact(t)
	})
}

func TestJitterAndLossOnTheOldPath(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		rng := drawRand(t)
		m, first, lag := drawMove(t, skew/2, every(drawDuration(t, "interval", 2*ms, 50*ms)))
		jitter, loss := drawDuration(t, "jitter", ms, 50*ms), rapid.IntRange(0, 50).Draw(t, "loss")
		var delays [2][]time.Duration
		for i := range m.sent {
			old, next := skew+time.Duration(rng.Int64N(int64(jitter))), skew+lag+time.Duration(rng.Int64N(int64(jitter)))
			if rng.IntN(100) < loss {
				old = -1
			}
			delays[oldSide], delays[newSide] = append(delays[oldSide], old), append(delays[newSide], from(first, next)(i))
		}
		for s := range m.delay {
			m.delay[s] = func(i int) time.Duration { return delays[s][i] }
		}
		m.requireExact(t)
	})
}

func TestRepeatsThatShowTheirAlignmentLeaveOnce(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		rng, interval := drawRand(t), drawDuration(t, "interval", 2*ms, 20*ms)
		var m move
		switch rapid.SampledFrom([]string{"runs", "random", "short lag", "uneven", "ends"}).Draw(t, "stream") {
		case "runs":
			m, _, _ = drawMove(t, skew, every(interval))
			run := rapid.IntRange(2, int(skew/interval)-1).Draw(t, "run")
			m.content = func(i int) int { return i / run }
		case "random":
			m, _, _ = drawMove(t, skew, every(min(interval, 10*ms)))
			contents, kinds := make([]int, len(m.sent)), rapid.IntRange(2, 300).Draw(t, "kinds")
			for i := range contents {
				contents[i] = rng.IntN(kinds)
			}
			m.content = func(i int) int { return contents[i] }
		case "short lag":
			period := rapid.IntRange(1, 400).Draw(t, "period")
			m, _, _ = drawMove(t, min(skew, time.Duration(period)*interval/2-20*time.Microsecond), every(interval))
			m.content = func(i int) int { return i % period }
		case "uneven":
			m, _, _ = drawMove(t, skew, func() time.Duration { return interval + time.Duration(rng.Int64N(int64(ms))) })
			period := rapid.IntRange(1, 20).Draw(t, "period")
			m.content = func(i int) int { return i % period }
		case "ends":
			var first int
			m, first, _ = drawMove(t, skew, every(interval))
			m.sent = m.sent[:first+rapid.IntRange(1, int(skew/2/interval)).Draw(t, "packets")]
			m.content = func(int) int { return 0 }
		}
		m.requireExact(t)
	})
}

// An evenly paced cycle does not show the lag, which is taken modulo its period.
func TestEvenCycleIsOffByWholePeriodsWithinTheLag(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		interval, period := drawDuration(t, "interval", 2*ms, 20*ms), rapid.IntRange(1, 10).Draw(t, "period")
		m, first, lag := drawMove(t, skew, every(interval))
		m.content = func(i int) int { return i % period }
		lost, duplicated := m.errors(m.run(t))
		cycle := time.Duration(period) * interval
		require.LessOrEqual(t, time.Duration(lost)*interval, max(cycle/2-lag, 0))
		require.LessOrEqual(t, time.Duration(duplicated)*interval, max(cycle/2+lag, 0))
		if time.Duration(first)*interval > skew+cycle { // else the stream's start caps the loss
			require.Zero(t, (lost+duplicated)%period)
		}
	})
}

// The old log has only just begun, and its first packet equals the new side's last.
func TestChanceMatchAtTheStartOfTheOldLog(t *testing.T) {
	for seed := range uint64(20) {
		m := move{flow: flow4, delay: [2]func(int) time.Duration{from(0, skew), from(1, 0)}}
		rng, contents := rand.New(rand.NewPCG(seed, 0)), make([]int, 1000)
		for i := range contents {
			m.sent, contents[i] = append(m.sent, time.Duration(i)*2*ms), rng.IntN(2)
		}
		m.content = func(i int) int { return contents[i] }
		m.requireExact(t)
	}
}

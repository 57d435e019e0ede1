package software

import (
	"cmp"
	"slices"
	"time"

	"github.com/pimsm/pimsm/internal/timer"
)

// An alignment is a guess at which packets of the two logs are copies of each
// other. It pairs the last packet of the slower side with one of the faster, and
// so on backwards for as long as their digests agree.
type alignment struct {
	end   [2]int // in each log, the index after the last pair
	pairs int
	// whole says that the pairs reach the beginning of a log.
	whole bool
	// steady says that both sides have run in step for a while. Late packets from
	// an upstream router's own hand-over would have broken the run.
	steady bool
	// inRhythm says that the gaps between packets bear it out. doubtful says that
	// others fit too, and that the gaps, though uneven, bear out none.
	inRhythm, doubtful bool
	// lag is how much later the new side brings a packet than the old.
	lag time.Duration
}

// pair returns the packets of the i-th pair from the last.
func (t *tally) pair(a *alignment, i int) (old, next sighting) {
	return t.log[oldSide].all()[a.end[oldSide]-1-i], t.log[newSide].all()[a.end[newSide]-1-i]
}

// settleTime is how long the sides must run in step to be called steady.
func (t *tally) settleTime() time.Duration { return t.skew / 5 }

// align returns the likeliest alignment. Where packets repeat and several fit,
// the gaps between packets decide, and failing that the least lag.
func (t *tally) align(now timer.Time) (alignment, bool) {
	fits := t.alignments(now)
	// A broken run means a wrong guess, or a loss or reordering on the way. The
	// former, unless no whole run explains as many packets.
	broken := 0
	for _, a := range fits {
		if !a.whole {
			broken = max(broken, a.pairs)
		}
	}
	whole := slices.ContainsFunc(fits, func(a alignment) bool { return a.whole && a.pairs >= broken })
	fits = slices.DeleteFunc(fits, func(a alignment) bool { return a.whole != whole || whole && a.pairs < broken })
	if len(fits) == 0 {
		return alignment{}, false
	}
	cost := func(a alignment) time.Duration {
		if !a.steady && a.pairs < a.end[newSide] {
			// The old log is too short to contradict it, so it may fit by chance.
			return t.skew + a.lag.Abs()
		}
		return a.lag.Abs()
	}
	slices.SortStableFunc(fits, func(a, b alignment) int { return cmp.Compare(cost(a), cost(b)) })
	const work = 1 << 21 // pairs compared, which keeps this to milliseconds
	for i := range fits {
		if t.sameRhythm(&fits[i], work/len(fits)) {
			fits[i].inRhythm = true
			return fits[i], true
		}
	}
	fits[0].doubtful = len(fits) > 1 && t.uneven()
	return fits[0], true
}

// uneven reports whether some gap on the new side is a quarter longer than the one
// before it.
func (t *tally) uneven() bool {
	log := t.log[newSide].all()
	for i := 2; i < len(log); i++ {
		if before := log[i-1].at.Sub(log[i-2].at); log[i].at.Sub(log[i-1].at) > before+before/4 {
			return true
		}
	}
	return false
}

// anchored reports whether an alignment pairs a packet that has no equal.
func (t *tally) anchored(a *alignment) bool {
	for i := range a.pairs {
		if old, _ := t.pair(a, i); t.balances[old.digest].live == [2]int32{1, 1} {
			return true
		}
	}
	return false
}

// alignments returns all that are plausible.
func (t *tally) alignments(now timer.Time) []alignment {
	const steadyPairs = 4
	var fits []alignment
	for fast := range side(2) {
		ahead, behind := t.log[fast].all(), t.log[fast.other()].all()
		for skipped, pairs := range commonEnds(ahead, behind) {
			if pairs == 0 || skipped == 0 && fast == newSide {
				continue // the latter was found from the old side
			}
			a := alignment{pairs: pairs}
			a.end[fast], a.end[fast.other()] = len(ahead)-skipped, len(behind)
			a.whole = pairs == min(a.end[oldSide], a.end[newSide])
			a.steady = pairs >= steadyPairs &&
				behind[len(behind)-1].at.Sub(behind[len(behind)-pairs].at) >= t.settleTime()
			if !a.whole && !a.steady {
				continue
			}
			a.lag = t.medianLag(&a)
			lead := a.lag
			if fast == newSide {
				lead = -lead
			}
			overdue := skipped > 0 && now.Sub(ahead[a.end[fast]].at) > lead+t.settleTime()
			if a.lag.Abs() <= t.skew && !overdue {
				fits = append(fits, a)
			}
		}
	}
	return fits
}

// commonEnds returns, for each i, how many digests agree going backwards from
// the end of b and from the end of a less its last i. It is the Z algorithm,
// which takes linear time even if all digests are equal.
func commonEnds(a, b []sighting) []int {
	s := make([]uint64, 0, len(a)+len(b))
	for _, log := range [...][]sighting{b, a} {
		for _, p := range slices.Backward(log) {
			s = append(s, p.digest)
		}
	}
	z := make([]int, len(s))
	for i, left, right := 1, 0, 0; i < len(s); i++ {
		if i < right {
			z[i] = min(z[i-left], right-i)
		}
		for i+z[i] < len(s) && s[z[i]] == s[i+z[i]] {
			z[i]++
		}
		if i+z[i] > right {
			left, right = i, i+z[i]
		}
	}
	z = z[len(b):]
	for i := range z {
		z[i] = min(z[i], len(b))
	}
	return z
}

// medianLag samples the pairs, so that a stall on one side does not count.
func (t *tally) medianLag(a *alignment) time.Duration {
	var lags [9]time.Duration
	for i := range lags {
		old, next := t.pair(a, i*a.pairs/len(lags))
		lags[i] = next.at.Sub(old.at)
	}
	slices.Sort(lags[:])
	return lags[len(lags)/2]
}

// A rhythm can be told from leastPairs, and told well from enoughPairs.
const leastPairs, enoughPairs = 3, 8

// sameRhythm reports whether the stream's gaps are uneven, and the paired gaps
// far more alike than neighboring ones. It looks at the last depth pairs.
func (t *tally) sameRhythm(a *alignment, depth int) bool {
	if a.pairs < leastPairs {
		return false
	}
	// Few pairs agree by chance more easily, so they must agree better.
	margin := 8 << max(enoughPairs-a.pairs, 0)
	var misfit, unevenness, lastGap time.Duration
	laterOld, laterNext := t.pair(a, 0)
	for i := 1; i < min(a.pairs, depth); i++ {
		old, next := t.pair(a, i)
		gap := laterNext.at.Sub(next.at)
		misfit += (gap - laterOld.at.Sub(old.at)).Abs()
		if i > 1 {
			unevenness += (gap - lastGap).Abs()
		}
		laterOld, laterNext, lastGap = old, next, gap
	}
	return misfit*time.Duration(margin) < unevenness
}

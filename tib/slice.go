package tib

import "time"

// A large job is done in slices, so that it never holds up a Hello. A slice ends at
// a number of entries, or when its time is up: the plane or the MRIB may be slow.

const (
	// flushBudget is how many entries one kind of work gets through in one Flush.
	// That is a few milliseconds' worth if the host is quick.
	flushBudget = 4096
	// sliceTime is how long after SetTime the TIB starts to put work off.
	sliceTime = 20 * time.Millisecond
	// leastWork is how many entries each kind of work gets through in any case, and
	// how many lie between two looks at the clock.
	leastWork = 16
)

// clock is the optional method of a [Host] by which slices are timed.
type clock interface{ Now() time.Time }

// spent returns how long the present slice has lasted.
func (t *TIB) spent() time.Duration {
	if t.clock == nil {
		return 0
	}
	return t.epoch.Time(t.clock.Now()).Sub(t.now)
}

// sliceOver reports whether one kind of work must stop after so many entries.
func (t *TIB) sliceOver(done int) bool {
	return done >= flushBudget || done > 0 && done%leastWork == 0 && t.spent() >= sliceTime
}

// batchSize is how many flows go to the plane in one call. It follows the plane's
// speed, so that a call takes no longer than a slice.
type batchSize int

// maxBatch keeps a batch in the processor's cache.
const maxBatch = 256

func (b batchSize) limit() int {
	if b == 0 {
		return leastWork
	}
	return int(b)
}

// learn takes the time that a call for n flows has taken.
func (b *batchSize) learn(n int, took time.Duration) {
	fit := time.Duration(n) * sliceTime / max(took, 1)
	*b = batchSize(min(max(fit, 1), maxBatch))
}

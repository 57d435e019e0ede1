package software

import (
	"maps"
	"slices"
	"time"

	"github.com/pimsm/pimsm/internal/timer"
)

// A side is one of the two paths of a hand-over.
type side uint8

const (
	oldSide side = iota
	newSide
)

func (s side) other() side { return 1 - s }

// maxSightings bounds what is remembered of one side of one flow, and
// minSightings is granted even when Limits.HandOverPackets is used up.
const (
	maxSightings = 1 << 14
	minSightings = 4
)

// A tally merges two copies of a stream. Of each digest it lets as many packets
// pass as the side that has brought more of them, so that a packet passes once
// and packets that really are equal all do.
type tally struct {
	skew time.Duration
	room *int // what is left of Limits.HandOverPackets

	// log has each side's packets of the last 2×skew, for align. Those of the
	// last skew, whose copies may yet come, are the final live of them.
	log      [2]fifo[sighting]
	live     [2]int
	balances map[uint64]balance
	// repeated is when a side last brought a digest that it had live already.
	repeated timer.Time
}

type sighting struct {
	digest uint64
	at     timer.Time
}

// balance is the account of one digest.
type balance struct {
	// ahead is how many more packets have passed than each side has brought: the
	// copies to suppress. It is negative when too few have passed.
	ahead [2]int32
	live  [2]int32
}

// count notes a packet, and reports whether it is to pass.
func (t *tally) count(s side, digest uint64, now timer.Time) (pass bool) {
	t.expire(now)
	if n := t.log[s].len(); n >= maxSightings || n >= minSightings && *t.room <= 0 {
		t.dropOldest(s)
	}
	if t.balances == nil {
		t.balances = make(map[uint64]balance)
	}
	t.log[s].push(sighting{digest, now})
	t.live[s]++
	*t.room--

	b := t.balances[digest]
	if b.live[s]++; b.live[s] > 1 {
		t.repeated = now
	}
	b.ahead[s]--
	if pass = min(b.ahead[oldSide], b.ahead[newSide]) < 0; pass {
		b.ahead[oldSide]++
		b.ahead[newSide]++
	}
	t.balances[digest] = b
	return pass
}

func (t *tally) expire(now timer.Time) {
	for s := range side(2) {
		log := &t.log[s]
		for t.live[s] > 0 && now.Sub(log.all()[log.len()-t.live[s]].at) > t.skew {
			t.retire(s)
		}
		for log.len() > 0 && now.Sub(log.all()[0].at) > 2*t.skew {
			t.dropOldest(s)
		}
	}
}

// retire stops waiting for a copy of a side's oldest live packet.
func (t *tally) retire(s side) {
	digest := t.log[s].all()[t.log[s].len()-t.live[s]].digest
	t.live[s]--
	b := t.balances[digest]
	b.live[s]--
	b.ahead[s.other()] = min(b.ahead[s.other()], b.live[s])
	if b.live == [2]int32{} {
		delete(t.balances, digest)
	} else {
		t.balances[digest] = b
	}
}

func (t *tally) dropOldest(s side) {
	if t.live[s] == t.log[s].len() {
		t.retire(s)
	}
	t.log[s].pop()
	*t.room++
}

func (t *tally) len() int { return t.log[oldSide].len() + t.log[newSide].len() }

// shrink gives back the memory that a burst has left behind.
func (t *tally) shrink() {
	if n := t.len(); n > 0 && cap(t.log[oldSide].items)+cap(t.log[newSide].items) <= 8*n {
		return
	}
	for s := range t.log {
		t.log[s] = fifo[sighting]{items: append([]sighting(nil), t.log[s].all()...)}
	}
	t.balances = maps.Collect(maps.All(t.balances))
}

// correct settles the accounts by an alignment. Counting alone also credits the
// old side with the packets from before the new one began, and so takes their
// later equals on the new side for copies.
func (t *tally) correct(a alignment) {
	lead := make(map[uint64]int32)
	for _, p := range t.log[oldSide].all()[a.end[oldSide]:] {
		lead[p.digest]++
	}
	for _, p := range t.log[newSide].all()[a.end[newSide]:] {
		lead[p.digest]--
	}
	for digest, b := range t.balances {
		b.ahead[newSide] = min(b.ahead[newSide], b.ahead[oldSide]+lead[digest])
		t.balances[digest] = b
	}
}

// inArrears reports whether correct found packets wrongly suppressed that the
// old side has yet to bring.
func (t *tally) inArrears() bool {
	return slices.ContainsFunc(t.log[newSide].all(), func(p sighting) bool {
		return t.balances[p.digest].ahead[newSide] < 0
	})
}

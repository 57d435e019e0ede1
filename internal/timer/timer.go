// Package timer keeps protocol timers as deadlines in one structure, so that a
// million of them need one clock timer and no goroutine.
//
// Deadlines are kept to the millisecond. Timers with the same deadline share a
// bucket, and only buckets are ordered, so that starting, stopping and expiring
// a timer cost the same however many entries one message has refreshed.
package timer

import (
	"container/heap"
	"math"
	"time"
)

// Time is an instant, counted from an [Epoch]. Zero is a timer that is not
// running.
type Time int64

// Never is the deadline of a timer that runs and does not expire.
const Never Time = math.MaxInt64

const resolution = Time(time.Millisecond)

// Add returns the instant d after t, or Never if that is too far off.
func (t Time) Add(d time.Duration) Time {
	if d > 0 && t > Never-Time(d) {
		return Never
	}
	return t + Time(d)
}

// Sub returns the time from u to t.
func (t Time) Sub(u Time) time.Duration { return time.Duration(t - u) }

// Due reports whether t is a running timer that has expired by now.
func (t Time) Due(now Time) bool { return t != 0 && t <= now }

// Earlier returns the earlier of two deadlines. A timer that is not running is
// later than any that is.
func Earlier(a, b Time) Time {
	if a == 0 || b != 0 && b < a {
		return b
	}
	return a
}

// Epoch converts between a clock's times and [Time].
type Epoch struct{ zero time.Time }

// NewEpoch returns an epoch in which now, and all that follows, is above zero.
func NewEpoch(now time.Time) Epoch { return Epoch{now.Add(-headStart)} }

const headStart = time.Minute

// Uptime returns how long after the making of its epoch t is.
func (t Time) Uptime() time.Duration { return time.Duration(t) - headStart }

// Time converts a clock's time. The zero time gives zero.
func (e Epoch) Time(t time.Time) Time {
	if t.IsZero() {
		return 0
	}
	return Time(t.Sub(e.zero))
}

// Clock converts back. Zero and Never give the zero time.
func (e Epoch) Clock(t Time) time.Time {
	if t == 0 || t == Never {
		return time.Time{}
	}
	return e.zero.Add(time.Duration(t))
}

// Timer is its owner's place in a [Queue]. The zero value is not running.
type Timer[T any] struct {
	bucket *bucket[T]
	slot   int32
}

// Deadline returns when the timer expires, or zero if it is not running.
func (t *Timer[T]) Deadline() Time {
	if t.bucket == nil {
		return 0
	}
	return t.bucket.deadline
}

// Owner is a value that holds a Timer. Holding it, rather than being pointed to
// by it, spares each owner an allocation and a closure.
type Owner[T any] interface{ Timer() *Timer[T] }

// Func is a timer with its action, for the kinds of which there are few.
type Func struct {
	timer Timer[*Func]
	Fire  func()
}

// Timer makes f an [Owner].
func (f *Func) Timer() *Timer[*Func] { return &f.timer }

// Deadline returns when the timer expires, or zero if it is not running.
func (f *Func) Deadline() Time { return f.timer.Deadline() }

// Queue orders timers by deadline. The zero value is empty.
type Queue[T Owner[T]] struct {
	buckets map[Time]*bucket[T]
	order   bucketHeap[T]
	last    *bucket[T] // the one most recently added to
	spare   []*bucket[T]
	running int
}

// maxSpare is how many emptied buckets are kept, so that a periodic timer
// allocates nothing.
const maxSpare = 8

// maxBucket bounds what one Set may have to copy. Further timers with that deadline
// begin another bucket.
const maxBucket = 1 << 16

type bucket[T any] struct {
	deadline Time
	owners   []T
	head     int // owners before it have expired
	index    int // in the heap
	before   int // how many the full buckets with this deadline had
}

// Set starts or moves o's timer. A deadline of zero or Never stops it.
func (q *Queue[T]) Set(o T, deadline Time) {
	if deadline == 0 || deadline > Never-resolution {
		q.Stop(o)
		return
	}
	deadline = roundUp(deadline)
	t := o.Timer()
	if t.Deadline() == deadline {
		return
	}
	q.Stop(o)
	b := q.bucket(deadline)
	t.bucket, t.slot = b, int32(len(b.owners))
	b.owners = append(b.owners, o)
	q.running++
}

// Lower starts o's timer, or moves it if that makes it expire sooner.
func (q *Queue[T]) Lower(o T, deadline Time) {
	q.Set(o, Earlier(o.Timer().Deadline(), deadline))
}

// Stop cancels o's timer, if it is running.
func (q *Queue[T]) Stop(o T) {
	t := o.Timer()
	b := t.bucket
	if b == nil {
		return
	}
	var none T
	if int(t.slot) == b.head {
		b.owners[b.head] = none
		b.head++
	} else {
		end := len(b.owners) - 1
		moved := b.owners[end]
		b.owners[t.slot], moved.Timer().slot = moved, t.slot
		b.owners[end] = none
		b.owners = b.owners[:end]
	}
	*t = Timer[T]{}
	q.running--
	if b.head == len(b.owners) {
		q.release(b)
	}
}

// Next returns the earliest deadline, or zero if no timer is running.
func (q *Queue[T]) Next() Time {
	if len(q.order) == 0 {
		return 0
	}
	return q.order[0].deadline
}

// Pop stops the earliest timer that has expired by now, and returns its owner.
func (q *Queue[T]) Pop(now Time) (o T, ok bool) {
	if !q.Next().Due(now) {
		return o, false
	}
	b := q.order[0]
	o = b.owners[b.head]
	q.Stop(o)
	return o, true
}

// Len returns how many timers are running.
func (q *Queue[T]) Len() int { return q.running }

// LenAt returns how many timers expire at deadline. Once more than 65,536 have
// shared it, that is an estimate.
func (q *Queue[T]) LenAt(deadline Time) int {
	b := q.find(roundUp(deadline))
	if b == nil {
		return 0
	}
	return b.len()
}

func (b *bucket[T]) len() int { return b.before + len(b.owners) - b.head }

func roundUp(t Time) Time { return (t + resolution - 1) / resolution * resolution }

func (q *Queue[T]) find(deadline Time) *bucket[T] {
	if q.last != nil && q.last.deadline == deadline {
		return q.last
	}
	return q.buckets[deadline]
}

func (q *Queue[T]) bucket(deadline Time) *bucket[T] {
	b := q.find(deadline)
	if b == nil || len(b.owners) == maxBucket {
		before := 0
		if b != nil {
			before = b.len()
		}
		if n := len(q.spare); n > 0 {
			b, q.spare = q.spare[n-1], q.spare[:n-1]
		} else {
			b = new(bucket[T])
		}
		b.deadline, b.before = deadline, before
		if q.buckets == nil {
			q.buckets = make(map[Time]*bucket[T])
		}
		q.buckets[deadline] = b
		heap.Push(&q.order, b)
	}
	q.last = b
	return b
}

func (q *Queue[T]) release(b *bucket[T]) {
	heap.Remove(&q.order, b.index)
	if q.buckets[b.deadline] == b {
		delete(q.buckets, b.deadline)
	}
	if q.last == b {
		q.last = nil
	}
	if len(q.spare) < maxSpare {
		b.owners, b.head = b.owners[:0], 0
		q.spare = append(q.spare, b)
	}
}

type bucketHeap[T any] []*bucket[T]

func (h bucketHeap[T]) Len() int           { return len(h) }
func (h bucketHeap[T]) Less(i, j int) bool { return h[i].deadline < h[j].deadline }

func (h bucketHeap[T]) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].index, h[j].index = i, j
}

func (h *bucketHeap[T]) Push(x any) {
	b := x.(*bucket[T])
	b.index = len(*h)
	*h = append(*h, b)
}

func (h *bucketHeap[T]) Pop() any {
	end := len(*h) - 1
	b := (*h)[end]
	(*h)[end], *h = nil, (*h)[:end]
	return b
}

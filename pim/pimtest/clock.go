package pimtest

import (
	"container/heap"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pimsm/pimsm/pim"
)

// Clock is a [pim.Clock] whose time passes only in [Clock.Advance]. It starts
// at midnight UTC on 1 January 2000.
//
// Its methods and those of its timers may be called from any goroutine.
type Clock struct {
	advancing sync.Mutex   // held throughout Advance, so that timers fire one at a time
	elapsed   atomic.Int64 // written under mu

	mu      sync.Mutex
	armed   timerHeap
	created uint64
}

// epoch is the Unix time at which every Clock starts.
const epoch = 946_684_800

// NewClock returns a clock with no timers.
func NewClock() *Clock { return new(Clock) }

// Now returns the simulated time. Inside a timer's function, that is the
// timer's deadline.
func (c *Clock) Now() time.Time { return time.Unix(epoch, c.elapsed.Load()).UTC() }

// Elapsed returns how far the clock has advanced since it was made.
func (c *Clock) Elapsed() time.Duration { return time.Duration(c.elapsed.Load()) }

// AfterFunc arranges for [Clock.Advance] to call f once d has passed. Even if d
// is zero or less, f waits for Advance.
func (c *Clock) AfterFunc(d time.Duration, f func()) pim.Timer {
	t := c.newTimer(f)
	t.Reset(d)
	return t
}

// Advance lets d pass, and calls the functions of the timers that fall due, on
// the caller's goroutine. They fire by deadline, and then in the order in which
// they were made. Timers that they set fire too, if due in time. Advance(0)
// fires those that are due already.
//
// A timer's function must not call Advance.
func (c *Clock) Advance(d time.Duration) {
	c.advancing.Lock()
	defer c.advancing.Unlock()
	end := c.after(d)
	for f := c.step(end); f != nil; f = c.step(end) {
		f()
	}
}

// Next returns how long it is until a timer fires, and whether any is armed.
func (c *Clock) Next() (time.Duration, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.armed) == 0 {
		return 0, false
	}
	return c.armed[0].deadline - c.Elapsed(), true
}

// after returns the time d from now: never in the past, and never overflowing.
func (c *Clock) after(d time.Duration) time.Duration {
	now := c.Elapsed()
	return now + min(max(d, 0), forever-now)
}

const forever = time.Duration(1<<63 - 1)

// step moves to the first timer due by end and returns its function. If there
// is none, it moves to end and returns nil.
func (c *Clock) step(end time.Duration) func() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.armed) == 0 || c.armed[0].deadline > end {
		c.elapsed.Store(int64(end))
		return nil
	}
	t := c.armed[0]
	heap.Pop(&c.armed)
	c.elapsed.Store(int64(t.deadline))
	return t.f
}

// newTimer returns a timer that is not armed.
func (c *Clock) newTimer(f func()) *clockTimer {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.created++
	return &clockTimer{clock: c, f: f, order: c.created, index: -1}
}

type clockTimer struct {
	clock    *Clock
	f        func()
	deadline time.Duration
	order    uint64
	index    int // in the heap; -1 while not armed
}

func (t *clockTimer) Reset(d time.Duration) bool {
	c := t.clock
	c.mu.Lock()
	defer c.mu.Unlock()
	t.deadline = c.after(d)
	if t.index < 0 {
		heap.Push(&c.armed, t)
		return false
	}
	heap.Fix(&c.armed, t.index)
	return true
}

// renew arms a timer that has fired as if it had just been made.
func (t *clockTimer) renew(d time.Duration) {
	c := t.clock
	c.mu.Lock()
	defer c.mu.Unlock()
	c.created++
	t.deadline, t.order = c.after(d), c.created
	heap.Push(&c.armed, t)
}

func (t *clockTimer) Stop() bool {
	c := t.clock
	c.mu.Lock()
	defer c.mu.Unlock()
	if t.index < 0 {
		return false
	}
	heap.Remove(&c.armed, t.index)
	return true
}

// timerHeap is a [heap.Interface].
type timerHeap []*clockTimer

func (h timerHeap) Len() int { return len(h) }

func (h timerHeap) Less(i, j int) bool {
	a, b := h[i], h[j]
	return a.deadline < b.deadline || a.deadline == b.deadline && a.order < b.order
}

func (h timerHeap) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].index, h[j].index = i, j
}

func (h *timerHeap) Push(x any) {
	if t, ok := x.(*clockTimer); ok {
		t.index = len(*h)
		*h = append(*h, t)
	}
}

func (h *timerHeap) Pop() any {
	last := len(*h) - 1
	t := (*h)[last]
	(*h)[last], t.index = nil, -1
	*h = (*h)[:last]
	return t
}

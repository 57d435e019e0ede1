package pim

import (
	"net/netip"
	"slices"
	"time"

	"github.com/pimsm/pimsm/internal/limit"
	"github.com/pimsm/pimsm/internal/timer"
	"github.com/pimsm/pimsm/tib"
	"github.com/pimsm/pimsm/wire"
)

// Joins and Prunes wait in a queue for each upstream neighbor, and are packed as
// they leave. Two rules say when a message may go. The pace keeps a burst from
// overflowing the neighbor's socket. The linger keeps a stream of single Joins
// from becoming a stream of messages, while a lone one still leaves at once.
const (
	paceBurst = 32
	// So many messages that are not full go at once, and one more each interval.
	promptBurst    = 8
	promptInterval = 250 * time.Millisecond
	// Any further one waits until the link has been quiet for this long.
	linger = 20 * time.Millisecond
)

// joinQueues is what the interfaces' queues have in common.
type joinQueues struct {
	ready  []*iface // those that may have something to send now
	queued int
	packer packer
}

// joinQueue is one interface's.
type joinQueue struct {
	outboxes     []*outbox
	pace, prompt limit.Rate
	lastSent     timer.Time
	timer        timer.Func
	ready        bool
}

// outbox is the entries for one upstream neighbor, oldest first. Those for shared
// trees and those for source trees do not affect each other, and have a lane each,
// so that a message can be filled even if one may not go with the other.
type outbox struct {
	upstream netip.Addr
	lanes    [2]fifo
	// lead is the lane that is packed first.
	lead int
}

const sharedLane, sourceLane = 0, 1

func (o *outbox) len() int { return o.lanes[sharedLane].len + o.lanes[sourceLane].len }

func (o *outbox) push(entries []tib.JoinPrune) {
	lane := sharedLane
	if entries[0].Kind == tib.SG {
		lane = sourceLane
	}
	o.lanes[lane].push(entries)
}

// discard removes what has been sent, and lets the other lane lead next.
func (o *outbox) discard(taken [2]int) {
	for lane, n := range taken {
		o.lanes[lane].discard(n)
	}
	if o.lead = 1 - o.lead; o.len() == 0 {
		o.lead = sharedLane
	}
}

func (q *joinQueues) wake(ifc *iface) {
	if !ifc.joins.ready {
		ifc.joins.ready = true
		q.ready = append(q.ready, ifc)
	}
}

// queueJoins takes entries that belong in one message.
func (r *Router) queueJoins(ifc *iface, upstream netip.Addr, entries []tib.JoinPrune) {
	if r.joins.queued >= r.limits.QueuedJoinPrunes {
		r.drop(DropQueueLimit, ifc.link.Index, upstream) // a Join is repeated, and a Prune's state times out
		return
	}
	q := &ifc.joins
	at := slices.IndexFunc(q.outboxes, func(o *outbox) bool { return o.upstream == upstream })
	if at < 0 {
		at, q.outboxes = len(q.outboxes), append(q.outboxes, &outbox{upstream: upstream})
	}
	q.outboxes[at].push(entries)
	r.joins.queued += len(entries)
	r.joins.wake(ifc)
}

// discardJoins forgets the entries for a neighbor, or with no address for all.
func (r *Router) discardJoins(ifc *iface, upstream netip.Addr) {
	q := &ifc.joins
	q.outboxes = slices.DeleteFunc(q.outboxes, func(o *outbox) bool {
		if upstream.IsValid() && o.upstream != upstream {
			return false
		}
		r.joins.queued -= o.len()
		return true
	})
	if len(q.outboxes) == 0 {
		r.queue.Stop(&q.timer)
	}
}

func (r *Router) sendJoins() {
	for i, ifc := range r.joins.ready {
		r.joins.ready[i], ifc.joins.ready = nil, false
		r.queue.Set(&ifc.joins.timer, r.drain(ifc))
	}
	r.joins.ready = r.joins.ready[:0]
}

// drain sends what the rules allow, a message to each neighbor in turn, and
// returns when to go on, or zero if nothing is left.
func (r *Router) drain(ifc *iface) timer.Time {
	q := &ifc.joins
	q.pace.Interval, q.pace.Burst = time.Second/time.Duration(r.limits.JoinPrunesPerSecond), paceBurst
	q.prompt.Interval, q.prompt.Burst = promptInterval, promptBurst
	// §4.9.5: the Holdtime must be larger than J/P_Override_Interval(I).
	holdtime := max(ifc.timers.JoinPruneHoldtime, ifc.shared.PropagationDelay+ifc.shared.OverrideInterval+time.Millisecond)
	quiet := r.now >= q.lastSent.Add(linger)

	var lingering bool
	for idle := 0; idle < len(q.outboxes); {
		o := q.outboxes[0]
		if o.len() > 0 && r.now < q.pace.Next() {
			return q.pace.Next()
		}
		copy(q.outboxes, q.outboxes[1:])
		q.outboxes[len(q.outboxes)-1] = o
		idle++
		if o.len() == 0 {
			continue
		}
		m, taken := r.joins.packer.pack(o, r.family, r.payloadLimit(ifc))
		n := taken[sharedLane] + taken[sourceLane]
		if full := n < o.len(); !full && !q.prompt.Allow(r.now) && !quiet && !r.joins.packer.full() {
			lingering = true
			continue
		}
		o.discard(taken)
		r.joins.queued -= n
		m.Upstream, m.Holdtime = o.upstream, wire.HoldtimeOf(holdtime)
		r.helloFirst(ifc)
		r.multicast(ifc, m)
		q.pace.Allow(r.now)
		q.lastSent, idle = r.now, 0
	}
	if lingering {
		return q.lastSent.Add(linger)
	}
	return 0
}

// queued is an entry in an outbox. bound ties it to the one before.
type queued struct {
	tib.JoinPrune
	bound bool
}

// fifo is a queue in blocks, so that growing never copies a long backlog with the
// lock held, and the memory goes back after a burst.
type fifo struct {
	blocks    []*block
	spare     []*block
	head, len int
}

type block [blockLen]queued

const (
	blockLen = 64
	// maxSpare holds a slot of a million entries' refresh, so that the steady state
	// allocates no blocks.
	maxSpare = 256
)

func (f *fifo) at(i int) *queued {
	n := uint(f.head + i)
	return &f.blocks[n/blockLen][n%blockLen]
}

func (f *fifo) push(entries []tib.JoinPrune) {
	for i, e := range entries {
		if f.head+f.len == len(f.blocks)*blockLen {
			if n := len(f.spare); n > 0 {
				f.blocks, f.spare = append(f.blocks, f.spare[n-1]), f.spare[:n-1]
			} else {
				f.blocks = append(f.blocks, new(block))
			}
		}
		*f.at(f.len) = queued{e, i > 0}
		f.len++
	}
}

func (f *fifo) discard(n int) {
	f.head, f.len = f.head+n, f.len-n
	used := f.head / blockLen
	f.spare = append(f.spare, f.blocks[:min(used, maxSpare-len(f.spare))]...)
	if f.head %= blockLen; len(f.blocks) <= maxSpare {
		f.blocks = slices.Delete(f.blocks, 0, used)
	} else {
		clear(f.blocks[:used])
		f.blocks = f.blocks[used:]
	}
}

package tib

import (
	"time"

	"github.com/pimsm/pimsm/fsm"
	"github.com/pimsm/pimsm/internal/btree"
	"github.com/pimsm/pimsm/mfib"
)

// writeBatch is the updates that the plane has yet to get.
type writeBatch struct {
	updates []mfib.Update
	oifs    []int // holds their interface lists
	size    batchSize
}

// A failed write is tried again after a time that doubles between these.
const minBackoff, maxBackoff = 250 * time.Millisecond, 8 * time.Second

// wantsPlaneEntry is true ahead of the data for a joined (S,G), so that its first
// packet need not wait for the router.
func (e *entry) wantsPlaneEntry() bool { return e.upstream == fsm.Joined || e.hasData() }

// program queues a write if the plane's entry is not what it should be.
func (t *TIB) program(v *view) {
	e := v.sg
	if len(t.writes.updates) >= t.writes.size.limit() {
		if t.spent() >= sliceTime {
			t.enqueue(e) // the plane has had its time, so this write waits for a later slice
			return
		}
		t.write()
	}
	if !e.wantsPlaneEntry() {
		// A failed delete brings the entry back, which must not lead to the next at once.
		waiting := e.extra != nil && e.extra.writeErr != nil && !e.extra.retryAt.Due(t.now)
		if e.is(installed) && !waiting {
			e.flags &^= installed | notifying | sptSide
			e.digest = 0
			t.stats.Installed--
			if e.extra != nil {
				e.extra.meter = meter{}
			}
			t.queueWrite(e, mfib.Update{Entry: mfib.Entry{Flow: e.flow()}, Delete: true})
		}
		return
	}

	f, oifs := t.forward(v, t.writes.oifs)
	if e.hasData() {
		t.planPoll(e, &f)
	}
	d := digest(&f.Entry)
	if d == e.digest {
		e.set(sptSide, f.sptSide)
		return
	}
	if !e.is(installed) {
		t.stats.Installed++
	} else if e.extra != nil && f.Notify && (!e.is(notifying) || f.sptSide != e.is(sptSide)) {
		// Packets counted so far must not pass for the one that is now awaited.
		e.extra.stale = true
		t.queuePoll(e)
	}
	e.digest, t.writes.oifs = d, oifs
	e.flags |= installed
	e.set(notifying, f.Notify)
	e.set(sptSide, f.sptSide)
	t.queueWrite(e, mfib.Update{Entry: f.Entry})
}

// digest spares each entry a copy of what was written. It is never zero.
func digest(f *mfib.Entry) uint64 {
	h := mix(mix(mix(1, uint64(f.IIF)), uint64(f.NextIIF)), uint64(len(f.OIFs)))
	for _, i := range f.OIFs {
		h = mix(h, uint64(i))
	}
	for _, i := range f.NextOIFs {
		h = mix(h, uint64(i))
	}
	if f.Notify {
		h = ^h
	}
	return max(h, 1)
}

func (t *TIB) queueWrite(e *entry, u mfib.Update) {
	if x := e.extra; x != nil && x.writeErr != nil {
		x.writeErr = nil
		t.stats.Failing--
	}
	t.writes.updates = append(t.writes.updates, u)
}

// write gives the plane the queued updates.
func (t *TIB) write() {
	batch := t.writes.updates
	if len(batch) == 0 {
		return
	}
	before := t.spent()
	t.plane.Write(batch)
	t.writes.size.learn(len(batch), t.spent()-before)
	for i := range batch {
		if batch[i].Err != nil {
			t.writeFailed(batch[i].Flow, batch[i].Err)
		}
	}
	t.writes.updates, t.writes.oifs = t.writes.updates[:0], t.writes.oifs[:0]
}

// writeFailed marks the plane's entry as unknown. A flow that was being deleted
// gets its entry back, so that the delete is not forgotten.
func (t *TIB) writeFailed(f mfib.Flow, err error) {
	group, source := addrOf(f.Group), addrOf(f.Source)
	e := t.get(group, source)
	if e == nil {
		e = t.create(group, source)
	}
	if !e.is(installed) {
		e.flags |= installed
		t.stats.Installed++
	}
	x := e.needExtra()
	if x.writeErr == nil {
		t.stats.Failing++
	}
	if t.now > x.retryAt.Add(maxBackoff) {
		x.backoff = 0
	}
	x.backoff = min(max(2*x.backoff, minBackoff), maxBackoff)
	e.digest, x.writeErr, x.retryAt = 0, err, t.now.Add(x.backoff)
	t.timers.Lower(e, x.retryAt)
	t.host.Event(Event{Kind: WriteFailed, Flow: f, Err: err})
}

func (t *TIB) uninstallAll() (err error) {
	t.write()
	batch := t.writes.updates
	flush := func() {
		t.plane.Write(batch)
		for i := 0; i < len(batch) && err == nil; i++ {
			err = batch[i].Err
		}
		batch = batch[:0]
	}
	t.entries.Ascend(btree.Key{}, t.entryKey(lastAddr(), lastAddr()), func(_ btree.Key, e *entry) bool {
		if e.is(installed) {
			batch = append(batch, mfib.Update{Entry: mfib.Entry{Flow: e.flow()}, Delete: true})
		}
		if len(batch) == maxBatch {
			flush()
		}
		return true
	})
	if len(batch) > 0 {
		flush()
	}
	return err
}

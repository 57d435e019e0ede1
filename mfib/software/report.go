package software

import (
	"context"
	"slices"
	"time"

	"github.com/pimsm/pimsm/internal/inet"
	"github.com/pimsm/pimsm/internal/timer"
	"github.com/pimsm/pimsm/mfib"
)

const (
	// repeatInterval is the least time between two WrongInterface reports for one
	// entry and interface, and between two Arrived reports for one hand-over.
	repeatInterval = time.Second
	// maxQueued bounds each queue but that of Register reports.
	maxQueued = 1 << 16
	// batchShare is the most reports of one kind in a batch.
	batchShare = 64
	// minBuffer makes one buffer fit any packet of an ordinary link.
	minBuffer = 1536
)

// reportQueues has a queue for each kind, so that a flood of one neither
// displaces nor delays the others.
type reportQueues struct {
	noEntry, wrongInterface, arrived fifo[mfib.Report]
	registers                        fifo[queuedRegister]
	registerBytes                    int

	batch      []mfib.Report
	spare      [][]byte // for the packets of Register reports
	spareBytes int
}

type queuedRegister struct {
	mfib.Report
	entry *entry
}

type mutedLink struct {
	index int
	until timer.Time
}

func (q *reportQueues) empty() bool {
	return q.noEntry.len()+q.wrongInterface.len()+q.arrived.len()+q.registers.len() == 0
}

// report queues anything but a Register, if there is room.
func (f *Forwarder) report(r mfib.Report) bool {
	q := &f.reports.arrived
	switch r.Kind {
	case mfib.NoEntry:
		q = &f.reports.noEntry
	case mfib.WrongInterface:
		q = &f.reports.wrongInterface
	}
	if q.len() >= maxQueued {
		f.counters.ReportsLost++
		return false
	}
	if f.reports.empty() {
		f.wake()
	}
	q.push(r)
	return true
}

func (f *Forwarder) wrongInterface(e *entry, p *packet) {
	f.dropped.wrongInterface++
	if p.ifIndex == mfib.RegisterTunnel {
		return
	}
	e.wrongInterface++
	e.muted = slices.DeleteFunc(e.muted, func(m mutedLink) bool { return m.until.Due(f.now) })
	if slices.ContainsFunc(e.muted, func(m mutedLink) bool { return m.index == p.ifIndex }) {
		return
	}
	if f.report(p.report(mfib.WrongInterface)) {
		e.muted = append(e.muted, mutedLink{p.ifIndex, f.now.Add(repeatInterval)})
	}
}

// register queues a copy of a packet for the register tunnel. The last quarter
// of the queue is for flows with next to nothing in it, so that a fast source
// does not cost a new one its first packets.
func (f *Forwarder) register(e *entry, p *packet) {
	const few = 8
	q := &f.reports
	room := f.limits.RegisterBytes
	if e.registers >= few {
		room -= room / 4
	}
	if max(len(p.data), minBuffer) > room-q.registerBytes {
		f.dropped.registerFull++
		return
	}
	r := p.report(mfib.Register)
	r.Packet = append(q.buffer(len(p.data)), p.data...)
	inet.SetTTL(r.Packet, p.TTL)
	if q.empty() {
		f.wake()
	}
	e.registers++
	q.registerBytes += cap(r.Packet)
	q.registers.push(queuedRegister{r, e})
}

func (q *reportQueues) buffer(size int) []byte {
	if last := len(q.spare) - 1; last >= 0 {
		b := q.spare[last]
		q.spare[last], q.spare = nil, q.spare[:last]
		q.spareBytes -= cap(b)
		if cap(b) >= size {
			return b[:0]
		}
	}
	return make([]byte, 0, max(size, minBuffer))
}

// takeBatch returns the next reports. They are the caller's until returnBatch.
func (f *Forwarder) takeBatch() []mfib.Report {
	f.enter()
	defer f.leave()
	q := &f.reports
	if q.empty() {
		return nil
	}
	batch := q.batch
	q.batch = nil
	for _, kind := range [...]*fifo[mfib.Report]{&q.noEntry, &q.arrived, &q.wrongInterface} {
		for range min(kind.len(), batchShare) {
			batch = append(batch, kind.pop())
		}
	}
	for range min(q.registers.len(), batchShare) {
		r := q.registers.pop()
		r.entry.registers--
		q.registerBytes -= cap(r.Packet)
		batch = append(batch, r.Report)
	}
	return batch
}

func (f *Forwarder) returnBatch(batch []mfib.Report) {
	f.mu.Lock()
	defer f.mu.Unlock()
	q := &f.reports
	for i := range batch {
		if b := batch[i].Packet; b != nil && q.spareBytes < f.limits.RegisterBytes {
			q.spare = append(q.spare, b)
			q.spareBytes += cap(b)
		}
	}
	clear(batch)
	q.batch = batch[:0]
}

func (f *Forwarder) deliverBatch(deliver func([]mfib.Report)) bool {
	batch := f.takeBatch()
	if len(batch) == 0 {
		return false
	}
	deliver(batch)
	f.returnBatch(batch)
	return true
}

// Drain is Serve for a host with its own event loop. It does the timed work
// that is due and passes reports to deliver, with no lock held, until none is
// left, those that deliver itself causes included. It never waits, and reports
// whether it delivered any.
func (f *Forwarder) Drain(deliver func([]mfib.Report)) (delivered bool) {
	for f.deliverBatch(deliver) {
		delivered = true
	}
	return delivered
}

// Deadline returns when Drain next has work: a time that has come if reports
// wait, or the zero time if there is none. Receive, Write, Inject and Drain can
// each change it.
func (f *Forwarder) Deadline() time.Time {
	f.mu.Lock()
	defer f.mu.Unlock()
	if !f.reports.empty() {
		return f.epoch.Clock(f.now)
	}
	return f.epoch.Clock(f.timers.Next())
}

// Serve passes reports to deliver until ctx ends, and then returns nil. It waits
// for deadlines in real time; with a fake clock, use Drain.
func (f *Forwarder) Serve(ctx context.Context, deliver func([]mfib.Report)) error {
	alarm := time.NewTimer(0)
	defer alarm.Stop()
	for ctx.Err() == nil {
		if f.deliverBatch(deliver) {
			continue
		}
		if at := f.Deadline(); at.IsZero() {
			alarm.Stop()
		} else {
			alarm.Reset(at.Sub(f.clock()))
		}
		select {
		case <-ctx.Done():
		case <-f.wakeup:
		case <-alarm.C:
		}
	}
	return nil
}

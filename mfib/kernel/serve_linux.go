package kernel

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/pimsm/pimsm/mfib"
)

const (
	// batchSize is the most reports or packets handled under one hold of a lock.
	batchSize = 64
	// maxQueued bounds the plane's own reports.
	maxQueued = 1 << 16
)

// Serve passes reports to deliver, one call at a time, until ctx ends. Flows that
// are registered or changing paths depend on it. They go on while deliver runs.
func (p *Plane) Serve(ctx context.Context, deliver func([]mfib.Report)) error {
	var turn sync.Mutex
	inTurn := func(reports []mfib.Report) {
		if len(reports) > 0 {
			turn.Lock()
			defer turn.Unlock()
			deliver(reports)
		}
	}
	g, ctx := errgroup.WithContext(ctx)
	g.Go(func() error { return p.serveUpcalls(ctx, inTurn) })
	g.Go(func() error { return p.serveOwn(ctx, inTurn) })
	g.Go(func() error { return p.forwarder.Serve(ctx, inTurn) })
	g.Go(func() error { return p.servePackets(ctx, p.tun.descriptor, p.readTun) })
	if !p.config.PlainHandOver {
		g.Go(func() error { return p.servePackets(ctx, p.capture.descriptor, p.readCapture) })
	}
	err := g.Wait()
	p.mu.Lock()
	defer p.mu.Unlock()
	switch {
	case err == nil:
		return nil
	case p.closed:
		return errClosed
	}
	// Of a deleted device, the poller says only that it cannot be polled.
	if cause := p.readTun(1); errors.Is(cause, unix.EBADFD) {
		err = cause
	}
	return fmt.Errorf("kernel: %w", err)
}

// serveUpcalls delivers on the goroutine that reads, because the kernel holds only
// four packets of a flow until its NoEntry is answered.
func (p *Plane) serveUpcalls(ctx context.Context, deliver func([]mfib.Report)) error {
	upcalls := make([]upcall, 0, batchSize)
	reports := make([]mfib.Report, 0, batchSize)
	return p.table.whenReadable(ctx, func() (err error) {
		upcalls, reports = upcalls[:0], reports[:0]
		for err == nil && len(upcalls) < batchSize {
			var u upcall
			if u, err = p.table.receive(); err == nil {
				upcalls = append(upcalls, u)
			}
		}
		p.mu.Lock()
		for _, u := range upcalls {
			if r, ok := p.reportOf(u); ok {
				reports = append(reports, r)
			}
		}
		p.mu.Unlock()
		deliver(reports)
		return err
	})
}

func (p *Plane) reportOf(u upcall) (r mfib.Report, ok bool) {
	if u.vif >= maxVIFs || p.byVIF[u.vif] == nil || !p.routable(u.Flow) {
		return r, false
	}
	r = mfib.Report{Kind: mfib.NoEntry, Flow: u.Flow, IfIndex: p.byVIF[u.vif].index}
	if u.kind != msgWrongVIF {
		return r, u.kind == msgNoCache
	}
	if m := p.moves[u.Flow]; m != nil && m.target == r.IfIndex {
		m.seen = true // the forwarder says when it is time
		return r, false
	}
	r.Kind = mfib.WrongInterface
	return r, true
}

func (p *Plane) servePackets(ctx context.Context, d descriptor, read func(n int) error) error {
	return d.whenReadable(ctx, func() error {
		p.mu.Lock()
		defer p.mu.Unlock()
		if p.closed {
			return errClosed
		}
		defer p.tend()
		return read(batchSize)
	})
}

// report queues one of the plane's own reports. The router makes up for a lost one
// by reading the counters.
func (p *Plane) report(r mfib.Report) {
	if len(p.reports) == maxQueued {
		p.lost++
		return
	}
	p.reports = append(p.reports, r)
	p.wake()
}

// serveOwn delivers the plane's own reports, and keeps its deadlines.
func (p *Plane) serveOwn(ctx context.Context, deliver func([]mfib.Report)) error {
	alarm := time.NewTimer(0)
	defer alarm.Stop()
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-p.wakeup:
		case <-alarm.C:
		}
		p.mu.Lock()
		if p.closed {
			p.mu.Unlock()
			return errClosed
		}
		p.tend()
		reports := p.reports
		p.reports = nil
		if next := p.timers.Next(); next != 0 {
			alarm.Reset(time.Until(p.epoch.Clock(next)))
		}
		p.mu.Unlock()
		for batch := range slices.Chunk(reports, batchSize) {
			deliver(batch)
		}
	}
}

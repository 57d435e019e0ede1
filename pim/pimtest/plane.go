package pimtest

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/mfib/software"
)

// PlaneKind chooses a router's forwarding plane.
type PlaneKind uint8

const (
	// SoftwarePlane is a [software.Forwarder], whose reports take no time.
	SoftwarePlane PlaneKind = iota
	// KernelPlane is a model of Linux's multicast forwarding. It has room for 31
	// interfaces. It reports a flow without an entry once in 10 s, and holds four of
	// its packets. It reports the wrong interface at most once in 3 s for each
	// entry. It ignores NextIIF and Notify, and has counters but no LastUsed. Its
	// reports take a millisecond.
	KernelPlane
	// KernelPlaneWithNotify is a KernelPlane that honors [mfib.Entry.Notify].
	KernelPlaneWithNotify
)

// PlaneFaults are the ways in which a plane of any kind lets its router down.
type PlaneFaults struct {
	// WriteFailure is the probability that an update fails with [ErrWriteFailed],
	// and changes nothing.
	WriteFailure float64
	// ReportLoss is the probability that a report is lost, Registers included.
	ReportLoss float64
	// ReportDelay is the most that is added to a report's delay. Reports keep their
	// order.
	ReportDelay time.Duration
}

// ErrWriteFailed is the error of [PlaneFaults.WriteFailure].
var ErrWriteFailed = errors.New("pimtest: simulated failure of a plane write")

// SetPlaneFaults replaces the faults of the router's plane. They outlast restarts.
func (r *Router) SetPlaneFaults(f PlaneFaults) {
	if !isProbability(f.WriteFailure) || !isProbability(f.ReportLoss) || f.ReportDelay < 0 {
		r.net.failf("%s: plane faults out of range: %+v", r, f)
		return
	}
	r.planeFaults = f
}

// ForwardingEntries returns the entries that are installed in the router's plane,
// by group and then source.
func (r *Router) ForwardingEntries() []mfib.Entry {
	if r.machine == nil {
		return nil
	}
	var entries []mfib.Entry
	for _, flow := range slices.SortedFunc(maps.Keys(r.machine.plane.entries), compareFlows) {
		entries = append(entries, cloneEntry(r.machine.plane.entries[flow]))
	}
	return entries
}

// ForwardingEntry returns the installed entry for a flow, if there is one.
func (r *Router) ForwardingEntry(flow mfib.Flow) (mfib.Entry, bool) {
	if r.machine == nil {
		return mfib.Entry{}, false
	}
	e, ok := r.machine.plane.entries[flow]
	return cloneEntry(e), ok
}

// cloneEntry makes empty lists nil, so that equal entries compare equal.
func cloneEntry(e mfib.Entry) mfib.Entry {
	e.OIFs, e.NextOIFs = append([]int(nil), e.OIFs...), append([]int(nil), e.NextOIFs...)
	return e
}

// forwarder is a plane that is driven from an event loop.
type forwarder interface {
	mfib.ForwardingPlane
	Receive(ifIndex int, packets [][]byte)
	Drain(deliver func([]mfib.Report)) bool
	Deadline() time.Time
}

// plane stands between a stack and its forwarder, to record entries and to cause
// faults.
type plane struct {
	forwarder
	m       *machine
	entries map[mfib.Flow]mfib.Entry
	packet  [1][]byte

	drainTimer *clockTimer
	deliver    func([]mfib.Report)

	latency   time.Duration
	late      []lateReport
	lateTimer *clockTimer
}

type lateReport struct {
	due    time.Duration
	report [1]mfib.Report
}

func newPlane(m *machine) (p *plane, err error) {
	p = &plane{m: m, entries: make(map[mfib.Flow]mfib.Entry)}
	p.drainTimer, p.lateTimer = m.clock.newTimer(p.drain), m.clock.newTimer(p.deliverLate)
	p.deliver = p.report
	wake := func() { p.drainTimer.Reset(0) }
	n := m.router.net
	switch kind := m.router.config.Plane; kind {
	case SoftwarePlane:
		p.forwarder, err = software.New(software.Config{Family: n.Family(), Ports: ports{m}, Now: n.clock.Now, Wake: wake})
	case KernelPlane, KernelPlaneWithNotify:
		p.forwarder, p.latency = newKernel(m, kind == KernelPlaneWithNotify, wake), time.Millisecond
	default:
		err = fmt.Errorf("unknown plane kind %d", kind)
	}
	return p, err
}

func (p *plane) Serve(ctx context.Context, deliver func([]mfib.Report)) error {
	return waiter[mfib.Report]{}.Serve(ctx, deliver)
}

func (p *plane) Write(updates []mfib.Update) {
	r := p.m.router
	for k := range updates {
		u := &updates[k]
		if r.net.chance(r.planeFaults.WriteFailure) {
			u.Err = ErrWriteFailed
			continue
		}
		u.Err = nil
		p.forwarder.Write(updates[k : k+1])
		switch {
		case u.Err != nil:
		case u.Delete:
			delete(p.entries, u.Flow)
		default:
			p.entries[u.Flow] = cloneEntry(u.Entry)
		}
	}
}

func (p *plane) receive(ifIndex int, packet []byte) {
	p.packet[0] = packet
	p.Receive(ifIndex, p.packet[:])
}

func (p *plane) drain() {
	p.Drain(p.deliver)
	if at := p.Deadline(); at.IsZero() {
		p.drainTimer.Stop()
	} else {
		p.drainTimer.Reset(at.Sub(p.m.clock.Now()))
	}
}

func (p *plane) report(reports []mfib.Report) {
	n, faults := p.m.router.net, p.m.router.planeFaults
	if p.latency == 0 && faults.ReportDelay == 0 && faults.ReportLoss == 0 && len(p.late) == 0 {
		p.m.stack.HandleReports(reports)
		return
	}
	for _, r := range reports {
		if n.chance(faults.ReportLoss) {
			continue
		}
		delay := p.latency + upTo(n.rand, faults.ReportDelay)
		if len(p.late) == 0 {
			p.lateTimer.Reset(delay)
		}
		r.Packet = slices.Clone(r.Packet)
		p.late = append(p.late, lateReport{n.clock.after(delay), [1]mfib.Report{r}})
	}
}

func (p *plane) deliverLate() {
	p.m.stack.HandleReports(p.late[0].report[:])
	p.late[0] = lateReport{}
	if p.late = p.late[1:]; len(p.late) > 0 {
		p.lateTimer.Reset(p.late[0].due - p.m.router.net.clock.Elapsed())
	}
}

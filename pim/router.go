// Package pim is a PIM Sparse Mode router (RFC 7761) for a host program to embed.
//
// The host supplies four things: a [Transport] that carries PIM messages, an
// [MRIB] that knows unicast routes, an [mfib.ForwardingPlane] that forwards
// data, and optionally a [Clock]. It tells the [Router] of its interfaces and of
// the groups that are wanted on them, and either calls [Router.Run] or hands
// packets in from a loop of its own. The packages under this one have ready-made
// parts for Linux, an IGMP and MLD querier, and a simulated network.
//
// A Router serves one address family and one routing table, so dual stack takes
// two. Given the same random source and the same inputs, it sends the same bytes.
//
// An address with a zone, or an IPv4-mapped address or prefix, is refused with an
// error in settings and in a [Link]. Everywhere else it stands for the plain one.
package pim

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net/netip"
	"sync"
	"time"

	"github.com/pimsm/pimsm/bsr"
	"github.com/pimsm/pimsm/internal/limit"
	"github.com/pimsm/pimsm/internal/timer"
	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/tib"
	"github.com/pimsm/pimsm/wire"
)

// Errors that a [Router]'s methods may wrap. A closed querier's wrap ErrClosed too.
var (
	ErrClosed      = errors.New("pim: the router is closed")
	ErrNoInterface = errors.New("pim: no such interface")
	ErrLimit       = errors.New("pim: a limit is reached")
)

// Router is a PIM-SM router. Its methods may be called from any goroutine, but
// not from inside its own calls to the host, except for [Router.RoutesChanged].
// It starts no goroutine outside [Router.Run].
type Router struct {
	family    Family
	transport Transport
	plane     mfib.ForwardingPlane
	mrib      MRIB
	clock     Clock
	alarm     alarm
	done      chan struct{}

	mu      sync.Mutex
	closed  bool
	running bool

	timers Timers
	limits Limits
	policy Policy

	rand  *rand.Rand
	log   *limit.Log
	epoch timer.Epoch
	now   timer.Time
	queue timer.Queue[*timer.Func]

	ifaces map[int]*iface
	absent absentLinks
	// own counts the interfaces that have each address.
	own  map[netip.Addr]int
	ways ways

	tib     *tib.TIB
	rps     *bsr.Table
	anycast []AnycastRP

	bsr      *bsr.Engine
	bsrTimer timer.Func

	joins   joinQueues
	out     outgoing
	pathMTU pathMTU
	// answering is true while received packets or reports are being handled.
	answering     bool
	assertRate    limit.Rate
	stopRate      limit.Rate
	tooBigRate    limit.Rate
	counters      counters
	refusals      refusals
	subscriptions []*Subscription

	// Space that is reused from one message to the next.
	decoder    wire.Decoder
	register   wire.Register
	joinPrunes []tib.JoinPrune
	paths      []tib.Path
	packet     []byte
}

// New returns a router without interfaces. It is at work from then on, whenever
// its clock's timer fires or a method is called, until it is closed.
func New(c Config) (*Router, error) {
	if err := c.validate(); err != nil {
		return nil, err
	}
	if c.Clock == nil {
		c.Clock = SystemClock{}
	}
	if c.Rand == nil {
		c.Rand = rand.NewPCG(rand.Uint64(), rand.Uint64())
	}
	now := c.Clock.Now()
	r := &Router{
		family: c.Family, transport: c.Transport, plane: c.Plane, mrib: c.MRIB, clock: c.Clock,
		done: make(chan struct{}), timers: c.Timers, policy: c.Policy.clone(),
		rand: rand.New(c.Rand), log: limit.NewLog(c.Logger), epoch: timer.NewEpoch(now),
		ifaces: make(map[int]*iface), own: make(map[netip.Addr]int), ways: ways{known: make(map[netip.Addr]way)},
		rps:        bsr.NewTable(c.Family),
		tooBigRate: limit.Rate{Interval: 100 * time.Millisecond, Burst: 10},
		counters:   counters{dropped: make(map[DropReason]uint64)},
	}
	r.now = r.epoch.Time(now)
	r.alarm.clock, r.alarm.ring = c.Clock, r.tick
	r.useLimits(c.Limits)

	var err error
	r.tib, err = tib.New(tib.Config{
		Family: c.Family, Host: treeHost{r}, Plane: c.Plane, Rand: r.rand, Now: now, Settings: r.treeSettings(),
	})
	if err != nil {
		return nil, fmt.Errorf("pim: %w", err)
	}
	if err := r.startBSR(now, c.Logger); err != nil {
		return nil, err
	}
	if err := errors.Join(r.SetStaticRPs(c.StaticRPs), r.SetAnycastRPs(c.AnycastRPs)); err != nil {
		return nil, err
	}
	// Last, as a candidacy sets the clock's timer, and New may not fail after that.
	if err := r.SetBSR(c.BSR); err != nil {
		return nil, err
	}
	return r, nil
}

// Family returns the address family that the router serves.
func (r *Router) Family() Family { return r.family }

// Run serves the transport and the plane until ctx ends, either of them fails or
// the router is closed. It then closes the router. An ended context is no error.
// A Serve that returns nil before its context ends has failed too.
//
// A host with its own event loop need not call Run: see [Router.HandlePackets],
// [Router.HandleReports] and [Router.Close].
func (r *Router) Run(ctx context.Context) error {
	err := r.update(func() error {
		if r.running {
			return errors.New("pim: Run has been called before")
		}
		r.running = true
		return nil
	})
	if err != nil {
		return err
	}
	serving, cancel := context.WithCancel(ctx)
	defer cancel()
	var wg sync.WaitGroup
	serve := func(result *error, what string, f func() error) {
		wg.Go(func() {
			defer cancel()
			// A part may see that ctx has ended, or that the router is closed, before
			// that has reached the context that it was given.
			switch err := f(); {
			case ctx.Err() != nil, serving.Err() != nil:
			case err != nil:
				*result = fmt.Errorf("pim: %s: %w", what, err)
			case !r.isClosed():
				*result = fmt.Errorf("pim: %s: Serve returned before its context ended", what)
			}
		})
	}
	var transportErr, planeErr error
	serve(&transportErr, "transport", func() error { return r.transport.Serve(serving, r.HandlePackets) })
	serve(&planeErr, "forwarding plane", func() error { return r.plane.Serve(serving, r.HandleReports) })
	select {
	case <-serving.Done():
	case <-r.done:
	}
	closeErr := r.Close()
	cancel()
	wg.Wait()
	return errors.Join(transportErr, planeErr, closeErr)
}

func (r *Router) isClosed() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.closed
}

// Close says goodbye to the neighbors, takes the router's entries and interfaces
// out of the plane, and ends all subscriptions. It leaves the transport and the
// plane open, as they are the host's. Further calls do nothing.
func (r *Router) Close() error {
	if !r.enter() {
		return nil
	}
	defer r.mu.Unlock()
	r.withBSR(r.bsr.Close)
	r.flush()
	err := r.tib.Clear()
	if err != nil {
		err = fmt.Errorf("pim: deleting forwarding entries: %w", err)
	}
	for _, ifc := range r.sortedIfaces() {
		err = errors.Join(err, r.removeInterface(ifc))
	}
	r.closed, r.absent = true, absentLinks{}
	r.alarm.stop()
	for _, s := range r.subscriptions {
		close(s.events)
	}
	r.subscriptions = nil
	close(r.done)
	return err
}

// RoutesChanged tells the router that the MRIB's answers may have changed for
// the addresses in some prefixes. The zero prefix stands for all addresses, and
// those of the other family are ignored.
//
// It only takes note, and returns at once. A host may call it while holding its
// own locks, even those that [MRIB.Lookup] takes.
func (r *Router) RoutesChanged(prefixes ...netip.Prefix) {
	r.alarm.routesChanged(r.family, prefixes)
}

// enter begins a piece of work. It takes the lock unless the router is closed.
func (r *Router) enter() bool {
	r.mu.Lock()
	if r.closed {
		r.mu.Unlock()
		return false
	}
	now := r.clock.Now()
	r.now = max(r.now, r.epoch.Time(now))
	r.tib.SetTime(now)
	return true
}

// leave ends a piece of work: it does what has become due, sends what is ready,
// and sets the alarm for the rest.
func (r *Router) leave() {
	defer r.mu.Unlock()
	r.answering = false
	for _, p := range r.alarm.takeRoutes() {
		r.routesChanged(p)
	}
	for f, ok := r.queue.Pop(r.now); ok; f, ok = r.queue.Pop(r.now) {
		f.Fire()
	}
	r.tib.Flush()
	r.sendJoins()
	r.flush()
	r.alarm.set(r.epoch.Clock(timer.Earlier(r.queue.Next(), r.epoch.Time(r.tib.Deadline()))))
}

// update runs f as one piece of work.
func (r *Router) update(f func() error) error {
	if !r.enter() {
		return ErrClosed
	}
	defer r.leave()
	return f()
}

func (r *Router) tick() {
	if r.enter() {
		r.alarm.rang()
		r.leave()
	}
}

// randomDelay returns a time from now to limit after it.
func (r *Router) randomDelay(limit time.Duration) timer.Time {
	return r.now.Add(time.Duration(r.rand.Int64N(int64(limit))))
}

func (r *Router) warn(msg string, attrs ...slog.Attr) {
	r.log.Log(r.now, slog.LevelWarn, msg, attrs...)
}

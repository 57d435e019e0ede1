package querier

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"strconv"
	"sync"

	"github.com/pimsm/pimsm/internal/inet"
	"github.com/pimsm/pimsm/internal/limit"
	"github.com/pimsm/pimsm/internal/part"
	"github.com/pimsm/pimsm/internal/timer"
	"github.com/pimsm/pimsm/pim"
)

// closedError is [pim.ErrClosed] in words that name the querier.
type closedError struct{}

func (closedError) Error() string { return "querier: closed" }
func (closedError) Unwrap() error { return pim.ErrClosed }

// Querier runs IGMP or MLD on a set of interfaces. Its methods may be called
// from any goroutine.
type Querier struct {
	clock pim.Clock
	epoch timer.Epoch

	mu      sync.Mutex
	core    core
	alarm   pim.Timer
	alarmAt timer.Time
	stopRun context.CancelFunc // set once Run has been called
	closed  bool
}

// New returns a querier with no interfaces. It starts no goroutine.
func New(c Config) (*Querier, error) {
	if c.Family != pim.IPv4 && c.Family != pim.IPv6 {
		return nil, errors.New("querier: Config.Family must be IPv4 or IPv6")
	}
	if err := cmp.Or(
		part.Required("Config.Transport", c.Transport), part.Optional("Config.Sink", c.Sink), part.Optional("Config.Clock", c.Clock),
	); err != nil {
		return nil, fmt.Errorf("querier: %w", err)
	}
	if sink, ok := c.Sink.(interface{ Family() pim.Family }); ok && sink.Family() != c.Family {
		return nil, fmt.Errorf("querier: Config.Sink serves %v, but Config.Family is %v", sink.Family(), c.Family)
	}
	policy, err := c.Policy.checked()
	if err != nil {
		return nil, err
	}
	if c.Clock == nil {
		c.Clock = pim.SystemClock{}
	}
	named, ok := c.Sink.(NamedSourceSink)
	return &Querier{
		clock: c.Clock,
		epoch: timer.NewEpoch(c.Clock.Now()),
		core: core{
			proto:      newProtocol(c.Family),
			transport:  c.Transport,
			sink:       c.Sink,
			policy:     policy,
			log:        limit.NewLog(c.Logger),
			interfaces: make(map[int]*iface),
			counters:   Counters{Drops: make(map[DropReason]uint64)},

			sinkTakesNames: ok && named.TakesNamedSources(),
		},
	}, nil
}

// Run handles the transport's packets until ctx ends, the querier is closed or
// the transport fails, and then closes the querier. An ended context is no error.
// A Serve that returns nil before its context ends has failed too.
//
// Run may be called once. A host with its own event loop calls
// [Querier.HandlePackets] instead; timers run either way.
func (q *Querier) Run(ctx context.Context) error {
	serving, cancel := context.WithCancel(ctx)
	defer cancel()
	if err := q.do(func(*core) error {
		if q.stopRun != nil {
			return errors.New("querier: Run called twice")
		}
		q.stopRun = cancel
		return nil
	}); err != nil {
		return err
	}
	err := q.core.transport.Serve(serving, q.HandlePackets)
	// The transport may see that ctx has ended before that has reached serving.
	if ctx.Err() != nil || serving.Err() != nil {
		return q.Close()
	}
	if err == nil {
		return errors.Join(errors.New("querier: transport: Serve returned before its context ended"), q.Close())
	}
	return errors.Join(fmt.Errorf("querier: transport: %w", err), q.Close())
}

// Close removes every interface, which withdraws its members from the sink, and
// ends Run. It leaves the transport open. Closing again does nothing, and the
// other methods that can fail then return an error that wraps [pim.ErrClosed].
func (q *Querier) Close() error {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.closed {
		return nil
	}
	q.closed = true
	q.core.now = q.epoch.Time(q.clock.Now())
	var errs []error
	for _, ifc := range q.core.sortedInterfaces() {
		errs = append(errs, q.core.removeInterface(ifc))
	}
	if q.alarm != nil {
		q.alarm.Stop()
	}
	if q.stopRun != nil {
		q.stopRun()
	}
	return errors.Join(errs...)
}

// HandlePackets takes received messages. It neither keeps nor changes them. One
// that cannot be used is counted in [Counters].
func (q *Querier) HandlePackets(packets []pim.Packet) {
	_ = q.do(func(c *core) error { // A closed querier has no use for packets.
		for i := range packets {
			p := packets[i]
			p.Src, p.Dst = inet.Plain(p.Src), inet.Plain(p.Dst)
			c.receive(&p)
		}
		return nil
	})
}

// SetInterface adds an interface, or changes its link or settings and keeps its
// members. A link with no primary address listens, and sends nothing until it
// has one. On an error nothing changes.
func (q *Querier) SetInterface(link pim.Link, config InterfaceConfig) error {
	link.Name = cmp.Or(link.Name, "if"+strconv.Itoa(link.Index))
	return q.do(func(c *core) error {
		config, err := config.checked(&c.proto)
		if err = cmp.Or(checkLink(link), err); err == nil {
			err = c.setInterface(link, config)
		}
		return interfaceError(link, err)
	})
}

func checkLink(link pim.Link) error {
	switch {
	case link.Index < 1 || link.Index > math.MaxInt32:
		return errors.New("the index must be from 1 to 2³¹-1")
	case link.MTU < 0:
		return errors.New("the MTU is negative")
	}
	for _, p := range link.Addrs {
		if a := p.Addr(); !p.IsValid() || a.IsMulticast() || a.IsUnspecified() || a.Is4In6() {
			return fmt.Errorf("%v is not an interface address", p)
		}
	}
	return nil
}

// RemoveInterface stops using an interface, and withdraws its members from the
// sink. The interface is removed even if the transport reports an error. An
// unknown index does nothing.
func (q *Querier) RemoveInterface(index int) error {
	return q.do(func(c *core) error {
		if ifc := c.interfaces[index]; ifc != nil {
			return c.removeInterface(ifc)
		}
		return nil
	})
}

// SetPolicy replaces the policy. Memberships that it forbids end at once; those
// that it newly allows begin at the hosts' next reports. Call it again when the
// answers of AllowMember change.
func (q *Querier) SetPolicy(p Policy) error {
	p, err := p.checked()
	if err != nil {
		return err
	}
	return q.do(func(c *core) error {
		c.setPolicy(p)
		return nil
	})
}

// do gives the core one event: first the timers that are due, so that a late
// clock cannot reorder them, then f.
func (q *Querier) do(f func(*core) error) error {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.closed {
		return closedError{}
	}
	c := &q.core
	c.advance(q.epoch.Time(q.clock.Now()))
	err := f(c)
	c.flush()
	q.setAlarm()
	return err
}

// setAlarm only ever brings the alarm forward: most events put deadlines off,
// and waking early is cheaper than resetting the clock's timer for each.
func (q *Querier) setAlarm() {
	next := q.core.nextDeadline()
	if timer.Earlier(q.alarmAt, next) == q.alarmAt {
		return
	}
	q.alarmAt = next
	d := max(next.Sub(q.epoch.Time(q.clock.Now())), 0)
	if q.alarm == nil {
		q.alarm = q.clock.AfterFunc(d, q.wake)
	} else {
		q.alarm.Reset(d)
	}
}

func (q *Querier) wake() {
	_ = q.do(func(*core) error { // The alarm may go off after Close.
		q.alarmAt = 0
		return nil
	})
}

func interfaceError(link pim.Link, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("querier: interface %q (index %d): %w", link.Name, link.Index, err)
}

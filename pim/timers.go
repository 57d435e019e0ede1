package pim

import (
	"cmp"
	"fmt"
	"time"

	"github.com/pimsm/pimsm/wire"
)

// Timers are the timer values of RFC 7761 §4.11. Zero means the default.
type Timers struct {
	// LinkTimers serve the interfaces that set none of their own.
	LinkTimers

	// AssertTime is how long an Assert holds. It is not sent, so all the routers
	// on a link must agree on it. Default 180 s.
	AssertTime time.Duration
	// AssertOverrideInterval is how long before that the winner asserts again.
	// Default 3 s.
	AssertOverrideInterval time.Duration

	// KeepalivePeriod is how long (S,G) state outlasts its data. Default 210 s.
	KeepalivePeriod time.Duration
	// RPKeepalivePeriod replaces it, if longer, at an RP that has sent a
	// Register-Stop. Default 3 × RegisterSuppressionTime + RegisterProbeTime.
	RPKeepalivePeriod time.Duration
	// RegisterSuppressionTime is how long, on average, a Register-Stop holds.
	// Default 60 s.
	RegisterSuppressionTime time.Duration
	// RegisterProbeTime is how long a DR waits for the answer to a Null-Register.
	// It must be under half of RegisterSuppressionTime. Default 5 s.
	RegisterProbeTime time.Duration

	// RateInterval is the time over which a flow's rate is measured for an
	// [SPTSwitch]. Default 5 s.
	RateInterval time.Duration
}

// LinkTimers are the timer values that can differ between interfaces.
type LinkTimers struct {
	// HelloPeriod defaults to 30 s, and HelloHoldtime to 3.5 times that.
	HelloPeriod, HelloHoldtime time.Duration
	// TriggeredHelloDelay is the longest wait for the first Hello, and for one that
	// greets a new neighbor. Default 5 s.
	TriggeredHelloDelay time.Duration
	// JoinPrunePeriod is t_periodic. It defaults to 60 s, and JoinPruneHoldtime to
	// 3.5 times that.
	JoinPrunePeriod, JoinPruneHoldtime time.Duration
	// PropagationDelay (default 500 ms, at least 10 ms) and OverrideInterval
	// (default 2.5 s) are offered in Hellos. The link's largest are used (§4.3.3).
	PropagationDelay, OverrideInterval time.Duration
}

const (
	defaultPropagationDelay = 500 * time.Millisecond
	defaultOverrideInterval = 2500 * time.Millisecond
	// minPropagationDelay allows for a router's own scheduling (§4.3.3).
	minPropagationDelay = 10 * time.Millisecond
	// maxTimer is the longest finite holdtime that a message can carry.
	maxTimer = time.Duration(wire.HoldForever-1) * time.Second
)

// SetTimers changes the timer values. Timers that are running keep theirs, except
// that the next Hello comes no later than the new period asks.
func (r *Router) SetTimers(t Timers) error {
	if err := t.validate(); err != nil {
		return err
	}
	return r.update(func() error {
		ifaces := r.sortedIfaces()
		for _, ifc := range ifaces {
			if err := ifc.config.Timers.or(t.LinkTimers).validate(); err != nil {
				return fmt.Errorf("%w, on %s", err, ifc.link.Name)
			}
		}
		r.timers = t
		for _, ifc := range ifaces {
			r.configure(ifc, ifc.link, ifc.config)
		}
		return r.tib.Configure(r.treeSettings())
	})
}

func (t Timers) withDefaults() Timers {
	t.AssertTime = cmp.Or(t.AssertTime, 180*time.Second)
	t.AssertOverrideInterval = cmp.Or(t.AssertOverrideInterval, 3*time.Second)
	t.KeepalivePeriod = cmp.Or(t.KeepalivePeriod, 210*time.Second)
	t.RegisterSuppressionTime = cmp.Or(t.RegisterSuppressionTime, 60*time.Second)
	t.RegisterProbeTime = cmp.Or(t.RegisterProbeTime, 5*time.Second)
	t.RPKeepalivePeriod = cmp.Or(t.RPKeepalivePeriod, 3*t.RegisterSuppressionTime+t.RegisterProbeTime)
	t.RateInterval = cmp.Or(t.RateInterval, 5*time.Second)
	return t
}

func (t Timers) validate() error {
	err := cmp.Or(
		checkTimer("AssertTime", t.AssertTime),
		checkTimer("AssertOverrideInterval", t.AssertOverrideInterval),
		checkTimer("KeepalivePeriod", t.KeepalivePeriod),
		checkTimer("RPKeepalivePeriod", t.RPKeepalivePeriod),
		checkTimer("RegisterSuppressionTime", t.RegisterSuppressionTime),
		checkTimer("RegisterProbeTime", t.RegisterProbeTime),
		checkTimer("RateInterval", t.RateInterval),
	)
	if err != nil {
		return err
	}
	switch t = t.withDefaults(); {
	case t.AssertOverrideInterval >= t.AssertTime:
		return fmt.Errorf("pim: AssertOverrideInterval (%v) must be under AssertTime (%v)",
			t.AssertOverrideInterval, t.AssertTime)
	case 2*t.RegisterProbeTime >= t.RegisterSuppressionTime:
		return fmt.Errorf("pim: RegisterProbeTime (%v) must be under half of RegisterSuppressionTime (%v)",
			t.RegisterProbeTime, t.RegisterSuppressionTime)
	}
	return t.LinkTimers.validate()
}

// or fills in t from o. A holdtime goes with its period, so t does not take o's
// holdtime if it has a period of its own.
func (t LinkTimers) or(o LinkTimers) LinkTimers {
	if t.HelloPeriod == 0 {
		t.HelloPeriod, t.HelloHoldtime = o.HelloPeriod, cmp.Or(t.HelloHoldtime, o.HelloHoldtime)
	}
	if t.JoinPrunePeriod == 0 {
		t.JoinPrunePeriod, t.JoinPruneHoldtime = o.JoinPrunePeriod, cmp.Or(t.JoinPruneHoldtime, o.JoinPruneHoldtime)
	}
	t.TriggeredHelloDelay = cmp.Or(t.TriggeredHelloDelay, o.TriggeredHelloDelay)
	t.PropagationDelay = cmp.Or(t.PropagationDelay, o.PropagationDelay)
	t.OverrideInterval = cmp.Or(t.OverrideInterval, o.OverrideInterval)
	return t
}

func (t LinkTimers) withDefaults() LinkTimers {
	t = t.or(LinkTimers{
		HelloPeriod: 30 * time.Second, TriggeredHelloDelay: 5 * time.Second, JoinPrunePeriod: 60 * time.Second,
		PropagationDelay: defaultPropagationDelay, OverrideInterval: defaultOverrideInterval,
	})
	t.HelloHoldtime = cmp.Or(t.HelloHoldtime, defaultHoldtime(t.HelloPeriod))
	t.JoinPruneHoldtime = cmp.Or(t.JoinPruneHoldtime, defaultHoldtime(t.JoinPrunePeriod))
	return t
}

func defaultHoldtime(period time.Duration) time.Duration { return min(period*7/2, maxTimer) }

func (t LinkTimers) validate() error {
	err := cmp.Or(
		checkTimer("HelloPeriod", t.HelloPeriod),
		checkTimer("HelloHoldtime", t.HelloHoldtime),
		checkTimer("TriggeredHelloDelay", t.TriggeredHelloDelay),
		checkTimer("JoinPrunePeriod", t.JoinPrunePeriod),
		checkTimer("JoinPruneHoldtime", t.JoinPruneHoldtime),
		checkTimer("PropagationDelay", t.PropagationDelay),
		checkTimer("OverrideInterval", t.OverrideInterval),
	)
	if err != nil {
		return err
	}
	switch t = t.withDefaults(); {
	case t.HelloHoldtime <= t.HelloPeriod:
		return fmt.Errorf("pim: HelloHoldtime (%v) must be over HelloPeriod (%v)", t.HelloHoldtime, t.HelloPeriod)
	case t.JoinPruneHoldtime <= t.JoinPrunePeriod:
		return fmt.Errorf("pim: JoinPruneHoldtime (%v) must be over JoinPrunePeriod (%v)",
			t.JoinPruneHoldtime, t.JoinPrunePeriod)
	case t.PropagationDelay < minPropagationDelay || t.PropagationDelay > wire.MaxPropagationDelay:
		return fmt.Errorf("pim: PropagationDelay must be from %v to %v", minPropagationDelay, wire.MaxPropagationDelay)
	case t.OverrideInterval > wire.MaxOverrideInterval:
		return fmt.Errorf("pim: OverrideInterval must be at most %v", wire.MaxOverrideInterval)
	}
	return nil
}

func checkTimer(field string, d time.Duration) error {
	if d != 0 && (d < time.Millisecond || d > maxTimer) {
		return fmt.Errorf("pim: %s must be from 1ms to %v, not %v", field, maxTimer, d)
	}
	return nil
}

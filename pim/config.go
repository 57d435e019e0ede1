package pim

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"time"

	"github.com/pimsm/pimsm/bsr"
	"github.com/pimsm/pimsm/internal/limit"
	"github.com/pimsm/pimsm/internal/part"
	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/tib"
)

// Config is what a [Router] is made from. The first four fields are required.
// Zero values elsewhere mean the RFC's defaults.
type Config struct {
	Family    Family
	Transport Transport
	Plane     mfib.ForwardingPlane
	MRIB      MRIB

	// Clock defaults to [SystemClock].
	Clock Clock
	// Rand gives Generation IDs and the timers' jitter. The router takes it over.
	// It defaults to a source with a random seed.
	Rand rand.Source
	// Logger may be nil, for silence. It is called with the router's lock held.
	// Lines that the network can cause are limited in rate.
	Logger *slog.Logger

	// The rest are first values. Each has a method that changes it.

	Timers     Timers
	Limits     Limits
	Policy     Policy
	StaticRPs  []StaticRP
	AnycastRPs []AnycastRP
	BSR        bsr.Config
}

func (c *Config) validate() error {
	if c.Family != IPv4 && c.Family != IPv6 {
		return errors.New("pim: Config.Family must be IPv4 or IPv6")
	}
	if err := cmp.Or(
		part.Required("Config.Transport", c.Transport),
		part.Required("Config.Plane", c.Plane),
		part.Required("Config.MRIB", c.MRIB),
		part.Optional("Config.Clock", c.Clock),
		part.Optional("Config.Rand", c.Rand),
	); err != nil {
		return fmt.Errorf("pim: %w", err)
	}
	return errors.Join(c.Timers.validate(), c.Limits.validate(), c.Policy.validate(c.Family))
}

// Limits bound what the network can make a router hold and send. At a limit new
// state is refused and counted, and what exists stays. Zero means the default.
type Limits struct {
	// Neighbors is for each interface. Default 1,024.
	Neighbors int
	// SecondaryAddrs is for each neighbor. Default 256.
	SecondaryAddrs int
	// Entries counts (S,G), (*,G) and (*,*,RP) together. Default 4,000,000.
	Entries int
	// Flows counts the entries that were made by data or a Register, and not by a
	// Join or a member, so that unwanted traffic cannot use up Entries. Default
	// 1,000,000.
	Flows int
	// QueuedJoinPrunes counts the Joins and Prunes that wait to be sent. Default
	// twice Entries.
	QueuedJoinPrunes int

	// JoinPrunesPerSecond paces the messages on each interface, after a burst of
	// 32, so that a slower neighbor's socket does not overflow. Default 2,000.
	JoinPrunesPerSecond int
	// AssertsPerSecond and RegisterStopsPerSecond are for the whole router, and
	// may all come in one burst. Default 10,000 each. Asserts that refresh or cancel
	// an earlier one are not limited.
	AssertsPerSecond       int
	RegisterStopsPerSecond int
}

func (l Limits) validate() error {
	return cmp.Or(
		checkLimit("Neighbors", l.Neighbors),
		checkLimit("SecondaryAddrs", l.SecondaryAddrs),
		checkLimit("Entries", l.Entries),
		checkLimit("Flows", l.Flows),
		checkLimit("QueuedJoinPrunes", l.QueuedJoinPrunes),
		checkLimit("JoinPrunesPerSecond", l.JoinPrunesPerSecond),
		checkLimit("AssertsPerSecond", l.AssertsPerSecond),
		checkLimit("RegisterStopsPerSecond", l.RegisterStopsPerSecond),
	)
}

func checkLimit(field string, n int) error {
	if n < 0 {
		return fmt.Errorf("pim: Limits.%s is negative", field)
	}
	return nil
}

// SetLimits changes the limits. State over a lowered one stays.
func (r *Router) SetLimits(l Limits) error {
	if err := l.validate(); err != nil {
		return err
	}
	return r.update(func() error {
		r.useLimits(l)
		return r.tib.Configure(r.treeSettings())
	})
}

func (r *Router) useLimits(l Limits) {
	l.Neighbors = cmp.Or(l.Neighbors, 1024)
	l.SecondaryAddrs = cmp.Or(l.SecondaryAddrs, 256)
	l.Entries = cmp.Or(l.Entries, 4_000_000)
	l.Flows = cmp.Or(l.Flows, 1_000_000)
	l.QueuedJoinPrunes = cmp.Or(l.QueuedJoinPrunes, max(2*l.Entries, l.Entries))
	l.JoinPrunesPerSecond = cmp.Or(l.JoinPrunesPerSecond, 2000)
	r.limits = l
	r.assertRate = perSecond(cmp.Or(l.AssertsPerSecond, 10_000))
	r.stopRate = perSecond(cmp.Or(l.RegisterStopsPerSecond, 10_000))
}

func perSecond(n int) limit.Rate {
	return limit.Rate{Interval: time.Second / time.Duration(n), Burst: n}
}

func (r *Router) treeSettings() tib.Settings {
	t := r.timers.withDefaults()
	return tib.Settings{
		AssertTime: t.AssertTime, AssertOverrideInterval: t.AssertOverrideInterval,
		KeepalivePeriod: t.KeepalivePeriod, RPKeepalivePeriod: t.RPKeepalivePeriod,
		RegisterSuppressionTime: t.RegisterSuppressionTime, RegisterProbeTime: t.RegisterProbeTime,
		RateInterval: t.RateInterval,
		MaxEntries:   r.limits.Entries, MaxFlows: r.limits.Flows,
		StarStarRP: r.policy.StarStarRP,
	}
}

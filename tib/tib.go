// Package tib is the Tree Information Base of RFC 7761: the state of §4.1, its
// macros, and the machines of package fsm running over them. It takes events,
// and gives Joins, Prunes, Asserts and forwarding entries.
//
// Most programs want package pim, whose Router holds a TIB and deals with
// packets, neighbors and locking.
//
// An event changes only the state that it is about, and marks the entry. One
// function then works out the entry's macros afresh, and raises whichever
// "becomes true" and "changes" events follow from comparing them with the
// machines' states. No event needs to know what else depends on it.
//
// A TIB is deterministic and not safe for concurrent use. Its user calls
// [TIB.SetTime], then any events, then [TIB.Flush], and does so again no later
// than [TIB.Deadline].
package tib

import (
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"time"

	"github.com/pimsm/pimsm/internal/btree"
	"github.com/pimsm/pimsm/internal/deviation"
	"github.com/pimsm/pimsm/internal/part"
	"github.com/pimsm/pimsm/internal/timer"
	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/wire"
)

// Config is what a TIB is made from. Every field is required.
type Config struct {
	Family wire.Family
	Host   Host
	// Plane has its entries written and its activity read. Its interfaces and
	// its reports are the caller's business.
	Plane mfib.ForwardingPlane
	Rand  *rand.Rand
	Now   time.Time
	Settings
}

// Settings are the timers (§4.11), limits and options of a TIB. All the numbers
// must be positive.
type Settings struct {
	AssertTime              time.Duration
	AssertOverrideInterval  time.Duration
	KeepalivePeriod         time.Duration
	RPKeepalivePeriod       time.Duration
	RegisterSuppressionTime time.Duration
	RegisterProbeTime       time.Duration
	// RateInterval is how often a flow's rate is measured while the host answers
	// [SPTLater].
	RateInterval time.Duration

	// MaxEntries limits entries of all kinds. MaxFlows limits those among them
	// that data packets and Registers made, so that these cannot crowd out Joins.
	MaxEntries, MaxFlows int

	// StarStarRP turns on the (*,*,RP) state and the Border bit of RFC 4601.
	StarStarRP bool
}

func (s *Settings) validate() error {
	return cmp.Or(
		positive("AssertTime", s.AssertTime),
		positive("AssertOverrideInterval", s.AssertOverrideInterval),
		positive("KeepalivePeriod", s.KeepalivePeriod),
		positive("RPKeepalivePeriod", s.RPKeepalivePeriod),
		positive("RegisterSuppressionTime", s.RegisterSuppressionTime),
		positive("RegisterProbeTime", s.RegisterProbeTime),
		positive("RateInterval", s.RateInterval),
		positive("MaxEntries", s.MaxEntries),
		positive("MaxFlows", s.MaxFlows),
	)
}

func positive[T int | time.Duration](field string, v T) error {
	if v <= 0 {
		return fmt.Errorf("tib: Settings.%s must be positive, not %v", field, v)
	}
	return nil
}

// TIB is the tree state of one router, for one address family.
type TIB struct {
	family    wire.Family
	host      Host
	clock     clock // may be nil
	plane     mfib.ForwardingPlane
	rand      *rand.Rand
	settings  Settings
	listening bool
	// deviations is nil outside tests.
	deviations *deviation.Switches

	epoch  timer.Epoch
	now    timer.Time
	timers timer.Queue[*entry]
	spread spread

	ifaces map[int]*iface
	// entries is ordered by group and then source, which puts each (*,G) just
	// before its sources, and (*,*,RP) before all groups.
	entries *btree.Tree[*entry]
	roots   *btree.Tree[*root]
	routes  routeCache
	stats   Stats

	// touched are the entries that the present event has changed. backlog are
	// those that it affects from afar: they may be very many, and wait their turn.
	touched    []*entry
	backlog    []*entry
	routeScans []scan
	rerouting  rerouting
	groupScans []scan
	// probedRPs are the RPs whose sources the queued group scans are to probe.
	probedRPs map[netip.Addr]bool
	// expectedAfter is the last [TIB.ForgetExpectedSources].
	expectedAfter timer.Time
	// silenced has the time at which each flow last left a silent source tree.
	silenced map[[2]addr]timer.Time

	writes   writeBatch
	polls    []*entry
	pollSize batchSize

	// Space that is reused from one event to the next.
	main, side view
	noLink     link
	compound   []JoinPrune
	pruneTmp   []*entry
	walked     map[[2]addr]bool
	scanned    []*entry
	activity   []mfib.Activity
}

// Stats are the sizes of a TIB's tables.
type Stats struct {
	// StarStarRP, StarG and SG count the entries of each kind. An (S,G) entry
	// holds its (S,G,rpt) state too.
	StarStarRP, StarG, SG int
	// Flows counts the entries that come under Settings.MaxFlows.
	Flows int
	// Installed counts the forwarding entries, and Failing those whose last write
	// failed.
	Installed, Failing int
	// Lookups counts the tracked MRIB look-ups, and Timers the entries that wait
	// for a deadline.
	Lookups, Timers int
}

// New returns an empty TIB.
func New(c Config) (*TIB, error) {
	if c.Family != wire.IPv4 && c.Family != wire.IPv6 {
		return nil, errors.New("tib: Config.Family must be IPv4 or IPv6")
	}
	if err := cmp.Or(
		part.Required("Config.Host", c.Host), part.Required("Config.Plane", c.Plane), part.Required("Config.Rand", c.Rand),
	); err != nil {
		return nil, fmt.Errorf("tib: %w", err)
	}
	if err := c.validate(); err != nil {
		return nil, err
	}
	t := &TIB{
		family: c.Family, host: c.Host, plane: c.Plane, rand: c.Rand, settings: c.Settings,
		epoch: timer.NewEpoch(c.Now), ifaces: make(map[int]*iface), deviations: deviation.Of(c.Host),
	}
	t.clock, _ = c.Host.(clock)
	t.SetTime(c.Now)
	t.newTables()
	return t, nil
}

// Configure changes the settings. Running timers keep their deadlines, and
// entries over a lowered limit stay.
func (t *TIB) Configure(s Settings) error {
	if err := s.validate(); err != nil {
		return err
	}
	if s.StarStarRP != t.settings.StarStarRP {
		t.GroupsChanged(netip.Prefix{})
	}
	t.settings = s
	return nil
}

// SetTime sets the time at which the following events happen.
func (t *TIB) SetTime(now time.Time) {
	t.now, t.listening = max(t.now, t.epoch.Time(now)), t.host.Listening()
}

// Flush expires timers, follows up changes and writes to the plane. It does a
// bounded amount of work; if more is left, Deadline says so.
func (t *TIB) Flush() {
	t.expireTimers()
	t.scanRoutes()
	t.scanGroups()
	t.workOffBacklog()
	t.write()
	t.poll()
	t.write()
}

// Deadline returns when Flush must next be called, or the zero time if never.
func (t *TIB) Deadline() time.Time {
	if len(t.backlog)+len(t.routeScans)+len(t.groupScans)+len(t.polls)+len(t.writes.updates) > 0 || !t.rerouting.done() {
		return t.epoch.Clock(t.now)
	}
	return t.epoch.Clock(t.timers.Next())
}

// Stats returns the sizes of the tables.
func (t *TIB) Stats() Stats {
	s := t.stats
	s.Lookups, s.Timers = t.roots.Len(), t.timers.Len()
	return s
}

// Clear deletes all tree state and forwarding entries, and sends nothing. It
// returns the first error from the plane.
func (t *TIB) Clear() error {
	err := t.uninstallAll()
	t.newTables()
	t.timers, t.stats, t.rerouting = timer.Queue[*entry]{}, Stats{}, rerouting{}
	t.backlog, t.routeScans, t.groupScans, t.polls = nil, nil, nil, nil
	return err
}

// between returns a random time from lo up to hi.
func (t *TIB) between(lo, hi time.Duration) time.Duration {
	if hi <= lo {
		return lo
	}
	return lo + time.Duration(t.rand.Int64N(int64(hi-lo)))
}

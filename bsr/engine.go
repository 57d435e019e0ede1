package bsr

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"github.com/pimsm/pimsm/internal/deviation"
	"github.com/pimsm/pimsm/internal/limit"
	"github.com/pimsm/pimsm/internal/part"
	"github.com/pimsm/pimsm/internal/timer"
	"github.com/pimsm/pimsm/wire"
)

// Engine is one router's part in the Bootstrap Router mechanism (RFC 5059), for
// one family and every zone.
//
// It has no goroutine, lock or clock. Its owner calls one method at a time, with
// a time that never goes back, and after each arranges to call [Engine.Advance]
// at [Engine.Deadline]. The same calls and random source give the same output.
type Engine struct {
	family wire.Family
	table  *Table
	host   Host
	rand   *rand.Rand
	log    *limit.Log
	set    settings
	// deviations is nil outside tests.
	deviations *deviation.Switches

	epoch        timer.Epoch
	now, started timer.Time
	timers       timer.Queue[*timer.Func]

	zones  []*zone // sorted by name, so the global one is first; none after Close
	closed bool

	held    []heldBootstrap
	recheck timer.Func
}

// EngineConfig is what an [Engine] is made from. All but Logger are required.
type EngineConfig struct {
	// Table gives the family. The engine owns its BSR mappings.
	Table *Table
	Host  Host
	Rand  *rand.Rand
	// Now is when start-up, for No-Forward Bootstraps, begins.
	Now time.Time
	// Logger gets lines at a limited rate. Nil is silent.
	Logger *slog.Logger
}

// NewEngine returns an engine that stands for nothing yet.
func NewEngine(c EngineConfig) (*Engine, error) {
	err := cmp.Or(part.Required("EngineConfig.Table", c.Table), part.Required("EngineConfig.Host", c.Host), part.Required("EngineConfig.Rand", c.Rand))
	if err != nil {
		return nil, fmt.Errorf("bsr: %w", err)
	}
	family := c.Table.family
	if family != wire.IPv4 && family != wire.IPv6 {
		return nil, fmt.Errorf("bsr: %v is neither IPv4 nor IPv6", family)
	}
	e := &Engine{family: family, table: c.Table, host: c.Host, rand: c.Rand, log: limit.NewLog(c.Logger), epoch: timer.NewEpoch(c.Now)}
	e.started, e.deviations = e.epoch.Time(c.Now), deviation.Of(c.Host)
	e.recheck.Fire = e.recheckHeld
	return e, e.Configure(c.Now, Config{})
}

// Configure replaces the configuration, and disturbs only what differs. Running
// timers keep their deadlines, unless a period has become shorter. After an error
// nothing has changed.
func (e *Engine) Configure(now time.Time, c Config) error {
	set, err := c.resolve(e.family)
	if err != nil {
		return err
	}
	if !e.enter(now) {
		return errors.New("bsr: engine is closed")
	}
	old := e.set
	e.set = set
	readvertise := !slices.Equal(old.offers, set.offers) || old.AdvPeriod != set.AdvPeriod || old.AdvHoldtime != set.AdvHoldtime
	// Withdrawals go first: to an RFC 2362 BSR a holdtime is the RP's, not the
	// range's, and a BSR that resigns must have them in its last message.
	for _, z := range e.zones {
		if readvertise {
			z.withdrawOffers(z.wantedOffers())
		}
	}
	e.configureZones()
	for _, z := range e.zones {
		if readvertise && z.advertiseSoon() {
			z.advertise()
		}
		if z.state == Elected && old.Period != set.Period {
			z.originateSoon()
		}
	}
	e.publish()
	return nil
}

// InterfacesChanged must be called when the zones of [Host.Interfaces] have
// changed. Call it too when [Host.IsLocal] has, or a candidate RP acts on that only
// at its next advertisement.
func (e *Engine) InterfacesChanged(now time.Time) {
	if e.enter(now) {
		e.configureZones()
		for _, z := range e.zones {
			z.followAddresses()
		}
		e.publish()
	}
}

// Deadline returns when Advance is next needed, or the zero time for never.
func (e *Engine) Deadline() time.Time { return e.epoch.Clock(e.timers.Next()) }

// Advance runs the timers that have expired by now.
func (e *Engine) Advance(now time.Time) {
	if !e.enter(now) {
		return
	}
	for t, ok := e.timers.Pop(e.now); ok; t, ok = e.timers.Pop(e.now) {
		t.Fire()
	}
	e.publish()
}

// Close withdraws the router's candidacies, so that others take over without
// waiting for a timeout (RFC 5059 §3.2, §3.3). It must come before the goodbye
// Hellos. The engine then ignores every call; the table keeps its mappings.
func (e *Engine) Close(now time.Time) {
	if !e.enter(now) {
		return
	}
	for _, z := range e.zones {
		z.withdrawOffers(nil)
	}
	for _, z := range e.zones {
		if z.state == Elected {
			z.resign()
		}
	}
	e.zones, e.timers, e.closed = nil, timer.Queue[*timer.Func]{}, true
}

// enter notes the time of a call, and reports whether to go on with it.
func (e *Engine) enter(now time.Time) bool {
	e.now = max(e.now, e.epoch.Time(now))
	return !e.closed
}

func (e *Engine) start(t *timer.Func, d time.Duration) { e.timers.Set(t, e.now.Add(d)) }

// startingUp reports whether Bootstraps that greet a new router are still taken.
func (e *Engine) startingUp() bool { return e.now.Sub(e.started) <= e.set.Period }

// owns reports whether a candidate's address is this router's, and warns if not.
func (e *Engine) owns(addr netip.Addr) bool {
	if e.host.IsLocal(addr) {
		return true
	}
	e.log.Log(e.now, slog.LevelWarn, "candidate BSR or RP waits for its address to be on this router", slog.String("addr", addr.String()))
	return false
}

// publish hands the RP-sets that have changed to the table. It comes last in each
// call, so that the host never sees half of a change.
func (e *Engine) publish() {
	var affected []netip.Prefix
	for _, z := range e.zones {
		if z.changed {
			z.changed = false
			affected = append(affected, e.table.replace(source{OriginBSR, z.name}, z.mappings())...)
		}
	}
	e.zones = slices.DeleteFunc(e.zones, func(z *zone) bool { return z.state == NoInfo })
	if len(affected) > 0 {
		e.host.MappingsChanged(affected)
	}
}

func (e *Engine) findZone(name netip.Prefix) (i int, ok bool) {
	return slices.BinarySearchFunc(e.zones, name, func(z *zone, name netip.Prefix) int { return z.name.Compare(name) })
}

// zone returns the zone of a name. A new one is in NoInfo, and is removed by
// publish if it stays so.
func (e *Engine) zone(name netip.Prefix) *zone {
	i, ok := e.findZone(name)
	if !ok {
		e.zones = slices.Insert(e.zones, i, newZone(e, name))
	}
	return e.zones[i]
}

// narrowestZone returns the narrowest of the zones that contain a range and
// satisfy ok, or nil.
func (e *Engine) narrowestZone(groups netip.Prefix, ok func(*zone) bool) *zone {
	for _, z := range slices.Backward(e.zones) {
		if z.state != NoInfo && zoneContains(z.name, groups) && ok(z) {
			return z
		}
	}
	return nil
}

// configureZones brings the zones into line with the boundaries and candidacies.
func (e *Engine) configureZones() {
	boundaries := make(map[netip.Prefix]bool)
	for _, i := range e.host.Interfaces() {
		for _, name := range i.Zones {
			boundaries[name] = true
		}
	}
	e.zone(netip.Prefix{})
	for _, name := range slices.AppendSeq(slices.Collect(maps.Keys(boundaries)), maps.Keys(e.set.candidacies)) {
		e.zone(name)
	}
	for _, z := range e.zones {
		z.configure(boundaries[z.name], e.set.candidacies[z.name])
	}
}

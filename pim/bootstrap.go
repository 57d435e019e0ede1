package pim

import (
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"time"

	"github.com/pimsm/pimsm/bsr"
	"github.com/pimsm/pimsm/fsm"
	"github.com/pimsm/pimsm/internal/inet"
	"github.com/pimsm/pimsm/wire"
)

// SetBSR replaces the router's candidacies as BSR and as RP, and the timers and
// limits of the Bootstrap mechanism (RFC 5059). A candidacy that is left out is
// withdrawn at once. After an error nothing has changed.
//
// A router needs none of this to learn RPs and to forward Bootstraps.
func (r *Router) SetBSR(c bsr.Config) error {
	return r.update(func() (err error) {
		r.withBSR(func(now time.Time) { err = r.bsr.Configure(now, c) })
		if err != nil {
			return fmt.Errorf("pim: %w", err)
		}
		return nil
	})
}

// SetMappings replaces the group-to-RP mappings that the host has learned in a way
// of its own, such as Auto-RP. For the same range, BSR's and static ones win
// (RFC 6226). Only the groups whose RP changes move.
func (r *Router) SetMappings(mappings []bsr.Mapping) error {
	return r.update(func() error {
		affected, err := r.rps.SetHost(mappings)
		if err != nil {
			return fmt.Errorf("pim: %w", err)
		}
		r.remap(affected)
		return nil
	})
}

// RP returns the mapping that wins for a group, and whether the group has an RP.
// It has none if it is source-specific, if no mapping covers it, or if the winner,
// which is still returned, is for BIDIR-PIM.
func (r *Router) RP(group netip.Addr) (bsr.Mapping, bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	group = inet.Plain(group)
	if r.policy.IsSSM(group) {
		return bsr.Mapping{}, false
	}
	m, ok := r.rps.Lookup(group)
	return m, ok && !m.Bidir
}

// Mappings returns the static, learned and host's group-to-RP mappings, by range.
func (r *Router) Mappings() []bsr.Mapping {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.rps.Mappings()
}

// Zones returns the BSR, the state of the election and the RP-set of the global
// zone, and then of each admin-scope zone. A closed router has none.
func (r *Router) Zones() []bsr.ZoneState {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.bsr.Zones()
}

func (r *Router) startBSR(now time.Time, logger *slog.Logger) (err error) {
	r.rps.SetEmbedded(!r.policy.DisableEmbeddedRP)
	if r.bsr, err = bsr.NewEngine(bsr.EngineConfig{Table: r.rps, Host: bootstrapHost{r}, Rand: r.rand, Now: now, Logger: logger}); err != nil {
		return fmt.Errorf("pim: %w", err)
	}
	r.bsrTimer.Fire = func() { r.withBSR(r.bsr.Advance) }
	return nil
}

// withBSR makes a call to the engine, and notes when it is next due.
func (r *Router) withBSR(call func(now time.Time)) {
	call(r.epoch.Clock(r.now))
	r.queue.Set(&r.bsrTimer, r.epoch.Time(r.bsr.Deadline()))
}

func (r *Router) receiveBootstrap(p *Packet, m *wire.Bootstrap) DropReason {
	ifc := r.ifaces[p.IfIndex]
	if ifc == nil || !ifc.speaks() {
		return DropNoInterface
	}
	r.withBSR(func(now time.Time) { r.bsr.HandleBootstrap(now, ifc.forBSR(), p.Src, p.Dst, m) })
	return ""
}

func (r *Router) receiveCandidateRPAdv(p *Packet, m *wire.CandidateRPAdv) DropReason {
	var on bsr.Interface
	if ifc := r.ifaces[p.IfIndex]; ifc != nil {
		on = ifc.forBSR()
	}
	r.withBSR(func(now time.Time) { r.bsr.HandleCandidateRPAdv(now, on, p.Src, p.Dst, m) })
	return ""
}

func (i *iface) forBSR() bsr.Interface {
	return bsr.Interface{
		Index: i.link.Index, MTU: i.link.MTU, HasNeighbors: len(i.neighbors) > 0,
		Border: i.config.BSRBorder || i.config.External, Zones: i.config.ScopeZones,
	}
}

// ownZones checks a list of zones, and returns a copy without the other family's.
func (r *Router) ownZones(zones []netip.Prefix) (own []netip.Prefix, err error) {
	for _, z := range zones {
		family := wire.FamilyOf(z.Addr())
		if err := bsr.CheckZone(family, z); err != nil {
			return nil, fmt.Errorf("pim: ScopeZones: %w", err)
		}
		if family == r.family {
			own = append(own, z)
		}
	}
	return own, nil
}

func inZones(zones []netip.Prefix, group netip.Addr) bool {
	g := netip.PrefixFrom(group, group.BitLen())
	return slices.ContainsFunc(zones, func(z netip.Prefix) bool { return bsr.ZoneBounds(z, g) })
}

// oweBootstrap decides whether a new or restarted neighbor gets its Bootstraps from
// this router: the one that would be the DR without it (RFC 5059 §3.5). Others that
// still wait for theirs have none to give, so they are left out too.
func (r *Router) oweBootstrap(ifc *iface, newcomer *neighbor) {
	var others []fsm.DRCandidate
	for _, n := range ifc.neighbors {
		if n != newcomer && n.heard && !n.bootstrapOwed {
			others = append(others, n.drCandidate())
		}
	}
	newcomer.isNew = true
	newcomer.bootstrapOwed = fsm.ElectDR(fsm.DRCandidate{Addr: ifc.addr, Priority: ifc.drPriority()}, others) == ifc.addr
}

// greetSoon follows each Hello, since only then do newcomers take our Bootstraps.
// It uses a timer, as the Hello may have been sent from inside the engine.
func (r *Router) greetSoon(ifc *iface) {
	if slices.ContainsFunc(ifc.neighbors, func(n *neighbor) bool { return n.isNew }) {
		r.queue.Lower(&ifc.greeting, r.now)
	}
}

func (r *Router) greet(ifc *iface) {
	var newcomers []netip.Addr
	for _, n := range ifc.neighbors {
		if n.bootstrapOwed {
			newcomers = append(newcomers, n.addr)
		}
		n.bootstrapOwed, n.isNew = false, false
	}
	r.withBSR(func(now time.Time) {
		r.bsr.Greet(now, ifc.forBSR(), newcomers...)
		r.bsr.Resend(now, ifc.forBSR())
	})
}

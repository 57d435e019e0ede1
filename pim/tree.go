package pim

import (
	"log/slog"
	"net/netip"
	"slices"
	"time"

	"github.com/pimsm/pimsm/fsm"
	"github.com/pimsm/pimsm/internal/deviation"
	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/tib"
	"github.com/pimsm/pimsm/wire"
)

// treeHost is the router as the TIB sees it. It is a type of its own to keep
// these methods out of the Router's API.
type treeHost struct{ r *Router }

func (h treeHost) Route(a netip.Addr) tib.Route {
	r := h.r
	route, ok := r.mrib.Lookup(a)
	if !ok {
		route = Route{}
	}
	r.paths = r.paths[:0]
	if r.own[a] > 0 {
		// The interface knows best where its own address is.
		for _, ifc := range r.sortedIfaces() {
			if slices.ContainsFunc(ifc.link.Addrs, func(p netip.Prefix) bool { return p.Addr() == a }) {
				r.paths = append(r.paths, tib.Path{IfIndex: ifc.link.Index})
			}
		}
		return tib.Route{Paths: r.paths, Connected: true, Local: true}
	}
	for _, p := range route.Paths {
		r.paths = append(r.paths, tib.Path{IfIndex: p.IfIndex, NextHop: p.NextHop.WithZone("").Unmap()})
	}
	return tib.Route{
		Paths: r.paths, Preference: route.Preference, Metric: route.Metric,
		Connected: route.Connected, Local: route.Local,
	}
}

func (h treeHost) Now() time.Time { return h.r.clock.Now() }

func (h treeHost) Deviations() *deviation.Switches { return deviation.Of(h.r.mrib) }

func (h treeHost) SSM(g netip.Addr) bool { return h.r.policy.IsSSM(g) }

func (h treeHost) RP(g netip.Addr) netip.Addr { return h.r.rps.RP(g) }

func (h treeHost) RegisterTo(g netip.Addr) netip.Addr {
	rp, _ := h.r.group(g)
	if h.r.isLocal(rp) {
		if _, members := h.r.anycastSelf(rp); len(members) < 2 {
			return netip.Addr{}
		}
	} else if rp.IsValid() && h.r.beyondBoundary(rp, g) {
		return netip.Addr{} // the tunnel is no way round a boundary
	}
	return rp
}

func (h treeHost) SwitchToSPT(q tib.SPTQuery) tib.SPTChoice { return h.r.policy.switchToSPT(q) }

func (h treeHost) SendJoinPrune(ifIndex int, upstream netip.Addr, entries []tib.JoinPrune) {
	if ifc := h.r.ifaces[ifIndex]; ifc != nil && ifc.speaks() {
		h.r.queueJoins(ifc, upstream, entries)
	}
}

func (h treeHost) SendAssert(ifIndex int, f mfib.Flow, m fsm.AssertMetric) {
	r := h.r
	switch ifc := r.ifaces[ifIndex]; {
	case ifc == nil || !ifc.speaks():
	case r.answering && !m.Infinite() && !r.assertRate.Allow(r.now):
		// Data repeats such an Assert. Nothing would repeat a cancel, a refresh or
		// a new metric, and no neighbor's packets bring those on.
		r.drop(DropAssertRate, ifIndex, f.Group)
	default:
		r.helloFirst(ifc)
		r.multicast(ifc, &wire.Assert{Source: f.Source, Group: f.Group, RPT: m.RPT, Preference: m.Preference, Metric: m.Metric})
	}
}

func (h treeHost) SendNullRegister(f mfib.Flow, t tib.Tunnel) {
	h.r.sendRegister(t, f.Source, networkControl, &wire.Register{Null: true, Border: t.Border, Source: f.Source, Group: f.Group})
}

func (h treeHost) Listening() bool {
	return len(h.r.subscriptions) > 0 || h.r.log.Enabled(slog.LevelDebug)
}

func (h treeHost) Event(e tib.Event) {
	event := Event{Kind: EventKind(e.Kind), Flow: e.Flow, IfIndex: e.IfIndex, Addr: e.Addr}
	if e.Err != nil {
		h.r.counters.planeErrors++
		event.Reason = e.Err.Error()
	}
	h.r.publish(event)
}

func (h treeHost) Refused(f mfib.Flow, why tib.Refusal) { h.r.refuse(DropReason(why), 0, f) }

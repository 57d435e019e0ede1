package pim

import (
	"net/netip"
	"slices"

	"github.com/pimsm/pimsm/internal/deviation"
	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/wire"
)

// An RP hears of a source whose Registers are stopped only about once a minute.
// This file finds the moments at which a new or restarted RP would miss one.

// expectRegistered takes a Register to an address that is not RP(G). The DR
// may have learned of a new mapping first, and is about to be told to stop.
func (r *Router) expectRegistered(p *Packet, m *wire.Register) {
	flow := mfib.Flow{Source: m.Source, Group: m.Group}
	allow := r.policy.AllowRegister
	if allow != nil && !allow(p.Src, flow) || !deviation.Of(r.mrib).On(deviation.ExpectSources) {
		return
	}
	r.copyToAnycastPeers(p.Dst, *p, m)
	r.warnAnycastPeers(p, m)
	r.tib.ExpectSource(flow)
}

// warnAnycastPeers follows a Register that is answered with a Register-Stop. The
// other members of an anycast RP are about to lose the source's packets too, and
// learn that from a Null-Register.
func (r *Router) warnAnycastPeers(p *Packet, m *wire.Register) {
	if !m.Null && r.anycastSet(p.Dst) != nil && deviation.Of(r.mrib).On(deviation.AnycastJoinsWhenCutOff) {
		r.copyToAnycastPeers(p.Dst, *p, &wire.Register{Null: true, Border: m.Border, Source: m.Source, Group: m.Group})
	}
}

// expectAfterRestart takes the first packet of a flow. Soon after start-up it may
// come down a tree that this router joined, as the RP, before it restarted. That
// does not apply if a Register filter has the say.
func (r *Router) expectAfterRestart(f mfib.Flow) {
	t := r.timers.withDefaults()
	if r.now.Uptime() <= t.RegisterSuppressionTime*3/2 && r.policy.AllowRegister == nil {
		r.tib.ExpectSource(f)
	}
}

// probeRP follows a change in the way to an RP, or to another member of an anycast
// RP. The router at the far end may not be the one that knew the sources.
func (r *Router) probeRP(a netip.Addr) {
	r.tib.ProbeRP(a)
	for _, set := range r.anycast {
		if slices.Contains(set.Members, a) {
			r.tib.ProbeRP(set.Addr)
		}
	}
}

// probeRPsBehind follows the loss of a neighbor. An RP in that direction may have
// joined its sources through it, and then needs their Registers again.
func (r *Router) probeRPsBehind(ifc *iface) {
	for a, w := range r.ways.known {
		if slices.Contains(w.ifIndexes, ifc.link.Index) {
			r.tib.ProbeRP(a)
		}
	}
}

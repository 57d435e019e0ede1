package pim

import (
	"fmt"
	"log/slog"
	"net/netip"
	"slices"

	"github.com/pimsm/pimsm/bsr"
	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/tib"
)

// StaticRP is a configured group-to-RP mapping.
type StaticRP struct {
	Addr netip.Addr
	// Groups is the range that it serves. Zero is all groups.
	Groups netip.Prefix
	// Override prefers it to whatever is learned for its groups. Otherwise the
	// longest range wins, and a learned mapping wins a tie (RFC 6226).
	Override bool
}

// SetStaticRPs replaces the static RPs. Only the groups whose RP changes move.
func (r *Router) SetStaticRPs(rps []StaticRP) error {
	mappings := make([]bsr.Mapping, len(rps))
	for i, rp := range rps {
		mappings[i] = bsr.Mapping{RP: rp.Addr, Groups: rp.Groups, Override: rp.Override}
	}
	return r.update(func() error {
		affected, err := r.rps.SetStatic(mappings)
		if err != nil {
			return fmt.Errorf("pim: static RP: %w", err)
		}
		r.remap(affected)
		return nil
	})
}

// remap follows up a change of the mappings for some ranges.
func (r *Router) remap(affected []netip.Prefix) {
	if len(affected) == 0 {
		return
	}
	for _, p := range affected {
		r.tib.GroupsChanged(p)
	}
	for _, ifc := range r.sortedIfaces() {
		r.joinAllRPs(ifc)
	}
	r.publish(Event{Kind: EventRPsChanged})
}

// group returns RP(G), or says that G needs none.
func (r *Router) group(g netip.Addr) (rp netip.Addr, ssm bool) {
	if r.policy.IsSSM(g) {
		return netip.Addr{}, true
	}
	return r.rps.RP(g), false
}

// joinAllRPs keeps a wildcard receiver joined to every RP in the set, whether or
// not any group maps to it now (RFC 4601 §A.2).
func (r *Router) joinAllRPs(ifc *iface) {
	var want []netip.Addr
	if ifc.config.WildcardReceiver && r.policy.StarStarRP {
		for _, m := range r.rps.Mappings() {
			if !m.Bidir && r.isRoutable(m.RP) {
				want = append(want, m.RP)
			}
		}
		slices.SortFunc(want, netip.Addr.Compare)
		want = slices.Compact(want)
	}
	var changes []tib.LocalChange
	changes = appendDifference(changes, ifc.wildcard, want, mfib.Flow{}, tib.LocalNoInfo)
	changes = appendDifference(changes, want, ifc.wildcard, mfib.Flow{}, tib.LocalInclude)
	if len(changes) == 0 {
		return
	}
	if err := r.tib.SetLocal(ifc.link.Index, changes); err != nil {
		r.drop(DropEntryLimit, ifc.link.Index, netip.Addr{})
		r.warn("cannot join (*,*,RP)", r.ifaceAttr(ifc.link.Index), slog.Any("error", err))
		return
	}
	ifc.wildcard = want
}

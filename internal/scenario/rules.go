package scenario

import (
	"net/netip"
	"slices"

	"github.com/pimsm/pimsm/internal/inet"
	"github.com/pimsm/pimsm/pim/pimtest"
	"github.com/pimsm/pimsm/wire"
)

// brokenRule holds a router's message to the rules that apply in every scenario.
// The network itself sees to the MTU.
func (r *run) brokenRule(p pimtest.Packet, m wire.Message) string {
	switch {
	case m == nil:
		return "a message must be well formed (§4.9)"
	case p.Dst.IsMulticast() && (p.TTL != 1 || p.Dst != r.net.Family().AllPIMRouters()):
		return "a multicast message goes to ALL-PIM-ROUTERS with TTL 1 (§4.9)"
	case p.Dst.IsMulticast() && p.Src.Is6() && !p.Src.IsLinkLocalUnicast():
		return "a multicast message comes from a link-local address (§4.9)"
	case inet.IsRoutableSource(p.Dst) && !inet.IsRoutableSource(p.Src):
		return "a unicast message comes from a routable address (§4.9)"
	}
	switch m := m.(type) {
	case *wire.Hello:
		if r.greeted[p.Src] = p.Time; m.HasHoldtime && m.Holdtime == 0 {
			delete(r.greeted, p.Src)
		}
		if slices.Contains(m.Addresses, p.Src) {
			return "the primary address is not a secondary one (§4.3.4)"
		}
	case *wire.Register:
		if sum(p.Src, p.Dst, p.Payload[:wire.RegisterHeaderLen], wire.RegisterHeaderLen) != 0 {
			return "a Register's checksum covers eight bytes (§4.9.3)"
		}
	case *wire.Assert, *wire.JoinPrune:
		if _, ok := r.greeted[p.Src]; !ok {
			return "a Hello comes first (§4.3.1)"
		}
		if jp, ok := m.(*wire.JoinPrune); ok {
			return brokenListRule(jp)
		}
	}
	return ""
}

func brokenListRule(m *wire.JoinPrune) string {
	groups := map[netip.Prefix]bool{}
	for _, set := range m.Groups {
		if groups[set.Group] {
			return "a group has one set in a message (§4.9.5.1)"
		}
		groups[set.Group] = true
		seen := map[wire.Source]bool{}
		for _, s := range slices.Concat(set.Joins, set.Prunes) {
			if s.Flags&wire.WC != 0 && set.Group.IsSingleIP() {
				s.Addr = netip.Addr{}
			}
			if seen[s] {
				return "an entry is in a set once (§4.9.5.1)"
			}
			seen[s] = true
		}
		has := func(list []wire.Source, flags wire.SourceFlags) bool {
			return slices.ContainsFunc(list, func(s wire.Source) bool { return s.Flags == flags })
		}
		joined, pruned := has(set.Joins, wire.WC|wire.RPT), has(set.Prunes, wire.WC|wire.RPT)
		if (joined || pruned) && has(set.Joins, wire.RPT) || pruned && has(set.Prunes, wire.RPT) {
			return "only Prune(S,G,rpt) goes with (*,G), and only with its Join (§4.9.5.1)"
		}
	}
	return ""
}

package scenario

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"

	"github.com/pimsm/pimsm/internal/inet"
	"github.com/pimsm/pimsm/pim/pimtest"
	"github.com/pimsm/pimsm/wire"
)

// item is a term that a router has sent, and that no statement has accounted for.
type item struct {
	term
	packet  *pimtest.Packet
	message wire.Message
	rp      netip.Addr // in a (*,G) entry
	// greeted says that a Hello left the same interface just before.
	greeted bool
}

// record takes each packet that is put on a link.
func (r *run) record(p pimtest.Packet) {
	if r.trace != nil {
		r.tracef("\t%s", p)
	}
	isData := p.IsData()
	if !isData && p.Protocol != inet.ProtoPIM && (p.Protocol != inet.ProtoICMPv6 || p.Dst.IsMulticast()) {
		return // IGMP or MLD
	}
	if len(r.recent) > 4*shown {
		r.recent = slices.Delete(r.recent, 0, 3*shown)
	}
	r.recent = append(r.recent, p)
	node := p.From.Node()
	if r.routers[node.String()] == nil || !p.Dst.IsMulticast() && !r.owns(node, p.Src) {
		return // not a router's, or only passing through
	}
	m := p.PIM()
	lastHello, greeted := r.greeted[p.Src]
	add := func(kind string, t tree, rp netip.Addr) {
		r.pending = append(r.pending, &item{term{kind, t}, &p, m, rp, greeted && p.Time-lastHello <= tolerance})
	}
	switch {
	case isData:
		add(kindData, tree{source: p.Src, group: p.Dst}, netip.Addr{})
	case p.Protocol == inet.ProtoICMPv6:
		add(kindTooBig, tree{}, netip.Addr{})
	case p.Fragment:
		add(kindFragment, tree{}, netip.Addr{})
	default:
		if rule := r.brokenRule(p, m); rule != "" && r.violation == "" {
			r.violation = fmt.Sprintf("%s: %.200s", rule, p)
		}
		eachTerm(m, add)
	}
}

func eachTerm(m wire.Message, add func(kind string, t tree, rp netip.Addr)) {
	var noRP netip.Addr
	flow := func(source, group netip.Addr, wildcard bool) tree {
		if wildcard || source.IsUnspecified() {
			return tree{group: group}
		}
		return tree{source: source, group: group}
	}
	switch m := m.(type) {
	case *wire.Hello:
		add(kindHello, tree{}, noRP)
	case *wire.Bootstrap:
		add(kindBootstrap, tree{}, noRP)
	case *wire.CandidateRPAdv:
		add(kindCandidateRP, tree{}, noRP)
	case *wire.RegisterStop:
		add(kindRegisterStop, flow(m.Source, m.Group, false), noRP)
	case *wire.Register:
		kind := kindRegister
		if m.Null {
			kind = kindNullRegister
		}
		add(kind, flow(m.Source, m.Group, false), noRP)
	case *wire.Assert:
		if m.RPT && m.Preference == wire.InfinitePreference && m.Metric == wire.InfiniteMetric {
			add(kindAssertCancel, flow(m.Source, m.Group, false), noRP)
		} else {
			add(kindAssert, flow(m.Source, m.Group, m.RPT), noRP)
		}
	case *wire.JoinPrune:
		for _, set := range m.Groups {
			for i, s := range slices.Concat(set.Joins, set.Prunes) {
				kind := kindJoin
				if i >= len(set.Joins) {
					kind = kindPrune
				}
				switch {
				case !set.Group.IsSingleIP():
					add(kind, tree{source: s.Addr}, noRP)
				case s.Flags == wire.WC|wire.RPT:
					add(kind, tree{group: set.Group.Addr()}, s.Addr)
				default:
					add(kind, tree{s.Addr, set.Group.Addr(), s.Flags == wire.RPT}, noRP)
				}
			}
		}
	}
}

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

// facts returns what "expect" can ask of an item.
func (r *run) facts(it *item) facts {
	p, l := it.packet, it.packet.From.Link()
	fs := facts{
		"on": word(l.String()), "to": r.addrs(nil, p.Dst), "src": r.addrs(nil, p.Src),
		"ttl": count(p.TTL), "tos": count(p.TOS), "size": count(len(p.Data)), "follows-hello": flag(it.greeted),
	}
	if it.message != nil && p.Dst.IsMulticast() {
		fs["src"] = r.addrs(l, p.Src)
	}
	ranges := func(groups ...wire.GroupRange) fact {
		return fact{fmt.Sprint(groups), func(want string) bool {
			return slices.EqualFunc(groups, list(want, r.prefix), func(g wire.GroupRange, p netip.Prefix) bool { return g.Prefix == p })
		}}
	}
	switch m := it.message.(type) {
	case *wire.Hello:
		r.helloFacts(fs, l, m)
	case *wire.JoinPrune:
		fs["to"], fs["rp"], fs["holdtime"] = r.addrs(l, m.Upstream), r.addrs(nil, it.rp), span(m.Holdtime.Duration())
	case *wire.Assert:
		fs["preference"], fs["metric"], fs["source"] = count(m.Preference), count(m.Metric), r.addrs(nil, m.Source)
	case *wire.Register:
		inner, _ := inet.Parse(m.Packet)
		fs["border"], fs["inner-ttl"], fs["inner-tos"] = flag(m.Border), count(inner.TTL), count(inner.TOS)
	case *wire.Bootstrap:
		fs["bsr"], fs["no-forward"] = r.addrs(nil, m.BSR), flag(m.NoForward)
	case *wire.CandidateRPAdv:
		fs["groups"] = ranges(m.Groups...)
	}
	if it.kind == kindTooBig {
		fs["mtu"] = count(binary.BigEndian.Uint32(p.Payload[4:]))
	}
	return fs
}

func (r *run) helloFacts(fs facts, l *pimtest.Link, m *wire.Hello) {
	fs["holdtime"] = optional(m.HasHoldtime, span(m.Holdtime.Duration()))
	fs["dr-priority"] = optional(m.HasDRPriority, count(m.DRPriority))
	fs["propagation"] = optional(m.HasLANPruneDelay, span(m.LANPruneDelay.PropagationDelay))
	fs["override"] = optional(m.HasLANPruneDelay, span(m.LANPruneDelay.OverrideInterval))
	fs["t-bit"] = flag(m.LANPruneDelay.TrackingSupport)
	fs["has-genid"] = flag(m.HasGenerationID)
	fs["addresses"] = r.addrs(l, m.Addresses...)
}

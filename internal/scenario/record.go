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

package querier

import (
	"errors"
	"net/netip"
	"slices"

	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/wire"
	"github.com/pimsm/pimsm/wire/gmp"
)

func (c *core) receive(p *pim.Packet) {
	ifc := c.interfaces[p.IfIndex]
	if ifc == nil {
		c.counters.Drops[DropNoInterface]++
		return
	}
	if wire.FamilyOf(p.Src) != c.proto.family {
		c.drop(ifc, DropSource, p.Src, netip.Addr{})
		return
	}
	m, err := c.proto.decode(p.Payload, p.Src, p.Dst)
	if err != nil {
		c.drop(ifc, decodeReason(err), p.Src, netip.Addr{})
		return
	}
	if reason := c.check(ifc, p, m); reason != "" {
		c.drop(ifc, reason, p.Src, netip.Addr{})
		if q, ok := m.(*gmp.Query); ok && (reason == DropVersion || reason == DropSource && p.Src == netip.IPv4Unspecified()) {
			c.hostsHeard(ifc, q)
		}
		return
	}

	// Older messages become records, by the tables of RFC 9776 §7.3.2.
	switch m := m.(type) {
	case *gmp.Query:
		if !ifc.hasAddr(p.Src) { // or it is our own, looped back
			c.counters.QueriesReceived++
			c.handleQuery(ifc, p.Src, m)
		}
	case *gmp.Leave:
		c.counters.LeavesReceived++
		c.handleRecord(ifc, p.Src, v2, gmp.Record{Type: toIn, Group: m.Group})
	case *gmp.Report:
		c.counters.ReportsReceived++
		if v := c.proto.version(m.Version); v < v3 {
			c.handleRecord(ifc, p.Src, v, gmp.Record{Type: isEx, Group: m.Group})
		}
		for _, r := range m.Records {
			c.handleRecord(ifc, p.Src, v3, r)
		}
	}
}

func decodeReason(err error) DropReason {
	switch {
	case errors.Is(err, wire.ErrChecksum):
		return DropChecksum
	case errors.Is(err, wire.ErrUnsupported):
		return DropUnsupported
	}
	return DropMalformed
}

// check returns why a whole message is to be dropped, if it is. The TOS is not
// checked: hosts often leave it zero.
func (c *core) check(ifc *iface, p *pim.Packet, m gmp.Message) DropReason {
	var (
		v       = v2
		group   netip.Addr
		isQuery bool
	)
	switch m := m.(type) {
	case *gmp.Leave:
		group = m.Group
	case *gmp.Report:
		v, group = c.proto.version(m.Version), m.Group
	case *gmp.Query:
		v, isQuery = c.proto.version(m.Version), true
		switch {
		case c.proto.isGeneral(m) && len(m.Sources) > 0:
			return DropMalformed
		case c.proto.isGeneral(m):
		case !m.Group.IsMulticast():
			return DropGroup
		default:
			group = m.Group
		}
	}

	lenient := ifc.config.AllowOffLink && c.proto.family == pim.IPv4
	switch {
	case p.TTL > 1 && !lenient:
		return DropTTL
	case !isSender(p.Src, isQuery):
		return DropSource
	case !isQuery && !lenient && !ifc.isOnLink(p.Src):
		return DropOffLink
	// RFC 9776 §4.1.12 and §4.2.15, RFC 2236 §9: the group in question, or any
	// address that the interface has.
	case !p.Dst.IsValid(), p.Dst != group && !slices.Contains(c.proto.routerGroups[:], p.Dst) && !ifc.hasAddr(p.Dst):
		return DropWrongDestination
	case v < c.proto.version(ifc.config.MinVersion):
		return DropVersion
	}
	return ""
}

// isGeneral allows for IGMPv1, whose queries have no use for the group field.
func (p *protocol) isGeneral(q *gmp.Query) bool { return q.General() || p.version(q.Version) == v1 }

// isSender reports whether a message may come from a. A host with no address
// yet may report in IGMP (RFC 9776 §4.2.14), but not in MLD (RFC 9777 §5.2.14).
func isSender(a netip.Addr, isQuery bool) bool {
	if a.Is6() {
		return a.IsLinkLocalUnicast() && !a.Is4In6()
	}
	return a.IsGlobalUnicast() || a.IsLinkLocalUnicast() || a.IsUnspecified() && !isQuery
}

// isOnLink reports whether a host at a can be on the link (RFC 9776 §9.2). Any
// can, where the link has no subnet to tell by.
func (i *iface) isOnLink(a netip.Addr) bool {
	if a.IsUnspecified() || a.IsLinkLocalUnicast() || i.link.PointToPoint {
		return true
	}
	hasSubnet := false
	for _, p := range i.link.Addrs {
		if p.Contains(a) {
			return true
		}
		hasSubnet = hasSubnet || p.Addr().Is4() && !p.IsSingleIP()
	}
	return !hasSubnet
}

func (i *iface) hasAddr(a netip.Addr) bool {
	return slices.ContainsFunc(i.link.Addrs, func(p netip.Prefix) bool { return p.Addr() == a })
}

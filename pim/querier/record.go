package querier

import (
	"net/netip"
	"slices"

	"github.com/pimsm/pimsm/internal/inet"
	"github.com/pimsm/pimsm/internal/timer"
	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/wire/gmp"
)

// The record types, in the notation of RFC 9776 §4.2.16.
const (
	isIn  = gmp.ModeIsInclude
	isEx  = gmp.ModeIsExclude
	toIn  = gmp.ChangeToInclude
	toEx  = gmp.ChangeToExclude
	allow = gmp.AllowNewSources
	block = gmp.BlockOldSources
)

func excludes(t gmp.RecordType) bool { return t == isEx || t == toEx }
func includes(t gmp.RecordType) bool { return t == isIn || t == toIn || t == allow }

// handleRecord takes one record from a message of version v. It may reorder and
// overwrite r.Sources.
func (c *core) handleRecord(ifc *iface, from netip.Addr, v version, r gmp.Record) {
	if reason := c.checkRecord(ifc, v, r); reason != "" {
		c.refuse(ifc, reason, from, mfib.Flow{Group: r.Group})
		return
	}
	r.Sources = c.usableSources(ifc, from, r)

	g := ifc.groups[r.Group]
	if g == nil {
		// No record is INCLUDE ({}), which these leave as it is.
		if r.Type == block || includes(r.Type) && len(r.Sources) == 0 {
			return
		}
		if len(ifc.groups) >= ifc.config.Limits.Groups {
			c.refuse(ifc, DropGroupLimit, from, mfib.Flow{Group: r.Group})
			return
		}
		g = &group{ifc: ifc, addr: r.Group, created: c.now}
		ifc.groups[r.Group] = g
	}

	// RFC 9776 §7.3.2, RFC 9777 §8.3.2.
	if v < v3 && r.Type == isEx {
		g.olderHost.set(v, c.now.Add(ifc.olderHostPresentInterval()))
	}
	switch mode := g.olderHost.oldest(c.now); {
	case mode < v3 && r.Type == block, mode == v1 && r.Type == toIn:
		c.drop(ifc, DropOlderHost, from, r.Group)
		if c.tracksNames(g) { // An older host names no source, so it has no say in this.
			c.update(g, func() { c.noteNames(g, from, v, r) })
		}
		return
	case mode < v3 && r.Type == toEx:
		r.Sources = nil
	}

	asks := excludes(r.Type) || includes(r.Type) && len(r.Sources) > 0
	if asks {
		g.reporter = from
	}
	c.update(g, func() {
		c.applyRecord(g, from, r)
		c.noteNames(g, from, v, r)
	})
	if asks && g.unconfirmed {
		g.unconfirmed = false
		c.tellSink(g, c.after, c.namedAfter)
	}
}

// refuse drops a request, and tells the sink if a filter or a limit was the cause.
func (c *core) refuse(ifc *iface, reason DropReason, from netip.Addr, f mfib.Flow) {
	c.drop(ifc, reason, from, f.Group)
	switch sink, ok := c.sink.(RefusalSink); {
	case ok && reason == DropFiltered:
		sink.MembershipRefused(ifc.link.Index, f, pim.DropMemberFilter)
	case ok && (reason == DropGroupLimit || reason == DropSourceLimit):
		sink.MembershipRefused(ifc.link.Index, f, pim.DropMemberLimit)
	}
}

// checkRecord returns why a whole record is to be ignored, if it is.
func (c *core) checkRecord(ifc *iface, v version, r gmp.Record) DropReason {
	switch {
	case r.Type < isIn || r.Type > block:
		return DropRecordType
	case !c.proto.isReportable(r.Group):
		return DropGroup
	case (v < v3 || excludes(r.Type)) && c.policy.isSSM(r.Group): // RFC 4604 §3.1, §3.5, §3.7
		return DropSSM
	case v < v3 && r.Type == toIn && c.queryVersion(ifc) == v1: // RFC 9776 §7.3.1
		return DropVersion
	case excludes(r.Type) && !c.policy.allows(ifc.link.Index, r.Group, netip.Addr{}):
		return DropFiltered
	}
	return ""
}

// usableSources returns r's sources as a sorted set, without those that cannot
// send to the group or may not be asked for.
func (c *core) usableSources(ifc *iface, from netip.Addr, r gmp.Record) []netip.Addr {
	slices.SortFunc(r.Sources, netip.Addr.Compare)
	return slices.DeleteFunc(slices.Compact(r.Sources), func(s netip.Addr) bool {
		switch {
		case !inet.IsRoutableSource(s) && (inet.IsRoutableGroup(r.Group) || !s.IsLinkLocalUnicast()):
			c.drop(ifc, DropRecordSource, from, r.Group)
		case includes(r.Type) && !c.policy.allows(ifc.link.Index, r.Group, s):
			c.refuse(ifc, DropFiltered, from, mfib.Flow{Source: s, Group: r.Group})
		default:
			return false
		}
		return true
	})
}

// applyRecord is the tables of RFC 9776 §6.4 and RFC 9777 §7.4. It walks the
// group's sources and the record's together, in order.
func (c *core) applyRecord(g *group, from netip.Addr, r gmp.Record) {
	gmi := c.now.Add(g.ifc.groupMembershipInterval())
	merged := c.merged[:0]
	for have, listed := g.sources, r.Sources; len(have) > 0 || len(listed) > 0; {
		var s source
		inRecord := len(have) == 0 || len(listed) > 0 && !have[0].addr.Less(listed[0])
		if inRecord {
			s, listed = source{addr: listed[0], added: true}, listed[1:]
		}
		if !inRecord || len(have) > 0 && have[0].addr == s.addr {
			s, have = have[0], have[1:]
		}
		if g.applyToSource(&s, r.Type, inRecord, gmi) {
			merged = append(merged, s)
		}
	}
	c.merged = merged
	c.storeSources(g, from, merged)

	c.querySources(g)
	switch {
	case excludes(r.Type):
		g.groupTimer = gmi
	case r.Type == toIn && g.exclude():
		c.queryGroup(g)
	}
}

// applyToSource is what the tables say of one source, which is in the group's
// state, in the record, or in both. It reports whether the source is kept. The
// comments give the action in INCLUDE (A) for a record of B, then that in
// EXCLUDE (X,Y) for a record of A.
func (g *group) applyToSource(s *source, t gmp.RecordType, inRecord bool, gmi timer.Time) (keep bool) {
	switch {
	case !inRecord && excludes(t):
		return false // Delete (A-B); Delete (X-A), Delete (Y-A)
	case !inRecord:
		s.ask = t == toIn && s.timer != 0 // Send Q(G,A-B); Send Q(G,X-A)
	case includes(t):
		s.timer = gmi // (B)=GMI; (A)=GMI
	case t == isEx:
		if s.added && g.exclude() {
			s.timer = gmi // (B-A)=0; (A-X-Y)=GMI
		}
	case t == block && s.added && !g.exclude():
		return false // stays INCLUDE (A)
	default: // TO_EX and BLOCK
		if s.added {
			s.timer = g.groupTimer // (B-A)=0; (A-X-Y)=Group Timer
		}
		s.ask = s.timer != 0 // Send Q(G,A*B); Send Q(G,A-Y)
	}
	return true
}

// storeSources makes merged the group's sources, with as many of the added ones
// as the limits leave room for.
func (c *core) storeSources(g *group, from netip.Addr, merged []source) {
	ifc := g.ifc
	room := min(ifc.config.Limits.SourcesPerGroup, ifc.config.Limits.Sources-(ifc.sources-len(g.sources)))
	for i := range merged {
		if !merged[i].added {
			room--
		}
	}
	kept := merged[:0]
	for _, s := range merged {
		if s.added {
			if room <= 0 {
				c.refuse(ifc, DropSourceLimit, from, mfib.Flow{Source: s.addr, Group: g.addr})
				continue
			}
			room--
			s.added = false
		}
		kept = append(kept, s)
	}
	g.sources = append(g.sources[:0], kept...)
}

package pim

import (
	"errors"
	"net/netip"
	"time"

	"github.com/pimsm/pimsm/fsm"
	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/tib"
	"github.com/pimsm/pimsm/wire"
)

// HandlePackets takes received PIM messages. It neither keeps nor changes them.
// Bad ones are dropped and counted.
//
// [Router.Run] calls it; a host that skips Run calls it itself.
func (r *Router) HandlePackets(packets []Packet) {
	r.answer(len(packets), func(i int) {
		p := &packets[i]
		if why := r.receive(p); why != "" {
			r.drop(why, p.IfIndex, p.Src)
		}
	})
}

// HandleReports takes reports from the forwarding plane. It neither keeps nor
// changes them.
//
// [Router.Run] calls it; a host that skips Run calls it itself.
func (r *Router) HandleReports(reports []mfib.Report) {
	r.answer(len(reports), func(i int) {
		report := reports[i]
		report.Flow = plainFlow(report.Flow)
		r.counters.reports++
		if report.Kind < mfib.NoEntry || report.Kind > mfib.Arrived {
			r.drop(DropUnsupported, report.IfIndex, report.Source)
		} else if r.ifaces[report.IfIndex] == nil && report.IfIndex != mfib.RegisterTunnel {
			r.drop(DropNoInterface, report.IfIndex, report.Source)
		} else if tunnel, ok := r.tib.Report(report); ok {
			r.encapsulate(report.Packet, tunnel)
		} else if report.Kind == mfib.NoEntry {
			r.expectAfterRestart(report.Flow)
		}
	})
}

// sliceTime is how long a batch of packets or reports may hold up the timers.
const sliceTime = 20 * time.Millisecond

// answer calls handle for 0 to n-1, in as many pieces of work as the time asks for.
func (r *Router) answer(n int, handle func(i int)) {
	next := r.answerSome(0, n, handle)
	for next < n {
		next = r.answerSome(next, n, handle)
	}
}

// answerSome is one such piece. It returns where to go on, or n if the router is closed.
func (r *Router) answerSome(first, n int, handle func(i int)) (next int) {
	if !r.enter() {
		return n
	}
	defer r.leave()
	r.answering = true
	for next = first; next < n; next++ {
		if next > first && r.epoch.Time(r.clock.Now()).Sub(r.now) >= sliceTime {
			break
		}
		handle(next)
	}
	return next
}

// receive returns why the packet was dropped, if it was.
func (r *Router) receive(p *Packet) DropReason {
	p = plainPacket(p)
	if wire.FamilyOf(p.Src) != r.family || wire.FamilyOf(p.Dst) != r.family || !isHost(p.Src) {
		return DropBadAddress
	}
	m, err := r.decoder.Decode(p.Payload, p.Src, p.Dst)
	switch {
	case err == nil:
	case errors.Is(err, wire.ErrChecksum):
		return DropChecksum
	case errors.Is(err, wire.ErrVersion), errors.Is(err, wire.ErrUnsupported):
		return DropUnsupported
	default:
		return DropMalformed
	}
	r.counters.received[m.Type()]++

	// Unicast messages may come in on any interface.
	switch m := m.(type) {
	case *wire.Register:
		return r.receiveRegister(p, m)
	case *wire.RegisterStop:
		return r.receiveRegisterStop(p, m)
	case *wire.Bootstrap:
		return r.receiveBootstrap(p, m)
	case *wire.CandidateRPAdv:
		return r.receiveCandidateRPAdv(p, m)
	}

	ifc := r.ifaces[p.IfIndex]
	switch {
	case ifc == nil || !ifc.speaks():
		return DropNoInterface
	case p.Dst != r.family.AllPIMRouters(): // §4.9
		return DropWrongDestination
	case p.Src == ifc.addr:
		return DropOwnAddress
	}
	if h, ok := m.(*wire.Hello); ok {
		return r.receiveHello(ifc, p.Src, h)
	}
	if ifc.neighbor(p.Src) == nil { // §4.5, §4.6
		return DropNotNeighbor
	}
	switch m := m.(type) {
	case *wire.JoinPrune:
		return r.receiveJoinPrune(ifc, p.Src, m)
	case *wire.Assert:
		r.tib.ReceiveAssert(p.IfIndex, flowOf(m.Source, m.Group),
			fsm.AssertMetric{RPT: m.RPT, Preference: m.Preference, Metric: m.Metric, Addr: p.Src})
		return ""
	}
	return DropUnsupported
}

// flowOf turns the wire's all-zeros source into the wildcard.
func flowOf(source, group netip.Addr) mfib.Flow {
	if source.IsUnspecified() {
		source = netip.Addr{}
	}
	return mfib.Flow{Source: source, Group: group}
}

func holdtimeDuration(h wire.Holdtime) time.Duration {
	if h == wire.HoldForever {
		return tib.Forever
	}
	return h.Duration()
}

func (r *Router) receiveJoinPrune(ifc *iface, from netip.Addr, m *wire.JoinPrune) DropReason {
	upstream := m.Upstream
	if wire.FamilyOf(upstream) != r.family {
		return DropBadAddress
	}
	// Old routers leave the address out where there is no doubt (§4.5.1).
	if upstream.IsUnspecified() && ifc.link.PointToPoint {
		upstream = ifc.addr
	}
	allow := r.policy.AllowJoin
	if upstream != ifc.addr {
		allow = nil
	}

	entries := r.joinPrunes[:0]
	for i := range m.Groups {
		set := &m.Groups[i]
		for list, sources := range [2][]wire.Source{set.Joins, set.Prunes} {
			for _, s := range sources {
				jp, ok := r.classify(set, s)
				jp.Prune = list == 1
				switch {
				case !ok:
					r.drop(DropBadEntry, ifc.link.Index, from)
				case allow != nil && jp.MakesState() && !allow(ifc.link.Index, from, jp.Tree()):
					r.refuse(DropJoinFilter, ifc.link.Index, jp.Tree())
				default:
					entries = append(entries, jp)
				}
			}
		}
	}
	r.joinPrunes = entries
	r.tib.ReceiveJoinPrune(ifc.link.Index, upstream, holdtimeDuration(m.Holdtime), entries)
	return ""
}

// classify tells which tree a source list entry means (§4.9.5.1).
func (r *Router) classify(set *wire.GroupSet, s wire.Source) (jp tib.JoinPrune, ok bool) {
	jp.Source = s.Addr
	if !set.Group.IsSingleIP() {
		jp.Kind = tib.StarStarRP
		return jp, !set.Bidir && s.Flags == wire.WC|wire.RPT && set.Group == r.family.AllGroups()
	}
	jp.Group = set.Group.Addr()
	switch s.Flags {
	case wire.WC | wire.RPT:
		jp.Kind = tib.StarG
	case wire.RPT:
		jp.Kind = tib.SGRPT
	}
	return jp, !set.Bidir && s.Flags != wire.WC
}

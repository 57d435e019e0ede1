package faultsim

import (
	"fmt"
	"math"
	"net/netip"
	"slices"
	"time"

	"github.com/pimsm/pimsm/fsm"
	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/pim/pimtest"
	"github.com/pimsm/pimsm/tib"
)

// snapshot is all that one router shows of itself at one instant.
type snapshot struct {
	*pimtest.Router
	ifaces    []pim.InterfaceState
	neighbors []pim.Neighbor
	entries   []tib.State
	anycastRP netip.Addr
}

func (w *world) snapshot(r *pimtest.Router) *snapshot {
	p := r.PIM()
	s := &snapshot{Router: r, ifaces: p.Interfaces(), neighbors: p.Neighbors(), anycastRP: w.anycastRP}
	for e := range p.Entries(pim.EntryFilter{}) {
		s.entries = append(s.entries, e.State)
	}
	return s
}

func (s *snapshot) entry(f mfib.Flow) tib.State {
	for _, e := range s.entries {
		if e.Flow == f {
			return e
		}
	}
	return tib.State{}
}

func (s *snapshot) runsOn(ifIndex int) bool {
	return slices.ContainsFunc(s.ifaces, func(i pim.InterfaceState) bool { return i.Index == ifIndex })
}

// isExternal relies on there being no other passive interfaces.
func (s *snapshot) isExternal(ifIndex int) bool {
	return slices.ContainsFunc(s.ifaces, func(i pim.InterfaceState) bool { return i.Index == ifIndex && i.Passive })
}

// nbr is NBR(I, A), or zero.
func (s *snapshot) nbr(ifIndex int, a netip.Addr) netip.Addr {
	for _, n := range s.neighbors {
		if n.IfIndex == ifIndex && (n.Addr == a || slices.Contains(n.Hello.Addresses, a)) {
			return n.Addr
		}
	}
	return netip.Addr{}
}

// ways returns what the router may choose from to reach a source or an RP. There
// is always at least one, though it may lead nowhere.
func (s *snapshot) ways(a netip.Addr, isRP bool) []way {
	route, ok := s.Route(a)
	own := slices.ContainsFunc(s.Interfaces(), func(i *pimtest.Interface) bool { return i.Addr() == a && s.runsOn(i.Index()) })
	if isRP && (own || ok && route.Local) {
		return []way{{ifIndex: mfib.RegisterTunnel}}
	}
	var all, withNeighbor []way
	for _, p := range route.Paths {
		at := slices.IndexFunc(s.ifaces, func(i pim.InterfaceState) bool { return i.Index == p.IfIndex })
		if at < 0 {
			continue
		}
		w := way{p.IfIndex, s.nbr(p.IfIndex, p.NextHop), route.Connected, route.Preference, route.Metric}
		if isRP && route.Connected {
			w.neighbor = s.nbr(p.IfIndex, a)
		}
		if i := s.ifaces[at]; !isRP && (route.Connected || s.isExternal(i.Index)) {
			w.connected, w.neighbor = true, netip.Addr{} // RFC 4601 §A.1
		} else if i.PointToPoint && i.Neighbors == 1 {
			// The route can mean no other, whatever address it has for it.
			w.neighbor = s.neighbors[slices.IndexFunc(s.neighbors, func(n pim.Neighbor) bool { return n.IfIndex == i.Index })].Addr
		}
		if all = append(all, w); w.neighbor.IsValid() || w.connected {
			withNeighbor = append(withNeighbor, w)
		}
	}
	switch {
	case len(withNeighbor) > 0:
		return withNeighbor
	case len(all) > 0:
		return all
	}
	return []way{{preference: math.MaxInt32, metric: math.MaxUint32}}
}

// chosen keeps the ways that agree with the RPF that an entry shows, as the RFC
// leaves the choice among equal costs open. If none does, it keeps them all.
func chosen(ways []way, e *tib.State) []way {
	agree := slices.DeleteFunc(slices.Clone(ways), func(w way) bool {
		return w.ifIndex != e.RPF.IfIndex || rpfPrime(e, w) != e.RPF.Neighbor
	})
	if len(agree) == 0 {
		return ways
	}
	return agree
}

// readings returns the macros for a flow, once for each choice of paths that the
// snapshot does not rule out.
func (s *snapshot) readings(f mfib.Flow) []macros {
	m := macros{ifaces: s.ifaces}
	toS, rp := []way{{}}, f.Source
	if f.Group.IsValid() {
		mapping, _ := s.PIM().RP(f.Group)
		rp, m.g = mapping.RP, s.entry(mfib.Flow{Group: f.Group})
		// Only the MRIB tells a router of its own loopback address in the set.
		self, _ := s.Route(s.Addr())
		m.anycast = rp == s.anycastRP && self.Local
		m.prunesSome = slices.ContainsFunc(s.entries, func(e tib.State) bool {
			return e.Kind == tib.SG && e.Group == f.Group && e.UpstreamRPT == fsm.Pruned
		})
		if f.Source.IsValid() {
			m.sg = s.entry(f)
			toS = chosen(s.ways(f.Source, false), &m.sg)
			// Any outside interface will do for a source that is not inside (RFC 4601 §A.1).
			if w, at := &toS[0], m.sg.RPF.IfIndex; s.isExternal(at) && (w.ifIndex == 0 || s.isExternal(w.ifIndex)) {
				w.ifIndex, w.connected = at, true
			}
		}
	}
	if rp.IsValid() {
		m.rp = s.entry(mfib.Flow{Source: rp})
	}
	toRP := s.ways(rp, true)
	if m.g.Group.IsValid() {
		toRP = chosen(toRP, &m.g)
	} else if m.rp.Source.IsValid() {
		toRP = chosen(toRP, &m.rp)
	}
	var all []macros
	for _, m.toS = range toS {
		for _, m.toRP = range toRP {
			all = append(all, m)
		}
	}
	// A snapshot does not show whether an Assert loser has given way of its own accord.
	for _, m := range all {
		m.yieldsSG, m.yieldsG = hasLost(&m.sg), hasLost(&m.g)
		if m.yieldsSG || m.yieldsG {
			all = append(all, m)
		}
	}
	return all
}

func hasLost(e *tib.State) bool {
	return slices.ContainsFunc(e.Links, func(l tib.LinkState) bool { return l.Assert == fsm.AssertLoser })
}

// audit returns the ways in which a router's state and forwarding entries differ
// from what the macros make of that state. It holds between any two instants.
func (s *snapshot) audit(now time.Time) []problem {
	var problems []problem
	for _, e := range s.entries {
		var found findings
		for _, m := range s.readings(e.Flow) {
			if found = m.audit(&e); len(found) == 0 {
				break
			}
		}
		found.timers(&e, now)
		installed, ok := s.ForwardingEntry(e.Flow)
		if want := e.Forwarding; e.WriteErr == nil && (ok != (want != nil) || ok && !sameEntry(installed, *want)) {
			found.addf("the plane has %+v, not %+v", installed, want)
		}
		for _, text := range found {
			problems = append(problems, problem{invariantMacros, e.Flow, fmt.Sprintf("%s: %s", s, text)})
		}
	}
	for _, e := range s.ForwardingEntries() {
		if s.entry(e.Flow).Flow != e.Flow {
			problems = append(problems, problem{invariantMacros, e.Flow, fmt.Sprintf("%s: a forwarding entry without state", s)})
		}
	}
	return problems
}

func sameEntry(a, b mfib.Entry) bool {
	return a.IIF == b.IIF && a.NextIIF == b.NextIIF && slices.Equal(a.OIFs, b.OIFs) && slices.Equal(a.NextOIFs, b.NextOIFs)
}

type findings []string

func (f *findings) addf(format string, args ...any) { *f = append(*f, fmt.Sprintf(format, args...)) }

func (f *findings) require(ok bool, otherwise string) {
	if !ok {
		*f = append(*f, otherwise)
	}
}

func (m *macros) audit(e *tib.State) (f findings) {
	var (
		w, joinDesired  = m.toRP, m.joinDesiredRP()
		olist           = m.joins(&m.rp)
		could, tracking = m.couldAssertG, m.assertTrackingDesiredG
		metric          = m.rptAssertMetric
	)
	switch e.Kind {
	case tib.StarG:
		joinDesired, olist = m.joinDesiredG(), m.immediateOlistG()
	case tib.SG:
		w, joinDesired, olist = m.toS, m.joinDesiredSG(), m.immediateOlistSG()
		could, tracking, metric = m.couldAssertSG, m.assertTrackingDesiredSG, m.sptAssertMetric
		m.auditSG(&f)
	}
	if want := rpfPrime(e, w); e.RPF.IfIndex != w.ifIndex || e.RPF.Neighbor != want {
		f.addf("RPF' is %v on %d, not %v on %d", e.RPF.Neighbor, e.RPF.IfIndex, want, w.ifIndex)
	}
	f.require(joinDesired == (e.Upstream == fsm.Joined), "the upstream state is not JoinDesired")
	for _, l := range e.Links {
		i := l.IfIndex
		f.require(m.iface(i).Index == i, "state on an interface that is gone")
		f.require(l.Outgoing == olist.has(i), "Outgoing is not immediate_olist")
		f.require(!won(e, i) || could(i), "an Assert winner without CouldAssert")
		f.require(!lost(e, i) || tracking(i), "an Assert loser without AssertTrackingDesired")
		f.require(!lost(e, i) || !could(i) || !better(metric(i), l.Winner), "an Assert loser with the better metric")
	}
	return f
}

func (m *macros) auditSG(f *findings) {
	e := &m.sg
	f.require(!e.SPTbit || m.joinDesiredSG(), "the SPT bit without JoinDesired")
	f.require(m.couldRegister() == (e.Register != fsm.RegisterNoInfo), "the register state is not CouldRegister")
	// Our routers may put off the Prune until an Assert shows who forwards onto the LAN.
	putOff := e.SPTbit && m.toS.ifIndex == m.toRP.ifIndex && !lost(e, m.toS.ifIndex) &&
		len(m.inheritedOlistRPT()) > 0 && e.UpstreamRPT == fsm.NotPruned
	f.require(putOff || m.pruneDesiredRPT() == (e.UpstreamRPT == fsm.Pruned), "the upstream (S,G,rpt) state is not PruneDesired")
	f.require(m.rptJoinDesired() == (e.UpstreamRPT != fsm.RPTNotJoined), "the upstream (S,G,rpt) state is not RPTJoinDesired")
	if e.Forwarding == nil {
		return // the next packet is reported, and held until there is an entry
	}
	for _, iif := range append(m.all(func(int) bool { return true }), mfib.RegisterTunnel) {
		var got set
		switch iif {
		case e.Forwarding.IIF:
			got = e.Forwarding.OIFs
		case e.Forwarding.NextIIF:
			got = e.Forwarding.NextOIFs
		}
		if len(got) == 0 && iif != m.toS.ifIndex && m.skipsSharedTree() {
			continue
		}
		// A packet that changes state may go by the state before it, if it is reported.
		want, changes := m.receive(iif)
		reported := iif != e.Forwarding.IIF || e.Forwarding.Notify
		if !slices.Equal(got, want) && (!changes || !reported || !slices.Equal(got, m.oiflist(iif))) {
			f.addf("packets from %d go to %v, not %v", iif, got, want)
		}
	}
}

// skipsSharedTree reports whether the shared tree may be shut ahead of the packet
// that sets the SPT bit, because it cannot bring that packet first: the source is
// on a link of this router's, or this is the RP, which sees each Register before
// the plane does. Our routers also shut it while they test the source's tree.
func (m *macros) skipsSharedTree() bool {
	return m.toS.connected || (m.toRP.ifIndex == mfib.RegisterTunnel || m.sg.TestingSPT) && m.updateSPTbit(m.toS.ifIndex)
}

// timers checks that each state that a timer ends has that timer running.
// Timers fire on whole milliseconds.
func (f *findings) timers(e *tib.State, now time.Time) {
	running := func(name string, at time.Time, want bool) {
		if want && at.Before(now.Add(-time.Millisecond)) {
			f.addf("the %s is not running", name)
		}
	}
	running("Join Timer", e.JoinTimer, e.Upstream == fsm.Joined && e.RPF.Neighbor.IsValid())
	running("echo timer", e.EchoTimer, !e.EchoTimer.IsZero())
	running("Keepalive Timer", e.KeepaliveTimer, !e.KeepaliveTimer.IsZero())
	running("Register-Stop Timer", e.RegisterStopTimer, e.Register == fsm.RegisterPrune || e.Register == fsm.RegisterJoinPending)
	for _, l := range e.Links {
		running("Expiry Timer", l.ExpiryTimer, l.Join != fsm.DownstreamNoInfo)
		running("Prune-Pending Timer", l.PrunePendingTimer, l.Join == fsm.DownstreamPrunePending)
		running("(S,G,rpt) Expiry Timer", l.RPTExpiryTimer, l.RPT != fsm.RPTNoInfo)
		running("(S,G,rpt) Prune-Pending Timer", l.RPTPrunePendingTimer, l.RPT == fsm.RPTPrunePending)
		running("Assert Timer", l.AssertTimer, l.Assert != fsm.AssertNoInfo)
	}
}

package faultsim

import (
	"math"
	"net/netip"

	"github.com/pimsm/pimsm/fsm"
	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/tib"
)

// macros are those of RFC 7761 §4.1.5 to §4.6.5, with the (*,*,RP) terms of
// RFC 4601, for one source and group at one router. They are written as the RFC
// has them, however slow, and share no logic with the router. In their names G
// stands for (*,G), SG for (S,G), and RPT for (S,G,rpt).
type macros struct {
	ifaces []pim.InterfaceState
	// An entry that the router does not have is zero, which is NoInfo throughout.
	sg, g, rp tib.State
	toS, toRP way
	// anycast says that RP(G) has other routers to pass Registers to (RFC 4610).
	anycast bool
	// prunesSome says that some source of the group is in Pruned(S,G,rpt).
	prunesSome bool
	// yieldsSG and yieldsG say that the router asserts with the worst metric, as ours
	// do when they cannot deliver.
	yieldsSG, yieldsG bool
}

// way is what the MRIB says of an address.
type way struct {
	ifIndex            int        // RPF_interface
	neighbor           netip.Addr // NBR(RPF_interface, MRIB.next_hop)
	connected          bool
	preference, metric uint32
}

func on(e *tib.State, i int) tib.LinkState {
	for _, l := range e.Links {
		if l.IfIndex == i {
			return l
		}
	}
	return tib.LinkState{}
}

func (m *macros) all(such func(i int) bool) set {
	var s set
	for _, i := range m.ifaces {
		if such(i.Index) {
			s = append(s, i.Index)
		}
	}
	return s
}

func (m *macros) iface(i int) pim.InterfaceState {
	for _, s := range m.ifaces {
		if s.Index == i {
			return s
		}
	}
	return pim.InterfaceState{}
}

func (m *macros) iAmDR(i int) bool {
	s := m.iface(i)
	return s.Addr.IsValid() && s.DR == s.Addr
}

func won(e *tib.State, i int) bool  { return on(e, i).Assert == fsm.AssertWinner }
func lost(e *tib.State, i int) bool { return on(e, i).Assert == fsm.AssertLoser }

// §4.1.5

func (m *macros) joins(e *tib.State) set {
	s := m.all(func(i int) bool {
		l := on(e, i)
		// A wildcard receiver counts as a Join (RFC 4601 §A.2).
		wildcard := e.Kind == tib.StarStarRP && l.Local == tib.LocalInclude
		return l.Join == fsm.DownstreamJoin || l.Join == fsm.DownstreamPrunePending || wildcard
	})
	if e.Register == fsm.RegisterJoin { // §4.4.1, Add Register Tunnel
		s = s.plus(set{mfib.RegisterTunnel})
	}
	return s
}

func (m *macros) prunesRPT() set {
	return m.all(func(i int) bool { return on(&m.sg, i).RPT == fsm.RPTPrune || on(&m.sg, i).RPT == fsm.RPTPruneTmp })
}

func (m *macros) pimIncludeG() set {
	return m.all(func(i int) bool {
		return (m.iAmDR(i) && !m.lostAssertG(i) || won(&m.g, i)) && on(&m.g, i).Local == tib.LocalInclude
	})
}

func (m *macros) pimIncludeSG() set {
	return m.all(func(i int) bool {
		return (m.iAmDR(i) && !m.lostAssertSG(i) || won(&m.sg, i)) && on(&m.sg, i).Local == tib.LocalInclude
	})
}

func (m *macros) pimExcludeSG() set {
	return m.all(func(i int) bool {
		return (m.iAmDR(i) && !m.lostAssertG(i) || won(&m.g, i)) && on(&m.sg, i).Local == tib.LocalExclude
	})
}

func (m *macros) immediateOlistG() set {
	return m.joins(&m.g).plus(m.pimIncludeG()).minus(m.all(m.lostAssertG))
}

func (m *macros) immediateOlistSG() set {
	return m.joins(&m.sg).plus(m.pimIncludeSG()).minus(m.all(m.lostAssertSG))
}

// shared is the part that inherited_olist(S,G,rpt), CouldAssert(S,G,I) and
// AssertTrackingDesired(S,G,I) have in common.
func (m *macros) shared() set {
	return m.joins(&m.rp).plus(m.joins(&m.g)).minus(m.prunesRPT()).
		plus(m.pimIncludeG().minus(m.pimExcludeSG())).
		minus(m.all(m.lostAssertG))
}

func (m *macros) inheritedOlistRPT() set { return m.shared().minus(m.all(m.lostAssertRPT)) }

func (m *macros) inheritedOlistSG() set {
	return m.inheritedOlistRPT().plus(m.joins(&m.sg)).plus(m.pimIncludeSG()).minus(m.all(m.lostAssertSG))
}

func rpfPrime(e *tib.State, w way) netip.Addr {
	if lost(e, w.ifIndex) {
		return on(e, w.ifIndex).Winner.Addr
	}
	return w.neighbor
}

func (m *macros) rpfPrimeG() netip.Addr  { return rpfPrime(&m.g, m.toRP) }
func (m *macros) rpfPrimeSG() netip.Addr { return rpfPrime(&m.sg, m.toS) }

// sameUpstream is RPF'(S,G) == RPF'(*,G). A neighbor's address is unique only on
// its link.
func (m *macros) sameUpstream() bool {
	return m.rpfPrimeSG() == m.rpfPrimeG() && (m.toS.ifIndex == m.toRP.ifIndex || !m.rpfPrimeG().IsValid())
}

// §4.2

// receive returns the interfaces that a packet from iif goes out of, and whether
// it starts the Keepalive Timer or sets the SPT bit on its way. Being a copy, m
// takes those changes.
func (m macros) receive(iif int) (oiflist set, changes bool) {
	before := m.sg
	if iif == m.toS.ifIndex && (m.toS.connected || m.joinDesiredSG() && len(m.inheritedOlistSG()) > 0) {
		if !m.keepalive() {
			m.sg.KeepaliveTimer = m.sg.Created
		}
		if m.sg.Register == fsm.RegisterNoInfo && m.couldRegister() {
			m.sg.Register = fsm.RegisterJoin
		}
	}
	m.sg.SPTbit = m.sg.SPTbit || m.updateSPTbit(iif)
	return m.oiflist(iif), m.sg.SPTbit != before.SPTbit || m.sg.KeepaliveTimer != before.KeepaliveTimer
}

func (m *macros) oiflist(iif int) set {
	switch {
	case iif == m.toS.ifIndex && m.sg.SPTbit:
		return m.inheritedOlistSG().minus(set{iif})
	case iif == m.toRP.ifIndex && !m.sg.SPTbit:
		return m.inheritedOlistRPT().minus(set{iif})
	}
	return nil
}

func (m *macros) updateSPTbit(iif int) bool {
	return iif == m.toS.ifIndex && m.joinDesiredSG() &&
		(m.toS.connected || m.toS.ifIndex != m.toRP.ifIndex || len(m.inheritedOlistRPT()) == 0 ||
			m.sameUpstream() && m.rpfPrimeSG().IsValid() || lost(&m.sg, iif))
}

func (m *macros) keepalive() bool { return !m.sg.KeepaliveTimer.IsZero() }

// §4.4.1. There is no tunnel without an RP, nor from the RP to itself.

func (m *macros) couldRegister() bool {
	return m.iAmDR(m.toS.ifIndex) && m.keepalive() && m.toS.connected &&
		m.sg.RP.IsValid() && (m.toRP.ifIndex != mfib.RegisterTunnel || m.anycast)
}

// §4.5

func (m *macros) joinDesiredRP() bool { return len(m.joins(&m.rp)) > 0 }

// joinDesiredG has a last term from the text of RFC 4601 §4.5.10, not its macro.
func (m *macros) joinDesiredG() bool {
	return len(m.immediateOlistG()) > 0 ||
		m.joinDesiredRP() && (on(&m.g, m.toRP.ifIndex).Assert != fsm.AssertNoInfo || m.prunesSome)
}

// joinDesiredSG is false too while one of our routers stays off a tree that echoes.
func (m *macros) joinDesiredSG() bool {
	if !m.sg.EchoTimer.IsZero() && !m.toS.connected {
		return false
	}
	return len(m.immediateOlistSG()) > 0 || m.keepalive() && len(m.inheritedOlistSG()) > 0
}

func (m *macros) rptJoinDesired() bool { return m.joinDesiredG() || m.joinDesiredRP() }

func (m *macros) pruneDesiredRPT() bool {
	return m.rptJoinDesired() && (len(m.inheritedOlistRPT()) == 0 || m.sg.SPTbit && !m.sameUpstream())
}

// §4.6

func (m *macros) couldAssertSG(i int) bool {
	return m.sg.SPTbit && m.toS.ifIndex != i && m.shared().plus(m.joins(&m.sg)).plus(m.pimIncludeSG()).has(i)
}

func (m *macros) assertTrackingDesiredSG(i int) bool {
	return m.shared().plus(m.joins(&m.sg)).has(i) ||
		on(&m.sg, i).Local == tib.LocalInclude && (m.iAmDR(i) || won(&m.sg, i)) ||
		m.toS.ifIndex == i && m.joinDesiredSG() ||
		m.toRP.ifIndex == i && m.joinDesiredG() && !m.sg.SPTbit
}

func (m *macros) couldAssertG(i int) bool {
	return m.joins(&m.rp).plus(m.joins(&m.g)).plus(m.pimIncludeG()).has(i) && m.toRP.ifIndex != i
}

func (m *macros) assertTrackingDesiredG(i int) bool {
	return m.couldAssertG(i) ||
		on(&m.g, i).Local == tib.LocalInclude && (m.iAmDR(i) || won(&m.g, i)) ||
		m.toRP.ifIndex == i && m.rptJoinDesired()
}

func (m *macros) sptAssertMetric(i int) fsm.AssertMetric {
	w := m.toS.yielding(m.yieldsSG)
	return fsm.AssertMetric{Preference: w.preference, Metric: w.metric, Addr: m.iface(i).Addr}
}

func (m *macros) rptAssertMetric(i int) fsm.AssertMetric {
	w := m.toRP.yielding(m.yieldsG)
	return fsm.AssertMetric{RPT: true, Preference: w.preference, Metric: w.metric, Addr: m.iface(i).Addr}
}

func (w way) yielding(yields bool) way {
	if yields && w.preference < math.MaxInt32 {
		w.preference, w.metric = math.MaxInt32, math.MaxUint32-1
	}
	return w
}

func better(a, b fsm.AssertMetric) bool {
	switch {
	case a.RPT != b.RPT:
		return b.RPT
	case a.Preference != b.Preference:
		return a.Preference < b.Preference
	case a.Metric != b.Metric:
		return a.Metric < b.Metric
	}
	return b.Addr.Less(a.Addr)
}

func (m *macros) lostAssertRPT(i int) bool {
	if m.toRP.ifIndex == i || m.toS.ifIndex == i && m.sg.SPTbit {
		return false
	}
	return lost(&m.sg, i)
}

func (m *macros) lostAssertSG(i int) bool {
	return m.toS.ifIndex != i && lost(&m.sg, i) && better(on(&m.sg, i).Winner, m.sptAssertMetric(i))
}

func (m *macros) lostAssertG(i int) bool { return m.toRP.ifIndex != i && lost(&m.g, i) }

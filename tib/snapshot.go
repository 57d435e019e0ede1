package tib

import (
	"fmt"
	"net/netip"
	"time"

	"github.com/pimsm/pimsm/fsm"
	"github.com/pimsm/pimsm/internal/btree"
	"github.com/pimsm/pimsm/internal/timer"
	"github.com/pimsm/pimsm/mfib"
)

// State is a copy of one entry (§4.1). Its times are when timers expire, and are
// zero for timers that are not running or never expire.
type State struct {
	// Kind is SG, StarG or StarStarRP.
	Kind Kind
	// Flow has no source for (*,G). For (*,*,RP) it has no group, and the RP as
	// its source.
	mfib.Flow
	Created time.Time
	// RP is RP(G), and SSM says that the group has none because of its range.
	RP  netip.Addr
	SSM bool

	// RPF is the way to the source of an (S,G), and otherwise to the RP.
	RPF       RPF
	Upstream  fsm.Upstream
	JoinTimer time.Time
	// Links is the state on each interface that has any, by index.
	Links []LinkState

	// The rest is for (S,G) alone.

	SPTbit            bool
	KeepaliveTimer    time.Time
	UpstreamRPT       fsm.UpstreamRPT
	OverrideTimer     time.Time
	Register          fsm.Register
	RegisterStopTimer time.Time
	// TestingSPT says that the plane accepts the source's tree alone,
	// before the SPTbit is set, to see whether that tree delivers.
	TestingSPT bool
	// EchoTimer runs while the router stays off the source's tree, because all that
	// came down it were the router's own packets from the shared tree.
	EchoTimer time.Time
	// PMBR is the border router whose Registers the RP takes (RFC 4601 §4.4.2).
	PMBR netip.Addr

	// Forwarding is what the plane should have, or nil for no entry. WriteErr is
	// why it has not, if so.
	Forwarding *mfib.Entry
	WriteErr   error
	// LastData is when the flow was last known to be active, or zero if not within
	// Keepalive_Period. Since then, TTL is that of the last packet reported, and
	// WrongIIF is where one last failed the RPF check; each is zero if unknown.
	LastData time.Time
	TTL      uint8
	WrongIIF int
}

// String returns the flow and its way upstream, in one line for people.
func (s State) String() string {
	text := fmt.Sprintf("%v %v", s.Flow, s.Upstream)
	if s.RPF.Neighbor.IsValid() {
		text += fmt.Sprintf(" through %v on %d", s.RPF.Neighbor, s.RPF.IfIndex)
	}
	if f := s.Forwarding; f != nil {
		text += fmt.Sprintf(", forwarded from %d to %v", f.IIF, f.OIFs)
	}
	return text
}

// RPF is the way to a source or an RP.
type RPF struct {
	// IfIndex is RPF_interface: zero if no route leads out of a PIM interface, and
	// [mfib.RegisterTunnel] at the RP.
	IfIndex int
	// Neighbor is RPF', or zero if there is none. ByAssert says that it won an
	// Assert.
	Neighbor netip.Addr
	ByAssert bool
	// Connected is DirectlyConnected(S).
	Connected bool
}

// LinkState is an entry's state on one interface.
type LinkState struct {
	IfIndex int
	Local   Local

	Join              fsm.Downstream
	ExpiryTimer       time.Time
	PrunePendingTimer time.Time

	RPT                  fsm.DownstreamRPT
	RPTExpiryTimer       time.Time
	RPTPrunePendingTimer time.Time

	Assert      fsm.Assert
	AssertTimer time.Time
	// Winner is AssertWinnerMetric, with AssertWinner as its address.
	Winner fsm.AssertMetric

	// Outgoing says that the interface is in the entry's immediate_olist.
	Outgoing bool
}

// Cursor is a place in a walk over the entries. It stays valid as they change.
type Cursor struct {
	scan   scan
	source netip.Prefix
	done   bool
}

// Done reports whether the walk is over.
func (c *Cursor) Done() bool { return c.done }

// Walk starts a walk over the entries whose group and source are in the given
// prefixes, in the order of group and then source. A zero prefix holds all. An
// entry without a source is in every prefix of sources.
func (t *TIB) Walk(groups, sources netip.Prefix) Cursor {
	return Cursor{scan: t.groupScan(groups), source: sources, done: t.otherFamily(groups)}
}

// AppendStates moves c on by a bounded number of entries, and appends those that
// match to states.
func (t *TIB) AppendStates(states []State, c *Cursor) []State {
	if c.done {
		return states
	}
	budget := flushBudget / 8
	c.done = true
	t.entries.Ascend(c.scan.first, c.scan.last, func(k btree.Key, e *entry) bool {
		if budget--; budget < 0 {
			c.scan.first, c.done = k, false
			return false
		}
		if e.kind() != SG || !c.source.IsValid() || c.source.Contains(e.source().netip()) {
			states = append(states, t.state(e))
		}
		return true
	})
	return states
}

// State returns the entry that has f as its State.Flow.
func (t *TIB) State(f mfib.Flow) (State, bool) {
	if t.isKey(f) {
		if e := t.get(addrOf(f.Group), addrOf(f.Source)); e != nil {
			return t.state(e), true
		}
	}
	return State{}, false
}

// RPF returns the way that Joins for a group, which may be zero, would take
// towards a source or, with isRP, an RP. No Assert is considered.
func (t *TIB) RPF(to, group netip.Addr, isRP bool) RPF {
	if !t.isSource(to) {
		return RPF{}
	}
	route := t.host.Route(to)
	e := entry{group: addrOf(group), root: &root{addr: addrOf(to), route: &route}}
	if isRP {
		e.flags = starG
	}
	return t.rpf(&e)
}

func (t *TIB) rpf(e *entry) RPF {
	h := t.resolve(e)
	r := RPF{IfIndex: h.index(), Neighbor: h.nbr.address(), Connected: h.connected}
	if w := assertWinner(e, h.ifc); w != nil {
		r.Neighbor, r.ByAssert = w.addr, true
	}
	return r
}

func (t *TIB) state(e *entry) State {
	clock := t.epoch.Clock
	s := State{
		Kind: e.kind(), Flow: e.flow(), Created: clock(timer.Time(e.created) * timer.Time(time.Second)),
		SSM: e.is(ssm), RPF: t.rpf(e), Upstream: e.upstream, JoinTimer: clock(e.joinTimer),
	}
	v := t.look(e)
	for i := range e.links {
		if l := &e.links[i]; !l.ifc.gone && !l.noInfo() {
			s.Links = append(s.Links, t.linkState(v, e, l))
		}
	}
	if e.kind() != SG {
		if e.root != nil {
			s.RP = e.root.addr.netip()
		}
		return s
	}
	if !s.SSM {
		s.RP = t.host.RP(s.Group)
	}
	s.SPTbit, s.UpstreamRPT = e.is(sptBit), e.rpt
	if e.wantsPlaneEntry() {
		f, _ := t.forward(v, nil)
		s.Forwarding = &f.Entry
	}
	if x := e.extra; x != nil {
		s.KeepaliveTimer, s.OverrideTimer = clock(x.keepaliveTimer), clock(x.overrideTimer)
		s.Register, s.RegisterStopTimer, s.PMBR = x.register, clock(x.registerStopTimer), x.pmbr.netip()
		s.TestingSPT = x.trial || e.testingEcho()
		if e.shunsSourceTree() {
			s.EchoTimer = clock(x.echoTimer)
		}
		s.WriteErr, s.LastData, s.TTL, s.WrongIIF = x.writeErr, clock(x.lastData), x.ttl, int(x.wrongIIF)
	}
	return s
}

func (t *TIB) linkState(v *view, e *entry, l *link) LinkState {
	clock := t.epoch.Clock
	s := LinkState{
		IfIndex: l.ifc.Index, Local: l.local, Join: l.join, RPT: l.rpt, Assert: l.assert,
		ExpiryTimer: clock(l.expiryTimer),
	}
	if l.rare != nil {
		s.PrunePendingTimer, s.AssertTimer = clock(l.prunePendingTimer), clock(l.assertTimer)
		s.RPTExpiryTimer, s.RPTPrunePendingTimer = clock(l.rptExpiryTimer), clock(l.rptPrunePendingTimer)
	}
	switch l.assert {
	case fsm.AssertWinner:
		s.Winner = e.assertMetric(l.ifc)
	case fsm.AssertLoser:
		s.Winner = l.winnerMetric
	}
	switch i := v.on(l.ifc); e.kind() {
	case SG:
		s.Outgoing = v.immediateOlistSG(i)
	case StarG:
		s.Outgoing = v.immediateOlistStarG(i)
	default:
		s.Outgoing = v.joinsStarStarRP(i)
	}
	return s
}

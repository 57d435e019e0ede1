package tib

import (
	"net/netip"

	"github.com/pimsm/pimsm/fsm"
	"github.com/pimsm/pimsm/mfib"
)

// Host is the rest of the router. The TIB calls it from inside its own methods,
// so it must not call the TIB. Slices are valid for the call only.
//
// Host will get no more methods: a later version that needs one asks for it by an
// optional interface. A host should ignore event kinds that it does not know.
//
// A host that also has a method Now() time.Time gets Flush cut short after 20 ms by
// that clock, however slow the plane or the MRIB is.
type Host interface {
	// Route asks the MRIB. The answer is kept until [TIB.RoutesChanged].
	Route(addr netip.Addr) Route
	// SSM reports whether a group is in an SSM range, and RP returns RP(G) for one
	// that is not, or zero. The answers are kept until [TIB.GroupsChanged].
	SSM(group netip.Addr) bool
	RP(group netip.Addr) netip.Addr
	// RegisterTo returns where a DR sends the group's Registers: RP(G), or zero if
	// there is no other router to tell. [TIB.GroupsChanged] has it asked again.
	RegisterTo(group netip.Addr) netip.Addr
	// SwitchToSPT is the policy SwitchToSptDesired(S,G) of §4.2.1.
	SwitchToSPT(SPTQuery) SPTChoice

	// SendJoinPrune sends entries to an upstream neighbor. They belong in one
	// message, and come in the order in which they are to be cut short.
	SendJoinPrune(ifIndex int, upstream netip.Addr, entries []JoinPrune)
	// SendAssert sends an Assert. The flow's source may be zero.
	SendAssert(ifIndex int, flow mfib.Flow, metric fsm.AssertMetric)
	// SendNullRegister probes the RP.
	SendNullRegister(flow mfib.Flow, tunnel Tunnel)

	// Event tells of a change of state. Those that have no Err are spared while
	// Listening, which is asked at each [TIB.SetTime], says no.
	Event(Event)
	Listening() bool
	// Refused tells of an event that was not acted on. For an entry of a Join/Prune
	// message, the flow is its [JoinPrune.Tree].
	Refused(flow mfib.Flow, why Refusal)
}

// Kind is the kind of tree that an entry or a Join is about.
type Kind uint8

// The kinds. SGRPT occurs in messages only: an SG entry holds that state too.
const (
	SG Kind = iota
	SGRPT
	StarG
	StarStarRP
)

// String returns the RFC's notation, such as "(S,G,rpt)".
func (k Kind) String() string {
	if k > StarStarRP {
		return "invalid"
	}
	return [...]string{"(S,G)", "(S,G,rpt)", "(*,G)", "(*,*,RP)"}[k]
}

// MarshalText returns what String does, for JSON.
func (k Kind) MarshalText() ([]byte, error) { return []byte(k.String()), nil }

// JoinPrune is one source entry of a Join/Prune message.
type JoinPrune struct {
	// Source is the RP for StarG and StarStarRP, as on the wire. StarStarRP has no
	// Group.
	Source, Group netip.Addr
	Kind          Kind
	Prune         bool
}

// MakesState is true for a Prune(S,G,rpt), and for a Join of any other kind. These
// are what a filter must judge, as the others can only end state.
func (jp *JoinPrune) MakesState() bool { return jp.Prune == (jp.Kind == SGRPT) }

// Tree returns the tree that jp is about, named as in [State]. An (S,G,rpt) entry
// is about the shared tree.
func (jp *JoinPrune) Tree() mfib.Flow {
	if jp.Kind == StarG || jp.Kind == SGRPT {
		return mfib.Flow{Group: jp.Group}
	}
	return mfib.Flow{Source: jp.Source, Group: jp.Group}
}

// Tunnel is the register tunnel of one flow.
type Tunnel struct {
	// RP is the far end.
	RP netip.Addr
	// IfIndex is the interface on which the source is.
	IfIndex int
	// Border says that the source is outside the domain (RFC 4601 §A.1).
	Border bool
}

// SPTQuery is a flow that could move to its shortest-path tree.
type SPTQuery struct {
	Flow mfib.Flow
	// AtRP is true for an RP that receives Registers, and false for a last hop.
	AtRP bool
	// Wanted is false at an RP with no receivers, where switching does nothing but
	// stop the Registers.
	Wanted bool
	// BitsPerSecond is the flow's last measured rate, IP headers included.
	BitsPerSecond uint64
}

// SPTChoice answers an [SPTQuery].
type SPTChoice uint8

// The choices.
const (
	SPTNow   SPTChoice = iota
	SPTLater           // measure the rate, and ask again
	SPTNever
)

// Refusal is why an event was not acted on.
type Refusal string

// The refusals.
const (
	RefusedAddress    Refusal = "bad_address"
	RefusedEntryLimit Refusal = "entry_limit"
	RefusedFlowLimit  Refusal = "flow_limit"
	RefusedWrongRP    Refusal = "wrong_rp"
	RefusedSSM        Refusal = "ssm_range"
	RefusedStarStarRP Refusal = "star_star_rp_off"
	RefusedBoundary   Refusal = "boundary"
)

// Event is a change of state.
type Event struct {
	Kind EventKind
	// Flow has no source for (*,G). For (*,*,RP) it has no group, and the RP as
	// its source.
	Flow    mfib.Flow
	IfIndex int
	// Addr is the other router concerned, if there is one.
	Addr netip.Addr
	Err  error
}

// EventKind says what an [Event] is.
type EventKind string

// The kinds of event.
const (
	DownstreamJoined EventKind = "downstream_joined"
	DownstreamPruned EventKind = "downstream_pruned"
	UpstreamJoined   EventKind = "upstream_joined"
	UpstreamPruned   EventKind = "upstream_pruned"
	SPTbitSet        EventKind = "spt_bit_set"
	RegisterStarted  EventKind = "register_started"
	RegisterStopped  EventKind = "register_stopped"
	AssertWon        EventKind = "assert_won"
	AssertLost       EventKind = "assert_lost"
	AssertEnded      EventKind = "assert_ended"
	SourceActive     EventKind = "source_active"
	SourceInactive   EventKind = "source_inactive"
	WriteFailed      EventKind = "write_failed"
	ReadFailed       EventKind = "read_failed"
)

func (t *TIB) emit(kind EventKind, e *entry, ifIndex int, other netip.Addr) {
	if t.listening {
		t.host.Event(Event{Kind: kind, Flow: e.flow(), IfIndex: ifIndex, Addr: other})
	}
}

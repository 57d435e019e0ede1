// Package fsm holds the state machines and elections of RFC 7761 as pure
// functions, one file a machine, laid out like the RFC's tables.
//
// Each state type has a Next method that takes an [Event] and returns the new
// state with the [Actions] that the caller is to carry out. An event for which
// the table has no entry changes nothing. The zero value of each state type is
// its machine's initial state. Nothing here reads a clock or allocates: the
// caller evaluates the macros, and keeps the timers.
package fsm

// Event is a column of one of the RFC's tables.
type Event uint8

// Events of the downstream machines (§4.5.1 to §4.5.3). Each is about the
// machine's own kind of entry, unless it says otherwise.
const (
	ReceiveJoin Event = iota + 1
	ReceivePrune
	ReceiveJoinStarG // Join(*,G), as the (S,G,rpt) machine sees it
	EndOfMessage
	PrunePendingTimerExpires
	ExpiryTimerExpires
)

// Events of the upstream machines (§4.5.4 to §4.5.7). The See events are
// messages from another router to this router's own RPF' neighbor.
const (
	JoinDesiredTrue Event = iota + 32
	JoinDesiredFalse
	JoinTimerExpires
	SeeJoin
	SeePrune
	SeePruneStarG // Prune(*,G), as the (S,G) machine sees it
	SeePruneSGRPT // Prune(S,G,rpt), as the (S,G) machine sees it
	SeePruneSG    // Prune(S,G), as the (S,G,rpt) machine sees it
	RPFChangesByAssert
	RPFChangesNotByAssert
	RPFGenIDChanges
	PruneDesiredTrue
	PruneDesiredFalse
	RPTJoinDesiredFalse
	InheritedOlistNonNull
	OverrideTimerExpires
	RPFBecomesRPFStarG // RPF'(S,G,rpt) -> RPF'(*,G)
)

// Events of the assert machines (§4.6), besides receiving an Assert, and besides
// ReceiveJoin.
const (
	DataArrives Event = iota + 64 // on I, with CouldAssert true
	AssertTimerExpires
	CouldAssertFalse
	WinnerGone // its GenID changes or its NLT expires
	AssertTrackingDesiredFalse
	MyMetricBecomesBetter
	RPFInterfaceStopsBeingI
)

// Events of the register machine (§4.4.1).
const (
	RegisterStopTimerExpires Event = iota + 96
	CouldRegisterTrue
	CouldRegisterFalse
	RegisterStopReceived
	RPChanged
)

// Actions is a set of things to do.
type Actions uint64

// The actions. Messages and timers are those of the machine's own kind of entry.
const (
	// RestartExpiryTimer sets ET to the larger of its value and the message's
	// Holdtime.
	RestartExpiryTimer Actions = 1 << iota
	CancelExpiryTimer
	// StartPrunePendingTimer sets PPT to J/P_Override_Interval(I), or to zero on
	// an interface with one neighbor.
	StartPrunePendingTimer
	CancelPrunePendingTimer
	SendPruneEcho

	// SendJoin goes to the present RPF', and SendPrune to the one last joined.
	SendJoin
	SendPrune
	SetJoinTimer      // to t_periodic
	IncreaseJoinTimer // to t_joinsuppress
	DecreaseJoinTimer // to t_override
	CancelJoinTimer
	ClearSPTbit
	DecreaseOverrideTimer // to t_override
	CancelOverrideTimer

	SendAssert
	SendAssertCancel
	// SetWinnerTimer sets AT to Assert_Time - Assert_Override_Interval.
	SetWinnerTimer
	// StoreWinner records the Assert's sender and metric, and sets AT to
	// Assert_Time.
	StoreWinner
	DeleteAssertInfo
	// SetSPTbitIfUpstream sets SPTbit(S,G) if I is RPF_interface(S) and
	// UpstreamJPState(S,G) is Joined.
	SetSPTbitIfUpstream

	AddRegisterTunnel
	RemoveRegisterTunnel
	UpdateRegisterTunnel
	// SetSuppressionTimer sets RST to between 0.5 and 1.5 times
	// Register_Suppression_Time, less Register_Probe_Time.
	SetSuppressionTimer
	// SetProbeTimer sets RST to Register_Probe_Time.
	SetProbeTimer
	CancelRegisterStopTimer
	SendNullRegister
)

// Has reports whether all of b is among a.
func (a Actions) Has(b Actions) bool { return a&b == b }

func name[S ~uint8](s S, names ...string) string {
	if int(s) < len(names) {
		return names[s]
	}
	return "invalid"
}

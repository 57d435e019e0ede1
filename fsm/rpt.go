package fsm

// DownstreamRPT is the per-interface state for (S,G,rpt) Prunes (§4.5.3).
type DownstreamRPT uint8

// The downstream (S,G,rpt) states. The two Tmp states last only while a message
// is being read.
const (
	RPTNoInfo DownstreamRPT = iota
	RPTPrune
	RPTPrunePending
	RPTPruneTmp
	RPTPrunePendingTmp
)

// Next follows Figure 4.
func (s DownstreamRPT) Next(e Event) (DownstreamRPT, Actions) {
	switch s {
	case RPTNoInfo:
		if e == ReceivePrune {
			return RPTPrunePending, StartPrunePendingTimer | RestartExpiryTimer
		}
	case RPTPrune:
		switch e {
		case ReceiveJoinStarG:
			return RPTPruneTmp, 0
		case ReceiveJoin:
			return RPTNoInfo, CancelExpiryTimer | CancelPrunePendingTimer
		case ReceivePrune:
			return RPTPrune, RestartExpiryTimer
		case ExpiryTimerExpires:
			return RPTNoInfo, 0
		}
	case RPTPrunePending:
		switch e {
		case ReceiveJoinStarG:
			return RPTPrunePendingTmp, 0
		case ReceiveJoin:
			return RPTNoInfo, CancelExpiryTimer | CancelPrunePendingTimer
		case PrunePendingTimerExpires:
			return RPTPrune, 0
		}
	case RPTPruneTmp:
		switch e {
		case ReceivePrune:
			return RPTPrune, RestartExpiryTimer
		case EndOfMessage:
			return RPTNoInfo, CancelExpiryTimer
		}
	case RPTPrunePendingTmp:
		switch e {
		case ReceivePrune:
			return RPTPrunePending, RestartExpiryTimer
		case EndOfMessage:
			return RPTNoInfo, CancelExpiryTimer | CancelPrunePendingTimer
		}
	}
	return s, 0
}

// Pruned reports whether the interface is in prunes(S,G,rpt) (§4.1.5).
func (s DownstreamRPT) Pruned() bool { return s == RPTPrune || s == RPTPruneTmp }

// String returns the RFC's name for the state.
func (s DownstreamRPT) String() string {
	return name(s, "NoInfo", "Prune", "Prune-Pending", "PruneTmp", "Prune-Pending-Tmp")
}

// MarshalText returns what String does, for JSON.
func (s DownstreamRPT) MarshalText() ([]byte, error) { return []byte(s.String()), nil }

// UpstreamRPT is the state of the machine for triggered (S,G,rpt) messages
// (§4.5.7).
type UpstreamRPT uint8

// The upstream (S,G,rpt) states.
const (
	RPTNotJoined UpstreamRPT = iota
	Pruned
	NotPruned
)

// Next follows Figure 7. Its messages go to RPF'(S,G,rpt).
func (s UpstreamRPT) Next(e Event) (UpstreamRPT, Actions) {
	switch s {
	case RPTNotJoined:
		switch e {
		case PruneDesiredTrue:
			return Pruned, 0
		case InheritedOlistNonNull:
			return NotPruned, 0
		}
	case Pruned:
		switch e {
		case PruneDesiredFalse:
			return NotPruned, SendJoin
		case RPTJoinDesiredFalse:
			return RPTNotJoined, 0
		}
	case NotPruned:
		switch e {
		case PruneDesiredTrue:
			return Pruned, SendPrune | CancelOverrideTimer
		case RPTJoinDesiredFalse:
			return RPTNotJoined, CancelOverrideTimer
		case OverrideTimerExpires:
			return NotPruned, SendJoin
		case SeePrune, SeePruneSG, RPFBecomesRPFStarG:
			return NotPruned, DecreaseOverrideTimer
		case SeeJoin:
			return NotPruned, CancelOverrideTimer
		}
	}
	return s, 0
}

// String returns the RFC's name for the state.
func (s UpstreamRPT) String() string { return name(s, "RPTNotJoined", "Pruned", "NotPruned") }

// MarshalText returns what String does, for JSON.
func (s UpstreamRPT) MarshalText() ([]byte, error) { return []byte(s.String()), nil }

package fsm

// Upstream is the state of the machines that send (*,G) and (S,G) Joins
// (§4.5.4, §4.5.5), and (*,*,RP) Joins (RFC 4601 §4.5.5).
type Upstream uint8

// The upstream states.
const (
	NotJoined Upstream = iota
	Joined
)

// NextStarStarRP follows Figure 6 of RFC 4601. No Assert moves its neighbor.
func (s Upstream) NextStarStarRP(e Event) (Upstream, Actions) {
	if e == RPFChangesByAssert {
		return s, 0
	}
	return s.NextStarG(e)
}

// NextStarG follows Figure 5.
func (s Upstream) NextStarG(e Event) (Upstream, Actions) {
	switch s {
	case NotJoined:
		if e == JoinDesiredTrue {
			return Joined, SendJoin | SetJoinTimer
		}
	case Joined:
		switch e {
		case JoinDesiredFalse:
			return NotJoined, SendPrune | CancelJoinTimer
		case JoinTimerExpires:
			return Joined, SendJoin | SetJoinTimer
		case SeeJoin:
			return Joined, IncreaseJoinTimer
		case SeePrune, RPFChangesByAssert, RPFGenIDChanges:
			return Joined, DecreaseJoinTimer
		case RPFChangesNotByAssert:
			return Joined, SendJoin | SendPrune | SetJoinTimer
		}
	}
	return s, 0
}

// NextSG follows Figure 6, which differs from Figure 5 in three cells.
func (s Upstream) NextSG(e Event) (Upstream, Actions) {
	if s == Joined {
		switch e {
		case JoinDesiredFalse:
			return NotJoined, SendPrune | ClearSPTbit | CancelJoinTimer
		case SeePruneSGRPT, SeePruneStarG:
			return Joined, DecreaseJoinTimer
		}
	}
	return s.NextStarG(e)
}

// String returns the RFC's name for the state.
func (s Upstream) String() string { return name(s, "NotJoined", "Joined") }

// MarshalText returns what String does, for JSON.
func (s Upstream) MarshalText() ([]byte, error) { return []byte(s.String()), nil }

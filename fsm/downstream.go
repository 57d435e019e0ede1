package fsm

// Downstream is the per-interface state for (*,G) and for (S,G) Joins
// (§4.5.1, §4.5.2), and for (*,*,RP) Joins (RFC 4601 §4.5.1). The three tables
// are the same.
type Downstream uint8

// The downstream states.
const (
	DownstreamNoInfo Downstream = iota
	DownstreamJoin
	DownstreamPrunePending
)

// Next follows Figures 2 and 3.
func (s Downstream) Next(e Event) (Downstream, Actions) {
	switch s {
	case DownstreamNoInfo:
		if e == ReceiveJoin {
			return DownstreamJoin, RestartExpiryTimer
		}
	case DownstreamJoin:
		switch e {
		case ReceiveJoin:
			return DownstreamJoin, RestartExpiryTimer
		case ReceivePrune:
			return DownstreamPrunePending, StartPrunePendingTimer
		case ExpiryTimerExpires:
			return DownstreamNoInfo, 0
		}
	case DownstreamPrunePending:
		switch e {
		case ReceiveJoin:
			return DownstreamJoin, RestartExpiryTimer | CancelPrunePendingTimer
		case PrunePendingTimerExpires:
			return DownstreamNoInfo, SendPruneEcho | CancelExpiryTimer
		case ExpiryTimerExpires:
			return DownstreamNoInfo, CancelPrunePendingTimer
		}
	}
	return s, 0
}

// Joined reports whether the interface is in joins(*,G) or joins(S,G) (§4.1.5).
func (s Downstream) Joined() bool { return s == DownstreamJoin || s == DownstreamPrunePending }

// String returns the RFC's name for the state.
func (s Downstream) String() string { return name(s, "NoInfo", "Join", "Prune-Pending") }

// MarshalText returns what String does, for JSON.
func (s Downstream) MarshalText() ([]byte, error) { return []byte(s.String()), nil }

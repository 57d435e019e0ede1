package fsm

import "net/netip"

// AssertMetric is what an Assert is won by (§4.6.3).
type AssertMetric struct {
	RPT        bool
	Preference uint32
	Metric     uint32
	Addr       netip.Addr
}

// InfiniteAssertMetric returns the metric that loses to all others, and that
// makes an Assert an AssertCancel (§4.6.4).
func InfiniteAssertMetric() AssertMetric {
	return AssertMetric{RPT: true, Preference: 1<<31 - 1, Metric: 1<<32 - 1}
}

// Infinite reports whether m is the infinite metric, whoever sent it.
func (m AssertMetric) Infinite() bool {
	m.Addr = netip.Addr{}
	return m == InfiniteAssertMetric()
}

// Better reports whether m wins against o. An infinite metric never does.
func (m AssertMetric) Better(o AssertMetric) bool {
	switch {
	case m.Infinite():
		return false
	case m.RPT != o.RPT:
		return o.RPT
	case m.Preference != o.Preference:
		return m.Preference < o.Preference
	case m.Metric != o.Metric:
		return m.Metric < o.Metric
	}
	return o.Addr.Less(m.Addr)
}

// Assert is the per-interface state of the (S,G) and (*,G) assert machines
// (§4.6.1, §4.6.2). Their tables differ only in how a received Assert is taken.
type Assert uint8

// The assert states.
const (
	AssertNoInfo Assert = iota
	AssertWinner
	AssertLoser
)

// The RFC's numbered actions. A winner's own address and metric are not stored,
// as the state says who won and the metric may change.
const (
	a1 = SendAssert | SetWinnerTimer
	a2 = StoreWinner
	a3 = SendAssert | SetWinnerTimer
	a4 = SendAssertCancel | DeleteAssertInfo
	a5 = DeleteAssertInfo
	a6 = StoreWinner | SetSPTbitIfUpstream
)

// Next follows the columns of Figures 8 and 9 in which no Assert is received.
func (s Assert) Next(e Event) (Assert, Actions) {
	switch s {
	case AssertNoInfo:
		if e == DataArrives {
			return AssertWinner, a1
		}
	case AssertWinner:
		switch e {
		case AssertTimerExpires:
			return AssertWinner, a3
		case CouldAssertFalse:
			return AssertNoInfo, a4
		}
	case AssertLoser:
		switch e {
		case AssertTimerExpires, WinnerGone, AssertTrackingDesiredFalse,
			MyMetricBecomesBetter, RPFInterfaceStopsBeingI, ReceiveJoin:
			return AssertNoInfo, a5
		}
	}
	return s, 0
}

// ReceivedAssert is an Assert with the macros that decide what it means.
type ReceivedAssert struct {
	// Theirs is the message's metric and sender.
	Theirs AssertMetric
	// Mine is my_assert_metric.
	Mine AssertMetric
	// Winner is AssertWinnerMetric, with AssertWinner as its address. Only a
	// loser reads it.
	Winner AssertMetric

	CouldAssert           bool
	AssertTrackingDesired bool
}

func (r *ReceivedAssert) preferred() bool  { return r.Theirs.Better(r.Winner) }
func (r *ReceivedAssert) acceptable() bool { return r.Theirs.Better(r.Mine) }
func (r *ReceivedAssert) inferior() bool   { return r.Mine.Better(r.Theirs) }
func (r *ReceivedAssert) fromWinner() bool { return r.Theirs.Addr == r.Winner.Addr }

// ReceiveSG follows the columns of Figure 8 in which an Assert that names S is
// received.
func (s Assert) ReceiveSG(r ReceivedAssert) (Assert, Actions) {
	rpt := r.Theirs.RPT
	switch s {
	case AssertNoInfo:
		switch {
		case !rpt && r.inferior(), rpt && r.CouldAssert:
			return AssertWinner, a1
		case !rpt && r.acceptable() && r.AssertTrackingDesired:
			return AssertLoser, a6
		}
	case AssertWinner:
		return receiveAsWinner(&r)
	case AssertLoser:
		return receiveAsLoser(&r, !rpt)
	}
	return s, 0
}

// ReceiveStarG follows the columns of Figure 9 in which an Assert is received.
// It is not to be called unless the (S,G) machine for the Assert's source was
// in NoInfo both before and after taking the message.
func (s Assert) ReceiveStarG(r ReceivedAssert) (Assert, Actions) {
	if !r.Theirs.RPT {
		return s, 0 // an Assert(S,G) never decides for the whole group
	}
	switch s {
	case AssertNoInfo:
		switch {
		case r.inferior() && r.CouldAssert:
			return AssertWinner, a1
		case r.acceptable() && r.AssertTrackingDesired:
			return AssertLoser, a2
		}
	case AssertWinner:
		return receiveAsWinner(&r)
	case AssertLoser:
		return receiveAsLoser(&r, true)
	}
	return s, 0
}

func receiveAsWinner(r *ReceivedAssert) (Assert, Actions) {
	switch {
	case r.inferior():
		return AssertWinner, a3
	case r.acceptable(): // preferred, as we are the winner
		return AssertLoser, a2
	}
	return AssertWinner, 0
}

// receiveAsLoser is told whether the Assert's RPTbit is that of the machine.
func receiveAsLoser(r *ReceivedAssert, ownKind bool) (Assert, Actions) {
	switch {
	case r.preferred(), r.fromWinner() && r.acceptable() && ownKind:
		return AssertLoser, a2
	case r.fromWinner() && (r.inferior() || r.Theirs.Infinite()):
		return AssertNoInfo, a5
	}
	return AssertLoser, 0
}

// String returns the RFC's name for the state, in short.
func (s Assert) String() string { return name(s, "NoInfo", "Winner", "Loser") }

// MarshalText returns what String does, for JSON.
func (s Assert) MarshalText() ([]byte, error) { return []byte(s.String()), nil }

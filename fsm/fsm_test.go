package fsm

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
)

// Each test writes out one of the RFC's tables, a row for each state and a column
// for each event. Where the RFC has a dash, or no column, the cell is nothing.

type cell[S any] struct {
	next S
	do   Actions
	set  bool
}

func to[S any](next S, do Actions) cell[S] { return cell[S]{next, do, true} }

// checkTable checks every cell, and that all other events change nothing.
func checkTable[S interface {
	~uint8
	fmt.Stringer
}](t *testing.T, next func(S, Event) (S, Actions), columns []Event, rows map[S][]cell[S]) {
	t.Helper()
	for state, row := range rows {
		assert.Len(t, row, len(columns), "row %v", state)
		for e := range 256 {
			want := to(state, 0)
			if i := slices.Index(columns, Event(e)); i >= 0 && row[i].set {
				want = row[i]
			}
			assert.Equal(t, want, to(next(state, Event(e))), "state %v, event %d", state, e)
		}
	}
}

func TestFigure1Register(t *testing.T) {
	var nothing cell[Register]
	const ni, j, jp, p = RegisterNoInfo, RegisterJoin, RegisterJoinPending, RegisterPrune
	// RST is kept only outside NoInfo, so leaving for NoInfo cancels a running one.
	checkTable(t, Register.Next,
		[]Event{RegisterStopTimerExpires, CouldRegisterTrue, CouldRegisterFalse, RegisterStopReceived, RPChanged},
		map[Register][]cell[Register]{
			ni: {nothing, to(j, AddRegisterTunnel), nothing, nothing, nothing},
			j: {nothing, nothing, to(ni, RemoveRegisterTunnel),
				to(p, RemoveRegisterTunnel|SetSuppressionTimer), to(j, UpdateRegisterTunnel)},
			jp: {to(j, AddRegisterTunnel), nothing, to(ni, CancelRegisterStopTimer),
				to(p, SetSuppressionTimer), to(j, AddRegisterTunnel|CancelRegisterStopTimer)},
			p: {to(jp, SetProbeTimer|SendNullRegister), nothing, to(ni, CancelRegisterStopTimer),
				nothing, to(j, AddRegisterTunnel|CancelRegisterStopTimer)},
		})
}

// This is also Figure 2 of RFC 4601, for (*,*,RP).
func TestFigures2And3Downstream(t *testing.T) {
	var nothing cell[Downstream]
	const ni, j, pp = DownstreamNoInfo, DownstreamJoin, DownstreamPrunePending
	// NoInfo has no timers running, so leaving for it cancels the other one.
	checkTable(t, Downstream.Next,
		[]Event{ReceiveJoin, ReceivePrune, PrunePendingTimerExpires, ExpiryTimerExpires},
		map[Downstream][]cell[Downstream]{
			ni: {to(j, RestartExpiryTimer), to(ni, 0), nothing, nothing},
			j:  {to(j, RestartExpiryTimer), to(pp, StartPrunePendingTimer), nothing, to(ni, 0)},
			pp: {to(j, RestartExpiryTimer|CancelPrunePendingTimer), to(pp, 0),
				to(ni, SendPruneEcho|CancelExpiryTimer), to(ni, CancelPrunePendingTimer)},
		})
	assert.Equal(t, []bool{false, true, true}, []bool{ni.Joined(), j.Joined(), pp.Joined()})
}

func TestFigure4DownstreamRPT(t *testing.T) {
	var nothing cell[DownstreamRPT]
	const ni, p, pp, pTmp, ppTmp = RPTNoInfo, RPTPrune, RPTPrunePending, RPTPruneTmp, RPTPrunePendingTmp
	const cancelBoth = CancelExpiryTimer | CancelPrunePendingTimer
	checkTable(t, DownstreamRPT.Next,
		[]Event{ReceiveJoinStarG, ReceiveJoin, ReceivePrune, EndOfMessage, PrunePendingTimerExpires, ExpiryTimerExpires},
		map[DownstreamRPT][]cell[DownstreamRPT]{
			ni:    {nothing, nothing, to(pp, StartPrunePendingTimer|RestartExpiryTimer), nothing, nothing, nothing},
			p:     {to(pTmp, 0), to(ni, cancelBoth), to(p, RestartExpiryTimer), nothing, nothing, to(ni, 0)},
			pp:    {to(ppTmp, 0), to(ni, cancelBoth), nothing, nothing, to(p, 0), nothing},
			pTmp:  {nothing, nothing, to(p, RestartExpiryTimer), to(ni, CancelExpiryTimer), nothing, nothing},
			ppTmp: {nothing, nothing, to(pp, RestartExpiryTimer), to(ni, cancelBoth), nothing, nothing},
		})
	assert.Equal(t, []bool{false, true, false, true, false},
		[]bool{ni.Pruned(), p.Pruned(), pp.Pruned(), pTmp.Pruned(), ppTmp.Pruned()})
}

// notJoinedRow is the same in the three upstream tables, whose first column is
// JoinDesiredTrue.
func notJoinedRow(columns int) []cell[Upstream] {
	row := make([]cell[Upstream], columns)
	row[0] = to(Joined, SendJoin|SetJoinTimer)
	return row
}

func TestFigure5UpstreamStarG(t *testing.T) {
	checkTable(t, Upstream.NextStarG,
		[]Event{JoinDesiredTrue, JoinDesiredFalse, JoinTimerExpires, SeeJoin, SeePrune,
			RPFChangesByAssert, RPFChangesNotByAssert, RPFGenIDChanges},
		map[Upstream][]cell[Upstream]{
			NotJoined: notJoinedRow(8),
			Joined: {{}, to(NotJoined, SendPrune|CancelJoinTimer), to(Joined, SendJoin|SetJoinTimer),
				to(Joined, IncreaseJoinTimer), to(Joined, DecreaseJoinTimer), to(Joined, DecreaseJoinTimer),
				to(Joined, SendJoin|SendPrune|SetJoinTimer), to(Joined, DecreaseJoinTimer)},
		})
}

func TestFigure6UpstreamSG(t *testing.T) {
	decrease := to(Joined, DecreaseJoinTimer)
	checkTable(t, Upstream.NextSG,
		[]Event{JoinDesiredTrue, JoinDesiredFalse, JoinTimerExpires, SeeJoin, SeePrune, SeePruneSGRPT,
			SeePruneStarG, RPFChangesNotByAssert, RPFGenIDChanges, RPFChangesByAssert},
		map[Upstream][]cell[Upstream]{
			NotJoined: notJoinedRow(10),
			Joined: {{}, to(NotJoined, SendPrune|ClearSPTbit|CancelJoinTimer), to(Joined, SendJoin|SetJoinTimer),
				to(Joined, IncreaseJoinTimer), decrease, decrease,
				decrease, to(Joined, SendJoin|SendPrune|SetJoinTimer), decrease, decrease},
		})
}

func TestRFC4601Figure6UpstreamStarStarRP(t *testing.T) {
	checkTable(t, Upstream.NextStarStarRP,
		[]Event{JoinDesiredTrue, JoinDesiredFalse, JoinTimerExpires, SeeJoin, SeePrune, RPFChangesNotByAssert, RPFGenIDChanges},
		map[Upstream][]cell[Upstream]{
			NotJoined: notJoinedRow(7),
			Joined: {{}, to(NotJoined, SendPrune|CancelJoinTimer), to(Joined, SendJoin|SetJoinTimer),
				to(Joined, IncreaseJoinTimer), to(Joined, DecreaseJoinTimer),
				to(Joined, SendJoin|SendPrune|SetJoinTimer), to(Joined, DecreaseJoinTimer)},
		})
}

func TestFigure7UpstreamRPT(t *testing.T) {
	var nothing cell[UpstreamRPT]
	const nj, p, np = RPTNotJoined, Pruned, NotPruned
	checkTable(t, UpstreamRPT.Next,
		[]Event{PruneDesiredTrue, PruneDesiredFalse, RPTJoinDesiredFalse, InheritedOlistNonNull,
			OverrideTimerExpires, SeePrune, SeeJoin, SeePruneSG, RPFBecomesRPFStarG},
		map[UpstreamRPT][]cell[UpstreamRPT]{
			nj: {to(p, 0), nothing, nothing, to(np, 0), nothing, nothing, nothing, nothing, nothing},
			p:  {nothing, to(np, SendJoin), to(nj, 0), nothing, nothing, nothing, nothing, nothing, nothing},
			np: {to(p, SendPrune|CancelOverrideTimer), nothing, to(nj, CancelOverrideTimer), nothing,
				to(np, SendJoin), to(np, DecreaseOverrideTimer), to(np, CancelOverrideTimer),
				to(np, DecreaseOverrideTimer), to(np, DecreaseOverrideTimer)},
		})
}

func TestFigures8And9WithoutAnAssert(t *testing.T) {
	var nothing cell[Assert]
	win, forget := to(AssertWinner, SendAssert|SetWinnerTimer), to(AssertNoInfo, DeleteAssertInfo)
	checkTable(t, Assert.Next,
		[]Event{DataArrives, AssertTimerExpires, CouldAssertFalse, WinnerGone,
			AssertTrackingDesiredFalse, MyMetricBecomesBetter, RPFInterfaceStopsBeingI, ReceiveJoin},
		map[Assert][]cell[Assert]{
			AssertNoInfo: {win, nothing, nothing, nothing, nothing, nothing, nothing, nothing},
			AssertWinner: {nothing, win, to(AssertNoInfo, SendAssertCancel|DeleteAssertInfo), nothing, nothing, nothing, nothing, nothing},
			AssertLoser:  {nothing, forget, nothing, forget, forget, forget, forget, forget},
		})
}

func host(n byte) netip.Addr { return netip.AddrFrom4([4]byte{10, 0, 0, n}) }

const me, winner, other = 1, 2, 3

func spt(metric uint32, from byte) AssertMetric {
	return AssertMetric{Metric: metric, Addr: host(from)}
}
func rpt(metric uint32, from byte) AssertMetric {
	return AssertMetric{RPT: true, Metric: metric, Addr: host(from)}
}
func cancel(from byte) AssertMetric { return AssertMetric{true, 0x7fffffff, 0xffffffff, host(from)} }

type assertCase struct {
	name         string
	state        Assert
	theirs, mine AssertMetric
	// could is CouldAssert, and tracks is AssertTrackingDesired.
	could, tracks bool
	next          Assert
	do            Actions
}

func checkAsserts(t *testing.T, receive func(Assert, ReceivedAssert) (Assert, Actions), won AssertMetric, cases []assertCase) {
	t.Helper()
	for _, c := range cases {
		in := ReceivedAssert{Theirs: c.theirs, Mine: c.mine, Winner: won, CouldAssert: c.could, AssertTrackingDesired: c.tracks}
		assert.Equal(t, to(c.next, c.do), to(receive(c.state, in)), "%v: %s", c.state, c.name)
	}
}

const (
	ni, w, l = AssertNoInfo, AssertWinner, AssertLoser
	asserts  = SendAssert | SetWinnerTimer
)

func TestFigure8ReceiveAssertSG(t *testing.T) {
	mine, none := spt(20, me), InfiniteAssertMetric()
	checkAsserts(t, Assert.ReceiveSG, spt(10, winner), []assertCase{
		{"inferior, RPTbit clear", ni, spt(30, other), mine, true, true, w, asserts},
		{"RPTbit set and CouldAssert", ni, rpt(1, other), mine, true, true, w, asserts},
		{"RPTbit set, not CouldAssert", ni, rpt(30, other), rpt(20, me), false, true, ni, 0},
		{"acceptable and tracking", ni, spt(10, other), mine, true, true, l, StoreWinner | SetSPTbitIfUpstream},
		{"any (S,G) beats our (*,G)", ni, spt(99, other), rpt(1, me), false, true, l, StoreWinner | SetSPTbitIfUpstream},
		{"acceptable downstream", ni, spt(99, other), none, false, true, l, StoreWinner | SetSPTbitIfUpstream},
		{"acceptable, not tracking", ni, spt(10, other), none, false, false, ni, 0},
		{"cancel, not CouldAssert", ni, cancel(other), none, false, true, ni, 0},

		{"inferior", w, spt(30, other), mine, true, true, w, asserts},
		{"inferior for its RPTbit", w, rpt(1, other), mine, true, true, w, asserts},
		{"preferred", w, spt(10, other), mine, true, true, l, StoreWinner},

		{"preferred", l, spt(5, other), mine, true, true, l, StoreWinner},
		{"acceptable from the winner", l, spt(15, winner), mine, true, true, l, StoreWinner},
		{"acceptable from another", l, spt(15, other), mine, true, true, l, 0},
		{"acceptable from the winner, RPTbit set", l, rpt(15, winner), none, false, true, l, 0},
		{"inferior from the winner", l, spt(30, winner), mine, true, true, ni, DeleteAssertInfo},
		{"inferior from another", l, spt(30, other), mine, true, true, l, 0},
		{"cancel from the winner", l, cancel(winner), none, false, true, ni, DeleteAssertInfo},
		{"cancel from another", l, cancel(other), none, false, true, l, 0},
	})
}

func TestFigure9ReceiveAssertStarG(t *testing.T) {
	mine, none := rpt(20, me), InfiniteAssertMetric()
	checkAsserts(t, Assert.ReceiveStarG, rpt(10, winner), []assertCase{
		{"inferior and CouldAssert", ni, rpt(30, other), mine, true, true, w, asserts},
		{"cancel and CouldAssert", ni, cancel(other), mine, true, true, w, asserts},
		{"acceptable and tracking", ni, rpt(10, other), mine, true, true, l, StoreWinner},
		{"acceptable downstream", ni, rpt(99, other), none, false, true, l, StoreWinner},
		{"acceptable, not tracking", ni, rpt(10, other), none, false, false, ni, 0},
		{"RPTbit clear", ni, spt(10, other), mine, true, true, ni, 0},
		{"cancel downstream", ni, cancel(other), none, false, true, ni, 0},

		{"inferior", w, rpt(30, other), mine, true, true, w, asserts},
		{"preferred", w, rpt(10, other), mine, true, true, l, StoreWinner},
		{"RPTbit clear", w, spt(10, other), mine, true, true, w, 0},
		{"both infinite", w, cancel(other), cancel(me), true, true, w, 0},

		{"preferred", l, rpt(5, other), mine, true, true, l, StoreWinner},
		{"preferred, RPTbit clear", l, spt(5, other), mine, true, true, l, 0},
		{"acceptable from the winner", l, rpt(15, winner), mine, true, true, l, StoreWinner},
		{"acceptable from another", l, rpt(15, other), mine, true, true, l, 0},
		{"inferior from the winner", l, rpt(30, winner), mine, true, true, ni, DeleteAssertInfo},
		{"inferior from another", l, rpt(30, other), mine, true, true, l, 0},
		{"cancel from the winner", l, cancel(winner), none, false, true, ni, DeleteAssertInfo},
		{"cancel from another", l, cancel(other), none, false, true, l, 0},
	})
}

func TestSection463MetricOrder(t *testing.T) {
	bestFirst := []AssertMetric{
		{false, 1, 9, host(200)},
		{false, 1, 9, host(3)},
		{false, 2, 1, host(250)},
		{false, 2, 2, host(251)},
		{false, 0x7fffffff, 0xffffffff, host(1)},
		{true, 0, 0, host(252)},
		{true, 0x7fffffff, 0xfffffffe, host(1)},
		cancel(253),
	}
	for i, a := range bestFirst {
		for j, b := range bestFirst {
			assert.Equal(t, i < j, a.Better(b), "%v against %v", a, b)
		}
	}
	assert.False(t, cancel(9).Better(InfiniteAssertMetric()))
}

func TestSection432ElectDR(t *testing.T) {
	with := func(n byte, priority uint32) DRCandidate { return DRCandidate{host(n), priority, true} }
	self := with(5, 10)
	for name, c := range map[string]struct {
		neighbors []DRCandidate
		want      byte
	}{
		"alone":                     {nil, 5},
		"priority before address":   {[]DRCandidate{with(9, 9), with(2, 11)}, 2},
		"our priority":              {[]DRCandidate{with(9, 9)}, 5},
		"address at equal priority": {[]DRCandidate{with(2, 10), with(9, 10)}, 9},
		"unsigned priority":         {[]DRCandidate{with(2, 1<<31)}, 2},
		"one neighbor without":      {[]DRCandidate{with(2, 99), {Addr: host(1)}, with(6, 0)}, 6},
	} {
		assert.Equal(t, host(c.want), ElectDR(self, c.neighbors), name)
	}
}

func TestStateNames(t *testing.T) {
	assert.Equal(t, "Prune-Pending Prune-Pending-Tmp Joined NotPruned Join-Pending Loser invalid", fmt.Sprint(
		DownstreamPrunePending, RPTPrunePendingTmp, Joined, NotPruned, RegisterJoinPending, AssertLoser, Assert(3)))
}

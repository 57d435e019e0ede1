package bsr

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
)

// cell is one cell of a table of RFC 5059. Events for which a table has no column
// must do nothing.
type cell struct {
	next State
	do   actions
}

func checkCells(t *testing.T, table map[State]map[event]cell, step func(State, event) (State, actions)) {
	for s, row := range table {
		for e := preferredBSM; e <= scopeZoneTimerExpires; e++ {
			want, ok := row[e]
			if !ok {
				want = cell{next: s}
			}
			next, do := step(s, e)
			assert.Equal(t, want, cell{next, do}, "%v, event %d", s, e)
		}
	}
}

// §3.1.1.
func TestCandidateTables(t *testing.T) {
	checkCells(t, map[State]map[event]cell{
		Candidate: {
			preferredBSM:               {Candidate, forwardBSM | storeRPSet | setBSTToTimeout},
			bootstrapTimerExpires:      {Pending, setBSTToOverride},
			nonPreferredBSMFromElected: {Pending, forwardBSM | setBSTToOverride},
		},
		Pending: {
			preferredBSM:          {Candidate, forwardBSM | storeRPSet | setBSTToTimeout},
			bootstrapTimerExpires: {Elected, originateBSM | setBSTToPeriod},
			nonPreferredBSM:       {Pending, forwardBSM},
		},
		Elected: {
			preferredBSM:          {Candidate, forwardBSM | storeRPSet | setBSTToTimeout},
			bootstrapTimerExpires: {Elected, originateBSM | setBSTToPeriod},
			nonPreferredBSM:       {Elected, originateBSM | setBSTToPeriod},
		},
	}, candidateStep)
}

// §3.1.2. "Receive BSM" is either kind of message.
func TestNonCandidateTables(t *testing.T) {
	accept := cell{AcceptPreferred, forwardBSM | storeRPSet | setBSTToTimeout}
	checkCells(t, map[State]map[event]cell{
		NoInfo: {preferredBSM: accept, nonPreferredBSM: accept},
		AcceptAny: {
			preferredBSM: accept, nonPreferredBSM: accept,
			scopeZoneTimerExpires: {NoInfo, removeZoneState},
		},
		AcceptPreferred: {
			preferredBSM:          accept,
			bootstrapTimerExpires: {AcceptAny, refreshRPSet | removeBSRState | setSZTToTimeout},
			nonPreferredBSM:       {AcceptPreferred, 0},
		},
	}, func(s State, e event) (State, actions) { return nonCandidateStep(s, e, true) })
}

// The end of §3.1.2: the global zone and configured ones have no SZT.
func TestNonCandidateTablesOfConfiguredZones(t *testing.T) {
	accept := cell{AcceptPreferred, forwardBSM | storeRPSet | setBSTToTimeout}
	checkCells(t, map[State]map[event]cell{
		AcceptAny: {preferredBSM: accept, nonPreferredBSM: accept},
		AcceptPreferred: {
			preferredBSM:          accept,
			bootstrapTimerExpires: {AcceptAny, refreshRPSet | removeBSRState},
			nonPreferredBSM:       {AcceptPreferred, 0},
		},
	}, func(s State, e event) (State, actions) { return nonCandidateStep(s, e, false) })
}

// §3.1.4.
func TestEvents(t *testing.T) {
	w := func(priority uint8, a string) weight { return weight{priority, addr(a)} }
	mine, bsr, none := w(64, "10.0.0.5"), w(100, "10.0.0.3"), weight{}
	for name, tc := range map[string]struct {
		state               State
		mine, current, from weight
		want                event
	}{
		"the same":                   {AcceptPreferred, none, bsr, bsr, preferredBSM},
		"priority before address":    {AcceptPreferred, none, bsr, w(101, "1.0.0.1"), preferredBSM},
		"lower priority":             {AcceptPreferred, none, bsr, w(99, "200.0.0.1"), nonPreferredBSM},
		"addresses in network order": {AcceptPreferred, none, w(0, "1.1.2.7"), w(0, "10.2.1.1"), preferredBSM},
		"and the other way":          {AcceptPreferred, none, w(0, "10.2.1.1"), w(0, "1.1.2.7"), nonPreferredBSM},
		"addresses are unsigned":     {AcceptPreferred, none, w(0, "10.2.1.1"), w(0, "192.0.2.1"), preferredBSM},
		"the BSR lowers itself":      {AcceptPreferred, none, bsr, w(0, "10.0.0.3"), preferredBSM},
		"but not below us":           {Candidate, mine, bsr, w(65, "10.0.0.3"), preferredBSM},
		"below us":                   {Candidate, mine, bsr, w(64, "10.0.0.3"), nonPreferredBSMFromElected},
		"between us and the BSR":     {Candidate, mine, bsr, w(80, "10.0.0.9"), nonPreferredBSM},
		"pending uses its own":       {Pending, mine, bsr, w(80, "10.0.0.9"), preferredBSM},
		"pending, lesser":            {Pending, mine, none, w(64, "10.0.0.4"), nonPreferredBSM},
		"elected, lesser":            {Elected, mine, mine, w(63, "10.0.0.9"), nonPreferredBSM},
	} {
		assert.Equal(t, tc.want, classify(tc.state, tc.mine, tc.current, tc.from), name)
	}
}

// The values are worked from the formulas of §5.
func TestRandOverride(t *testing.T) {
	w := func(priority uint8, a string) weight { return weight{priority, addr(a)} }
	for _, tc := range []struct {
		mine, stored weight
		seconds      float64
	}{
		{w(64, "10.0.0.1"), weight{}, 5},
		{w(64, "10.0.0.1"), w(64, "10.0.1.0"), 5 + 8.0/16},
		{w(64, "10.0.0.1"), w(0, "10.0.1.0"), 5 + 8.0/16},
		{w(64, "10.0.1.0"), w(64, "10.0.0.1"), 5},
		{w(64, "64.0.0.0"), w(67, "10.0.0.1"), 5 + 2*2 + 1.5},
		{w(0, "0.0.0.1"), w(255, "10.0.0.1"), 23},
		{w(64, "fd00::1"), weight{}, 5},
		{w(64, "fd00::1"), w(64, "fd00::100"), 5 + 8.0/64},
		{w(64, "fd00::1"), w(64, "fd00:0:0:1::"), 5 + 64.0/64},
		{w(64, "2000::"), w(65, "fd00::1"), 5 + 2*1 + 1.75},
	} {
		want := time.Duration(tc.seconds * float64(second))
		assert.Equal(t, want, randOverride(5*second, tc.mine, tc.stored), "%v", tc)
		assert.Equal(t, 2*want, randOverride(10*second, tc.mine, tc.stored), "%v", tc)
	}
}

func TestNames(t *testing.T) {
	assert.Equal(t, "Elected-BSR", Elected.String())
	assert.Equal(t, "state 9", State(9).String())
	for o, want := range []string{"origin 0", "embedded", "bsr", "static", "host"} {
		assert.Equal(t, want, Origin(o).String())
	}
}

package faultsim

import (
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/fsm"
	"github.com/pimsm/pimsm/pim/pimtest"
	"github.com/pimsm/pimsm/tib"
	"github.com/pimsm/pimsm/wire"
)

func (n *rig) chain() {
	n.build("S-F", "F-RP", "RP-A", "A-H", "A-H2")
	n.SetRP(n.routers["RP"].Addr())
	n.start("H")
}

// A fault that never ends must break the invariant that is about it.
func TestEachInvariantCanFail(t *testing.T) {
	for _, c := range []struct {
		broken invariant
		spoil  func(n *rig)
	}{
		{invariantDelivery, func(n *rig) { n.links["A-H"].SetFaults(pimtest.LinkFaults{Duplication: 0.5}) }},
		{invariantDelivery, func(n *rig) { n.SetDrop(func(p pimtest.Packet, _ *pimtest.Interface) bool { return p.Number() == 2 }) }},
		{invariantWaste, func(n *rig) {
			a := n.routers["A"]
			require.NoError(n.t, a.PIM().Join(a.On(n.links["A-H2"]).Index(), n.g))
		}},
		{invariantRegister, func(n *rig) {
			n.SetDrop(func(p pimtest.Packet, _ *pimtest.Interface) bool {
				_, stop := p.PIM().(*wire.RegisterStop)
				return stop
			})
		}},
		{invariantCleanup, func(n *rig) {
			a := n.routers["A"]
			require.NoError(n.t, a.PIM().Join(a.On(n.links["A-H"]).Index(), n.g))
		}},
	} {
		t.Run(string(c.broken), func(t *testing.T) {
			inBothFamilies(t, func(n *rig) {
				n.chain()
				c.spoil(n)
				n.verify(false)
				require.NotEmpty(n.t, n.report.Problems)
				require.True(n.t, strings.HasPrefix(n.report.Problems[0], string(c.broken)), n.report.Problems[0])
				require.Contains(n.t, n.report.Graphviz, "digraph")
			})
		})
	}
}

func TestOracleNoticesWrongState(t *testing.T) {
	inBothFamilies(t, func(n *rig) {
		n.chain()
		n.Run(time.Minute)
		require.Empty(n.t, n.snapshot(n.routers["A"]).audit(n.Clock().Now()))
		for want, spoil := range map[string]func(g, sg *tib.State){
			"go to":                  func(g, _ *tib.State) { g.Links = append(g.Links, tib.LinkState{IfIndex: 3, Local: tib.LocalInclude}) },
			"the plane has":          func(_, sg *tib.State) { sg.Forwarding.OIFs = nil },
			"not JoinDesired":        func(_, sg *tib.State) { sg.KeepaliveTimer = time.Time{} },
			"not PruneDesired":       func(_, sg *tib.State) { sg.UpstreamRPT = fsm.Pruned },
			"not CouldRegister":      func(_, sg *tib.State) { sg.Register = fsm.RegisterPrune },
			"RPF' is":                func(g, _ *tib.State) { g.RPF.IfIndex = 2 },
			"Join Timer is not":      func(g, _ *tib.State) { g.JoinTimer = time.Time{} },
			"winner without CouldAs": func(_, sg *tib.State) { sg.Links = []tib.LinkState{{IfIndex: 3, Assert: fsm.AssertWinner}} },
		} {
			s := n.snapshot(n.routers["A"])
			spoil(&s.entries[0], &s.entries[1])
			var found string
			for _, p := range s.audit(n.Clock().Now()) {
				found += p.text + "\n"
			}
			require.Contains(n.t, found, want)
		}
	})
}

func TestSeedsReplayIdentically(t *testing.T) {
	for _, run := range []func(uint64, bool) *Report{Faults, Recovery, HandOver} {
		for _, seed := range []uint64{1, 3, 7} {
			first, again := run(seed, true), run(seed, true)
			require.NotEmpty(t, first.Packets)
			require.Equal(t, pcap(t, first), pcap(t, again))
			require.Equal(t, first.Graphviz, again.Graphviz)
			require.Equal(t, first.Counts, run(seed, false).Counts, "recording changes the run")
		}
	}
}

// Plain RFC routers wait for periodic messages, so they must miss deadlines that ours meet.
func TestPlainRoutersMissDeadlines(t *testing.T) {
	for seed := range uint64(2000) {
		if problems := runRecovery(seed, false, plainThroughout).Problems; len(problems) > 0 {
			require.Contains(t, problems[0], string(invariantDeadline))
			require.Empty(t, Recovery(seed, false).Problems)
			return
		}
	}
	t.Fatal("no seed tells plain routers from ours")
}

func TestOutagesAndDuplicatesAreMeasured(t *testing.T) {
	for kind, faults := range map[string]pimtest.LinkFaults{"outage": {Loss: 1}, "duplicates": {Duplication: 1}} {
		inBothFamilies(t, func(n *rig) {
			n.chain()
			logs := n.startLogs()
			n.pace(logs, fastPace, 5*time.Second)
			n.links["A-H"].SetFaults(faults)
			n.pace(logs, fastPace, 4*time.Second)
			n.links["A-H"].SetFaults(pimtest.LinkFaults{})
			n.pace(logs, fastPace, 5*time.Second)

			n.judgeRecovery(logs[0], "test", 0, 4*time.Second)
			require.Empty(n.t, n.report.Problems)
			require.Equal(n.t, 4*time.Second, n.report.Worst[kind+": test"])
			n.judgeRecovery(logs[0], "test", 0, 4*time.Second-1)
			require.Len(n.t, n.report.Problems, 1)
		})
	}
}

func TestOnlyAControlThatFailsExcusesAMixedNetwork(t *testing.T) {
	excused := make(map[bool]bool)
	for seed := uint64(1); len(excused) < 2; seed++ {
		require.Less(t, seed, uint64(5000))
		if !newScenario(seed, options{}).mixed {
			continue
		}
		plainFails := len(runFaults(seed, false, plainThroughout).Problems)+len(runFaults(seed, false, plainAfterFaults).Problems) > 0
		if excused[plainFails] {
			continue
		}
		excused[plainFails] = true
		for _, excusable := range []bool{true, false} {
			r := &Report{Problems: []string{"a problem"}, Counts: make(map[string]int), excusable: excusable}
			excuse(r, seed)
			require.Equal(t, plainFails && excusable, len(r.Problems) == 0, "seed %d", seed)
		}
	}
}

package mutants

import (
	"encoding/json"
	"flag"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/internal/testenv"
)

var mutate = flag.Bool("mutate", false, "run the suite against each deliberate bug")

var bugs = []struct{ name, file, right, wrong string }{
	// Flipped comparisons.
	{"the lowest address is DR", "fsm/dr.go", "b.Addr.Less(a.Addr)", "a.Addr.Less(b.Addr)"},
	{"the higher metric wins an Assert", "fsm/assert.go", "m.Metric < o.Metric", "m.Metric > o.Metric"},
	{"the lower address wins an Assert", "fsm/assert.go", "o.Addr.Less(m.Addr)", "m.Addr.Less(o.Addr)"},
	{"a Join shortens the Expiry Timer", "tib/downstream.go", "max(*expiry, t.now.Add(holdtime))", "t.now.Add(holdtime)"},
	{"suppression outlasts the holdtime", "tib/upstream.go", "min(suppressed, holdtime)", "max(suppressed, holdtime)"},
	{"the shortest override interval holds", "pim/interface.go", "max(s.OverrideInterval, delay", "min(s.OverrideInterval, delay"},
	{"two neighbors get no time to override", "tib/downstream.go", "len(i.neighbors) <= 1", "len(i.neighbors) <= 2"},

	// Dropped or wrong timers.
	{"no Expiry Timer", "tib/timers.go", "if t.expired(&l.expiryTimer) {", "if t.expired(&l.expiryTimer) && false {"},
	{"no Assert Timer", "tib/timers.go", "t.assertTimerExpired(e, l)", "_ = l"},
	{"no Override Timer", "tib/timers.go", "t.stepRPT(t.look(e), fsm.OverrideTimerExpires)", "_ = e"},
	{"no Register-Stop Timer", "tib/timers.go", "t.stepRegister(e, fsm.RegisterStopTimerExpires)", "_ = e"},
	{"no Neighbor Liveness Timer", "pim/neighbor.go", "r.queue.Set(&n.liveness, r.now.Add(holdtime))", "_ = holdtime"},
	{"the winner asserts again too late", "tib/assert.go", "AssertTime - t.settings", "AssertTime + t.settings"},
	{"no RP_Keepalive_Period", "tib/register.go", "max(period, t.settings.RPKeepalivePeriod)", "t.settings.RPKeepalivePeriod"},

	// Missing macro terms.
	{"inherited_olist ignores prunes(S,G,rpt)", "tib/macros.go", " && !i.sg.rpt.Pruned()", ""},
	{"inherited_olist ignores lost_assert(S,G,rpt)", "tib/macros.go", "v.sharedOlist(i) && !v.lostAssertRPT(i)", "v.sharedOlist(i)"},
	{"inherited_olist ignores lost_assert(S,G)", "tib/macros.go", "v.inheritedOlistRPT(i) || i.sg.join.Joined() || v.pimIncludeSG(i)) && !v.lostAssertSG(i)", "v.inheritedOlistRPT(i) || i.sg.join.Joined() || v.pimIncludeSG(i))"},
	{"pim_include ignores the Assert winner", "tib/macros.go", "!v.lostAssertStarG(i) || i.star.assert == fsm.AssertWinner", "!v.lostAssertStarG(i)"},
	{"JoinDesired ignores the Keepalive Timer", "tib/macros.go", "v.sg.keepaliveRunning() && v.nonNull", "v.nonNull"},
	{"PruneDesired ignores the neighbors", "tib/macros.go", "v.sg.is(sptBit) && v.rpfStarG() != v.rpfSG() &&", "v.sg.is(sptBit) &&"},
	{"CouldAssert ignores the SPTbit", "tib/macros.go", "return v.sg.is(sptBit) && v.toS.ifc != i.ifc &&", "return v.toS.ifc != i.ifc &&"},
	{"CouldRegister ignores the DR", "tib/macros.go", "(v.toS.ifc.DR ||", "(true ||"},
	{"Update_SPTbit ignores a common neighbor", "tib/macros.go", "v.rpfSG() == v.rpfStarG() && v.rpfSG() != nil ||", ""},
	{"lost_assert(S,G) ignores the metric", "tib/macros.go", " && i.sg.winnerMetric.Better(v.sg.assertMetric(i.ifc))", ""},
	{"Asserts are not tracked towards the RP", "tib/macros.go", "v.toRP.ifc == i.ifc && v.rptJoinDesired()", "false"},

	// Events that are not raised, and checks that are not made.
	{"a new GenID goes unnoticed", "pim/neighbor.go", "r.tib.RemoveNeighbor(ifc.link.Index, from)", ""},
	{"no Hello before a Join", "pim/joinqueue.go", "r.helloFirst(ifc)", ""},
	{"no End of Message", "tib/downstream.go", "fsm.EndOfMessage", "fsm.ReceiveJoinStarG"},
	{"a Join(*,G) may name any RP", "tib/downstream.go", "jp.Source != t.host.RP(jp.Group)", "false"},
	{"a change of RP leaves the Registers stopped", "tib/register.go", "t.stepRegister(e, fsm.RPChanged)", ""},
	{"a dead winner is remembered", "tib/assert.go", "case l.winner.gone:", "case false:"},
	{"a Register keeps its TTL", "pim/register.go", "h.TTL-1", "h.TTL"},
}

// suite is in the order that finds a bug soonest.
var suite = [][]string{
	{"./internal/scenario", "-seeds", "1"},
	{"./pim", "./fsm", "./internal/faultsim"},
}

var failedTest = regexp.MustCompile(`--- FAIL: (\S+)`)

func TestDeliberateBugsAreCaught(t *testing.T) {
	root := testenv.Root(t)
	for _, bug := range bugs {
		t.Run(bug.name, func(t *testing.T) {
			path := filepath.Join(root, bug.file)
			source, err := os.ReadFile(path)
			require.NoError(t, err)
			require.Equal(t, 1, strings.Count(string(source), bug.right), "%s must have %q once", bug.file, bug.right)
			if !*mutate {
				return
			}
			t.Parallel()
			mutant, overlay := filepath.Join(t.TempDir(), "mutant.go"), filepath.Join(t.TempDir(), "overlay.json")
			replace, err := json.Marshal(map[string]map[string]string{"Replace": {path: mutant}})
			require.NoError(t, err)
			require.NoError(t, os.WriteFile(overlay, replace, 0o600))
			require.NoError(t, os.WriteFile(mutant, []byte(strings.Replace(string(source), bug.right, bug.wrong, 1)), 0o600))

			for _, args := range suite {
				cmd := exec.Command("go", append([]string{"test", "-overlay", overlay, "-vet=off", "-failfast"}, args...)...)
				cmd.Dir = root
				if out, err := cmd.CombinedOutput(); err != nil {
					failures := failedTest.FindAllSubmatch(out, 3)
					require.NotEmpty(t, failures, "no test ran:\n%s", out)
					t.Logf("caught by %s", failures[len(failures)-1][1])
					return
				}
			}
			t.Error("every test passes with this bug")
		})
	}
}

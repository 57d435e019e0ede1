package querier_test

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/pim/querier"
)

// The hosts in these tests send what RFC 9776 §5.1 and §5.2 have them send.
const namer, secondNamer, thirdNamer, anySource = 101, 102, 103, 110

type namedSink struct{ querier.Sink }

func (namedSink) TakesNamedSources() bool { return true }

func takeNames(c *querier.Config) { c.Sink = namedSink{c.Sink} }

func runNamed(t *testing.T, config querier.InterfaceConfig, f func(*rig)) {
	both(t, func(t *testing.T, family pim.Family) {
		r := newRig(t, family, takeNames)
		r.configure(config)
		f(r)
	})
}

func (r *rig) reportFrom(node, typ int, sources ...int) {
	p := r.reportOf(r.record(typ, r.group, sources...))
	p.Src = r.node(node)
	r.hear(p)
}

// mixHosts has one host name source 1, and another join any source.
func (r *rig) mixHosts() {
	r.Helper()
	r.reportFrom(namer, allow, 1)
	r.reportFrom(anySource, toEx)
	r.wantTold("INCLUDE[1]", "EXCLUDE[]+[1]")
}

func TestNamedSourceOutlastsExcludeRecords(t *testing.T) {
	runNamed(t, defaults, func(r *rig) {
		r.mixHosts()
		r.wantState("EXCLUDE=270")
		for range 4 {
			r.wait(125 * sec)
			r.reportFrom(namer, isIn, 1)
			r.reportFrom(anySource, isEx)
		}
		r.wait(200 * sec)
		r.reportFrom(anySource, isEx)
		r.wait(gmi - 200*sec - ms)
		r.wantTold()
		r.wait(ms)
		r.wantTold("EXCLUDE[]")
	})
}

func TestPlainSinkHearsOfNoNames(t *testing.T) {
	run(t, defaults, func(r *rig) {
		r.reportFrom(namer, allow, 1)
		r.reportFrom(anySource, toEx)
		r.reportFrom(namer, allow, 2)
		r.wantTold("INCLUDE[1]", "EXCLUDE[]")
	})
}

func TestExcludeModeHostNamesNothing(t *testing.T) {
	runNamed(t, defaults, func(r *rig) {
		r.reportFrom(anySource, toEx, 1)
		r.reportFrom(anySource, allow, 1)
		r.reportFrom(anySource+1, isEx, 2)
		r.reportFrom(anySource+1, toEx, 3)
		r.reportFrom(anySource+1, block, 4)
		r.reportFrom(anySource, isIn, 3, 4) // the answer to Q(G,A)
		r.wantTold("EXCLUDE[1]", "EXCLUDE[]")
	})
}

func TestNameEndsAfterTheLeave(t *testing.T) {
	for name, leave := range map[string]func(*rig){
		"BLOCK": func(r *rig) {
			r.reportFrom(namer, block, 1)
			r.reportFrom(anySource, isIn, 1) // the answer to Q(G,A)
		},
		"BLOCK under another querier": func(r *rig) {
			r.hear(r.query(ask{from: lower, maxResp: 10 * sec}))
			r.reportFrom(namer, block, 1)
			r.hear(r.query(ask{from: lower, group: r.group, sources: []int{1}, maxResp: sec}))
			r.reportFrom(anySource, isIn, 1)
		},
		"BLOCK beside an older host": func(r *rig) {
			r.hear(r.oldReport(r.group))
			r.reportFrom(namer, block, 1)
		},
		"BLOCK from a new address": func(r *rig) {
			r.reportFrom(secondNamer, block, 1)
			r.reportFrom(anySource, isIn, 1)
		},
		"TO_IN": func(r *rig) {
			r.reportFrom(namer, toIn)
			r.reportFrom(anySource, isEx) // the answer to Q(G)
		},
		"TO_EX": func(r *rig) { r.reportFrom(namer, toEx) },
	} {
		t.Run(name, func(t *testing.T) {
			runNamed(t, defaults, func(r *rig) {
				r.mixHosts()
				leave(r)
				r.wait(lmqt - ms)
				r.wantTold()
				r.wait(ms)
				r.wantTold("EXCLUDE[]")
			})
		})
	}
}

func TestNameLastsUntilTheLastHostLeaves(t *testing.T) {
	runNamed(t, defaults, func(r *rig) {
		r.mixHosts()
		r.reportFrom(secondNamer, allow, 1)
		r.reportFrom(thirdNamer, allow, 1)
		for hosts := []int{namer, secondNamer, thirdNamer}; len(hosts) > 0; hosts = hosts[1:] {
			r.wantTold()
			r.reportFrom(hosts[0], block, 1)
			for _, h := range hosts[1:] {
				r.reportFrom(h, isIn, 1)
			}
			r.reportFrom(anySource, isIn, 1)
			r.wait(lmqt)
		}
		r.wantTold("EXCLUDE[]")
	})
}

func TestHostReturnsToIncludeMode(t *testing.T) {
	// IS_IN stands for a TO_IN that was lost.
	for _, typ := range []int{toIn, isIn} {
		runNamed(t, defaults, func(r *rig) {
			r.reportFrom(anySource, toEx)
			r.reportFrom(namer, toEx)
			r.reportFrom(namer, typ, 1)
			r.wantTold("EXCLUDE[]", "EXCLUDE[]+[1]")
		})
	}
}

func TestNamedSourceHasNoGapOnTheWayBack(t *testing.T) {
	runNamed(t, defaults, func(r *rig) {
		r.mixHosts()
		r.reportFrom(anySource, toIn)
		r.wait(sec + 900*ms) // The answer to the first Q(G) is lost.
		r.reportFrom(namer, isIn, 1)
		r.wait(10 * sec)
		r.reportFrom(anySource, toEx)
		r.wantTold("INCLUDE[1]", "EXCLUDE[]+[1]")
	})
}

func TestFastLeaveEndsANameAtOnce(t *testing.T) {
	runNamed(t, querier.InterfaceConfig{FastLeave: true}, func(r *rig) {
		r.mixHosts()
		r.reportFrom(namer, toEx)
		r.wantTold("EXCLUDE[]")
	})
}

func TestPolicyEndsAName(t *testing.T) {
	runNamed(t, defaults, func(r *rig) {
		r.mixHosts()
		require.NoError(r, r.SetPolicy(querier.Policy{AllowMember: func(_ int, f mfib.Flow) bool { return f.Source != r.source(1) }}))
		r.reportFrom(namer, isIn, 1)
		r.wantTold("EXCLUDE[]")
	})
}

func TestNamesAreLimited(t *testing.T) {
	for _, limits := range []querier.Limits{{Sources: 2}, {SourcesPerGroup: 2}} {
		runNamed(t, querier.InterfaceConfig{Limits: limits}, func(r *rig) {
			r.mixHosts()
			r.reportFrom(namer, allow, 2, 3)
			r.wantTold("EXCLUDE[]+[1 2]")
			r.wantDrops(drops{querier.DropSourceLimit: 1})

			r.reportFrom(namer, toEx)
			r.wait(lmqt)
			r.reportFrom(secondNamer, allow, 3)
			r.wantTold("EXCLUDE[]", "EXCLUDE[]+[3]")

			// A third host in exclude mode is not remembered, so its ALLOW counts.
			r.reportFrom(anySource+1, toEx)
			r.reportFrom(anySource+1, allow, 4)
			r.wantTold("EXCLUDE[]+[3 4]")
		})
	}
}

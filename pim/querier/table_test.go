package querier_test

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/pim/querier"
)

// include leaves the group in INCLUDE (A), A = {1,2}, with 260 s on each timer.
func (r *rig) include() {
	r.report(isIn, 1, 2)
	r.wait(10 * sec)
	r.wantState("INCLUDE 1=260 2=260")
	r.wantTold("INCLUDE[1 2]")
}

// exclude leaves the group in EXCLUDE (X,Y), X = {1,2}, Y = {3,4}, with a group
// timer that differs from the sources'.
func (r *rig) exclude() {
	r.report(isEx, 3, 4)
	r.wait(5 * sec)
	r.report(allow, 1, 2)
	r.wait(5 * sec)
	r.wantState("EXCLUDE=260 1=265 2=265 3=0 4=0")
	r.wantTold("EXCLUDE[3 4]")
}

// The rows of RFC 9776 tables 8 and 9, which are tables 7 and 8 of RFC 9777. In
// INCLUDE the record has B = {2,3}, and in EXCLUDE A = {2,3,5}, so that no set
// in the tables is empty. GMI is 270 and LMQT 2.
var rows = []struct {
	name    string
	exclude bool
	typ     int
	// state is after the row's actions. lowered is after its queries too, if it
	// has any, and final after they have gone unanswered.
	state, lowered, final string
	queries               []string
	// told is what the sink hears at once, and toldFinal after the queries.
	told, toldFinal []string
}{
	{
		name: "INCLUDE IS_IN", typ: isIn, // INCLUDE (A+B); (B)=GMI
		state: "INCLUDE 1=260 2=270 3=270", told: []string{"INCLUDE[1 2 3]"},
	}, {
		name: "INCLUDE IS_EX", typ: isEx, // EXCLUDE (A*B,B-A); (B-A)=0, Delete (A-B), Group Timer=GMI
		state: "EXCLUDE=270 2=260 3=0", told: []string{"EXCLUDE[3]"},
	}, {
		name: "EXCLUDE IS_IN", exclude: true, typ: isIn, // EXCLUDE (X+A,Y-A); (A)=GMI
		state: "EXCLUDE=260 1=265 2=270 3=270 4=0 5=270", told: []string{"EXCLUDE[4]"},
	}, {
		// EXCLUDE (A-Y,Y*A); (A-X-Y)=GMI, Delete (X-A), Delete (Y-A), Group Timer=GMI
		name: "EXCLUDE IS_EX", exclude: true, typ: isEx,
		state: "EXCLUDE=270 2=265 3=0 5=270", told: []string{"EXCLUDE[3]"},
	}, {
		name: "INCLUDE ALLOW", typ: allow, // INCLUDE (A+B); (B)=GMI
		state: "INCLUDE 1=260 2=270 3=270", told: []string{"INCLUDE[1 2 3]"},
	}, {
		name: "INCLUDE BLOCK", typ: block, // INCLUDE (A); Send Q(G,A*B)
		state:   "INCLUDE 1=260 2=260",
		lowered: "INCLUDE 1=260 2=2", queries: []string{"10s Q(G,[2])", "11s Q(G,[2])"},
		final: "INCLUDE 1=258", toldFinal: []string{"INCLUDE[1]"},
	}, {
		// EXCLUDE (A*B,B-A); (B-A)=0, Delete (A-B), Send Q(G,A*B), Group Timer=GMI
		name: "INCLUDE TO_EX", typ: toEx,
		state: "EXCLUDE=270 2=260 3=0", told: []string{"EXCLUDE[3]"},
		lowered: "EXCLUDE=270 2=2 3=0", queries: []string{"10s Q(G,[2])", "11s Q(G,[2])"},
		final: "EXCLUDE=268 2=0 3=0", toldFinal: []string{"EXCLUDE[2 3]"},
	}, {
		name: "INCLUDE TO_IN", typ: toIn, // INCLUDE (A+B); (B)=GMI, Send Q(G,A-B)
		state: "INCLUDE 1=260 2=270 3=270", told: []string{"INCLUDE[1 2 3]"},
		lowered: "INCLUDE 1=2 2=270 3=270", queries: []string{"10s Q(G,[1])", "11s Q(G,[1])"},
		final: "INCLUDE 2=268 3=268", toldFinal: []string{"INCLUDE[2 3]"},
	}, {
		name: "EXCLUDE ALLOW", exclude: true, typ: allow, // EXCLUDE (X+A,Y-A); (A)=GMI
		state: "EXCLUDE=260 1=265 2=270 3=270 4=0 5=270", told: []string{"EXCLUDE[4]"},
	}, {
		// EXCLUDE (X+(A-Y),Y); (A-X-Y)=Group Timer, Send Q(G,A-Y)
		name: "EXCLUDE BLOCK", exclude: true, typ: block,
		state:   "EXCLUDE=260 1=265 2=265 3=0 4=0 5=260",
		lowered: "EXCLUDE=260 1=265 2=2 3=0 4=0 5=2", queries: []string{"10s Q(G,[2 5])", "11s Q(G,[2 5])"},
		final: "EXCLUDE=258 1=263 2=0 3=0 4=0 5=0", toldFinal: []string{"EXCLUDE[2 3 4 5]"},
	}, {
		// EXCLUDE (A-Y,Y*A); (A-X-Y)=Group Timer, Delete (X-A), Delete (Y-A),
		// Send Q(G,A-Y), Group Timer=GMI
		name: "EXCLUDE TO_EX", exclude: true, typ: toEx,
		state: "EXCLUDE=270 2=265 3=0 5=260", told: []string{"EXCLUDE[3]"},
		lowered: "EXCLUDE=270 2=2 3=0 5=2", queries: []string{"10s Q(G,[2 5])", "11s Q(G,[2 5])"},
		final: "EXCLUDE=268 2=0 3=0 5=0", toldFinal: []string{"EXCLUDE[2 3 5]"},
	}, {
		// EXCLUDE (X+A,Y-A); (A)=GMI, Send Q(G,X-A), Send Q(G)
		name: "EXCLUDE TO_IN", exclude: true, typ: toIn,
		state: "EXCLUDE=260 1=265 2=270 3=270 4=0 5=270", told: []string{"EXCLUDE[4]"},
		lowered: "EXCLUDE=2 1=2 2=270 3=270 4=0 5=270",
		queries: []string{"10s Q(G,[1])", "10s Q(G)", "11s Q(G,[1])", "11s Q(G)"},
		final:   "INCLUDE 2=268 3=268 5=268", toldFinal: []string{"INCLUDE[2 3 5]"},
	},
}

func TestReportTables(t *testing.T) {
	for _, row := range rows {
		enter := func(r *rig) {
			// Out of order and repeated, as hosts may list them.
			if row.exclude {
				r.exclude()
				r.report(row.typ, 5, 3, 2, 5)
			} else {
				r.include()
				r.report(row.typ, 3, 2, 3)
			}
		}
		t.Run(row.name+"/querier", func(t *testing.T) {
			run(t, defaults, func(r *rig) {
				enter(r)
				if row.queries == nil {
					r.wantState(row.state)
				} else {
					r.wantState(row.lowered)
				}
				r.wait(lmqt - ms)
				r.wantTold(row.told...)
				r.wait(ms)
				r.wantTold(row.toldFinal...)
				if row.queries != nil {
					r.wantState(row.final)
				}
				r.wait(10 * sec)
				r.wantQueries(row.queries...)
				r.wantDrops(drops{})
			})
		})
		t.Run(row.name+"/non-querier", func(t *testing.T) {
			run(t, defaults, func(r *rig) {
				r.hear(r.query(ask{from: lower}))
				enter(r)
				r.wantState(row.state)
				r.wait(10 * sec)
				r.wantTold(row.told...)
				require.Empty(r, r.sent)
			})
		})
		t.Run(row.name+"/fast leave", func(t *testing.T) {
			run(t, querier.InterfaceConfig{FastLeave: true}, func(r *rig) {
				enter(r)
				if row.queries == nil {
					r.wantTold(row.told...)
					return
				}
				r.wantTold(row.toldFinal...)
				r.wait(lmqt)
				r.wantState(row.final)
				r.wantQueries()
			})
		})
	}
}

// A group with no record is in INCLUDE ({}).
func TestFirstRecord(t *testing.T) {
	for typ, want := range map[int][2]string{
		isIn: {"none", "INCLUDE 1=270"}, toIn: {"none", "INCLUDE 1=270"}, allow: {"none", "INCLUDE 1=270"},
		isEx: {"EXCLUDE=270", "EXCLUDE=270 1=0"}, toEx: {"EXCLUDE=270", "EXCLUDE=270 1=0"},
		block: {"none", "none"},
	} {
		for n, sources := range [][]int{nil, {1}} {
			run(t, defaults, func(r *rig) {
				r.report(typ, sources...)
				r.wantState(want[n])
				r.wantQueries()
			})
		}
	}
}

// RFC 9776 table 7 and §6.5; RFC 9777 tables 5 and 6.
func TestExpiry(t *testing.T) {
	t.Run("INCLUDE source", func(t *testing.T) {
		run(t, defaults, func(r *rig) {
			r.include()
			r.report(isIn, 2)
			r.wait(260*sec - ms)
			r.wantTold()
			r.wait(ms)
			r.wantTold("INCLUDE[2]")
			r.wantState("INCLUDE 2=10")
			r.wait(10 * sec)
			r.wantTold("INCLUDE[]")
			r.wantState("none")
		})
	})
	t.Run("EXCLUDE source", func(t *testing.T) {
		run(t, defaults, func(r *rig) {
			r.exclude()
			r.report(isEx, 1, 3)
			r.wantTold("EXCLUDE[3]")
			r.wait(265 * sec)
			r.wantTold("EXCLUDE[1 3]")
			r.wantState("EXCLUDE=5 1=0 3=0")
		})
	})
	t.Run("group with requested sources", func(t *testing.T) {
		run(t, defaults, func(r *rig) {
			r.exclude()
			r.wait(260 * sec)
			r.wantTold("INCLUDE[1 2]")
			r.wantState("INCLUDE 1=5 2=5")
		})
	})
	t.Run("group with none", func(t *testing.T) {
		run(t, defaults, func(r *rig) {
			r.report(isEx, 3)
			r.wait(gmi - ms)
			r.wantTold("EXCLUDE[3]")
			r.wait(ms)
			r.wantTold("INCLUDE[]")
			r.wantState("none")
		})
	})
}

// RFC 9776 table 10, RFC 9777 table 9.
func TestTimerUpdatesOnQuery(t *testing.T) {
	const unchanged = "EXCLUDE=260 1=265 2=265 3=0 4=0"
	for name, c := range map[string]struct {
		ask  ask
		want string
	}{
		"Q(G,A)":               {ask{from: lower, maxResp: sec, sources: []int{2, 3, 5}}, "EXCLUDE=260 1=265 2=2 3=0 4=0"},
		"Q(G)":                 {ask{from: lower, maxResp: sec}, "EXCLUDE=2 1=265 2=265 3=0 4=0"},
		"Q(G,A) with S":        {ask{from: lower, maxResp: sec, sources: []int{2}, suppress: true}, unchanged},
		"Q(G) with S":          {ask{from: lower, maxResp: sec, suppress: true}, unchanged},
		"from a higher router": {ask{from: higher, maxResp: sec}, "EXCLUDE=2 1=265 2=265 3=0 4=0"},
		"the querier's values": {ask{from: lower, maxResp: 4 * sec, qrv: 3}, "EXCLUDE=12 1=265 2=265 3=0 4=0"},
		"no Max Resp Code":     {ask{from: lower}, "EXCLUDE=2 1=265 2=265 3=0 4=0"},
		"older version":        {ask{from: lower, maxResp: 3 * sec, old: true}, "EXCLUDE=6 1=265 2=265 3=0 4=0"},
	} {
		t.Run(name, func(t *testing.T) {
			run(t, defaults, func(r *rig) {
				r.exclude()
				r.hear(r.query(ask{from: lower}))
				c.ask.group = r.group
				r.hear(r.query(c.ask))
				r.wantState(c.want)
				r.wantQueries()
			})
		})
	}
	t.Run("never raised", func(t *testing.T) {
		run(t, defaults, func(r *rig) {
			r.exclude()
			for range 2 {
				r.hear(r.query(ask{from: lower, group: r.group}))
				r.hear(r.query(ask{from: lower, group: r.group, sources: []int{1}}))
				r.wait(sec)
			}
			r.wantTold("INCLUDE[2]")
		})
	})
	t.Run("Q(G) in INCLUDE, or for no member", func(t *testing.T) {
		run(t, defaults, func(r *rig) {
			r.include()
			r.hear(r.query(ask{from: lower, group: r.group}))
			r.hear(r.query(ask{from: lower, group: r.ssm}))
			r.wantState("INCLUDE 1=260 2=260")
			require.Len(r, r.Members(), 1)
		})
	})
}

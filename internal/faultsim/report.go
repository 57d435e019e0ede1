package faultsim

import (
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/pimsm/pimsm/fsm"
	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/pim/pimtest"
	"github.com/pimsm/pimsm/tib"
)

// Report is the outcome of one seed.
type Report struct {
	Routers int
	// Problems are the broken invariants. A run ends with the first check that
	// finds any.
	Problems []string
	// Counts has a 1 for each feature, kind of fault and limit of the protocol that
	// the run met, and how much it checked.
	Counts map[string]int
	// Worst has the longest outage and duplicates of a [Recovery] run, by its fault.
	Worst map[string]time.Duration
	// Story says what was drawn and done, a line for each.
	Story []string

	// State describes the links and each router's entries, and Graphviz draws the
	// tree, for the first problem's flow as they were then. A recorded run without
	// problems has them for its first flow.
	State, Graphviz string
	// Packets is all that was sent, if the run was recorded.
	Packets pimtest.Packets

	// excusable says that plain routers in the network may account for the problems.
	excusable bool
}

func (r *Report) noteWorst(what string, d time.Duration) { r.Worst[what] = max(r.Worst[what], d) }

func (w *world) failed() bool { return len(w.report.Problems) > 0 }

func (w *world) fail(problems ...problem) {
	for _, p := range problems {
		if !w.failed() {
			w.depict(p.flow)
			w.report.excusable = w.mixed
		}
		w.report.excusable = w.report.excusable && p.invariant != invariantMacros && p.invariant != invariantNetwork
		text := fmt.Sprintf("%s: at %v: %v: %s", p.invariant, w.Clock().Elapsed().Round(time.Millisecond), p.flow, p.text)
		w.report.Problems = append(w.report.Problems, w.WithNames(text))
	}
}

func (w *world) failf(broken invariant, f mfib.Flow, format string, args ...any) {
	w.fail(problem{broken, f, fmt.Sprintf(format, args...)})
}

func (w *world) must(err error) {
	if err != nil {
		w.fail(problem{invariant: invariantNetwork, text: err.Error()})
	}
}

// record captures every packet. The function that it returns ends the report.
func (w *world) record(on bool) (finish func() *Report) {
	var c *pimtest.Capture
	if on {
		c = w.Capture()
	}
	return func() *Report {
		w.must(w.Err())
		if on {
			w.report.Packets = c.Packets()
		}
		if on || w.failed() {
			for i, line := range w.report.Story {
				w.report.Story[i] = w.WithNames(line)
			}
		}
		return w.report
	}
}

func (w *world) depict(f mfib.Flow) {
	var b strings.Builder
	for _, l := range w.Links() {
		fmt.Fprintf(&b, "%s (%d packets):", l, l.Count(f))
		for _, i := range l.Interfaces() {
			fmt.Fprintf(&b, " %s", i.Node())
			if slices.ContainsFunc(w.hosts, func(h *pimtest.Host) bool { return h.Node == i.Node() && w.asks(h, f) }) {
				b.WriteString("(member)")
			}
		}
		b.WriteByte('\n')
	}
	for _, r := range w.Routers() {
		if !r.Running() {
			continue
		}
		for e := range r.PIM().Entries(pim.EntryFilter{}) {
			if e.Kind == tib.StarStarRP || e.Group == f.Group && (e.Kind == tib.StarG || e.Source == f.Source) {
				describe(&b, r, &e.State)
			}
		}
	}
	w.report.State, w.report.Graphviz = w.WithNames(b.String()), w.Graphviz(f)
}

// describe writes an entry on one line.
func describe(b io.Writer, r *pimtest.Router, e *tib.State) {
	name := func(indexes ...int) (names string) {
		for _, index := range indexes {
			if i := r.Interface(index); i != nil {
				names += " " + i.Link().String()
			} else if index == mfib.RegisterTunnel {
				names += " tunnel"
			}
		}
		return names
	}
	say := func(wanted bool, format string, args ...any) {
		if wanted {
			fmt.Fprintf(b, format, args...)
		}
	}
	say(true, "%s %v %v via%s", r, e.Flow, e.Upstream, name(e.RPF.IfIndex))
	say(e.RPF.Neighbor.IsValid(), " %v", e.RPF.Neighbor)
	say(e.Kind == tib.StarG, " RP=%v", e.RP)
	say(e.SPTbit, " SPT")
	say(!e.KeepaliveTimer.IsZero(), " KAT")
	say(e.UpstreamRPT == fsm.Pruned, " rpt-pruned")
	say(e.Register != fsm.RegisterNoInfo, " register=%v", e.Register)
	for _, l := range e.Links {
		say(true, ";%s", name(l.IfIndex))
		say(slices.ContainsFunc(r.PIM().Interfaces(), func(i pim.InterfaceState) bool {
			return i.Index == l.IfIndex && i.DR == i.Addr && l.Local != tib.LocalNoInfo
		}), " DR")
		say(l.Local != tib.LocalNoInfo, " %v", l.Local)
		say(l.Join != fsm.DownstreamNoInfo, " %v", l.Join)
		say(l.RPT != fsm.RPTNoInfo, " rpt-%v", l.RPT)
		say(l.Assert == fsm.AssertWinner, " won")
		say(l.Assert == fsm.AssertLoser, " lost to %v", l.Winner.Addr)
	}
	if f := e.Forwarding; f != nil {
		say(true, " |%s >%s", name(f.IIF), name(f.OIFs...))
		say(f.NextIIF != 0, " | next%s >%s", name(f.NextIIF), name(f.NextOIFs...))
		say(f.Notify, " (notify)")
	}
	say(true, "\n")
}

package pim

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/pimsm/pimsm/fsm"
	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/tib"
)

// Explanation says what a router does with a flow, or the first reason why it
// does not forward it.
type Explanation struct {
	Flow    mfib.Flow
	Verdict Verdict
	// Lines are a few sentences for people, which end with the verdict's. Their
	// wording may change between versions.
	Lines []string
}

// Verdict is the outcome of an [Explanation]. Later versions may add verdicts.
type Verdict string

// The verdicts, in the order in which they are looked for: first whether anything
// downstream is to get the flow, then the way upstream, then the data.
const (
	VerdictFiltered       Verdict = "filtered"
	VerdictLimit          Verdict = "limit_reached"
	VerdictAssertLost     Verdict = "assert_lost"
	VerdictPruned         Verdict = "pruned"
	VerdictNotDR          Verdict = "not_dr"
	VerdictNoMember       Verdict = "no_member"
	VerdictNoRP           Verdict = "no_rp"
	VerdictNoRoute        Verdict = "no_route"
	VerdictNoNeighbor     Verdict = "no_neighbor"
	VerdictWriteFailed    Verdict = "write_failed"
	VerdictTTL            Verdict = "ttl_too_low"
	VerdictWrongInterface Verdict = "wrong_interface"
	VerdictNoData         Verdict = "no_data"
	VerdictForwarding     Verdict = "forwarding"
)

// Explain says what the router does with a flow. For a flow without a source it
// speaks of the group: of a source that is being forwarded if there is one, or
// else of one that is not, or else of the shared tree.
func (r *Router) Explain(f mfib.Flow) (Explanation, error) {
	f = plainFlow(f)
	switch {
	case !r.isGroup(f.Group):
		return Explanation{}, fmt.Errorf("pim: %v is not a routable %v group", f.Group, r.family)
	case f.Source.IsValid() && !r.isRoutable(f.Source):
		return Explanation{}, fmt.Errorf("pim: %v is not a routable %v source", f.Source, r.family)
	}
	var x Explanation
	err := r.update(func() error {
		if f.Source.IsValid() {
			x = r.explain(f)
		} else {
			x = r.explainGroup(f.Group)
		}
		return nil
	})
	return x, err
}

func (r *Router) explainGroup(group netip.Addr) Explanation {
	best := r.explain(mfib.Flow{Group: group})
	cursor := r.tib.Walk(netip.PrefixFrom(group, group.BitLen()), netip.Prefix{})
	for _, s := range r.tib.AppendStates(nil, &cursor) {
		if s.Kind != tib.SG {
			continue
		}
		if x := r.explain(s.Flow); x.Verdict == VerdictForwarding {
			return x
		} else if !best.Flow.Source.IsValid() {
			best = x
		}
	}
	return best
}

// inquiry is one explanation in the making. Entries that do not exist are zero.
type inquiry struct {
	Explanation
	r            *Router
	rp           netip.Addr
	ssm          bool
	sg           Entry
	star, starRP tib.State
	// toSource is the way to the source, if one is named.
	toSource tib.RPF
}

func (r *Router) explain(f mfib.Flow) Explanation {
	q := inquiry{Explanation: Explanation{Flow: f}, r: r}
	if q.rp, q.ssm = r.group(f.Group); !q.ssm {
		q.star, _ = r.tib.State(mfib.Flow{Group: f.Group})
		q.starRP, _ = r.tib.State(mfib.Flow{Source: q.rp})
	}
	if f.Source.IsValid() {
		q.toSource = r.tib.RPF(f.Source, f.Group, false)
		if s, ok := r.tib.State(f); ok {
			q.sg, q.toSource = r.withActivity(s)[0], s.RPF
		}
	}
	for _, step := range []func(){q.downstream, q.upstream, q.data} {
		if q.Verdict == "" {
			step()
		}
	}
	return q.Explanation
}

func (q *inquiry) say(format string, args ...any) {
	q.Lines = append(q.Lines, fmt.Sprintf(format, args...))
}

func (q *inquiry) conclude(v Verdict, format string, args ...any) {
	q.Verdict = v
	q.say(format, args...)
}

func (q *inquiry) name(ifIndex int) string {
	if ifIndex == mfib.RegisterTunnel {
		return "the register tunnel"
	}
	if ifc := q.r.ifaces[ifIndex]; ifc != nil {
		return ifc.link.Name
	}
	return fmt.Sprint("interface ", ifIndex)
}

// obstacle is why an interface that has asked for the flow does not get it.
type obstacle struct {
	verdict Verdict
	why     string
}

// downstream finds out whether any interface is to get the flow.
func (q *inquiry) downstream() {
	var wanted []string
	var first obstacle
	for _, ifc := range q.r.sortedIfaces() {
		switch by, o := q.demand(ifc); {
		case by != "":
			wanted = append(wanted, fmt.Sprintf("%s (%s)", ifc.link.Name, by))
		case first.verdict == "":
			first = o
		}
	}
	if q.sg.Register == fsm.RegisterJoin {
		wanted = append(wanted, fmt.Sprintf("the register tunnel (to the RP %v)", q.rp))
	}
	if len(wanted) > 0 {
		q.say("%v is wanted on %s.", q.Flow, strings.Join(wanted, ", "))
		return
	}

	from := q.r.ifaces[q.toSource.IfIndex]
	firstHop := q.toSource.Connected && !q.ssm
	refusal, refused := q.r.refusals.find(q.Flow, q.r.now)
	switch {
	case first.verdict != "":
		q.conclude(first.verdict, "%s", first.why)
	case refused:
		q.conclude(refusal.verdict(), "%s", refusal.describe(q))
	case firstHop && from.dr != from.addr:
		q.conclude(VerdictNotDR, "The source is on %s, but %v is the DR there and registers it. No router has joined through this one.",
			from.link.Name, from.dr)
	case firstHop && !q.rp.IsValid():
		q.conclude(VerdictNoRP, "The source is on %s, but no RP is known for %v to register it with.", from.link.Name, q.Flow.Group)
	case firstHop && !q.r.isLocal(q.rp) && !treeHost{q.r}.RegisterTo(q.Flow.Group).IsValid():
		q.conclude(VerdictFiltered, "The source is on %s, but the way to the RP %v crosses a boundary for the group.", from.link.Name, q.rp)
	case q.sg.Register != fsm.RegisterNoInfo:
		q.conclude(VerdictNoMember, "The source is on %s. The RP %v has stopped its Registers, and no router has joined it.",
			from.link.Name, q.rp)
	case firstHop && !q.r.isLocal(q.rp):
		q.conclude(VerdictNoData, "The source is on %s, and would be registered with the RP %v. No packet of it has been seen.",
			from.link.Name, q.rp)
	case !q.ssm && !q.sg.LastData.IsZero() && q.toSource.IfIndex == 0 && q.sg.WrongIIF != 0:
		q.conclude(VerdictNoRoute, "Packets arrive on %s, but there is no route to the source through a PIM interface. "+
			"They are registered only if the MRIB says that it is connected.", q.name(q.sg.WrongIIF))
	case q.ssm:
		q.conclude(VerdictNoMember, "No member or router has asked for %v. The group is source-specific, so a member must name the source.", q.Flow)
	default:
		q.conclude(VerdictNoMember, "No member or router has asked for %v.", q.Flow)
	}
}

func linkOf(s *tib.State, ifIndex int) tib.LinkState {
	if i := slices.IndexFunc(s.Links, func(l tib.LinkState) bool { return l.IfIndex == ifIndex }); i >= 0 {
		return s.Links[i]
	}
	return tib.LinkState{}
}

// demand returns who on an interface is to get the flow, or why those who have
// asked are not, or neither.
func (q *inquiry) demand(ifc *iface) (by string, _ obstacle) {
	index, name := ifc.link.Index, ifc.link.Name
	sg, star, starRP := linkOf(&q.sg.State, index), linkOf(&q.star, index), linkOf(&q.starRP, index)
	sharedJoin := star.Join.Joined() || starRP.Outgoing
	specific := sg.Join.Joined() || sg.Local == tib.LocalInclude
	joined := sg.Join.Joined() || sharedJoin && !sg.RPT.Pruned()
	member := sg.Local == tib.LocalInclude || star.Local == tib.LocalInclude && sg.Local != tib.LocalExclude
	lost := sg
	if lost.Assert != fsm.AssertLoser && !specific {
		lost = star
	}
	no := func(v Verdict, format string, args ...any) (string, obstacle) {
		return "", obstacle{v, fmt.Sprintf(format, args...)}
	}

	switch {
	case !specific && !sharedJoin && star.Local != tib.LocalInclude:
		return "", obstacle{}
	case ifc.bounds(q.Flow.Group):
		return no(VerdictFiltered, "%v is asked for on %s, but the group may not cross that interface.", q.Flow, name)
	case !joined && !member && sharedJoin:
		return no(VerdictPruned, "The routers on %s have joined the group, but have pruned this source off its shared tree.", name)
	case !joined && !member:
		return no(VerdictPruned, "The members on %s want the group, but have excluded this source.", name)
	case lost.Assert == fsm.AssertLoser:
		return no(VerdictAssertLost, "%v is asked for on %s, but %v won the Assert there and forwards it.", q.Flow, name, lost.Winner.Addr)
	case joined:
		return "a router has joined", obstacle{}
	case ifc.dr != ifc.addr && sg.Assert != fsm.AssertWinner && star.Assert != fsm.AssertWinner:
		return no(VerdictNotDR, "%v has members on %s, but %v is the DR there and serves them.", q.Flow, name, ifc.dr)
	}
	return "members", obstacle{}
}

// upstream finds out whether the flow has a way to come in.
func (q *inquiry) upstream() {
	if at := q.sg.EchoTimer; !at.IsZero() {
		q.say("The source's own tree is broken further upstream: all that came down it were this router's own packets. It is tried again in %v.",
			at.Sub(q.r.epoch.Clock(q.r.now)).Round(time.Second))
	}
	shared := q.star.Upstream == fsm.Joined || q.starRP.Upstream == fsm.Joined
	if q.Flow.Source.IsValid() && (q.sg.SPTbit || q.toSource.Connected || !shared || !q.rp.IsValid() && q.sg.Upstream == fsm.Joined) {
		q.way("the source", q.Flow.Source, q.toSource)
		return
	}
	if !q.rp.IsValid() {
		q.conclude(VerdictNoRP, "No RP is known for %v, so its shared tree cannot be joined.", q.Flow.Group)
		return
	}
	rpf := q.star.RPF
	if q.star.Kind != tib.StarG {
		rpf = q.starRP.RPF
	}
	if q.way("the RP", q.rp, rpf); q.Verdict == "" && q.sg.Upstream == fsm.Joined && q.toSource.Neighbor.IsValid() {
		q.say("The source's own tree has been joined through %v on %s, but nothing has come down it yet.",
			q.toSource.Neighbor, q.name(q.toSource.IfIndex))
	}
}

func (q *inquiry) way(what string, to netip.Addr, rpf tib.RPF) {
	route := treeHost{q.r}.Route(to)
	switch name := q.name(rpf.IfIndex); {
	case rpf.IfIndex == mfib.RegisterTunnel:
		q.say("This router is the RP, %v.", to)
	case rpf.Connected:
		q.say("The source is on %s.", name)
	case rpf.ByAssert:
		q.say("The tree of %s %v is joined through %v on %s, which won an Assert.", what, to, rpf.Neighbor, name)
	case rpf.Neighbor.IsValid():
		q.say("The tree of %s %v is joined through %v on %s.", what, to, rpf.Neighbor, name)
	case len(route.Paths) == 0:
		q.conclude(VerdictNoRoute, "There is no route to %s %v, nor does the MRIB say that it is this router.", what, to)
	case rpf.IfIndex != 0:
		hop := to
		for _, p := range route.Paths {
			if p.IfIndex == rpf.IfIndex && p.NextHop.IsValid() {
				hop = p.NextHop
			}
		}
		q.conclude(VerdictNoNeighbor, "The route to %s %v leads to %v on %s, which is no PIM neighbor.", what, to, hop, name)
	default:
		index := route.Paths[0].IfIndex
		if ifc := q.r.ifaces[index]; ifc.bounds(q.Flow.Group) {
			q.conclude(VerdictFiltered, "The route to %s %v leads out of %s, which the group may not cross.", what, to, ifc.link.Name)
		} else if ifc != nil {
			q.conclude(VerdictNoRoute, "The route to %s %v leads out of %s, which has no address for PIM to speak from.", what, to, ifc.link.Name)
		} else {
			q.conclude(VerdictNoRoute, "The route to %s %v leads out of %s, where PIM does not run.", what, to, q.name(index))
		}
	}
}

// data finds out what has become of the flow's packets.
func (q *inquiry) data() {
	e, f := &q.sg, q.sg.Forwarding
	refusal, refused := q.r.refusals.find(q.Flow, q.r.now)
	switch {
	case f == nil && refused:
		q.conclude(refusal.verdict(), "%s", refusal.describe(q))
	case e.WriteErr != nil:
		q.conclude(VerdictWriteFailed, "The forwarding entry could not be written, and is being tried again: %v.", e.WriteErr)
	case f == nil || e.LastData.IsZero() && e.Packets == 0:
		q.conclude(VerdictNoData, "No packet has been seen. Look upstream, and at the sender's TTL.")
	case e.Packets == 0 && e.WrongIIF != 0:
		q.conclude(VerdictWrongInterface, "Packets arrive on %s, but are accepted only on %s.", q.name(e.WrongIIF), q.name(f.IIF))
	case e.TTL == 1:
		q.conclude(VerdictTTL, "Packets arrive with a TTL of 1, so they may not be forwarded. The sender must raise it.")
	case len(f.OIFs) == 0:
		q.conclude(VerdictForwarding, "Packets arrive on %s, where those who want them already have them.", q.name(f.IIF))
	default:
		names := make([]string, len(f.OIFs))
		for i, index := range f.OIFs {
			names[i] = q.name(index)
		}
		if e.TTL == 0 {
			q.say("The plane has not told of the packets' TTL. It counts but drops those that arrive with 1.")
		}
		q.conclude(VerdictForwarding, "Packets are forwarded from %s to %s: %d accepted so far.", q.name(f.IIF), strings.Join(names, ", "), e.Packets)
	}
}

package tib

import (
	"net/netip"
	"time"

	"github.com/pimsm/pimsm/fsm"
	"github.com/pimsm/pimsm/internal/deviation"
)

// newRPRepeat is how soon the first Join(*,G) to a new RP is sent again. It can
// overtake the Bootstrap that brings the news, and is then dropped (§4.5.1).
const newRPRepeat = time.Second

// deriveUpstream feeds JoinDesired and RPF' to the machine of §4.5.4 or §4.5.5.
func (t *TIB) deriveUpstream(v *view, e *entry) {
	var desired bool
	var toward hop
	switch e.kind() {
	case SG:
		desired, toward = v.joinDesiredSG(), v.toS
	case StarG:
		desired, toward = v.joinDesiredStarG(), v.toRP
	default:
		desired, toward = v.joinDesiredStarStarRP(), v.toRP
	}
	old, rpf := e.neighbor, toward.nbr
	winner := assertWinner(e, toward.ifc)
	if winner != nil {
		rpf = winner
	}
	sameLink := old != nil && rpf != nil && old.ifc == rpf.ifc

	var event fsm.Event
	switch {
	case !desired:
		event, rpf = fsm.JoinDesiredFalse, nil
	case e.upstream == fsm.NotJoined:
		event = fsm.JoinDesiredTrue
	case e.is(rpChanged):
		event = fsm.RPFChangesNotByAssert // the Join names the RP, so it is due even on the same path
	case rpf == old:
	case sameLink && old.addr == rpf.addr:
		event = fsm.RPFGenIDChanges
	case sameLink && (winner != nil || e.is(byAssert)):
		event = fsm.RPFChangesByAssert
	default:
		event = fsm.RPFChangesNotByAssert
	}
	newRP := e.is(rpChanged) && event == fsm.RPFChangesNotByAssert
	e.set(byAssert, winner != nil)
	e.set(rpChanged, false)
	t.stepUpstream(e, event, rpf, 0)
	if newRP && rpf != nil && t.deviations.On(deviation.RepeatJoinToNewRP) {
		e.joinTimer = min(e.joinTimer, t.now.Add(newRPRepeat))
	}

	// An SSM flow has no other tree to be on, so it needs no packet to tell (§4.8.2).
	if e.kind() == SG && e.is(ssm) {
		e.set(sptBit, desired)
	}
}

// stepUpstream runs the upstream machine, for which RPF' is now rpf.
func (t *TIB) stepUpstream(e *entry, event fsm.Event, rpf *neighbor, holdtime time.Duration) {
	before, old := e.upstream, e.neighbor
	var do fsm.Actions
	switch e.kind() {
	case SG:
		e.upstream, do = before.NextSG(event)
	case StarG:
		e.upstream, do = before.NextStarG(event)
	default:
		e.upstream, do = before.NextStarStarRP(event)
	}
	e.neighbor = rpf

	if do.Has(fsm.SendJoin) && rpf != nil && !rpf.gone {
		t.sendJoin(e, rpf)
	}
	if do.Has(fsm.SendPrune) && old != nil && old != rpf && !old.gone {
		t.sendOne(old.ifc, old.addr, e, e.kind(), true)
		if e.upstream == fsm.NotJoined || rpf == nil {
			t.emit(UpstreamPruned, e, old.ifc.Index, old.addr)
		}
	}
	if rpf != nil && (old == nil || old.addr != rpf.addr || old.ifc != rpf.ifc) {
		t.emit(UpstreamJoined, e, rpf.ifc.Index, rpf.addr)
	}
	if do.Has(fsm.ClearSPTbit) {
		e.set(sptBit, false)
		if e.extra != nil {
			e.extra.trial = false
		}
		if e.testingEcho() {
			e.extra.echo = echoUntested
		}
	}
	switch {
	case do.Has(fsm.CancelJoinTimer):
		e.joinTimer = 0
	case do.Has(fsm.SetJoinTimer):
		e.joinTimer = t.nextRefresh(rpf)
	case do.Has(fsm.IncreaseJoinTimer) && rpf.ifc.SuppressionEnabled:
		period := rpf.ifc.JoinPrunePeriod
		suppressed := t.between(period/10*11, period/10*14)
		e.joinTimer = max(e.joinTimer, t.now.Add(min(suppressed, holdtime)))
	case do.Has(fsm.DecreaseJoinTimer):
		e.joinTimer = min(e.joinTimer, t.override(rpf.ifc))
		t.timers.Lower(e, e.joinTimer)
	}
}

// deriveRPT feeds PruneDesired and its kin to the machine of §4.5.7.
func (t *TIB) deriveRPT(v *view) {
	e := v.sg
	switch {
	case v.star == nil || !v.rptJoinDesired():
		t.stepRPT(v, fsm.RPTJoinDesiredFalse)
	case v.pruneDesired():
		t.stepRPT(v, fsm.PruneDesiredTrue)
	case e.rpt == fsm.RPTNotJoined:
		t.stepRPT(v, fsm.InheritedOlistNonNull)
	default:
		t.stepRPT(v, fsm.PruneDesiredFalse)
	}
	differs := v.star != nil && v.rpfRPT() != v.rpfStarG()
	if e.is(rptDiffers) && !differs {
		t.stepRPT(v, fsm.RPFBecomesRPFStarG)
	}
	e.set(rptDiffers, differs)
}

func (t *TIB) stepRPT(v *view, event fsm.Event) {
	e := v.sg
	state, do := e.rpt.Next(event)
	t.setRPT(e, state)
	if do == 0 {
		return
	}
	if do.Has(fsm.CancelOverrideTimer) && e.extra != nil {
		e.extra.overrideTimer = 0
	}
	rpf := v.rpfRPT()
	switch {
	case rpf == nil || rpf.gone:
	case do.Has(fsm.DecreaseOverrideTimer):
		if x, at := e.needExtra(), t.override(rpf.ifc); x.overrideTimer == 0 || at < x.overrideTimer {
			x.overrideTimer = at
		}
	case event == fsm.OverrideTimerExpires && rpf != v.rpfStarG():
		// That router may have no (*,G) state for the Join to amend.
	case do.Has(fsm.SendJoin), do.Has(fsm.SendPrune):
		t.sendOne(rpf.ifc, rpf.addr, e, SGRPT, do.Has(fsm.SendPrune))
	}
}

// setRPT keeps the parent's count of pruned sources.
func (t *TIB) setRPT(e *entry, state fsm.UpstreamRPT) {
	if star := e.parent; star != nil && (state == fsm.Pruned) != (e.rpt == fsm.Pruned) {
		x := star.needExtra()
		had := x.pruned > 0
		if state == fsm.Pruned {
			x.pruned++
		} else {
			x.pruned--
		}
		if had != (x.pruned > 0) && star.parent != nil {
			t.enqueue(star)
		}
	}
	e.rpt = state
}

// see takes an entry that another router has sent to the neighbor to.
func (t *TIB) see(m message, jp *JoinPrune, to *neighbor) {
	group, source := jp.key()
	e := t.get(group, source)
	event := fsm.SeeJoin
	if jp.Prune {
		event = fsm.SeePrune
	}
	switch jp.Kind {
	case StarStarRP:
		t.seeUpstream(e, event, to, m.holdtime)
	case StarG:
		t.seeUpstream(e, event, to, m.holdtime)
		if jp.Prune && t.firstWalk(group, source) {
			t.eachSource(group, func(c *entry) bool {
				t.seeUpstream(c, fsm.SeePruneStarG, to, 0)
				return true
			})
		}
	case SG:
		t.seeUpstream(e, event, to, m.holdtime)
		if jp.Prune {
			t.seeRPT(e, group, source, fsm.SeePruneSG, to)
			t.seePruneToWinner(e, to)
		}
	case SGRPT:
		if jp.Prune {
			t.seeUpstream(e, fsm.SeePruneSGRPT, to, 0)
			t.seePruneToWinner(e, to)
		}
		t.seeRPT(e, group, source, event, to)
		if jp.Prune && t.stats.StarStarRP > 0 {
			t.rememberPrune(t.get(group, source), m.holdtime)
		}
	}
}

func (t *TIB) seeUpstream(e *entry, event fsm.Event, to *neighbor, holdtime time.Duration) {
	if e != nil && e.neighbor == to {
		t.stepUpstream(e, event, to, holdtime)
		t.pollForFirstPacket(e)
	}
}

// seeRPT may have to override a Prune for a source that has no entry, e, yet.
func (t *TIB) seeRPT(e *entry, group, source addr, event fsm.Event, to *neighbor) {
	if e == nil && event != fsm.SeeJoin && t.mayInherit(group) {
		e = t.need(group, source)
	}
	if e == nil || e.parent == nil {
		return
	}
	if v := t.look(e); v.rpfRPT() == to {
		t.stepRPT(v, event)
		t.touch(e)
	}
}

// mayInherit reports whether a group may have shared-tree state.
func (t *TIB) mayInherit(group addr) bool {
	return t.stats.StarStarRP > 0 || t.get(group, addr{}) != nil
}

// maxCompound is more (S,G,rpt) Prunes than any IP packet holds.
const maxCompound = 1 << 13

// sendJoin adds to a Join(*,G) the Prunes of §4.5.6, lowest source first, as
// §4.9.5.2 has them cut short.
func (t *TIB) sendJoin(e *entry, to *neighbor) {
	t.compound = append(t.compound[:0], t.joinPrune(e, e.kind(), false))
	if e.kind() == StarG {
		t.eachSource(e.group, func(c *entry) bool {
			if t.fill(&t.side, c).prunedInCompound() {
				t.compound = append(t.compound, t.joinPrune(c, SGRPT, true))
				if c.rpt != fsm.Pruned && !c.is(rptDiffers) {
					// The source has yet to catch up with the event. If it then turns out
					// to be wanted, this has it take the Prune back.
					c.flags |= rptDiffers
					t.enqueue(c)
				}
			}
			return len(t.compound) < maxCompound
		})
	}
	t.host.SendJoinPrune(to.ifc.Index, to.addr, t.compound)
}

func (t *TIB) sendOne(ifc *iface, to netip.Addr, e *entry, kind Kind, prune bool) {
	if kind != SG && e.is(ssm) || ifc.gone {
		return // §4.8.1
	}
	t.compound = append(t.compound[:0], t.joinPrune(e, kind, prune))
	t.host.SendJoinPrune(ifc.Index, to, t.compound)
}

func (t *TIB) joinPrune(e *entry, kind Kind, prune bool) JoinPrune {
	jp := JoinPrune{Kind: kind, Prune: prune}
	jp.Group, jp.Source = e.group.netip(), t.family.Unspecified() // §4.5.4: an unknown RP is all zeros
	if e.root != nil {
		jp.Source = e.root.addr.netip()
	}
	return jp
}

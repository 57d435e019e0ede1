package tib

import (
	"net/netip"
	"time"

	"github.com/pimsm/pimsm/fsm"
	"github.com/pimsm/pimsm/internal/deviation"
	"github.com/pimsm/pimsm/internal/timer"
)

// Forever is the holdtime of state that does not time out.
const Forever = time.Duration(1<<63 - 1)

// message is the header of the Join/Prune message that is being read.
type message struct {
	ifc      *iface
	holdtime time.Duration
}

// ReceiveJoinPrune takes one Join/Prune message from a neighbor, whomever it is
// addressed to (§4.5). Within a group, Joins come before Prunes, as on the wire.
func (t *TIB) ReceiveJoinPrune(ifIndex int, upstream netip.Addr, holdtime time.Duration, entries []JoinPrune) {
	m := message{ifc: t.ifaces[ifIndex], holdtime: holdtime}
	if m.ifc == nil || !m.ifc.Addr.IsValid() {
		return
	}
	toMe, other := upstream == m.ifc.Addr, m.ifc.primary(upstream)
	for i := range entries {
		jp := &entries[i]
		switch why := t.check(m.ifc, jp, toMe); {
		case why != "":
			if toMe {
				t.host.Refused(jp.Tree(), why)
			}
			if toMe && why == RefusedWrongRP {
				t.holdJoin(m, jp)
			}
		case toMe:
			t.receive(m, jp)
		case other != nil:
			t.see(m, jp, other)
		}
	}
	for i, e := range t.pruneTmp {
		t.pruneTmp[i] = nil
		l := e.link(m.ifc)
		if t.stepDownstreamRPT(e, l, fsm.EndOfMessage, 0); l.rpt == fsm.RPTNoInfo {
			t.checkWinner(e, m.ifc) // the sender expects this source from us (§4.6.5, behavior 7)
		}
	}
	if len(t.walked) > 0 {
		clear(t.walked)
	}
	t.pruneTmp = t.pruneTmp[:0]
	t.settleTouched()
}

// check returns why an entry of a message is to be skipped, if it is.
func (t *TIB) check(ifc *iface, jp *JoinPrune, toMe bool) Refusal {
	if jp.Kind == StarStarRP {
		switch {
		case !t.settings.StarStarRP:
			return RefusedStarStarRP
		case !t.isSource(jp.Source):
			return RefusedAddress
		}
		return ""
	}
	switch {
	case jp.Kind > StarStarRP, !t.isGroup(jp.Group), jp.Kind != StarG && !t.isSource(jp.Source):
		return RefusedAddress
	case jp.MakesState() && !ifc.carries(addrOf(jp.Group)):
		return RefusedBoundary
	case jp.Kind == SG:
		return ""
	}
	switch {
	case t.host.SSM(jp.Group): // §4.8.1
		if !toMe && jp.Prune {
			return "" // an old router takes it for (S,G) too, so it needs overriding (§4.5.5)
		}
		return RefusedSSM
	case jp.Kind == StarG && !jp.Prune && jp.Source != t.host.RP(jp.Group): // §4.5.1
		return RefusedWrongRP
	}
	return ""
}

// key returns the group and source of the entry that jp is about.
func (jp *JoinPrune) key() (group, source addr) {
	if jp.Kind != StarStarRP {
		group = addrOf(jp.Group)
	}
	if jp.Kind != StarG {
		source = addrOf(jp.Source)
	}
	return group, source
}

// receive takes an entry that is addressed to this router.
func (t *TIB) receive(m message, jp *JoinPrune) {
	event := fsm.ReceiveJoin
	if jp.Prune {
		event = fsm.ReceivePrune
	}
	var e *entry
	var l *link
	if !jp.MakesState() {
		e = t.get(jp.key())
		l = e.link(m.ifc)
	} else if e = t.need(jp.key()); e != nil {
		l = e.needLink(m.ifc)
	}
	switch {
	case l == nil:
	case jp.Kind == SGRPT:
		t.stepDownstreamRPT(e, l, event, m.holdtime)
	default:
		t.stepDownstream(e, l, event, m.holdtime)
		if jp.Prune {
			t.dropHeldJoin(e, l)
		} else {
			t.joinEndsAssert(e, m.ifc)
			if jp.Kind != SG {
				t.walkOnce(e, func(c *entry) { t.inheritJoin(c, m.ifc) })
			}
		}
	}
}

// walkOnce is eachChild, unless the present message has had that already. A message
// that repeats one entry must not cost its length times the size of the table.
func (t *TIB) walkOnce(e *entry, f func(*entry)) {
	if t.firstWalk(e.group, e.source()) {
		t.eachChild(e, f)
	}
}

// firstWalk notes a walk over the heirs of a key, and reports whether it is the
// message's first. The usual group has none, and is spared the note.
func (t *TIB) firstWalk(group, source addr) bool {
	if group != (addr{}) && !t.hasSources(group) {
		return false
	}
	key := [2]addr{group, source}
	if t.walked[key] {
		return false
	}
	if t.walked == nil {
		t.walked = make(map[[2]addr]bool)
	}
	t.walked[key] = true
	return true
}

// inheritJoin passes a Join(*,G) to one of the group's sources, or a
// Join(*,*,RP) to one of the RP's groups.
func (t *TIB) inheritJoin(e *entry, ifc *iface) {
	switch l := e.link(ifc); {
	case l == nil:
	case e.kind() == StarG:
		t.checkWinner(e, ifc)
	case l.rpt != fsm.RPTNoInfo || l.assert == fsm.AssertLoser:
		t.stepDownstreamRPT(e, l, fsm.ReceiveJoinStarG, 0)
		t.pruneTmp = append(t.pruneTmp, e)
	}
}

// dropSharedJoins ends e's downstream state on a shared tree that is no more. The
// messages that would end it are now refused.
func (t *TIB) dropSharedJoins(e *entry) {
	for i := range e.links {
		l := &e.links[i]
		if e.kind() == SG {
			t.stepDownstreamRPT(e, l, fsm.ReceiveJoin, 0)
		} else {
			l.expiryTimer = 0
			t.stepDownstream(e, l, fsm.ExpiryTimerExpires, 0)
		}
	}
}

// prunePendingTime is how long other routers get to override a Prune.
func (i *iface) prunePendingTime() time.Duration {
	if len(i.neighbors) <= 1 {
		return 0
	}
	return i.PropagationDelay + i.OverrideInterval
}

// rptPrunePendingTime lets even a lone neighbor take back a Prune(S,G,rpt) that has
// crossed our Assert, as it will on losing. If we stopped at once, each router
// would yield to the other, and both would start again with the next packet.
func (t *TIB) rptPrunePendingTime(l *link) time.Duration {
	wait := l.ifc.PropagationDelay + l.ifc.OverrideInterval
	if l.assert == fsm.AssertWinner && t.now < l.assertSent.Add(wait) && t.deviations.On(deviation.PruneWaitsAfterAssert) {
		return wait
	}
	return l.ifc.prunePendingTime()
}

// restartExpiry never shortens a running timer. The entry's own timer needs no
// moving for that, which is all that a periodic Join costs.
func (t *TIB) restartExpiry(expiry *timer.Time, holdtime time.Duration) {
	*expiry = max(*expiry, t.now.Add(holdtime))
}

// stepDownstream runs the machine of §4.5.1 or §4.5.2.
func (t *TIB) stepDownstream(e *entry, l *link, event fsm.Event, holdtime time.Duration) {
	before := l.join
	var do fsm.Actions
	if l.join, do = before.Next(event); l.join != before {
		t.touch(e)
	}
	if l.join.Joined() != before.Joined() {
		kind := DownstreamPruned
		if l.join.Joined() {
			kind = DownstreamJoined
		}
		t.emit(kind, e, l.ifc.Index, netip.Addr{})
	}
	if do.Has(fsm.RestartExpiryTimer) {
		t.restartExpiry(&l.expiryTimer, holdtime)
	}
	if do.Has(fsm.CancelExpiryTimer) {
		l.expiryTimer = 0
	}
	if do.Has(fsm.CancelPrunePendingTimer) {
		l.prunePendingTimer = 0
	}
	if do.Has(fsm.SendPruneEcho) && len(l.ifc.neighbors) > 1 {
		t.sendOne(l.ifc, l.ifc.Addr, e, e.kind(), true)
	}
	if do.Has(fsm.StartPrunePendingTimer) {
		if wait := l.ifc.prunePendingTime(); wait > 0 {
			l.needRare().prunePendingTimer = t.now.Add(wait)
		} else {
			t.stepDownstream(e, l, fsm.PrunePendingTimerExpires, 0)
		}
	}
}

// stepDownstreamRPT runs the machine of §4.5.3.
func (t *TIB) stepDownstreamRPT(e *entry, l *link, event fsm.Event, holdtime time.Duration) {
	before := l.rpt
	var do fsm.Actions
	l.rpt, do = before.Next(event)
	// A periodic message goes through the Tmp states and back, and changes nothing.
	if l.rpt.Pruned() != before.Pruned() || (l.rpt == fsm.RPTNoInfo) != (before == fsm.RPTNoInfo) {
		t.touch(e)
	}
	if do.Has(fsm.RestartExpiryTimer) {
		t.restartExpiry(&l.needRare().rptExpiryTimer, holdtime)
	}
	if do.Has(fsm.CancelExpiryTimer) {
		l.rptExpiryTimer = 0
	}
	if do.Has(fsm.CancelPrunePendingTimer) {
		l.rptPrunePendingTimer = 0
	}
	if do.Has(fsm.StartPrunePendingTimer) {
		if wait := t.rptPrunePendingTime(l); wait > 0 {
			l.rptPrunePendingTimer = t.now.Add(wait)
		} else {
			t.stepDownstreamRPT(e, l, fsm.PrunePendingTimerExpires, 0)
		}
	}
}

package tib

import (
	"net/netip"
	"time"

	"github.com/pimsm/pimsm/fsm"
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
		switch why := t.check(m.ifc, jp); {
		case why != "":
			if toMe {
				t.host.Refused(jp.Flow, why)
			}
		case toMe:
			t.receive(m, jp, entries[i+1:])
		case other != nil:
			t.see(m, jp, other)
		}
	}
	for i, e := range t.pruneTmp {
		t.pruneTmp[i] = nil
		t.stepDownstreamRPT(e, e.link(m.ifc), fsm.EndOfMessage, 0)
	}
	t.pruneTmp = t.pruneTmp[:0]
	t.settleTouched()
}

// check returns why an entry of a message is to be skipped, if it is.
func (t *TIB) check(ifc *iface, jp *JoinPrune) Refusal {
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
	case !jp.Prune && !ifc.carries(addrOf(jp.Group)):
		return RefusedBoundary
	case jp.Kind == SG:
		return ""
	}
	switch {
	case t.host.SSM(jp.Group): // §4.8.1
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

// receive takes an entry that is addressed to this router. rest are those after
// it in the message.
func (t *TIB) receive(m message, jp *JoinPrune, rest []JoinPrune) {
	event := fsm.ReceiveJoin
	if jp.Prune {
		event = fsm.ReceivePrune
	}
	// (S,G,rpt) state is made by Prunes, and all other by Joins.
	var e *entry
	var l *link
	if jp.Prune != (jp.Kind == SGRPT) {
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
		if !jp.Prune {
			t.joinEndsAssert(e, m.ifc)
			t.eachChild(e, func(c *entry) { t.inheritJoin(c, m.ifc, rest) })
		}
	}
}

// inheritJoin passes a Join(*,G) to one of the group's sources, or a
// Join(*,*,RP) to one of the RP's groups.
func (t *TIB) inheritJoin(e *entry, ifc *iface, rest []JoinPrune) {
	l := e.link(ifc)
	if l == nil {
		return
	}
	if l.rpt != fsm.RPTNoInfo {
		t.stepDownstreamRPT(e, l, fsm.ReceiveJoinStarG, 0)
		t.pruneTmp = append(t.pruneTmp, e)
	}
	// The sender expects this traffic from us (§4.6.5, behavior 7).
	if l.assert == fsm.AssertLoser && (e.kind() == StarG || !prunesRPT(rest, e)) {
		t.joinEndsAssert(e, ifc)
	}
}

func prunesRPT(entries []JoinPrune, e *entry) bool {
	want := JoinPrune{Flow: e.flow(), Kind: SGRPT, Prune: true}
	for i := 0; i < len(entries) && entries[i].Group == want.Group; i++ {
		if entries[i] == want {
			return true
		}
	}
	return false
}

// prunePendingTime is how long other routers get to override a Prune.
func (i *iface) prunePendingTime() time.Duration {
	if len(i.neighbors) <= 1 {
		return 0
	}
	return i.PropagationDelay + i.OverrideInterval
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
		if wait := l.ifc.prunePendingTime(); wait > 0 {
			l.rptPrunePendingTimer = t.now.Add(wait)
		} else {
			t.stepDownstreamRPT(e, l, fsm.PrunePendingTimerExpires, 0)
		}
	}
}

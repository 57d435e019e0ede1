package tib

import (
	"net/netip"
	"time"

	"github.com/pimsm/pimsm/fsm"
	"github.com/pimsm/pimsm/internal/deviation"
	"github.com/pimsm/pimsm/internal/timer"
	"github.com/pimsm/pimsm/mfib"
)

// Routers learn of a group's RP one after another, and a router that restarts
// learns it last. RFC 7761 drops what comes too early, and leaves the repair to the
// next periodic Join or Null-Register. This file keeps what came early, and asks
// again for what a new RP has missed.

// holdJoin keeps a Join(*,G) that names another RP than RP(G), for its holdtime.
// The Join takes effect only if the mapping comes to agree with it. But the (S,G,rpt)
// Prunes that its message lacks end at once, as only now is it known which they are.
func (t *TIB) holdJoin(m message, jp *JoinPrune) {
	if !t.isSource(jp.Source) || !t.deviations.On(deviation.HoldEarlyJoin) {
		return
	}
	if e := t.need(jp.key()); e != nil {
		r := e.needLink(m.ifc).needRare()
		if r.heldRP != addrOf(jp.Source) {
			r.heldRP, r.heldTimer = addrOf(jp.Source), 0
		}
		r.heldTimer = max(r.heldTimer, t.now.Add(m.holdtime))
		t.touch(e)
		t.walkOnce(e, func(c *entry) {
			if l := c.link(m.ifc); l != nil && l.rpt != fsm.RPTNoInfo {
				t.inheritJoin(c, m.ifc)
			}
		})
	}
}

// dropHeldJoin takes a Prune(*,G). l may be nil.
func (t *TIB) dropHeldJoin(e *entry, l *link) {
	if l != nil && l.holdsJoin() {
		l.heldTimer = 0
		t.touch(e)
	}
}

// releaseHeldJoins receives the held Joins that name the RP that a (*,G) now has.
func (t *TIB) releaseHeldJoins(e *entry) {
	for i := range e.links {
		l := &e.links[i]
		if !l.holdsJoin() || e.root == nil || l.heldRP != e.root.addr {
			continue
		}
		holdtime := max(l.heldTimer.Sub(t.now), time.Millisecond)
		l.heldTimer = 0
		t.stepDownstream(e, l, fsm.ReceiveJoin, holdtime)
		t.joinEndsAssert(e, l.ifc)
	}
}

// ExpectSource tells of a source whose Registers may have been stopped before this
// router could act on them: because it was not yet the group's RP, or before it
// restarted. If the router is the RP, or becomes it before the next Null-Register
// is due, it joins the source's tree without waiting for that.
func (t *TIB) ExpectSource(f mfib.Flow) {
	if !t.isGroup(f.Group) || !t.isSource(f.Source) || !t.deviations.On(deviation.ExpectSources) {
		return
	}
	e := t.get(addrOf(f.Group), addrOf(f.Source))
	// Anyone can send a Register. Half of each table is kept for flows that are real.
	if e == nil && t.stats.Flows < t.settings.MaxFlows/2 && t.entries.Len() < t.settings.MaxEntries/2 {
		e = t.needFlow(f)
	}
	if e != nil && !e.is(ssm) {
		if e.parent != nil || !e.hasData() {
			t.touch(e)
		}
		t.sawData(e, t.now)
		e.extra.expected, e.extra.expectedAsAnycast = t.now, false
	}
	t.settleTouched()
}

// ForgetExpectedSources takes back every [TIB.ExpectSource] so far.
func (t *TIB) ForgetExpectedSources() { t.expectedAfter = t.now }

// registerWait is how long an RP that would rather stay on the tunnel waits for a
// Register, before it takes a source's Registers to be stopped.
const registerWait = time.Second

// reviewExpected takes a Register at the RP. joining says that it has the RP join the
// source's tree.
func (t *TIB) reviewExpected(x *extra, r Register, joining bool) {
	switch {
	case joining || !t.deviations.On(deviation.ExpectSources):
		x.expected = 0
	case x.expected != 0 && t.now.Sub(x.expected) < registerWait/2:
		// It may have left the DR before the Register-Stop arrived.
	case r.Null:
		// It may be the warning of an anycast peer that has the new RP first.
		x.expected, x.expectedAsAnycast = t.now, true
	default:
		x.expected = 0
	}
}

// adoptSource acts on [TIB.ExpectSource] once this router is the RP.
func (t *TIB) adoptSource(v *view) {
	e, x := v.sg, v.sg.extra
	if x == nil || x.expected == 0 || !v.toRP.atRP {
		return
	}
	if x.expected <= t.expectedAfter || t.now.Sub(x.expected) > t.settings.RegisterSuppressionTime*3/2 {
		x.expected = 0
		return
	}
	if x.expectedAsAnycast && !t.host.RegisterTo(e.group.netip()).IsValid() {
		return
	}
	if at := x.expected.Add(registerWait); t.now < at && t.switchToSPT(e, true, true) != SPTNow {
		x.pollAt = timer.Earlier(x.pollAt, at)
		return
	}
	x.expected = 0
	if !v.toS.connected {
		x.stopped = true
		t.restartKeepalive(e, t.now)
	}
}

// ProbeRP sends a Null-Register soon for each source whose Registers to an RP are
// stopped, since the RP may be new, or may have lost the source's tree. An anycast
// RP sends its peers one for each source that it has stopped.
func (t *TIB) ProbeRP(rp netip.Addr) {
	if t.entries.Len() == 0 || !t.deviations.On(deviation.ProbeOnNewPath) {
		return
	}
	if t.probedRPs == nil {
		t.probedRPs = make(map[netip.Addr]bool)
	}
	t.probedRPs[rp] = true
	t.GroupsChanged(netip.Prefix{})
}

// probeSpacing is the mean time between probes. An RP that could not answer them all
// would get the sources' packets in Registers instead.
const probeSpacing = 500 * time.Microsecond

// probe is [TIB.ProbeRP] for one entry.
func (t *TIB) probe(e *entry) {
	x := e.extra
	if x == nil || x.register != fsm.RegisterPrune && (!x.active || !x.stopped) {
		return
	}
	switch rp := t.host.RegisterTo(e.group.netip()); {
	case !t.probedRPs[rp]:
	case x.register == fsm.RegisterPrune:
		spread := time.Duration(t.stats.SG) * probeSpacing
		x.registerStopTimer = min(x.registerStopTimer, t.now.Add(t.between(0, spread)))
	case x.register == fsm.RegisterNoInfo && t.host.Route(rp).Local:
		t.host.SendNullRegister(e.flow(), Tunnel{RP: rp})
	}
}

package tib

import (
	"time"

	"github.com/pimsm/pimsm/fsm"
	"github.com/pimsm/pimsm/internal/deviation"
	"github.com/pimsm/pimsm/internal/timer"
	"github.com/pimsm/pimsm/mfib"
)

// strays follows a flow's packets on wrong interfaces from one poll to the next.
//
// Linux throttles its reports of them for each entry, not for each interface. If
// every packet comes in on two wrong interfaces, a slow flow is only ever reported
// on the earlier. The later may be the one that ends a hand-over or calls for an
// Assert, and only the counters show that there is one.
type strays struct {
	// The counters at the last poll. They may wrap.
	accepted, dropped uint32
	// reportedOn is the interface of the reports since then, or several.
	reportedOn int32
	// confirming says that the last poll found too many, and is being repeated.
	confirming bool
}

const several = -1

// strayReported notes a report, and has the counters read before the next, to see
// what the plane has kept quiet about meanwhile.
func (t *TIB) strayReported(x *extra, ifIndex int) {
	x.lastStray = t.now
	if t.deviations.On(deviation.AssertForHiddenPackets) {
		x.pollAt = timer.Earlier(x.pollAt, t.now.Add(reportInterval))
	}
	s := &x.strays
	if i := int32(ifIndex); s.reportedOn == 0 || s.reportedOn == i {
		s.reportedOn = i
	} else {
		s.reportedOn = several
	}
}

// unmask acts as if the packets that the reports cannot account for had come in
// wherever they would matter. A wrong guess costs an Assert that nobody answers, or
// a trial of the source's tree that fails.
func (t *TIB) unmask(e *entry, a *mfib.Activity) {
	if e.extra == nil {
		return
	}
	last := e.extra.strays
	now := strays{accepted: uint32(a.Packets), dropped: uint32(a.WrongInterface)}
	e.extra.strays = now
	accepted, dropped := int32(now.accepted-last.accepted), int32(now.dropped-last.dropped)
	if e.extra.trial {
		t.advanceTrial(e, dropped > 0)
		return
	}
	if last.reportedOn <= 0 || accepted < 0 || dropped < 2 || dropped-accepted <= accepted/2 ||
		!t.deviations.On(deviation.AssertForHiddenPackets) {
		return
	}
	if !last.confirming {
		// The accepted copies of a burst may only be on a slower path.
		e.extra.strays, e.extra.strays.confirming = last, true
		e.extra.pollAt = t.now.Add(confirmWait)
		return
	}
	if v := t.look(e); !e.is(sptSide) && !e.is(sptBit) && v.completesSPT() && v.rpfSG() != nil &&
		e.extra.echo == echoUntested && t.startTrial(e.extra, accepted > 0) {
		return
	}
	if accepted == 0 {
		return // nothing of ours can be a duplicate
	}
	// An Assert adds links, which ends the view.
	var suspects []int
	v := t.look(e)
	for n := range v.rows {
		i := &v.rows[n]
		quiet := e.is(sptBit) && v.inheritedOlist(i) && i.ifc != v.toS.ifc && i.sg.assert == fsm.AssertNoInfo ||
			!e.is(sptBit) && v.inheritedOlistRPT(i) && i.ifc != v.toRP.ifc && i.ifc != v.toS.ifc
		if quiet && len(i.ifc.neighbors) > 0 {
			suspects = append(suspects, i.ifc.Index)
		}
	}
	for _, ifIndex := range suspects {
		t.dataArrived(e, ifIndex, t.now)
	}
}

const (
	// reportInterval is the longest that a plane stays silent about a flow's stray
	// packets after it has reported one. It is Linux's.
	reportInterval = 3 * time.Second
	// quickPoll is how often the counters are read meanwhile, for a flow that waits
	// for its SPTbit.
	quickPoll = 50 * time.Millisecond
	// confirmWait is more than two paths' delays are likely to differ by.
	confirmWait = 500 * time.Millisecond
)

// assertAhead sends the Asserts that data would bring on, while the plane would not
// report that data. It does so on the LANs where a second forwarder has just been
// seen or has asserted, and returns the view as it then is.
func (t *TIB) assertAhead(v *view) *view {
	e, x := v.sg, v.sg.extra
	if x == nil || x.lastStray == 0 || t.now.Sub(x.lastStray) >= reportInterval || !t.deviations.On(deviation.AssertAheadOfReports) {
		return v
	}
	var contested []*iface
	for n := range v.rows {
		i := &v.rows[n]
		rival := int(x.wrongIIF) == i.ifc.Index && t.now.Sub(x.wrongAt) < reportInterval ||
			i.ifc != v.toRP.ifc && t.justAsserted(i.star)
		if rival && i.sg.assert == fsm.AssertNoInfo && i.ifc != v.toS.ifc && len(i.ifc.neighbors) > 0 && v.inheritedOlist(i) {
			contested = append(contested, i.ifc)
		}
	}
	if len(contested) == 0 {
		return v
	}
	if !e.is(sptBit) {
		if e.upstream == fsm.Joined {
			x.pollAt = timer.Earlier(x.pollAt, t.now.Add(quickPoll))
		}
		return v
	}
	for _, ifc := range contested {
		t.applyAssert(e, e.needLink(ifc), fsm.AssertWinner, fsm.SendAssert|fsm.SetWinnerTimer, e.source().netip())
	}
	return t.derive(e)
}

// justAsserted reports whether a link's Assert is less than a report interval old.
func (t *TIB) justAsserted(l *link) bool {
	switch l.assert {
	case fsm.AssertWinner:
		return t.now.Sub(l.assertSent) < reportInterval
	case fsm.AssertLoser:
		return t.settings.AssertTime-l.assertTimer.Sub(t.now) < reportInterval
	}
	return false
}

// startTrial has the plane accept the source's tree until the counters show whether
// packets come down it. No neighbor is told. A trial that fails costs what the shared
// tree brings meanwhile, so it is seldom made while that tree delivers.
func (t *TIB) startTrial(x *extra, delivering bool) bool {
	if delivering {
		if x.lastTrial != 0 && t.now.Sub(x.lastTrial) < t.settings.KeepalivePeriod {
			return false
		}
		x.lastTrial = t.now
	}
	x.trial, x.trialEnds, x.afterSilence = true, 0, false
	return true
}

// advanceTrial follows a reading that found no packet from the source's tree, or the
// SPTbit would have ended the trial. strayed says that packets have come elsewhere.
func (t *TIB) advanceTrial(e *entry, strayed bool) {
	if x := e.extra; x.trial && (strayed || x.trialEnds.Due(t.now)) {
		if x.trial = false; x.afterSilence {
			t.noteSilenced(e) // echoes are possible from now on
		}
	}
}

// doubtSourceTree takes a packet from the shared tree. Its copy on the source's tree may
// be the slower, so a trial or an echo test goes on a little longer.
func (t *TIB) doubtSourceTree(x *extra) {
	if x.trial && x.trialEnds == 0 {
		x.trialEnds = t.now.Add(assertWait)
	}
	if x.echo == echoListening {
		x.echo, x.pollAt = echoMissed, t.now.Add(echoPoll)
	}
}

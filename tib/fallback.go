package tib

import (
	"time"

	"github.com/pimsm/pimsm/fsm"
	"github.com/pimsm/pimsm/internal/deviation"
	"github.com/pimsm/pimsm/internal/timer"
)

// RFC 7761 clears the SPTbit only when the last receiver goes. Until then the source
// stays pruned off the shared tree, and its Registers stay stopped, even if its own
// tree has ceased to deliver. This router clears the bit in that case too. It stays
// joined to the source's tree, and moves to it again when packets come down it.

// leaveSourceTree puts an (S,G) back on the shared tree. e may be of any kind.
func (t *TIB) leaveSourceTree(e *entry) {
	if !e.is(ssm) && t.deviations.On(deviation.LeaveDeadSourceTree) {
		e.set(sptBit, false)
	}
}

// leaveSilentSourceTree follows a reading of the plane's counters. Without an
// upstream neighbor nothing keeps the packets coming, so a short silence is enough.
func (t *TIB) leaveSilentSourceTree(e *entry) {
	if !e.is(sptBit) || e.is(ssm) || t.resolve(e).connected || !t.deviations.On(deviation.LeaveDeadSourceTree) {
		return
	}
	if t.failsProbation(e) {
		t.leaveSourceTree(e)
		e.extra.echo, e.extra.echoTimer = echoSuspected, t.now.Add(suspicionTime)
		return
	}
	limit := t.settings.KeepalivePeriod
	if e.neighbor == nil {
		limit = t.settings.RateInterval
	}
	if t.now.Sub(e.needExtra().lastNative) < limit {
		return
	}
	t.leaveSourceTree(e)
	t.noteSilenced(e)
	// The source may only be slow. Receivers that name it get nothing from the shared
	// tree, so the plane stays with the source's tree until that is seen to miss a packet.
	v := t.look(e)
	if e.neighbor != nil && v.toRP.index() != 0 && v.toRP.index() != v.toS.index() && v.nonNull((*view).needsSourceTree) {
		x := e.extra
		x.trial, x.trialEnds, x.afterSilence = true, 0, true
	}
}

func (t *TIB) noteSilenced(e *entry) {
	if e.parent == nil || !t.deviations.On(deviation.TestForEcho) {
		return
	}
	if len(t.silenced) == maxSilenced || t.silenced == nil {
		t.silenced = make(map[[2]addr]timer.Time)
	}
	t.silenced[[2]addr{e.group, e.source()}] = t.now
}

// maxSilenced bounds the flows that are remembered for an echo test.
const maxSilenced = 4096

// A dead source tree can still bring packets: a router on it may pass on the very
// ones that this router has sent down the shared tree. Such an echo would set the
// SPTbit, which shuts the shared tree, which ends the echo.
//
// So a tree that has lately fallen silent is tested first. The plane accepts it
// alone, and no neighbor is told. Only packets that keep coming set the SPTbit.
//
// They may also be packets that another router sends down the shared tree. Those pass
// the test, and end only when this router wins an Assert against that other. So a
// tree that has passed is on probation, and must not fall silent at once.
type echoTest uint8

const (
	echoUntested echoTest = iota
	// echoFading lets the last echoes pass, until echoTimer.
	echoFading
	// echoListening waits for the flow's next packet, and echoMissed has seen it
	// come on the shared tree.
	echoListening
	echoMissed
	// echoProven keeps the entry off the source's tree, until echoTimer.
	echoProven
	// echoProbation has passed the test, and is watched until echoTimer.
	echoProbation
	// echoSuspected has failed its probation. It is as echoProven, but ends as soon as
	// a receiver needs the source's tree, since the source may only have paused.
	echoSuspected
)

const (
	// echoTime is enough for an echo to go round until its TTL ends.
	echoTime = 1500 * time.Millisecond
	// echoPoll is how often the counters are read during a test.
	echoPoll = 500 * time.Millisecond
	// probationTime is enough for the Asserts and Prunes that follow the SPTbit.
	probationTime = 15 * time.Second
	// suspicionTime is long, as each failed probation can stop the Registers for 90 s.
	suspicionTime = time.Hour
)

func (e *entry) testingEcho() bool {
	return e.extra != nil && e.extra.echo >= echoFading && e.extra.echo <= echoMissed
}

// mayBeEcho takes a packet that would set the SPTbit, and reports whether the bit
// must wait.
func (t *TIB) mayBeEcho(v *view) bool {
	e := v.sg
	if e.is(sptBit) || v.toS.connected || v.toS.index() == v.toRP.index() || !v.nonNull((*view).sharedOlist) {
		return false // no packet of this router's can come back
	}
	x := e.needExtra()
	if x.trial && x.afterSilence {
		return false // nothing has been taken from the shared tree since before the silence
	}
	switch x.echo {
	case echoUntested:
		at, ok := t.silenced[[2]addr{e.group, e.source()}]
		if !ok || t.now.Sub(at) > t.settings.KeepalivePeriod {
			return false
		}
	case echoProbation: // and the SPTbit has been cleared since
	case echoFading, echoProven, echoSuspected:
		return true
	case echoListening, echoMissed:
		return false
	}
	x.echo, x.echoTimer = echoFading, t.now.Add(echoTime)
	return true
}

// advanceEchoTest follows a reading of the counters that has not set the SPTbit.
// strayed says that packets have come on other interfaces since the last reading.
func (t *TIB) advanceEchoTest(x *extra, strayed bool) {
	switch {
	case x.echo == echoFading && x.echoTimer.Due(t.now):
		x.echo = echoListening
	case x.echo == echoListening && strayed:
		x.echo = echoMissed // the source's tree may only be the slower
	case x.echo == echoMissed:
		// By the next test the routers that lost an Assert to the echo have forgotten it,
		// and do not sustain its winner.
		x.echo, x.echoTimer = echoProven, t.now.Add(2*t.settings.KeepalivePeriod)
	}
}

// endEchoTest follows the setting of the SPTbit.
func (t *TIB) endEchoTest(x *extra) {
	if x.echo != echoListening && x.echo != echoMissed {
		x.echo = echoUntested
		return
	}
	// The test began with one packet and has ended with another, which tells the pace.
	x.patience = 3 * t.now.Sub(x.echoTimer.Add(-echoTime))
	x.echo, x.echoTimer = echoProbation, t.now.Add(probationTime+x.patience)
}

// failsProbation follows a reading of the counters.
func (t *TIB) failsProbation(e *entry) bool {
	x := e.extra
	if x == nil || x.echo != echoProbation {
		return false
	}
	if x.lastNative < x.echoTimer && t.now.Sub(x.lastNative) < x.patience {
		return false
	}
	x.echo = echoUntested
	v := t.look(e)
	wins := v.nonNull(func(_ *view, i *row) bool { return i.sg.assert == fsm.AssertWinner })
	return x.lastNative < x.echoTimer && wins && !v.toRP.atRP && !v.nonNull((*view).needsSourceTree)
}

// reviewSuspicion returns the entry to the source's tree for a receiver that needs it.
func (t *TIB) reviewSuspicion(v *view) {
	if e := v.sg; e.extra != nil && e.extra.echo == echoSuspected && v.nonNull((*view).needsSourceTree) {
		e.extra.echo = echoUntested
	}
}

// shunsSourceTree reports whether the entry stays off a source tree that only echoes.
// Leaving it ends the echo, and any Assert that the echo has won.
func (e *entry) shunsSourceTree() bool {
	return e.extra != nil && (e.extra.echo == echoProven || e.extra.echo == echoSuspected)
}

// retestEcho lets the entry join the source's tree again, for another test.
func (t *TIB) retestEcho(e *entry) {
	e.extra.echo = echoUntested
	t.noteSilenced(e)
	t.touch(e)
}

package tib

import (
	"net/netip"
	"slices"
	"time"

	"github.com/pimsm/pimsm/internal/deviation"
	"github.com/pimsm/pimsm/internal/timer"
	"github.com/pimsm/pimsm/mfib"
)

// meter follows a flow through the plane's counters.
type meter struct {
	pollAt   timer.Time
	packets  uint64
	lastUsed timer.Time
	// stale says that the counters may hold packets from another interface.
	stale  bool
	strays strays
	// lastStray is when the plane last reported a packet on a wrong interface.
	lastStray timer.Time
	// trial says that the plane accepts the source's tree, though the SPTbit is not set.
	// afterSilence says that it has done so since a silence cleared the bit.
	trial, afterSilence bool
	// lastTrial is when a trial last shut out a shared tree that was delivering.
	lastTrial timer.Time
	// trialEnds is set once the shared tree has brought a packet during the trial.
	trialEnds timer.Time

	// The rate, and the reading from which the next one is measured.
	bitsPerSecond uint64
	bytes         uint64
	bytesAt       timer.Time
}

// pollsPerKeepalive sets by how much a flow can outlive Keepalive_Period on a
// plane that cannot say when it was last used: 30 s of the default 210.
const pollsPerKeepalive = 7

// assertWait is how long a flow that receivers wait for is given to bring on the
// Assert that would set its SPTbit.
const assertWait = time.Second

func (t *TIB) pollInterval() time.Duration { return t.settings.KeepalivePeriod / pollsPerKeepalive }

// planPoll sets when the plane is next asked about a flow with data.
func (t *TIB) planPoll(e *entry, f *forwarding) {
	x := e.extra
	interval := t.pollInterval()
	if f.measure {
		interval = min(interval, t.settings.RateInterval)
	}
	if e.testingEcho() {
		interval = min(interval, echoPoll)
	}
	if f.starved {
		interval = min(interval, assertWait)
	}
	if x.bytesAt == 0 && !e.is(installed) {
		x.bytesAt = t.now // the counters start now
	}
	// Rounding brings flows together, for the plane to be asked in bulk.
	at, grid := t.now.Add(interval), max(timer.Time(interval/32), 1)
	x.pollAt = timer.Earlier(x.pollAt, at/grid*grid+grid)
	if x.trial {
		x.pollAt = timer.Earlier(x.pollAt, x.trialEnds)
	}
}

// idleAt is when an entry's data state ends, unless more is seen.
func (t *TIB) idleAt(x *extra) timer.Time {
	if x.keepaliveTimer != 0 || x.lastData == 0 {
		return x.keepaliveTimer
	}
	return x.lastData.Add(t.settings.KeepalivePeriod)
}

// pollForFirstPacket is for a plane that does not report it. It is called once in
// each Join period, whether the Join is ours or one that suppresses ours.
func (t *TIB) pollForFirstPacket(e *entry) {
	if e.is(notifying) && !e.is(ssm) && !e.hasData() {
		t.queuePoll(e)
	}
}

func (t *TIB) queuePoll(e *entry) {
	if !e.is(inPolls) {
		e.flags |= inPolls
		t.polls = append(t.polls, e)
	}
}

// poll asks the plane about the queued entries. Only after that may a Keepalive
// Timer expire.
func (t *TIB) poll() {
	for left := min(len(t.polls), flushBudget); left > 0; {
		n := min(left, t.pollSize.limit())
		t.pollSome(n)
		if left -= n; t.spent() >= sliceTime {
			return
		}
	}
}

// pollSome asks about the first n queued entries.
func (t *TIB) pollSome(n int) {
	batch := t.scanned
	for _, e := range t.polls[:n] {
		if e.flags &^= inPolls; !e.is(removed) {
			batch = append(batch, e)
		}
	}
	clear(t.polls[:n])
	if n == len(t.polls) {
		t.polls = t.polls[:0]
	} else {
		t.polls = t.polls[n:]
	}
	if len(batch) == 0 {
		return
	}
	t.write() // a reading must not be older than the entry that it is taken for
	before := t.spent()
	activity, ok := t.readActivity(batch...)
	t.pollSize.learn(len(batch), t.spent()-before)
	for i, e := range batch {
		if e.is(removed) {
			continue
		}
		if e.extra != nil {
			e.extra.pollAt = 0
		}
		if ok {
			t.absorb(e, &activity[i])
			if x := e.extra; x != nil {
				t.advanceEchoTest(x, uint32(activity[i].WrongInterface) != x.strays.dropped)
			}
			t.unmask(e, &activity[i])
			t.leaveSilentSourceTree(e)
		} else if x := e.extra; x != nil {
			// Neither test may keep the shared tree shut for want of readings.
			t.advanceEchoTest(x, false)
			t.advanceTrial(e, false)
		}
		if e.extra != nil {
			t.expireData(e, ok)
			t.touch(e)
		}
		t.settleTouched()
	}
	t.scanned = slices.Delete(batch, 0, len(batch))
}

// catchUp finds out whether the packet that e waits for has come, ahead of an
// event that depends on it: the plane's report may be late, or never come.
func (t *TIB) catchUp(e *entry) {
	// A flow that a Join installed on its shared tree may never have been reported.
	if e.is(notifying) || e.is(installed) && !e.is(sptSide) && !e.hasData() {
		if activity, ok := t.readActivity(e); ok {
			t.absorb(e, &activity[0])
		}
	}
}

func (t *TIB) readActivity(entries ...*entry) ([]mfib.Activity, bool) {
	t.activity = t.activity[:0]
	for _, e := range entries {
		t.activity = append(t.activity, mfib.Activity{Flow: e.flow()})
	}
	err := t.plane.ReadActivity(t.activity)
	if err != nil {
		t.host.Event(Event{Kind: ReadFailed, Err: err})
	}
	return t.activity, err == nil
}

// absorb turns a growth of the counters into a packet's arrival.
func (t *TIB) absorb(e *entry, a *mfib.Activity) {
	lastUsed := min(t.epoch.Time(a.LastUsed), t.now)
	if e.extra == nil && a.Packets == 0 && lastUsed <= 0 {
		return
	}
	x := e.needExtra()
	used := t.shows(e, a)
	stale := x.stale || x.writeErr != nil
	x.packets, x.lastUsed, x.stale = a.Packets, lastUsed, false
	x.measure(a.Bytes, t.now, t.settings.RateInterval)
	if !used {
		return
	}
	at := t.now
	if lastUsed > 0 {
		at = lastUsed
	}
	v := t.look(e)
	iif := v.toRP.index()
	if e.is(sptSide) {
		iif = v.toS.index()
	}
	if !stale && iif != 0 {
		t.dataArrived(e, iif, at)
		// Beyond §4.2.2, which would wait for ever: if there were a second forwarder, an
		// earlier packet would have brought on its Assert.
		if v = t.look(e); a.Packets != 1 && v.starved() && t.deviations.On(deviation.SPTbitWithoutAssert) {
			t.setSPTbit(e, v.toS.ifc)
			x.soleForwarder = true
		}
		return
	}
	t.sawData(e, at)
	x.lastNative = max(x.lastNative, at)
	if x.keepaliveTimer != 0 {
		t.restartKeepalive(e, at)
	}
	t.touch(e)
}

func (m *meter) measure(bytes uint64, now timer.Time, interval time.Duration) {
	elapsed := now.Sub(m.bytesAt)
	if m.bytesAt != 0 && bytes >= m.bytes {
		if elapsed < interval/2 {
			return // too short to tell a burst from a rate
		}
		m.bitsPerSecond = uint64(float64(bytes-m.bytes) * 8 / elapsed.Seconds())
	}
	m.bytes, m.bytesAt = bytes, now
}

// expireData ends the Keepalive Timer, and then the flow, once they are due. If
// the plane could not be read they get more time: the flow may well be alive.
func (t *TIB) expireData(e *entry, known bool) {
	x := e.extra
	if !known {
		if t.idleAt(x).Due(t.now) {
			at := t.now.Add(t.pollInterval() - t.settings.KeepalivePeriod)
			t.sawData(e, max(at, 1))
			if x.keepaliveTimer != 0 {
				t.restartKeepalive(e, at)
			}
		}
		return
	}
	if x.keepaliveTimer.Due(t.now) {
		x.keepaliveTimer, x.pmbr = 0, addr{}
	}
	if x.keepaliveTimer == 0 && t.idleAt(x).Due(t.now) {
		if x.active {
			t.emit(SourceInactive, e, 0, netip.Addr{})
		}
		x.lastData, x.pmbr, x.origin, x.stopped, x.active = 0, addr{}, nil, false, false
		x.ttl, x.wrongIIF, x.expected, x.echo = 0, 0, 0, echoUntested
	}
}

package bsr

import (
	"net/netip"

	"github.com/pimsm/pimsm/internal/deviation"
	"github.com/pimsm/pimsm/internal/timer"
	"github.com/pimsm/pimsm/wire"
)

// zone is the state of RFC 5059 §2 for one scope zone.
type zone struct {
	e        *Engine
	name     netip.Prefix
	boundary bool // this router is a ZBR for it
	mine     candidacy

	state    State
	bsr      weight // the current BSR; zero in AcceptAny and Pending
	bst, szt timer.Func
	accepted bool // a Bootstrap has been, since start-up
	// inherited says that the RP-set was handed to this candidate at start-up, and
	// that it has yet to announce it as the BSR.
	inherited bool
	last      message
	// upstream is the interface on which last passed the RPF check, or zero.
	upstream  int
	forwarded recentFragments

	rpSet       rpSet
	hashMaskLen uint8
	changed     bool // the RP-set, since it was published

	elected    electedState
	advertiser advertiser
}

func newZone(e *Engine, name netip.Prefix) *zone {
	z := &zone{e: e, name: name}
	z.bst.Fire = z.bootstrapTimerExpired
	z.szt.Fire = func() { z.step(scopeZoneTimerExpires, nil) }
	z.advertiser.crpt.Fire = z.advertise
	z.rpSet = newRPSet(e, func(*entry) { z.changed = true })
	z.elected.candidates = newRPSet(e, func(c *entry) { z.candidateGone(c, false) })
	return z
}

func (z *zone) isCandidate() bool { return z.mine.addr.IsValid() }

func (z *zone) learned() bool { return z.name.IsValid() && !z.boundary && !z.isCandidate() }

func (z *zone) bootstrapTimerExpired() {
	// A BSR at an address that it does not have would hear from no candidate RP.
	if z.state != Candidate && z.isCandidate() && !z.e.owns(z.mine.addr) {
		z.stand()
		return
	}
	z.step(bootstrapTimerExpires, nil)
}

// step runs the zone's machine for one event, and does what the cell says. m is
// the message, for the events that have one.
func (z *zone) step(ev event, m *wire.Bootstrap) actions {
	e, was := z.e, z.state
	var do actions
	if z.isCandidate() {
		z.state, do = candidateStep(was, ev)
	} else {
		z.state, do = nonCandidateStep(was, ev, z.learned())
	}
	// The RFC refreshes only at routers that are not candidates. But an election
	// can outlast the holdtime, and then the candidates alone would have no RP.
	if was == Candidate && z.state == Pending {
		do |= removeBSRState
		if e.deviations.On(deviation.CandidateKeepsRPSet) {
			do |= refreshRPSet
		}
	}
	if was == Elected && z.state != Elected {
		z.stepDown()
	}

	if do.has(forwardBSM) && m != nil && !m.NoForward && !z.hasJustForwarded(m) {
		z.flood(m)
	}
	if do.has(storeRPSet) {
		z.accepted, z.inherited = true, false
		e.timers.Stop(&z.szt)
		z.setBSR(weight{m.Priority, m.BSR})
		z.store(m)
	}
	if do.has(refreshRPSet) {
		z.refresh()
	}
	switch {
	case do.has(setBSTToTimeout):
		e.start(&z.bst, e.set.Timeout)
	case do.has(setBSTToPeriod):
		e.start(&z.bst, e.set.Period)
	case do.has(setBSTToOverride):
		if m != nil {
			z.bsr.priority = m.Priority
		}
		e.start(&z.bst, randOverride(e.set.Override, z.mine.weight, z.bsr))
	}
	if do.has(originateBSM) {
		z.setBSR(z.mine.weight)
		z.inheritCandidates()
		z.originate()
	}
	if do.has(removeBSRState) {
		z.setBSR(weight{})
	}
	if do.has(setSZTToTimeout) {
		e.start(&z.szt, e.set.ZoneTimeout)
	}
	if do.has(removeZoneState) {
		z.rpSet.clear()
		z.changed = true
	}
	return do
}

func (z *zone) setBSR(w weight) {
	old := z.bsr
	if z.bsr = w; old.addr == w.addr {
		return
	}
	z.last, z.upstream = message{}, 0
	z.advertiseSoon()
	z.e.host.BSRChanged(z.name, w.addr)
}

// stand enters Pending, the first state of a candidate (§3.1.1).
func (z *zone) stand() {
	z.stepDown()
	z.state = Pending
	z.e.start(&z.bst, randOverride(z.e.set.Override, z.mine.weight, z.bsr))
	z.setBSR(weight{})
}

// configure applies the zone's part of the configuration.
func (z *zone) configure(boundary bool, mine candidacy) {
	e := z.e
	if z.state == Elected && mine.addr != z.mine.addr {
		z.resign()
	}
	changed := mine != z.mine
	z.boundary, z.mine = boundary, mine

	following := z.state == AcceptPreferred || z.state == Candidate
	switch {
	case z.state == Elected:
		if changed {
			z.originateSoon()
		}
	case !z.isCandidate() && following:
		z.state = AcceptPreferred
	case !z.isCandidate():
		z.state = AcceptAny
		e.timers.Stop(&z.bst)
	case following && mine.less(z.bsr) && mine.addr != z.bsr.addr && e.deviations.On(deviation.CandidateFollowsBetterBSR):
		// The RFC starts in Pending even so. This router would then elect itself
		// before the better BSR next speaks, and use an RP-set of its own till then.
		z.state = Candidate
	case changed:
		z.stand()
	}

	switch {
	case z.state != AcceptAny || !z.learned():
		e.timers.Stop(&z.szt)
	case z.szt.Deadline() != 0:
	case z.rpSet.size > 0:
		e.start(&z.szt, e.set.ZoneTimeout)
	default:
		z.state = NoInfo
	}
}

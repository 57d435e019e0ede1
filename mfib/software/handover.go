package software

import (
	"slices"

	"github.com/pimsm/pimsm/internal/timer"
	"github.com/pimsm/pimsm/mfib"
)

// A handOver is the state of an entry from when it gets a NextIIF until
// PathSkew after it has lost it. The package comment says what it achieves.
type handOver struct {
	iif  [2]int
	oifs [2][]int
	tally
	datagrams [2]datagrams
	loops     [2]loop

	// first is the report of the new side's first packet, which came at began.
	first mfib.Report
	began timer.Time
	// aligned is when the tally was corrected, or that was given up.
	aligned timer.Time
	// tried is when correctEarly last looked.
	tried timer.Time
	// reported is when Arrived was last queued.
	reported timer.Time

	// ended is when the entry was rewritten to accept only the side kept.
	ended timer.Time
	kept  side

	timer timer.Func
}

// loop finds packets that come round again. While the two trees overlap, they can
// form a loop that multiplies each packet until its TTL ends. The Asserts that would
// break it wait for the end of the hand-over.
type loop struct {
	// lowest is the TTL of the repeated packets, and falls how often it has dropped.
	lowest, falls uint8
}

// circles takes the TTL of a packet that its side has brought before. Packets that are
// merely equal keep their TTL, or change it once with a hand-over further upstream. In a
// loop it falls by two or more at each round.
func (l *loop) circles(ttl uint8) bool {
	const enough = 3
	switch {
	case l.lowest == 0:
		l.lowest = ttl
	case l.falls < enough && int(ttl)+2 <= int(l.lowest):
		l.lowest, l.falls = ttl, l.falls+1
	}
	return l.falls == enough && ttl <= l.lowest
}

// datagrams has the verdicts on a side's latest first fragments. The other
// fragments share them, since the other side may carry the packet whole.
type datagrams struct {
	recent [8]datagram
	next   uint8
}

type datagram struct {
	id         uint16
	protocol   uint8
	used, pass bool
}

func (d *datagrams) find(p *packet) *datagram {
	for i := range d.recent {
		if r := &d.recent[i]; r.used && r.id == p.ID && r.protocol == p.Protocol {
			return r
		}
	}
	return nil
}

func (d *datagrams) add(p *packet, pass bool) {
	r := d.find(p)
	if r == nil {
		r = &d.recent[int(d.next)%len(d.recent)]
		d.next++
	}
	*r = datagram{id: p.ID, protocol: p.Protocol, used: true, pass: pass}
}

// rewriteHandOver starts, changes or ends e's hand-over for a new version of
// the entry.
func (f *Forwarder) rewriteHandOver(e *entry, to *mfib.Entry) {
	h := e.handOver
	moving := to.NextIIF != 0 && to.NextIIF != to.IIF
	if h != nil && !moving {
		kept := slices.Index(h.iif[:], to.IIF)
		switch {
		case kept < 0 || h.ended != 0 && side(kept) != h.kept:
			f.dropHandOver(e)
		case h.ended == 0:
			f.endHandOver(h, side(kept))
		}
	}
	if !moving {
		return
	}
	if h == nil || h.ended != 0 {
		f.dropHandOver(e)
		h = &handOver{tally: tally{skew: f.skew, room: &f.sightingRoom}}
		h.timer.Fire = func() { f.tendHandOver(e) }
		e.handOver = h
	}
	if h.iif[newSide] != to.NextIIF {
		h.began, h.aligned, h.reported = 0, 0, 0
	}
	h.iif = [2]int{to.IIF, to.NextIIF}
	h.oifs[oldSide] = append(h.oifs[oldSide][:0], to.OIFs...)
	h.oifs[newSide] = append(h.oifs[newSide][:0], to.NextOIFs...)
}

// endHandOver keeps the tally for as long as the side that stays may bring
// copies of what the other has delivered.
func (f *Forwarder) endHandOver(h *handOver, kept side) {
	if kept == newSide && h.aligned == 0 {
		// The router has not waited for Arrived.
		h.expire(f.now)
		if a, ok := h.align(f.now); ok {
			h.correct(a)
		}
	}
	h.ended, h.kept = f.now, kept
	f.schedule(&h.timer, f.now.Add(h.skew+1))
}

func (f *Forwarder) dropHandOver(e *entry) {
	if h := e.handOver; h != nil {
		f.timers.Stop(&h.timer)
		f.sightingRoom += h.len()
		e.handOver = nil
	}
}

// accepts reports whether p is from a side that is open.
func (h *handOver) accepts(p *packet) (s side, ok bool) {
	i := slices.Index(h.iif[:], p.ifIndex)
	if i < 0 {
		return 0, false
	}
	if s = side(i); h.ended == 0 || s == h.kept {
		return s, true
	}
	// The rewrite came between two fragments, and the first has used up the
	// packet's turn.
	if offset, _ := p.fragment(); offset == 0 {
		return s, false
	}
	d := h.datagrams[s].find(p)
	return s, d != nil && d.pass
}

// merge counts a packet, and reports whether it is the first copy.
func (f *Forwarder) merge(h *handOver, s side, p *packet) (pass bool) {
	offset, more := p.fragment()
	if offset > 0 {
		if d := h.datagrams[s].find(p); d != nil {
			return d.pass
		}
	}
	pass = h.count(s, p.digest(f.seed), f.now)
	if offset == 0 && more {
		h.datagrams[s].add(p, pass)
	}
	if h.timer.Deadline() == 0 {
		f.schedule(&h.timer, f.now.Add(2*h.skew+1))
	}
	return pass
}

// sawNewSide starts the wait for the old side, or repeats an Arrived report
// that has had no effect.
func (f *Forwarder) sawNewSide(h *handOver, p *packet) {
	switch {
	case h.began == 0:
		h.first, h.began = p.report(mfib.Arrived), f.now
		// An interface that only the old side serves counts too: the router behind it
		// may be in a hand-over of its own, and need what is still on the old path.
		if h.iif[oldSide] == 0 || len(h.oifs[oldSide]) == 0 {
			f.reportArrived(h) // waiting would save no packet
		} else {
			f.schedule(&h.timer, f.now.Add(h.settleTime()))
		}
	case h.reported != 0 && f.now.Sub(h.reported) >= repeatInterval:
		f.reportArrived(h)
	}
}

func (f *Forwarder) reportArrived(h *handOver) {
	f.report(h.first)
	h.reported = f.now
}

// tendHandOver is the timer's action.
func (f *Forwarder) tendHandOver(e *entry) {
	h := e.handOver
	if h.ended != 0 {
		f.dropHandOver(e)
		return
	}
	h.expire(f.now)
	if h.began != 0 && h.reported == 0 {
		if !h.caughtUp(f.now) {
			f.schedule(&h.timer, f.now.Add(h.settleTime()/4))
			return
		}
		f.reportArrived(h)
	}
	h.shrink()
	if h.len() > 0 {
		f.schedule(&h.timer, f.now.Add(2*h.skew+1))
	}
}

// caughtUp reports whether the old side has brought all that the new one will
// not, or has had its time.
func (h *handOver) caughtUp(now timer.Time) bool {
	if h.aligned == 0 {
		waited := now.Sub(h.began)
		repeats := h.repeated != 0 && h.began.Sub(h.repeated) <= h.skew
		if repeats && waited < 2*h.skew {
			// Equal packets can be paired in many ways. By then every plausible way
			// has enough pairs to be judged.
			h.correctEarly(now)
			return false
		}
		a, ok := h.align(now)
		if (!ok || a.doubtful) && repeats && h.live[oldSide] > 0 && h.live[newSide] > 0 && waited < 6*h.skew {
			// A router upstream disturbs the order and the gaps in its own hand-over.
			return false
		}
		// Until the lag has passed, an alignment with less of it may yet show.
		if sure := ok && a.steady && waited >= a.lag.Abs(); !sure && waited <= h.skew {
			return false
		}
		if ok {
			h.correct(a)
		}
		h.aligned = now
	}
	return !h.inArrears() || now.Sub(h.aligned) > h.skew
}

// correctEarly settles the accounts as soon as the packets leave no doubt. Until
// then equal ones leave at the old path's pace, which misleads a router downstream
// in its own hand-over.
func (h *handOver) correctEarly(now timer.Time) {
	if now.Sub(max(h.began, h.tried)) < h.settleTime() {
		return
	}
	h.tried = now
	if a, ok := h.align(now); ok && a.steady && (a.inRhythm && a.pairs >= enoughPairs || h.anchored(&a)) {
		h.correct(a)
	}
}

package faultsim

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"slices"
	"time"

	"github.com/pimsm/pimsm/internal/inet"
	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/pim/pimtest"
)

const (
	// Packets come at fastPace while an outage is expected, and at slowPace for long
	// enough afterwards that every timer of the protocol has come round.
	fastPace, fastTime = 250 * time.Millisecond, 20 * time.Second
	slowPace, slowTime = 3 * time.Second, 230 * time.Second
	// quietPace only keeps state alive while the network settles.
	quietPace, quietTime = 7 * time.Second, 150 * time.Second
)

// Recovery runs one seed of a settled network that loses no message and meets one
// fault. Wherever a path is left, each receiver's outage and duplicates must be
// within that fault's bound.
func Recovery(seed uint64, record bool) *Report { return runRecovery(seed, record, noControl) }

func runRecovery(seed uint64, record bool, c control) *Report {
	s := newScenario(seed, options{forRecovery: true, control: c})
	finish := s.record(record)
	inc := pick(s.dice, incidents...)

	for _, g := range s.groups {
		for _, h := range s.members {
			s.drawMembership(h, g)
		}
	}
	for _, from := range s.senders {
		from.traffic.Interval = quietPace
		s.Clock().AfterFunc(s.between(10*time.Second, 40*time.Second), from.start)
	}
	var strike func() outlook
	if inc.prepare != nil {
		strike = inc.prepare(s)
	} else {
		strike = func() outlook { return inc.strike(s) }
	}
	s.Run(quietTime + s.between(0, time.Minute))
	if s.must(s.Err()); s.failed() {
		return finish()
	}

	logs := s.startLogs()
	s.pace(logs, fastPace, time.Second)
	before := s.survey()
	o := strike()
	name := cmp.Or(o.name, inc.name)
	s.uses("fault: " + name)
	began := s.Clock().Elapsed()
	s.pace(logs, min(max(o.lasts/40, fastPace), slowPace), o.lasts)

	s.tell("the fault is complete")
	s.pace(logs, fastPace, fastTime)
	s.pace(logs, slowPace, o.detection+slowTime)
	bounds := make([]time.Duration, len(logs))
	var more time.Duration
	for i, l := range logs {
		dead := s.deadEndTime(before, l.Flow)
		bounds[i], more = o.detection+dead+s.repairTime(o.detection+dead), max(more, dead)
	}
	s.pace(logs, slowPace, more)
	s.Run(flightTime)

	s.auditRouters()
	for i, l := range logs {
		if bounds[i] > o.detection+s.repairTime(o.detection) {
			s.judgeRecovery(l, "a tree that is cut out of sight", began+o.lasts, bounds[i])
		} else {
			s.judgeRecovery(l, name, began+o.lasts, bounds[i])
		}
	}
	if record && !s.failed() {
		s.depict(logs[0].Flow)
	}
	return finish()
}

// flowLog is when each packet of a flow was sent, and how often each host got it.
type flowLog struct {
	mfib.Flow
	from   *sender
	sent   []time.Duration
	copies map[*pimtest.Host][]uint8
}

// startLogs stops the senders, so that [world.pace] can take over their flows.
func (w *world) startLogs() (logs []*flowLog) {
	byFlow := make(map[mfib.Flow]*flowLog)
	for _, from := range w.senders {
		from.stop()
		l := &flowLog{Flow: mfib.Flow{Source: from.host.Addr(), Group: from.traffic.Group}, from: from}
		l.copies = make(map[*pimtest.Host][]uint8)
		logs, byFlow[l.Flow] = append(logs, l), l
	}
	for _, h := range w.hosts {
		h.OnReceive(func(p pimtest.Packet) {
			l, payload := byFlow[mfib.Flow{Source: p.Src, Group: p.Dst}], p.Payload[inet.UDPHeaderLen:]
			if l == nil || len(payload) != serialLen {
				return
			}
			serial := int(binary.BigEndian.Uint16(payload))
			if short := serial + 1 - len(l.copies[h]); short > 0 {
				l.copies[h] = append(l.copies[h], make([]uint8, short)...)
			}
			l.copies[h][serial] = min(l.copies[h][serial]+1, 2)
		})
	}
	return logs
}

// serialLen is the length of a logged packet's payload, which is its place in the log.
const serialLen = 2

// pace sends every flow at an interval for a time.
func (w *world) pace(logs []*flowLog, interval, d time.Duration) {
	for ; d > 0; d -= interval {
		for _, l := range logs {
			traffic := l.from.traffic
			traffic.Count, traffic.Payload = 1, binary.BigEndian.AppendUint16(nil, uint16(len(l.sent)))
			l.sent = append(l.sent, w.Clock().Elapsed())
			l.from.host.Stream(traffic)
		}
		w.Run(min(interval, d))
	}
}

// harm is a run of packets that a host did not get exactly once.
type harm struct{ first, last time.Duration }

func (h harm) String() string {
	return fmt.Sprintf("%.2fs to %.2fs", h.first.Seconds(), h.last.Seconds())
}

// harms returns the runs of packets, from a time on, that are wrong by a test.
func (l *flowLog) harms(h *pimtest.Host, from time.Duration, wrong func(copies uint8) bool) (runs []harm) {
	copies := slices.Concat(l.copies[h], make([]uint8, len(l.sent)))
	inRun := false
	for i, at := range l.sent {
		bad := at >= from && wrong(copies[i])
		switch {
		case bad && inRun:
			runs[len(runs)-1].last = at
		case bad:
			runs = append(runs, harm{at, at})
		}
		inRun = bad
	}
	return runs
}

// judgeRecovery holds the time that each receiver spent without a flow, and the
// time that it spent with duplicates, against a bound. Late runs count too, such as
// a gap when some state left by the fault times out.
func (w *world) judgeRecovery(l *flowLog, fault string, from, bound time.Duration) {
	for _, h := range w.hosts {
		if h == l.from.host || !w.asks(h, l.Flow) {
			continue
		}
		if !w.hasPath(l.from.host, h, l.Flow) {
			w.report.Counts["checked: receivers left without a path"]++
			continue
		}
		w.report.Counts["checked: receivers with a path"]++
		for _, kind := range []struct {
			name  string
			wrong func(uint8) bool
		}{
			{"outage", func(copies uint8) bool { return copies == 0 }},
			{"duplicates", func(copies uint8) bool { return copies > 1 }},
		} {
			runs := l.harms(h, from, kind.wrong)
			var total time.Duration
			for _, r := range runs {
				total += r.last - r.first + fastPace
			}
			w.report.noteWorst(kind.name+": "+fault, total)
			if total > bound || len(runs) > maxRuns {
				w.failf(invariantDeadline, l.Flow, "%s had %v of %s in %d runs after %q, against a bound of %v: %v", h, total, kind.name, len(runs), fault, bound, runs)
			}
		}
	}
}

// maxRuns is more separate outages than one fault accounts for. A repair that is
// needed again at each refresh has more.
const maxRuns = 5

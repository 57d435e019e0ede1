package software

import (
	"bytes"
	"time"

	"github.com/pimsm/pimsm/internal/timer"
	"github.com/pimsm/pimsm/mfib"
)

// noEntryInterval is the time after which an unanswered NoEntry is repeated.
const noEntryInterval = 500 * time.Millisecond

// heldOverhead is about what a held packet costs beyond its bytes.
const heldOverhead = 128

// unresolved is a flow that waits for its entry.
type unresolved struct {
	report  mfib.Report
	packets []packet
	expires timer.Time
	timer   timer.Func
}

// hold keeps a packet of a flow without an entry. When room runs out it is the
// later packets that go, so that a receiver still gets a flow's beginning.
func (f *Forwarder) hold(p *packet) {
	u := f.unresolved[p.flow()]
	if u == nil {
		if len(f.unresolved) >= f.limits.UnresolvedFlows {
			f.dropped.holdFull++
			return
		}
		u = &unresolved{report: p.report(mfib.NoEntry), expires: f.now.Add(f.limits.HoldTime)}
		u.timer.Fire = func() { f.askForEntry(u) }
		f.unresolved[p.flow()] = u
		f.askForEntry(u)
	}
	cost := len(p.data) + heldOverhead
	if len(u.packets) >= f.limits.HeldPerFlow || cost > f.limits.HeldBytes-f.heldBytes {
		f.dropped.holdFull++
		return
	}
	f.heldBytes += cost
	held := *p
	held.data = bytes.Clone(p.data)
	u.packets = append(u.packets, held)
}

func (f *Forwarder) askForEntry(u *unresolved) {
	if u.expires.Due(f.now) {
		f.dropped.noEntry += uint64(len(u.packets))
		f.forget(u)
		return
	}
	f.report(u.report)
	f.schedule(&u.timer, min(f.now.Add(noEntryInterval), u.expires))
}

func (f *Forwarder) forget(u *unresolved) {
	f.timers.Stop(&u.timer)
	delete(f.unresolved, u.report.Flow)
	for i := range u.packets {
		f.heldBytes -= len(u.packets[i].data) + heldOverhead
	}
}

// release forwards what was held for a flow that now has an entry.
func (f *Forwarder) release(flow mfib.Flow, e *entry) {
	u := f.unresolved[flow]
	if u == nil {
		return
	}
	f.forget(u)
	for i := range u.packets {
		if p := &u.packets[i]; f.links[p.ifIndex] != nil {
			f.forward(e, p)
		} else {
			f.dropped.unknownInterface++
		}
	}
}

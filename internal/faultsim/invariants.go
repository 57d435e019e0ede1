package faultsim

import (
	"fmt"
	"slices"
	"time"

	"github.com/pimsm/pimsm/internal/inet"
	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/pim/pimtest"
	"github.com/pimsm/pimsm/tib"
	"github.com/pimsm/pimsm/wire"
)

type invariant string

const (
	invariantDelivery invariant = "delivery"
	invariantWaste    invariant = "waste"
	invariantRegister invariant = "registering"
	invariantMacros   invariant = "macros"
	invariantCleanup  invariant = "cleanup"
	invariantDeadline invariant = "deadline"
	// invariantNetwork is an error that the simulated network or a router returned.
	invariantNetwork invariant = "network"
)

type problem struct {
	invariant invariant
	flow      mfib.Flow
	text      string
}

const (
	// settleTime lets the longest chain of timers run: a member that left unheard
	// (260 s), the Join that it kept up (210 s), and an Assert that followed (180 s).
	settleTime = 700 * time.Second
	// probeTime is longer than Assert_Time, the longest period of anything.
	probeTime = 190 * time.Second
	// drainTime is for two Keepalive Timers in a row, a Join's holdtime and an Assert.
	drainTime = 900 * time.Second
	// flightTime is more than any packet takes through a healthy network.
	flightTime = 2 * time.Second
)

// limitEvenPace is the summary's name for the one case in which no router can keep
// an invariant. None can tell which copies of such a stream belong together, so a
// hand-over may lose or add as many as fit the difference between its paths.
const limitEvenPace = "protocol limit: hand-over of evenly paced identical packets"

// auditRouters holds each router against the macros.
func (w *world) auditRouters() {
	w.Run(0)
	for _, r := range w.Routers() {
		if r.Running() {
			s := w.snapshot(r)
			w.report.Counts["checked: entries against the macros"] += len(s.entries)
			w.fail(s.audit(w.Clock().Now())...)
		}
	}
}

// probe is what was seen of one flow in a healthy network.
type probe struct {
	mfib.Flow
	from      *pimtest.Host
	streams   []*pimtest.Stream
	registers []pimtest.Packet
	// blurred is how many packets the protocol may lose or add: see limitEvenPace.
	blurred int
}

// probe counts every packet for d, and checks where they went. To each
// sender's slow stream it adds a short burst.
func (w *world) probe(d time.Duration) {
	var probes []*probe
	senders := slices.DeleteFunc(slices.Clone(w.senders), func(s *sender) bool { return s.stream == nil })
	for _, s := range senders {
		s.stop()
	}
	w.Run(flightTime)
	w.ResetCounts()
	for i, s := range senders {
		p := &probe{Flow: mfib.Flow{Source: s.host.Addr(), Group: s.traffic.Group}, from: s.host}
		burst := s.traffic
		burst.Count, burst.Interval = 3, time.Millisecond
		w.Clock().AfterFunc(time.Duration(i)*time.Millisecond, func() { s.start(); p.streams = append(p.streams, s.stream) })
		w.Clock().AfterFunc(d/time.Duration(2+i), func() { p.streams = append(p.streams, s.host.Stream(burst)) })
		probes = append(probes, p)
	}
	stop := w.Tap(func(packet pimtest.Packet) {
		if packet.Protocol != inet.ProtoPIM || packet.Dst.IsMulticast() {
			return
		}
		if m, ok := packet.PIM().(*wire.Register); ok && !m.Null {
			for _, p := range probes {
				if p.Source == m.Source && p.Group == m.Group {
					p.registers = append(p.registers, packet)
				}
			}
		}
	})
	w.Run(d)
	for _, s := range senders {
		s.stop()
	}
	w.Run(flightTime)
	stop()

	for _, p := range probes {
		w.checkDelivery(p)
		w.checkWaste(p)
		w.checkRegisters(p)
	}
	for _, s := range senders {
		s.start()
	}
}

func (p *probe) sent() (n int) {
	for _, s := range p.streams {
		n += s.Sent()
	}
	return n
}

// checkDelivery is the first invariant. A host's filter hides what it did not ask
// for, so that half is left to checkWaste, which sees the host's link.
func (w *world) checkDelivery(p *probe) {
	for _, h := range w.hosts {
		if h == p.from || !w.asks(h, p.Flow) {
			continue
		}
		w.report.Counts["checked: packets owed to receivers"] += p.sent()
		for _, s := range p.streams {
			got := h.Received(s)
			if off := got.Lost + got.Duplicated; off > 0 && off <= p.blurred {
				w.uses(limitEvenPace)
			} else if !got.Exact() {
				w.failf(invariantDelivery, p.Flow, "%s got %v", h, got)
			}
		}
	}
	for _, i := range w.wildcards {
		if got := i.Link().Count(p.Flow); owedToWildcards(p.Flow) && got != p.sent() {
			w.failf(invariantDelivery, p.Flow, "the wildcard receiver %s got %d of %d packets", i, got, p.sent())
		}
	}
}

// owedToWildcards leaves out the groups whose RP is in no set (RFC 4601 §A.2).
func owedToWildcards(f mfib.Flow) bool { return !inet.IsSSM(f.Group) && f.Group != embeddedGroup }

// needed returns the links that lead a flow to someone who has asked for it.
func (w *world) needed(p *probe) map[*pimtest.Link]bool {
	need := map[*pimtest.Link]bool{linkOf(p.from): true}
	for _, h := range w.hosts {
		need[linkOf(h)] = need[linkOf(h)] || w.asks(h, p.Flow)
	}
	for _, i := range w.wildcards {
		need[i.Link()] = owedToWildcards(p.Flow)
	}
	for more := true; more; {
		more = false
		for _, r := range w.Routers() {
			e, _ := r.ForwardingEntry(p.Flow)
			in := r.Interface(e.IIF)
			if in != nil && !need[in.Link()] && slices.ContainsFunc(e.OIFs, func(oif int) bool {
				return oif != mfib.RegisterTunnel && need[r.Interface(oif).Link()] && r.Interface(oif).Link() != linkOf(p.from)
			}) {
				need[in.Link()], more = true, true
			}
		}
	}
	return need
}

// checkWaste is the first half of the second invariant.
func (w *world) checkWaste(p *probe) {
	need := w.needed(p)
	for _, l := range w.Links() {
		switch got := l.Count(p.Flow); {
		case got > 0 && !need[l]:
			w.failf(invariantWaste, p.Flow, "%s carried %d of %d packets that nothing needs", l, got, p.sent())
		case got > p.sent():
			w.failf(invariantWaste, p.Flow, "%s carried %d copies of %d packets", l, got, p.sent())
		}
	}
}

// checkRegisters is the second half.
func (w *world) checkRegisters(p *probe) {
	if len(p.registers) > 0 && !w.staysOnTunnel(p.Flow) {
		w.fail(problem{invariantRegister, p.Flow, fmt.Sprint("data is still registered: ", p.registers[0])})
	}
}

// drain has all sources and members leave, and checks that nothing is left.
func (w *world) drain() {
	for _, s := range w.senders {
		s.stop()
		for _, h := range w.hosts {
			h.Leave(s.traffic.Group)
		}
	}
	for _, i := range w.wildcards {
		w.routersOn(i.Link())[0].SetInterfaceConfig(i.Link(), pim.InterfaceConfig{External: true})
	}
	const step = 30 * time.Second
	left := w.leftovers()
	for end := w.Clock().Elapsed() + drainTime; len(left) > 0 && w.Clock().Elapsed() < end && w.Err() == nil; {
		w.Run(step)
		left = w.leftovers()
	}
	for _, r := range left {
		p := problem{invariant: invariantCleanup}
		for e := range r.PIM().Entries(pim.EntryFilter{}) {
			p.flow = e.Flow
		}
		p.text = fmt.Sprintf("%s still has %+v, and in its plane %v", r, r.PIM().Counters().Tables, r.ForwardingEntries())
		w.fail(p)
	}
}

func (w *world) leftovers() []*pimtest.Router {
	return slices.DeleteFunc(w.Routers(), func(r *pimtest.Router) bool {
		c := r.PIM().Counters()
		return c.Tables == tib.Stats{} && c.QueuedJoinPrunes == 0 && len(r.ForwardingEntries()) == 0
	})
}

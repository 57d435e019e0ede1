// Package faultsim tests whole networks of routers against random faults.
//
// From a seed, [Faults] draws a topology, features, traffic and faults. It lets
// the faults happen, ends them, waits for the RFC's timers, and then requires that
//
//   - every receiver gets every packet that it asked for, once;
//   - no link carries a flow that nothing behind it needs, and registering has
//     stopped unless the RP's policy keeps it;
//   - each router's state and forwarding entries are what a plain reading of the
//     RFC's macros gives, which is also checked while the faults last;
//   - once all sources and members have left, no state, timer or entry remains.
//
// A fifth of the networks mix our routers with plain RFC ones. Those may break an
// invariant, but only where plain routers alone do too.
//
// [Recovery] lets a network settle, strikes it with one fault, and holds each
// receiver's outage and duplicates against a bound. docs/recovery.md has the bounds.
//
// [HandOver] draws a network without faults, and requires that a new flow reaches
// its receivers whole, from its first packet to the shortest-path tree.
//
// The tests run a few seeds of each, on as many cores as -cpu allows. Their flags
// run more, or look into one:
//
//	go test ./internal/faultsim -run 'TestFaults$' -v -timeout 0 -seeds 20000
//	go test ./internal/faultsim -run 'TestRecovery$' -v -timeout 0 -seeds 20000
//	go test ./internal/faultsim -run 'TestHandOver$' -v -seeds 1000
//	go test ./internal/faultsim -run 'TestFaults$' -v -first-seed 7 -seeds 1 -pcap /tmp/7.pcapng -dot /tmp/7.dot
package faultsim

import (
	"slices"
	"time"

	"github.com/pimsm/pimsm/mfib"
)

// Faults runs one seed. With record it keeps every packet, which changes nothing
// else.
func Faults(seed uint64, record bool) *Report {
	r := runFaults(seed, record, noControl)
	excuse(r, seed)
	return r
}

func runFaults(seed uint64, record bool, c control) *Report {
	s := newScenario(seed, options{control: c})
	finish := s.record(record)

	// Members and sources come in any order, some before the routers have met.
	const startTime = 40 * time.Second
	for _, from := range s.senders {
		s.Clock().AfterFunc(s.between(0, startTime), from.start)
	}
	for _, g := range s.groups {
		for _, h := range s.members {
			s.Clock().AfterFunc(s.between(0, startTime), func() { s.drawMembership(h, g) })
		}
	}
	s.Run(s.between(0, 2*startTime))

	const audits = 4
	faultTime := pick(s.dice, startTime, 120*time.Second, 300*time.Second)
	s.setCapacity(linkCapacity)
	s.planFaults(faultTime)
	for range audits {
		s.Run(faultTime / audits)
		if s.auditRouters(); s.failed() {
			return finish()
		}
	}
	s.heal()
	if c == plainAfterFaults {
		s.Run(s.settleTime)
		s.turnPlain()
	}
	if c != noControl {
		s.probeRounds = controlRounds
	}
	s.verify(record)
	return finish()
}

// verify checks the invariants of a network whose faults have just stopped.
func (w *world) verify(depict bool) {
	w.Run(w.settleTime)
	probes := slices.Repeat([]func(){func() { w.probe(probeTime) }}, w.probeRounds)
	for _, check := range slices.Concat([]func(){func() { w.must(w.Err()) }, w.auditRouters}, probes, []func(){w.auditRouters}) {
		if check(); w.failed() {
			return
		}
	}
	if s := w.senders[0]; depict {
		w.depict(mfib.Flow{Source: s.host.Addr(), Group: s.traffic.Group})
	}
	w.drain()
}

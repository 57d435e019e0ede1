package faultsim

import (
	"time"

	"github.com/pimsm/pimsm/internal/deviation"
	"github.com/pimsm/pimsm/pim"
)

// In a mixed network some routers follow the RFCs to the letter. Such a router has
// all the holes that ours close, so a mixed network may well break an invariant. It
// fails the run only if our routers are to blame, which a control run decides.

// switchedMRIB takes a router's switches to it.
type switchedMRIB struct {
	pim.MRIB
	*deviation.Switches
}

// control is a variant of a seed with none of our steps.
type control int

const (
	noControl control = iota
	// plainAfterFaults turns them all off once the network has settled.
	plainAfterFaults
	// plainThroughout never turns them on.
	plainThroughout
)

// controlRounds is how often a control run is probed. Some of the RFCs' holes cost
// a packet only when it falls into a short gap.
const controlRounds = 10

// drawSwitches decides whether a new router is a plain one.
func (s *scenario) drawSwitches() *deviation.Switches {
	sw := new(deviation.Switches)
	if s.mixed && s.percent(50) || s.control == plainThroughout {
		sw.Off = deviation.All
	}
	s.switches = append(s.switches, sw)
	return sw
}

// turnPlain turns off the routers' steps, and leaves a short time for what that itself
// sets off. Two stay as they are, since a router that follows the RFCs may have them
// too: it sees every packet, and it chooses among equal-cost paths as it likes.
func (s *scenario) turnPlain() {
	for _, sw := range s.switches {
		sw.Off |= deviation.All &^ (deviation.AssertForHiddenPackets | deviation.GroupsFollowRPTree)
	}
	s.settleTime = 30 * time.Second
}

// limitPlainRFC is the summary's name for a mixed network that does no worse than
// plain routers.
const limitPlainRFC = "protocol limit: a mixed network fails where plain routers alone do too"

// excuse withdraws the problems of a mixed run if plain routers have some too:
// either from the state that the run had settled in, or through the same faults.
// Nothing excuses state that differs from the macros, or an error.
func excuse(r *Report, seed uint64) {
	if !r.excusable {
		return
	}
	for _, c := range []control{plainAfterFaults, plainThroughout} {
		if runFaults(seed, false, c).excusable {
			r.Problems, r.Counts[limitPlainRFC] = nil, 1
			return
		}
	}
}

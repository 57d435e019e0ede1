package faultsim

import (
	"time"

	"github.com/pimsm/pimsm/pim/pimtest"
)

// The default timers that the bounds are made of.
const (
	// RFC 7761 §4.11.
	triggeredHelloDelay = 5 * time.Second
	helloHoldtime       = 105 * time.Second
	overrideInterval    = 3 * time.Second // J/P_Override_Interval
	assertTime          = 180 * time.Second
	keepalivePeriod     = 210 * time.Second
	// longestSuppression is from a Register-Stop to the end of the next probe.
	longestSuppression = 90 * time.Second
	registerProbeTime  = 5 * time.Second

	// RFC 9776 §8.
	queryResponseInterval = 10 * time.Second
	otherQuerierTimeout   = 255 * time.Second
	olderQuerierTimeout   = 260 * time.Second

	// RFC 5059 §5. longestOverride is BS_Rand_Override after a BSR of priority 65.
	bsPeriod        = 60 * time.Second
	bsTimeout       = 130 * time.Second
	bsMinInterval   = 10 * time.Second
	longestOverride = 11 * time.Second
	advHoldtime     = 150 * time.Second
	advBackoff      = 3 * time.Second

	// counterInterval is how often a router reads a flow's counters.
	counterInterval = keepalivePeriod / 7
)

// The times that it takes to notice things.
const (
	// meetingTime is a router's first Hello on a link, and its neighbors' answers.
	meetingTime = 2 * triggeredHelloDelay
	// arrivalTime is for a router that must also learn of the link's members.
	arrivalTime = max(meetingTime, queryResponseInterval)
	// announceTime is for a candidate RP to advertise, and the BSR to pass that on.
	announceTime = advBackoff + bsMinInterval
	// electionTime ends with the new BSR's second Bootstrap, as its first is empty.
	electionTime = longestOverride + announceTime
)

// repairTime is what any repair may take once the fault has been noticed:
//
//   - two override intervals, one for a Join to a new neighbor on a LAN and one for
//     an Assert or Prune that follows;
//   - a plane's silence between two reports of stray packets;
//   - a Join across the network and the data back, for each of the two trees;
//   - a packet for each step that only data brings on: a Register, an Assert, and
//     the two switches to the source's tree.
func (s *scenario) repairTime(detection time.Duration) time.Duration {
	report, pace := time.Second, fastPace
	for _, p := range s.planes {
		if p != pimtest.SoftwarePlane {
			report = 3 * time.Second
		}
	}
	if detection > arrivalTime {
		pace = slowPace
	}
	return 2*overrideInterval + report + 4*s.totalDelay + 4*pace
}

package bsr

import (
	"net/netip"
	"time"
)

// ZoneState is a snapshot of one zone.
type ZoneState struct {
	// Zone is zero for the global zone.
	Zone netip.Prefix
	// Boundary says that the zone ends at one of this router's interfaces.
	Boundary bool
	State    State
	// BSR is the zero address while none is known. Priority is the BSR's.
	BSR      netip.Addr
	Priority uint8
	// Timer is when the state's timer expires: the BSR times out, the election
	// ends, the next Bootstrap is sent, or in AcceptAny a learned zone is forgotten.
	Timer time.Time
	// NextAdvertisement is zero unless this router is a candidate RP in the zone.
	NextAdvertisement time.Time
	// RPSet is what the router has learned, and Candidates what it has been offered
	// as the BSR. Both are sorted by range, priority and RP.
	RPSet, Candidates []RPState
}

// RPState is a mapping with its lifetime.
type RPState struct {
	Mapping
	Holdtime time.Duration
	Expires  time.Time
}

// Zones returns a snapshot of every zone: the global one, then the others by name.
func (e *Engine) Zones() []ZoneState {
	var all []ZoneState
	for _, z := range e.zones {
		s := ZoneState{
			Zone: z.name, Boundary: z.boundary, State: z.state, BSR: z.bsr.addr, Priority: z.bsr.priority,
			Timer:      e.epoch.Clock(max(z.bst.Deadline(), z.szt.Deadline())),
			RPSet:      z.snapshot(&z.rpSet, z.hashMaskLen),
			Candidates: z.snapshot(&z.elected.candidates, z.mine.hashMaskLen),
		}
		if len(z.wantedOffers()) > 0 {
			s.NextAdvertisement = e.epoch.Clock(z.advertiser.crpt.Deadline())
		}
		all = append(all, s)
	}
	return all
}

func (z *zone) snapshot(set *rpSet, hashMaskLen uint8) (list []RPState) {
	for _, en := range set.sorted() {
		m := en.mapping()
		m.Zone, m.HashMaskLen = z.name, hashMaskLen
		list = append(list, RPState{m, en.Holdtime.Duration(), z.e.epoch.Clock(en.expiry.Deadline())})
	}
	return list
}

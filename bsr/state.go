package bsr

import "strconv"

// State is where a router stands in one zone's election (RFC 5059 §3.1).
type State uint8

// The first three are the states of a router that is not a candidate BSR for the
// zone, and the others those of one that is.
const (
	NoInfo          State = iota // the zone is not known
	AcceptAny                    // no BSR is known
	AcceptPreferred              // a BSR is known
	Candidate                    // another router is the BSR
	Pending                      // waiting for a better candidate to speak
	Elected                      // this router is the BSR
)

// String returns the RFC's name for the state.
func (s State) String() string {
	names := [...]string{"NoInfo", "Accept Any", "Accept Preferred", "Candidate-BSR", "Pending-BSR", "Elected-BSR"}
	if int(s) < len(names) {
		return names[s]
	}
	return "state " + strconv.Itoa(int(s))
}

// MarshalText returns what String does, for JSON.
func (s State) MarshalText() ([]byte, error) { return []byte(s.String()), nil }

// event is a column of the RFC's tables (§3.1.4).
type event uint8

const (
	preferredBSM event = iota
	nonPreferredBSM
	nonPreferredBSMFromElected
	bootstrapTimerExpires
	scopeZoneTimerExpires
)

// actions is a set of the things that a cell asks for (§3.1.5).
type actions uint16

const (
	forwardBSM actions = 1 << iota
	originateBSM
	storeRPSet
	refreshRPSet
	removeBSRState
	removeZoneState
	setBSTToTimeout
	setBSTToOverride
	setBSTToPeriod
	setSZTToTimeout

	acceptBSM = forwardBSM | storeRPSet | setBSTToTimeout
)

func (a actions) has(b actions) bool { return a&b != 0 }

package bsr

// nonCandidateStep is the state machine of a router that is not a candidate BSR
// (RFC 5059 §3.1.2). A zone is learned if it is neither the global zone nor
// configured here; only such a zone expires.
func nonCandidateStep(s State, e event, learned bool) (State, actions) {
	anyBSM := e == preferredBSM || e == nonPreferredBSM
	switch s {
	case NoInfo:
		if anyBSM {
			return AcceptPreferred, acceptBSM
		}
	case AcceptAny:
		switch {
		case anyBSM:
			return AcceptPreferred, acceptBSM
		case e == scopeZoneTimerExpires && learned:
			return NoInfo, removeZoneState
		}
	case AcceptPreferred:
		switch {
		case e == preferredBSM:
			return AcceptPreferred, acceptBSM
		case e == bootstrapTimerExpires && learned:
			return AcceptAny, refreshRPSet | removeBSRState | setSZTToTimeout
		case e == bootstrapTimerExpires:
			return AcceptAny, refreshRPSet | removeBSRState
		}
	}
	return s, 0
}

package bsr

// candidateStep is the state machine of a candidate BSR (RFC 5059 §3.1.1).
func candidateStep(s State, e event) (State, actions) {
	if e == preferredBSM {
		return Candidate, acceptBSM
	}
	switch s {
	case Candidate:
		switch e {
		case bootstrapTimerExpires:
			return Pending, setBSTToOverride
		case nonPreferredBSMFromElected:
			return Pending, forwardBSM | setBSTToOverride
		}
	case Pending:
		switch e {
		case bootstrapTimerExpires:
			return Elected, originateBSM | setBSTToPeriod
		case nonPreferredBSM:
			return Pending, forwardBSM
		}
	case Elected:
		switch e {
		case bootstrapTimerExpires, nonPreferredBSM:
			return Elected, originateBSM | setBSTToPeriod
		}
	}
	return s, 0
}

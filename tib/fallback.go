package tib

import "github.com/pimsm/pimsm/internal/deviation"

// RFC 7761 clears the SPTbit only when the last receiver goes. Until then the source
// stays pruned off the shared tree, and its Registers stay stopped, even if its own
// tree has ceased to deliver. This router clears the bit in that case too. It stays
// joined to the source's tree, and moves to it again with the next packet there.

// leaveSourceTree puts an (S,G) back on the shared tree. e may be of any kind.
func (t *TIB) leaveSourceTree(e *entry) {
	if !e.is(ssm) && t.deviations.On(deviation.LeaveDeadSourceTree) {
		e.set(sptBit, false)
	}
}

// leaveSilentSourceTree follows a reading of the plane's counters. Without an
// upstream neighbor nothing keeps the packets coming, so a short silence is enough.
func (t *TIB) leaveSilentSourceTree(e *entry) {
	if !e.is(sptBit) || e.is(ssm) || t.resolve(e).connected {
		return
	}
	limit := t.settings.KeepalivePeriod
	if e.neighbor == nil {
		limit = t.settings.RateInterval
	}
	if t.now.Sub(e.needExtra().lastNative) >= limit {
		t.leaveSourceTree(e)
	}
}

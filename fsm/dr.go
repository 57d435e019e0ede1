package fsm

import "net/netip"

// DRCandidate is a router on a link, as its Hello describes it.
type DRCandidate struct {
	Addr        netip.Addr
	Priority    uint32
	HasPriority bool
}

// ElectDR returns the address of a link's Designated Router (§4.3.2).
// Priorities count only if every neighbor has sent one.
func ElectDR(me DRCandidate, neighbors []DRCandidate) netip.Addr {
	byPriority := true
	for _, n := range neighbors {
		byPriority = byPriority && n.HasPriority
	}
	dr := me
	for _, n := range neighbors {
		if drIsBetter(n, dr, byPriority) {
			dr = n
		}
	}
	return dr.Addr
}

func drIsBetter(a, b DRCandidate, byPriority bool) bool {
	if byPriority && a.Priority != b.Priority {
		return a.Priority > b.Priority
	}
	return b.Addr.Less(a.Addr)
}

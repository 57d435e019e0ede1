package bsr

import (
	"encoding/binary"
	"math"
	"math/bits"
	"net/netip"
	"time"
)

// weight ranks BSRs (RFC 5059 §3.1). The zero value is below every real one.
type weight struct {
	priority uint8
	addr     netip.Addr
}

func (w weight) less(o weight) bool {
	return w.priority < o.priority || w.priority == o.priority && w.addr.Less(o.addr)
}

// classify names the event that a message from a BSR is (§3.1.4). mine is zero
// at a router that is not a candidate.
func classify(s State, mine, current, from weight) event {
	if s == Pending || s == Elected {
		current = mine
	}
	switch {
	case !from.less(current):
		return preferredBSM
	case from.addr != current.addr:
		return nonPreferredBSM
	case from.less(mine):
		return nonPreferredBSMFromElected
	}
	return preferredBSM
}

// randOverride is BS_Rand_Override (§5), which despite its name draws nothing.
// least stands for the RFC's 5 seconds, and the rest is scaled with it.
func randOverride(least time.Duration, mine, stored weight) time.Duration {
	bestPriority := max(stored.priority, mine.priority)
	bestAddr := mine.addr
	if bestAddr.Less(stored.addr) {
		bestAddr = stored.addr
	}
	priorityDelay := 2 * math.Log2(1+float64(bestPriority-mine.priority))
	var addrDelay float64
	if n := mine.addr.BitLen(); bestPriority == mine.priority {
		addrDelay = math.Log2(1+distance(mine.addr, bestAddr)) / float64(n/2)
	} else {
		addrDelay = 2 - math.Ldexp(distance(netip.PrefixFrom(mine.addr, 0).Masked().Addr(), mine.addr), 1-n)
	}
	return time.Duration(float64(least) * (5 + priorityDelay + addrDelay) / 5).Round(time.Millisecond)
}

// distance returns high - low. It subtracts before it rounds, or near IPv6
// addresses would be no distance apart.
func distance(low, high netip.Addr) float64 {
	l, h := low.As16(), high.As16()
	lo, borrow := bits.Sub64(binary.BigEndian.Uint64(h[8:]), binary.BigEndian.Uint64(l[8:]), 0)
	hi, _ := bits.Sub64(binary.BigEndian.Uint64(h[:]), binary.BigEndian.Uint64(l[:]), borrow)
	return math.Ldexp(float64(hi), 64) + float64(lo)
}

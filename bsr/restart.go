package bsr

import (
	"slices"
	"time"

	"github.com/pimsm/pimsm/internal/deviation"
	"github.com/pimsm/pimsm/wire"
)

// A BSR that has just started knows only its own candidate RPs. If it announced
// those alone, every group would move to it, and back once the others had
// advertised. This file keeps the RP-set as it is across a restart.

// inherit takes a neighbor's greeting from a lesser BSR, or from this router before
// it restarted. That is no rival to wait for, but its RP-set is the one in use.
func (z *zone) inherit(m *wire.Bootstrap) {
	if isEmpty(m) {
		return
	}
	z.store(m)
	z.inherited = true
	if z.state == Elected {
		z.inheritCandidates()
		z.originateSoon()
	}
}

// inheritCandidates enters an inherited RP-set in the C-RP-set, for what is left of
// each holdtime, but no longer than a neighbor's word is good for. This router speaks
// for its own addresses itself. The filter takes each RP to have advertised itself.
func (z *zone) inheritCandidates() {
	if !z.inherited {
		return
	}
	z.inherited, z.elected.reached = false, z.reach()
	for _, en := range z.rpSet.sorted() {
		if !z.e.host.AcceptCandidateRP(en.Addr, en.Addr, en.Prefix) {
			z.rpSet.remove(en)
			z.changed = true
			continue
		}
		left := min(en.expiry.Deadline().Sub(z.e.now), z.e.set.Timeout+z.e.set.Period).Truncate(time.Second)
		offered := slices.ContainsFunc(z.e.set.offers, func(o offer) bool { return o.rp == en.Addr })
		if z.e.host.IsLocal(en.Addr) && !offered || left <= 0 || z.elected.candidates.find(en.GroupRange, en.Addr) != nil {
			continue
		}
		rp := en.BootstrapRP
		rp.Holdtime = wire.HoldtimeOf(left)
		z.elected.candidates.put(en.GroupRange, rp)
	}
}

// reach returns the interfaces on which a Bootstrap would find neighbors.
func (z *zone) reach() (indexes []int) {
	for _, on := range z.e.host.Interfaces() {
		if on.HasNeighbors && !on.bounds(z.name) {
			indexes = append(indexes, on.Index)
		}
	}
	return indexes
}

// mustAskFirst reports whether a part of the domain has yet to hear of this BSR,
// which has only just started or has been alone.
func (z *zone) mustAskFirst() bool {
	reached := z.elected.reached
	return (z.e.startingUp() || len(reached) == 0) && z.e.deviations.On(deviation.BSRAsksFirst) &&
		slices.ContainsFunc(z.reach(), func(index int) bool { return !slices.Contains(reached, index) })
}

// askForCandidates floods m without its RPs. That changes no router's RP-set
// (§3.1.5), and has the candidate RPs advertise in time for the next Bootstrap.
func (z *zone) askForCandidates(m *wire.Bootstrap) {
	empty := *m
	empty.Groups = z.scoped(nil)
	z.flood(&empty)
	z.elected.news = true
	z.originateSoon()
}

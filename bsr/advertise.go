package bsr

import (
	"cmp"
	"math"
	"net/netip"
	"slices"
	"time"

	"github.com/pimsm/pimsm/internal/deviation"
	"github.com/pimsm/pimsm/internal/inet"
	"github.com/pimsm/pimsm/internal/timer"
	"github.com/pimsm/pimsm/wire"
)

// advertiser is a candidate RP's state for one zone (RFC 5059 §3.2).
type advertiser struct {
	crpt    timer.Func
	repeats int     // messages still to follow after a back-off
	sent    []offer // what the BSR was last told, sorted
	// shared are the addresses in sent that were anycast ones at that time.
	shared []netip.Addr
}

// advertiseSoon starts the three quick advertisements that a new BSR gets, and
// reports whether there is a BSR and a candidacy. The BSR's own wait like the
// others: were they in its first Bootstrap, alone, every group would move to it
// until the second.
func (z *zone) advertiseSoon() bool {
	a := &z.advertiser
	if !z.bsr.addr.IsValid() || len(z.e.set.offers) == 0 {
		z.e.timers.Stop(&a.crpt)
		return false
	}
	a.repeats = 2
	z.e.timers.Lower(&a.crpt, z.e.now.Add(z.e.backoff()))
	return true
}

// backoff draws C_RP_Adv_Backoff.
func (e *Engine) backoff() time.Duration {
	return 1 + time.Duration(e.rand.Int64N(int64(e.set.AdvBackoff)))
}

func (z *zone) advertise() {
	e, a := z.e, &z.advertiser
	if a.repeats > 0 {
		a.repeats--
		e.start(&a.crpt, e.backoff())
	} else {
		e.start(&a.crpt, e.set.AdvPeriod)
	}
	foreign := func(o offer) bool { return !e.owns(o.rp) }
	z.withdrawOffers(slices.DeleteFunc(slices.Clone(a.sent), foreign))
	a.sent = slices.DeleteFunc(z.wantedOffers(), foreign)
	a.shared = a.shared[:0]
	for _, o := range a.sent {
		if e.isShared(o.rp) {
			a.shared = append(a.shared, o.rp)
		}
	}
	z.sendOffers(a.sent, wire.HoldtimeOf(e.set.AdvHoldtime))
}

// followAddresses advertises at once if an address on offer has come or gone.
func (z *zone) followAddresses() {
	if !z.e.deviations.On(deviation.AdvertiseOnAddressChange) {
		return
	}
	a := &z.advertiser
	owned := slices.DeleteFunc(z.wantedOffers(), func(o offer) bool { return !z.e.host.IsLocal(o.rp) })
	if a.repeats == 0 && !slices.Equal(owned, a.sent) && z.advertiseSoon() {
		z.advertise()
	}
}

func (e *Engine) isShared(addr netip.Addr) bool {
	host, ok := e.host.(interface{ IsShared(netip.Addr) bool })
	return ok && host.IsShared(addr) && e.deviations.On(deviation.KeepSharedRP)
}

// withdrawOffers takes back what was advertised and is not in keep, which is sorted.
// An anycast address is left to time out: the BSR has one entry for all the routers
// that offer it, and would take them all out of the RP-set.
func (z *zone) withdrawOffers(keep []offer) {
	var kept, gone []offer
	for _, o := range z.advertiser.sent {
		if _, ok := slices.BinarySearchFunc(keep, o, compareOffers); ok {
			kept = append(kept, o)
		} else if !z.e.isShared(o.rp) && !slices.Contains(z.advertiser.shared, o.rp) {
			gone = append(gone, o)
		}
	}
	z.advertiser.sent = kept
	if z.bsr.addr.IsValid() {
		z.sendOffers(gone, 0)
	}
}

// wantedOffers returns, sorted, what the zone's BSR is to be offered: the ranges
// for which it is the narrowest zone, and its own share of wider ones.
func (z *zone) wantedOffers() (offers []offer) {
	var shares []offer
	for _, o := range z.e.set.offers {
		if z.e.narrowestZone(o.groups, func(*zone) bool { return true }) == z {
			offers = append(offers, o)
		} else if z.name.IsValid() && !o.skipInnerZones {
			for _, p := range zoneRanges(z.name) {
				if covers(o.groups, p) {
					shares = append(shares, offer{rp: o.rp, priority: o.priority, groups: p})
				}
			}
		}
	}
	// Where a range comes up twice, the closest configuration gives its priority.
	slices.Reverse(shares)
	offers = append(offers, shares...)
	slices.SortStableFunc(offers, compareOffers)
	return slices.CompactFunc(offers, func(a, b offer) bool { return compareOffers(a, b) == 0 })
}

// sendOffers sends a message for each RP and priority, or several where one would
// not fit a small MTU. For no offers it sends none.
func (z *zone) sendOffers(offers []offer, holdtime wire.Holdtime) {
	e := z.e
	offers = slices.Clone(offers)
	slices.SortStableFunc(offers, func(a, b offer) int { return cmp.Or(a.rp.Compare(b.rp), cmp.Compare(a.priority, b.priority)) })
	size := payloadLen(e.family, inet.MinIPv6MTU)
	for len(offers) > 0 {
		m := &wire.CandidateRPAdv{RP: offers[0].rp, Priority: offers[0].priority, Holdtime: holdtime}
		for _, o := range offers {
			if n := len(m.Groups) + 1; o.rp != m.RP || o.priority != m.Priority || n > math.MaxUint8 || e.family.CandidateRPAdvLen(n) > size {
				break
			}
			m.Groups = append(m.Groups, wire.GroupRange{Prefix: o.groups, AdminScope: z.boundary})
		}
		offers = offers[len(m.Groups):]
		if z.state == Elected {
			e.receiveAdv(Interface{}, m.RP, m)
		} else {
			e.host.SendCandidateRPAdv(z.bsr.addr, m)
		}
	}
}

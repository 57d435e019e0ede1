package bsr

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"time"

	"github.com/pimsm/pimsm/hash"
	"github.com/pimsm/pimsm/wire"
)

// Config is what an operator can set. The zero value is a router that stands for
// nothing, and learns and forwards by the RFC's defaults.
type Config struct {
	// CandidateBSRs has at most one entry for each zone.
	CandidateBSRs []CandidateBSR
	// CandidateRPs may list an address more than once, for different ranges.
	CandidateRPs []CandidateRP
	// SendUnicast makes a new neighbor get its Bootstraps by unicast as well as
	// with the No-Forward bit, which RFC 2362 routers do not know. RejectUnicast
	// refuses those that such routers send (RFC 5059 §3.5.2).
	SendUnicast, RejectUnicast bool

	Timers Timers
	Limits Limits
}

// CandidateBSR makes the router stand in one zone's election. It is elected only
// while the address is its own.
type CandidateBSR struct {
	// Addr must be reachable from the whole zone.
	Addr netip.Addr
	// Zone names an admin-scope zone. Zero is the global zone.
	Zone netip.Prefix
	// Priority decides the election: higher wins. Nil means 64.
	Priority *uint8
	// HashMaskLen is how many leading bits of a group choose among equal RPs. Nil
	// means 30 in IPv4 and 126 in IPv6.
	HashMaskLen *uint8
}

// CandidateRP offers the router as an RP, while the address is its own.
type CandidateRP struct {
	// Addr must be reachable from the whole domain.
	Addr netip.Addr
	// Groups are the ranges on offer. None means all groups.
	Groups []netip.Prefix
	// Priority ranks the RPs of a range: lower wins. Nil means 192.
	Priority *uint8
	// SkipInnerZones keeps a range from also being offered to the admin-scope
	// zones that lie inside it (RFC 5059 §3.2).
	SkipInnerZones bool
}

// Timers are the values of RFC 5059 §5. Zero means the default, and any other
// must be at least a millisecond.
type Timers struct {
	// Period is BS_Period: 60 s.
	Period time.Duration
	// Timeout is BS_Timeout: twice Period and 10 s.
	Timeout time.Duration
	// MinInterval is BS_Min_Interval: 10 s, or Period if that is less.
	MinInterval time.Duration
	// Override is the least BS_Rand_Override: 5 s. The delays for priority and
	// address, up to 18 s, are scaled with it.
	Override time.Duration
	// ZoneTimeout is SZ_Timeout: ten times Timeout.
	ZoneTimeout time.Duration
	// AdvPeriod is C_RP_Adv_Period: 60 s.
	AdvPeriod time.Duration
	// AdvHoldtime is the holdtime in a C-RP-Adv: 2.5 times AdvPeriod.
	AdvHoldtime time.Duration
	// AdvBackoff is the longest C_RP_Adv_Backoff: 3 s, or AdvPeriod if that is less.
	AdvBackoff time.Duration
}

// Limits bound what the network can make a router hold. At a limit, what is new
// is refused and counted, and what is there stays. Zero means the default.
type Limits struct {
	// Zones is the most admin-scope zones learned from Bootstraps: 32.
	Zones int
	// RPSet is the most mappings in one zone's RP-set, and at its BSR the most
	// candidacies: 4,096.
	RPSet int
}

const (
	defaultBSRPriority = 64
	defaultRPPriority  = 192
	maxHoldtime        = time.Duration(wire.HoldForever-1) * time.Second
)

// settings is a checked Config with its defaults filled in. It shares no memory
// with the caller.
type settings struct {
	Timers
	Limits
	sendUnicast, rejectUnicast bool
	candidacies                map[netip.Prefix]candidacy // by zone
	offers                     []offer
}

// candidacy is this router's bid to be one zone's BSR. The zero value is none.
type candidacy struct {
	weight
	hashMaskLen uint8
}

// offer is this router's bid to be the RP for one range.
type offer struct {
	rp             netip.Addr
	priority       uint8
	groups         netip.Prefix
	skipInnerZones bool
}

func valueOr(p *uint8, otherwise uint8) uint8 {
	if p == nil {
		return otherwise
	}
	return *p
}

func (c Config) resolve(f wire.Family) (s settings, err error) {
	s.sendUnicast, s.rejectUnicast = c.SendUnicast, c.RejectUnicast
	switch {
	case c.Limits.Zones < 0:
		return s, errors.New("bsr: Limits.Zones is negative")
	case c.Limits.RPSet < 0:
		return s, errors.New("bsr: Limits.RPSet is negative")
	}
	s.Limits = Limits{Zones: cmp.Or(c.Limits.Zones, 32), RPSet: cmp.Or(c.Limits.RPSet, 4096)}
	if s.Timers, err = c.Timers.resolve(); err != nil {
		return s, fmt.Errorf("bsr: timers: %w", err)
	}
	if s.candidacies, err = resolveCandidacies(f, c.CandidateBSRs); err != nil {
		return s, fmt.Errorf("bsr: candidate BSR: %w", err)
	}
	if s.offers, err = resolveOffers(f, c.CandidateRPs); err != nil {
		return s, fmt.Errorf("bsr: candidate RP: %w", err)
	}
	return s, nil
}

func (t Timers) resolve() (Timers, error) {
	// Two and a half periods must fit a holdtime.
	const maxPeriod = maxHoldtime*2/5 - 1
	if err := cmp.Or(
		checkTimer("Period", t.Period, maxPeriod),
		checkTimer("Timeout", t.Timeout, maxHoldtime),
		checkTimer("MinInterval", t.MinInterval, math.MaxInt64),
		checkTimer("Override", t.Override, maxHoldtime),
		checkTimer("ZoneTimeout", t.ZoneTimeout, math.MaxInt64),
		checkTimer("AdvPeriod", t.AdvPeriod, maxPeriod),
		checkTimer("AdvHoldtime", t.AdvHoldtime, maxHoldtime),
		checkTimer("AdvBackoff", t.AdvBackoff, math.MaxInt64),
	); err != nil {
		return t, err
	}
	t.Period = cmp.Or(t.Period, 60*time.Second)
	t.Timeout = cmp.Or(t.Timeout, 2*t.Period+10*time.Second)
	t.MinInterval = cmp.Or(t.MinInterval, min(10*time.Second, t.Period))
	t.Override = cmp.Or(t.Override, 5*time.Second)
	t.ZoneTimeout = cmp.Or(t.ZoneTimeout, 10*t.Timeout)
	t.AdvPeriod = cmp.Or(t.AdvPeriod, 60*time.Second)
	t.AdvHoldtime = cmp.Or(t.AdvHoldtime, t.AdvPeriod*5/2)
	t.AdvBackoff = cmp.Or(t.AdvBackoff, min(3*time.Second, t.AdvPeriod))
	switch {
	case t.Timeout <= t.Period:
		return t, fmt.Errorf("the Timeout of %v must be longer than the Period of %v", t.Timeout, t.Period)
	case t.ZoneTimeout <= t.Timeout:
		return t, fmt.Errorf("the ZoneTimeout of %v must be longer than the Timeout of %v", t.ZoneTimeout, t.Timeout)
	case t.MinInterval > t.Period:
		return t, fmt.Errorf("the MinInterval of %v must not be longer than the Period of %v", t.MinInterval, t.Period)
	case t.AdvHoldtime <= t.AdvPeriod:
		return t, fmt.Errorf("the AdvHoldtime of %v must be longer than the AdvPeriod of %v", t.AdvHoldtime, t.AdvPeriod)
	case t.AdvBackoff > t.AdvPeriod:
		return t, fmt.Errorf("the AdvBackoff of %v must not be longer than the AdvPeriod of %v", t.AdvBackoff, t.AdvPeriod)
	}
	return t, nil
}

func checkTimer(field string, d, longest time.Duration) error {
	switch {
	// Less is a number without its unit, and could set a timer for now, again and again.
	case d != 0 && d < time.Millisecond:
		return fmt.Errorf("the %s must be at least 1ms, not %v", field, d)
	case d > longest:
		return fmt.Errorf("the %s must be at most %v, not %v", field, longest.Truncate(time.Second), d)
	}
	return nil
}

func resolveCandidacies(f wire.Family, list []CandidateBSR) (map[netip.Prefix]candidacy, error) {
	maskLen := uint8(hash.DefaultMaskLenIPv4)
	if f == wire.IPv6 {
		maskLen = hash.DefaultMaskLenIPv6
	}
	byZone := make(map[netip.Prefix]candidacy)
	for _, b := range list {
		c := candidacy{weight{valueOr(b.Priority, defaultBSRPriority), b.Addr}, valueOr(b.HashMaskLen, maskLen)}
		if err := cmp.Or(checkUnicast(f, "BSR", b.Addr), checkZone(f, b.Zone), checkHashMaskLen(f, c.hashMaskLen)); err != nil {
			return nil, err
		}
		if other, ok := byZone[b.Zone]; ok {
			return nil, fmt.Errorf("%v and %v stand for the same zone", other.addr, b.Addr)
		}
		byZone[b.Zone] = c
	}
	return byZone, nil
}

func resolveOffers(f wire.Family, list []CandidateRP) (offers []offer, err error) {
	for _, rp := range list {
		if err := checkUnicast(f, "RP", rp.Addr); err != nil {
			return nil, err
		}
		ranges := rp.Groups
		if len(ranges) == 0 {
			ranges = []netip.Prefix{f.AllGroups()}
		}
		for _, groups := range ranges {
			if err := checkGroups(f, groups); err != nil {
				return nil, err
			}
			offers = append(offers, offer{rp.Addr, valueOr(rp.Priority, defaultRPPriority), groups, rp.SkipInnerZones})
		}
	}
	slices.SortStableFunc(offers, compareOffers)
	for i := 1; i < len(offers); i++ {
		if o := offers[i]; compareOffers(offers[i-1], o) == 0 {
			return nil, fmt.Errorf("%v is offered twice for %v", o.rp, o.groups)
		}
	}
	return offers, nil
}

// compareOffers orders by RP and range, which are what a BSR tells offers apart by.
func compareOffers(a, b offer) int { return cmp.Or(a.rp.Compare(b.rp), a.groups.Compare(b.groups)) }

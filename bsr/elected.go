package bsr

import (
	"maps"
	"math"
	"net/netip"
	"slices"
	"time"

	"github.com/pimsm/pimsm/internal/timer"
	"github.com/pimsm/pimsm/wire"
)

// electedState is what only the BSR of a zone holds (RFC 5059 §3.3).
type electedState struct {
	candidates rpSet
	removals   map[netip.Prefix]*removal
	earliest   timer.Time // BS_Min_Interval after the last Bootstrap
	news       bool       // the C-RP-set has changed since then
	tag        uint16     // of the last Bootstrap
	// reached are the interfaces that had neighbors at the last Bootstrap.
	reached []int
}

// removal is a range that has lost an RP. It is listed for BS_Timeout even if it
// has none left, as a range that is missing looks like a lost fragment (§4.1.1).
type removal struct {
	until     timer.Time
	bidir     bool
	withdrawn []wire.BootstrapRP // for the next Bootstrap, with holdtime zero (§3.2)
	last      wire.BootstrapRP   // the latest to go, with holdtime zero
}

// HandleCandidateRPAdv takes a C-RP-Adv that arrived on an interface, which is
// the zero Interface if it does not run PIM. It neither keeps nor changes m.
func (e *Engine) HandleCandidateRPAdv(now time.Time, on Interface, src, dst netip.Addr, m *wire.CandidateRPAdv) {
	switch {
	case !e.enter(now):
	case dst.IsMulticast() || !e.host.IsLocal(dst):
		e.host.Dropped(DropWrongDestination, src)
	case on.Border:
		e.host.Dropped(DropBorder, src)
	case !isUnicast(e.family, m.RP):
		e.host.Dropped(DropInvalid, src)
	default:
		e.receiveAdv(on, src, m)
	}
}

func (e *Engine) receiveAdv(on Interface, src netip.Addr, m *wire.CandidateRPAdv) {
	ranges := m.Groups
	if len(ranges) == 0 { // from an RFC 2362 router
		ranges = []wire.GroupRange{{Prefix: e.family.AllGroups()}}
	}
	for _, g := range ranges {
		z := e.narrowestZone(g.Prefix, func(z *zone) bool {
			return z.state == Elected && !on.bounds(z.name) && (len(m.Groups) > 0 || !z.name.IsValid())
		})
		switch {
		case checkGroups(e.family, g.Prefix) != nil:
			e.host.Dropped(DropInvalid, src)
		case z == nil:
			e.host.Dropped(DropNotBSR, src)
		case !e.host.AcceptCandidateRP(src, m.RP, g.Prefix):
			e.host.Dropped(DropFiltered, src)
		default:
			z.acceptCandidate(src, g, wire.BootstrapRP{Addr: m.RP, Holdtime: m.Holdtime, Priority: m.Priority})
		}
	}
}

func (z *zone) acceptCandidate(src netip.Addr, g wire.GroupRange, rp wire.BootstrapRP) {
	if rp.Holdtime > 0 {
		changed, ok := z.elected.candidates.put(g, rp)
		if !ok {
			z.e.host.Dropped(DropRPSetLimit, src)
			return
		}
		if changed {
			z.elected.news = true
			z.originateSoon()
		}
	}
	// A mapping belongs to one zone, which can change as elections are won.
	for _, other := range z.e.zones {
		if c := other.elected.candidates.find(g, rp.Addr); c != nil && (other != z || rp.Holdtime == 0) {
			other.elected.candidates.remove(c)
			other.candidateGone(c, rp.Holdtime == 0)
		}
	}
}

func (z *zone) candidateGone(c *entry, withdrawn bool) {
	z.originateSoon()
	s := &z.elected
	s.news = true
	r := s.removals[c.Prefix]
	if r == nil {
		if len(s.removals) >= z.e.set.RPSet {
			return // the range will run out its holdtime
		}
		if s.removals == nil {
			s.removals = make(map[netip.Prefix]*removal)
		}
		r = new(removal)
		s.removals[c.Prefix] = r
	}
	r.until, r.bidir = z.e.now.Add(z.e.set.Timeout), c.Bidir
	r.last = wire.BootstrapRP{Addr: c.Addr, Priority: c.Priority}
	if withdrawn && len(r.withdrawn) < math.MaxUint8 && !hasRP(r.withdrawn, c.Addr) {
		r.withdrawn = append(r.withdrawn, r.last)
	}
}

// originateSoon brings the next Bootstrap forward as far as BS_Min_Interval allows.
// It waits a moment even so, or the first of a burst of C-RP-Advs would go out
// alone, and the rest a whole interval later.
func (z *zone) originateSoon() {
	z.e.timers.Lower(&z.bst, max(z.e.now.Add(z.e.set.MinInterval/100), z.elected.earliest))
}

// originate is the action Originate BSM (§3.1.5). The BSR learns its RP-set from
// its own message, so that it changes RPs when everyone else does.
func (z *zone) originate() {
	if z.e.now < z.elected.earliest {
		z.originateSoon()
		return
	}
	m := z.compose(z.mine.priority)
	if z.mustAskFirst() && !isEmpty(m) {
		z.askForCandidates(m)
	} else {
		z.flood(m)
	}
	z.elected.reached = z.reach()
	z.store(m)
}

// resign sends the last Bootstrap of a BSR, whose priority invites any other
// candidate to take over (§3.3).
func (z *zone) resign() {
	// Candidates take no RP-set from that message, so news needs one of its own.
	if z.elected.news {
		z.flood(z.compose(z.mine.priority))
	}
	z.flood(z.compose(0))
	z.stepDown()
	z.state = Pending
	z.setBSR(weight{})
}

func (z *zone) stepDown() {
	z.elected.candidates.clear()
	z.elected.removals, z.elected.reached = nil, nil
}

// compose makes the next Bootstrap, in one piece.
func (z *zone) compose(priority uint8) *wire.Bootstrap {
	e, s := z.e, &z.elected
	s.earliest, s.news = e.now.Add(e.set.MinInterval), false
	s.tag += 1 + uint16(e.rand.UintN(math.MaxUint16)) // random, and never the last
	maps.DeleteFunc(s.removals, func(_ netip.Prefix, r *removal) bool { return r.until < e.now })

	ranges := slices.AppendSeq(slices.Collect(maps.Keys(s.candidates.ranges)), maps.Keys(s.removals))
	slices.SortFunc(ranges, netip.Prefix.Compare)
	var groups []wire.BootstrapGroup
	for _, p := range slices.Compact(ranges) {
		groups = append(groups, z.composeRange(p))
	}
	m := &wire.Bootstrap{FragmentTag: s.tag, HashMaskLen: z.mine.hashMaskLen, Priority: priority, BSR: z.mine.addr, Groups: z.scoped(groups)}
	// A zone's own range, alone and without RPs, makes an empty message, which
	// removes nothing. An RP with holdtime zero does.
	if r := s.removals[z.name]; r != nil && isEmpty(m) {
		m.Groups[0].RPCount, m.Groups[0].RPs = 1, []wire.BootstrapRP{r.last}
	}
	return m
}

func (z *zone) composeRange(p netip.Prefix) wire.BootstrapGroup {
	candidates, r := z.elected.candidates.ranges[p], z.elected.removals[p]
	g := wire.BootstrapGroup{GroupRange: wire.GroupRange{Prefix: p}}
	g.Bidir = slices.ContainsFunc(candidates, func(c *entry) bool { return c.Bidir }) || len(candidates) == 0 && r.bidir
	// A holdtime must be more than 2.5 periods, to outlast two lost messages.
	least := wire.HoldtimeOf(z.e.set.Period*5/2 + 1)
	for _, c := range candidates {
		if c.Bidir == g.Bidir {
			g.RPs = append(g.RPs, wire.BootstrapRP{Addr: c.Addr, Holdtime: max(c.Holdtime, least), Priority: c.Priority})
		}
	}
	if r != nil {
		for _, rp := range r.withdrawn {
			if len(g.RPs) < math.MaxUint8 && !hasRP(g.RPs, rp.Addr) {
				g.RPs = append(g.RPs, rp)
			}
		}
		r.withdrawn = nil
	}
	slices.SortFunc(g.RPs, func(a, b wire.BootstrapRP) int { return a.Addr.Compare(b.Addr) })
	g.RPCount = uint8(len(g.RPs))
	return g
}

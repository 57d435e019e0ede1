package pim

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/pimsm/pimsm/internal/inet"
	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/tib"
	"github.com/pimsm/pimsm/wire"
)

// Policy is the choices that the RFCs leave to the operator. The zero value
// accepts everything, and switches to the shortest-path tree at the first packet.
//
// Its functions are called with the router's lock held, and often. They must be
// quick, and must not call the router. A nil filter allows all. Lists of group
// ranges may hold both families, so that two routers can share one policy.
type Policy struct {
	// SSMRanges are the groups that have no shared tree (§4.8). Nil means
	// 232.0.0.0/8 and ff3x::/32; an empty list means none. Give the querier the
	// same ones.
	SSMRanges []netip.Prefix

	// SPT says when flows leave the shared tree. The rule with the longest range
	// that holds the group applies.
	SPT []SPTRule

	// RegisterSource is the address from which Registers are sent. By default it
	// is a routable address on the source's link.
	RegisterSource netip.Addr

	// StarStarRP turns on what RFC 4601 has for border routers and RFC 7761 left
	// out: (*,*,RP) state, and the Border bit in Registers. Without it, such
	// entries are skipped and the rest of their message is used.
	StarStarRP bool

	// DisableEmbeddedRP makes the groups of ff70::/12 map like any others, and not
	// to the RP that their address names (RFC 3956).
	DisableEmbeddedRP bool

	// AllowNeighbor says whose Hellos are taken, and with that whose Joins and
	// Asserts (§6.2). A new policy applies to present neighbors at once.
	AllowNeighbor func(ifIndex int, addr netip.Addr) bool
	// AllowRegister says which Registers an RP takes (§6.2). The others get a
	// Register-Stop.
	AllowRegister func(dr netip.Addr, flow mfib.Flow) bool
	// AllowJoin says which Joins to this router are taken. The flow has no source
	// for (*,G); for (*,*,RP) it has no group, and the RP as its source. A
	// Prune(S,G,rpt) counts as part of a Join(*,G). State that a new policy would
	// refuse times out.
	AllowJoin func(ifIndex int, neighbor netip.Addr, flow mfib.Flow) bool
	// AllowBootstrap says whose Bootstraps are used and forwarded. The zone is zero
	// for the global one. Here and in the next two, what a new policy would refuse
	// lasts until it is next announced or times out.
	AllowBootstrap func(ifIndex int, bsr netip.Addr, zone netip.Prefix) bool
	// AllowMapping says which of a Bootstrap's mappings this router uses (RFC 6226
	// §11). It forwards them all.
	AllowMapping func(rp netip.Addr, groups netip.Prefix) bool
	// AllowCandidateRP says, at a BSR, which offers from src enter the RP-set.
	AllowCandidateRP func(src, rp netip.Addr, groups netip.Prefix) bool
}

// SPTRule says when a range's flows move to their shortest-path trees.
type SPTRule struct {
	// Groups is the range. Zero is all groups.
	Groups netip.Prefix
	// LastHop applies at a router with members (§4.2.1), and RP at an RP that is
	// receiving Registers (§4.4.2).
	LastHop, RP SPTSwitch
}

// SPTSwitch is SwitchToSptDesired(S,G). At most one field may be set; with none,
// a flow switches at its first packet. A flow that has switched does not go back
// while it lasts.
//
// An RP that has no receivers for a flow stops its Registers at once, and joins
// the source's tree when receivers come, unless Never is set.
type SPTSwitch struct {
	Never bool
	// AboveBitsPerSecond switches a flow that is faster than this, IP headers
	// included (RFC 2362 §3.4.1). It needs a plane that counts bytes.
	AboveBitsPerSecond uint64
	// Func decides for itself. It is asked at the first packet, with a rate of
	// zero, and then at least every Timers.RateInterval until it says yes.
	Func func(flow mfib.Flow, bitsPerSecond uint64) bool
}

// SetPolicy replaces the policy.
func (r *Router) SetPolicy(p Policy) error {
	if err := p.validate(r.family); err != nil {
		return err
	}
	return r.update(func() error {
		for _, ifc := range r.sortedIfaces() {
			if !p.StarStarRP && (ifc.config.External || ifc.config.WildcardReceiver) {
				return fmt.Errorf("pim: Policy.StarStarRP must stay on while %s is External or a WildcardReceiver", ifc.link.Name)
			}
		}
		if r.policy = p.clone(); p.AllowRegister != nil {
			r.tib.ForgetExpectedSources() // this filter has not passed them
		}
		r.remap(r.rps.SetEmbedded(!p.DisableEmbeddedRP))
		for _, ifc := range r.sortedIfaces() {
			for _, n := range slices.Clone(ifc.neighbors) {
				if !n.static && !r.policy.allowNeighbor(ifc.link.Index, n.addr) {
					r.dropNeighbor(ifc, n, "filtered")
				}
			}
			r.joinAllRPs(ifc)
		}
		r.tib.GroupsChanged(netip.Prefix{})
		return r.tib.Configure(r.treeSettings())
	})
}

func (p Policy) clone() Policy {
	p.SSMRanges, p.SPT = slices.Clone(p.SSMRanges), slices.Clone(p.SPT)
	return p
}

func (p *Policy) validate(family Family) error {
	if a := p.RegisterSource; a.IsValid() && (wire.FamilyOf(a) != family || !inet.IsRoutableSource(a)) {
		return fmt.Errorf("pim: Policy.RegisterSource %v is not a routable %v address", a, family)
	}
	for _, rule := range p.SPT {
		if rule.Groups != (netip.Prefix{}) {
			if err := checkRanges("Policy.SPT", rule.Groups); err != nil {
				return err
			}
		}
		for _, s := range []SPTSwitch{rule.LastHop, rule.RP} {
			if rate := s.AboveBitsPerSecond > 0; s.Never && rate || (s.Never || rate) && s.Func != nil {
				return fmt.Errorf("pim: Policy.SPT: a switch for %v has more than one field set", rule.Groups)
			}
		}
	}
	return checkRanges("Policy.SSMRanges", p.SSMRanges...)
}

func checkRanges(field string, ranges ...netip.Prefix) error {
	for _, p := range ranges {
		all := wire.FamilyOf(p.Addr()).AllGroups()
		if !p.IsValid() || !all.Contains(p.Addr()) || p.Bits() < all.Bits() {
			return fmt.Errorf("pim: %s: %v is not a range of groups", field, p)
		}
	}
	return nil
}

func inRanges(ranges []netip.Prefix, a netip.Addr) bool {
	return slices.ContainsFunc(ranges, func(p netip.Prefix) bool { return p.Contains(a) })
}

// IsSSM reports whether a group is in one of the policy's SSM ranges.
func (p *Policy) IsSSM(group netip.Addr) bool {
	group = inet.Plain(group)
	if p.SSMRanges == nil {
		return inet.IsSSM(group)
	}
	return inRanges(p.SSMRanges, group)
}

func (p *Policy) allowNeighbor(ifIndex int, addr netip.Addr) bool {
	return p.AllowNeighbor == nil || p.AllowNeighbor(ifIndex, addr)
}

func (p *Policy) switchToSPT(q tib.SPTQuery) tib.SPTChoice {
	var s SPTSwitch
	longest := -2 // the zero prefix has -1 bits
	for _, rule := range p.SPT {
		if g := rule.Groups; g.Bits() > longest && (!g.IsValid() || g.Contains(q.Flow.Group)) {
			s, longest = rule.LastHop, g.Bits()
			if q.AtRP {
				s = rule.RP
			}
		}
	}
	switch {
	case s.Never:
		return tib.SPTNever
	case !q.Wanted:
	case s.Func != nil && !s.Func(q.Flow, q.BitsPerSecond),
		s.AboveBitsPerSecond > 0 && q.BitsPerSecond <= s.AboveBitsPerSecond:
		return tib.SPTLater
	}
	return tib.SPTNow
}

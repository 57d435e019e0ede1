package faultsim

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/pimsm/pimsm/bsr"
	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/pim/pimtest"
)

// The group names its RP (RFC 3956).
var (
	embeddedGroup = netip.MustParseAddr("ff7e:140:2001:db8:eeee::1")
	embeddedAddr  = netip.MustParseAddr("2001:db8:eeee::1")
)

func anycastAddr(f pim.Family) netip.Addr {
	if f == pim.IPv6 {
		return netip.MustParseAddr("2001:db8:fffe::1")
	}
	return netip.MustParseAddr("10.254.0.1")
}

// features are the choices that hold for a whole network.
type features struct {
	planes     []pimtest.PlaneKind
	maxCost    int
	asymmetric bool
	starStarRP bool
	filters    bool
	// lastHop are the SPT policies that routers choose from, and atRP is that of all.
	lastHop []policy
	atRP    policy

	staticRPs  []pim.StaticRP
	useBSR     bool
	candidates map[*pimtest.Router]bsr.Config
	anycast    []pim.AnycastRP
	embeddedRP *pimtest.Router
	// pinned is an interface whose address is an RP's, and so must stay.
	pinned *pimtest.Interface
}

type policy struct {
	name string
	pim.SPTSwitch
}

func oddSource(f mfib.Flow, _ uint64) bool { return f.Source.As16()[15]%2 == 1 }

var (
	atOnce      = policy{name: "at once"}
	never       = policy{"never", pim.SPTSwitch{Never: true}}
	aboveLow    = policy{"above 1 bit/s", pim.SPTSwitch{AboveBitsPerSecond: 1}}
	aboveHigh   = policy{"above 1 Gbit/s", pim.SPTSwitch{AboveBitsPerSecond: 1e9}}
	bySource    = policy{"odd sources", pim.SPTSwitch{Func: oddSource}}
	planeNames  = [...]string{pimtest.SoftwarePlane: "software", pimtest.KernelPlane: "kernel", pimtest.KernelPlaneWithNotify: "kernel with Notify"}
	everyPolicy = []policy{atOnce, never, aboveLow, aboveHigh, bySource}
)

func (s *scenario) drawFeatures() {
	software, kernel, notifying := pimtest.SoftwarePlane, pimtest.KernelPlane, pimtest.KernelPlaneWithNotify
	s.planes = pick(s.dice, [][]pimtest.PlaneKind{{software}, {software}, {kernel}, {notifying}, {software, kernel, notifying}}...)
	if s.forRecovery {
		s.planes = pick(s.dice, [][]pimtest.PlaneKind{{software}, {notifying}, {software, notifying}}...)
	}
	s.mixed = !s.forRecovery && s.feature("feature: plain RFC routers", 20)
	s.maxCost = pick(s.dice, 1, 2, 5)
	s.asymmetric = s.feature("topology: asymmetric costs", 40)
	s.starStarRP = !s.forRecovery && s.feature("feature: (*,*,RP)", 15)
	s.filters = s.feature("feature: source filters", 60)
	s.useBSR = s.feature("feature: BSR", 30)
	s.lastHop = pick(s.dice, [][]policy{{atOnce}, {atOnce}, {never}, {atOnce, never}, everyPolicy}...)
	s.atRP = pick(s.dice, atOnce, atOnce, atOnce, atOnce, atOnce, never, aboveHigh, bySource)
	s.staysOnTunnel = func(f mfib.Flow) bool {
		return s.atRP.Never || s.atRP.AboveBitsPerSecond > 0 || s.atRP.Func != nil && !s.atRP.Func(f, 0)
	}
	s.uses("SPT at the RP: " + s.atRP.name)
	s.tell("%v, RPs switch to the SPT: %s", s.Family(), s.atRP.name)
	s.candidates = make(map[*pimtest.Router]bsr.Config)
}

func (s *scenario) feature(name string, percent int) bool {
	on := s.percent(percent)
	if on {
		s.uses(name)
	}
	return on
}

func (s *scenario) drawRouterConfig() pimtest.RouterConfig {
	plane, lastHop := pick(s.dice, s.planes...), pick(s.dice, s.lastHop...)
	s.uses("plane: " + planeNames[plane])
	s.uses("SPT at the last hop: " + lastHop.name)
	s.tell("R%d: %s plane, switches to the SPT: %s", len(s.routers)+1, planeNames[plane], lastHop.name)
	switches := s.drawSwitches()
	if switches.Off != 0 {
		s.tell("R%d is a plain RFC router", len(s.routers)+1)
	}
	return pimtest.RouterConfig{Plane: plane, Configure: func(r *pimtest.Router, c *pim.Config) {
		c.MRIB, c.StaticRPs = switchedMRIB{c.MRIB, switches}, s.staticRPs
		c.Policy.StarStarRP = s.starStarRP
		c.Policy.SPT = []pim.SPTRule{{LastHop: lastHop.SPTSwitch, RP: s.atRP.SPTSwitch}}
		c.BSR, c.AnycastRPs = s.candidates[r], s.anycast
	}}
}

func (s *scenario) drawLinkConfig(l *pimtest.Link) {
	routers := s.routersOn(l)
	if len(routers) < 2 {
		return
	}
	// The T bit takes effect only if the whole link sets it.
	tBit, priorities := pick(s.dice, 0, 0, 50, 100), s.feature("feature: DR priorities", 30)
	for _, r := range routers {
		c := pim.InterfaceConfig{DisableJoinSuppression: s.feature("feature: T bit", tBit)}
		if priorities {
			c.DRPriority = new(uint32(s.IntN(3)))
		}
		r.SetInterfaceConfig(l, c)
	}
}

func (s *scenario) drawRPs() {
	if s.Family() == pim.IPv6 && s.feature("feature: embedded RP", 30) {
		s.SetName(embeddedAddr, "embedded")
		s.moveEmbeddedRP()
	}
	if s.feature("feature: anycast RP", 20) {
		set := pim.AnycastRP{Addr: anycastAddr(s.Family())}
		members := some(s.dice, s.from(2, 3), s.routers)
		for _, r := range members {
			set.Members = append(set.Members, r.Addr())
			r.AddAddr(set.Addr)
		}
		s.SetName(set.Addr, "anycast")
		s.anycast, s.anycastRP = []pim.AnycastRP{set}, set.Addr
		for _, r := range s.routers {
			s.must(r.PIM().SetAnycastRPs(s.anycast))
		}
		s.tell("anycast RP on %v", members)
	}
	s.chooseRPs()
}

func (s *scenario) moveEmbeddedRP() {
	if s.embeddedRP != nil {
		s.embeddedRP.RemoveAddr(embeddedAddr)
	}
	s.embeddedRP = pick(s.dice, s.routers...)
	s.embeddedRP.AddAddr(embeddedAddr)
	s.tell("the embedded RP is %s", s.embeddedRP)
}

// chooseRPs configures the RPs, at first and again as a fault.
func (s *scenario) chooseRPs() {
	if s.useBSR {
		s.drawCandidates()
	} else {
		s.drawStaticRPs()
	}
	s.applyAllRPs()
}

func (s *scenario) applyAllRPs() {
	for _, r := range s.routers {
		s.applyRPs(r)
	}
}

// applyRPs gives a router what has last been drawn. One that is down gets it as it
// starts.
func (s *scenario) applyRPs(r *pimtest.Router) {
	if r.Running() {
		s.must(errors.Join(r.PIM().SetStaticRPs(s.staticRPs), r.PIM().SetBSR(s.candidates[r])))
	}
}

func (s *scenario) drawStaticRPs() {
	s.uses("feature: static RP")
	r := pick(s.dice, s.routers...)
	rps := []pim.StaticRP{{Addr: r.Addr()}}
	if i := pick(s.dice, r.Interfaces()...); s.percent(15) && slices.Contains(s.links, i.Link()) {
		rps[0].Addr, s.pinned = i.Addr(), i
		s.uses("feature: RP on a link's address")
	}
	if s.anycast != nil && s.percent(80) {
		rps[0].Addr = s.anycast[0].Addr
	}
	if g := s.Group(5); s.percent(50) {
		rps = append(rps, pim.StaticRP{Addr: pick(s.dice, s.routers...).Addr(), Groups: netip.PrefixFrom(g, g.BitLen())})
	}
	s.staticRPs = rps
	s.tell("static RPs %v", rps)
}

func (s *scenario) drawCandidates() {
	clear(s.candidates)
	story := "candidates:"
	for _, r := range some(s.dice, s.from(1, 3), s.routers) {
		c := bsr.CandidateBSR{Addr: r.Addr(), Priority: new(uint8(s.from(63, 65)))}
		s.candidates[r] = bsr.Config{CandidateBSRs: []bsr.CandidateBSR{c}}
		story += fmt.Sprintf(" BSR %s (%d)", r, *c.Priority)
	}
	for _, r := range s.routers {
		if s.anycast != nil && slices.Contains(s.anycast[0].Members, r.Addr()) {
			s.offerRP(r, bsr.CandidateRP{Addr: s.anycast[0].Addr})
		}
	}
	for _, r := range some(s.dice, s.from(1, 3), s.routers) {
		c := bsr.CandidateRP{Addr: r.Addr(), Priority: new(uint8(s.from(192, 193)))}
		s.offerRP(r, c)
		story += fmt.Sprintf(" RP %s (%d)", r, *c.Priority)
	}
	s.tell("%s", story)
}

func (s *scenario) offerRP(r *pimtest.Router, rp bsr.CandidateRP) {
	c := s.candidates[r]
	c.CandidateRPs = append(c.CandidateRPs, rp)
	s.candidates[r] = c
}

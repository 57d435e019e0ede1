package faultsim

import (
	"fmt"
	"net/netip"
	"time"

	"github.com/pimsm/pimsm/internal/deviation"
	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/pim/pimtest"
)

const minRouters, maxRouters = 3, 30

// scenario is a world that a seed has drawn.
type scenario struct {
	*world
	dice
	features

	routers []*pimtest.Router
	// links are those on which PIM runs.
	links []*pimtest.Link
	// members are the hosts inside the domain.
	members []*pimtest.Host
	groups  []netip.Addr
	// undo ends the faults that are under way. Each may be called twice.
	undo []func()
	// visitor is the older querier, once one has come.
	visitor *pimtest.Neighbor

	options
	// switches are the routers', in order.
	switches []*deviation.Switches
}

// options say what a seed is drawn for.
type options struct {
	// forRecovery leaves out what [Recovery] has no bounds for: plain routers, border
	// routers, and a plane that cannot report a flow's first packet.
	forRecovery bool
	control     control
}

func newScenario(seed uint64, o options) *scenario {
	s := &scenario{dice: newDice(seed), options: o}
	s.world = newWorld(pimtest.Config{Seed: seed, Family: pick(s.dice, pim.IPv4, pim.IPv6)})
	s.uses("family: " + s.Family().String())
	s.drawFeatures()
	s.drawRouters()
	s.drawLinks()
	s.drawHosts()
	s.drawBorders()
	s.drawRPs()
	s.drawTraffic()
	return s
}

// drawRouters favors small networks, which show most faults for less work.
func (s *scenario) drawRouters() {
	u := s.Float64()
	for i := range minRouters + int(u*u*u*(maxRouters-minRouters+1)) {
		s.routers = append(s.routers, s.AddRouterWith(fmt.Sprint("R", i+1), s.drawRouterConfig()))
	}
	s.report.Routers = len(s.routers)
}

// drawLinks makes a random tree, and then adds cycles.
func (s *scenario) drawLinks() {
	lans := pick(s.dice, 0, 20, 50, 80)
	for joined := 1; joined < len(s.routers); {
		on := []*pimtest.Router{pick(s.dice, s.routers[:joined]...)}
		more := 1
		if s.percent(lans) {
			more = min(s.from(2, 3), len(s.routers)-joined)
		}
		s.addLink(append(on, s.routers[joined:joined+more]...))
		joined += more
	}
	for range s.from(0, 2+len(s.routers)/3) {
		n := 2
		if s.percent(lans) {
			n = s.from(3, 4)
		}
		s.addLink(some(s.dice, n, s.routers))
	}
}

func (s *scenario) addLink(on []*pimtest.Router) {
	var l *pimtest.Link
	if len(on) == 2 {
		l = s.Connect(on[0], on[1])
	} else {
		l = s.addLAN(some(s.dice, len(on), on))
		s.uses("topology: transit LAN")
	}
	delay := s.between(100*time.Microsecond, 20*time.Millisecond)
	s.links, s.totalDelay = append(s.links, l.SetDelay(delay)), s.totalDelay+delay
	s.drawCosts(l)
}

func (s *scenario) addLAN(on []*pimtest.Router) *pimtest.Link {
	l := s.AddLAN(fmt.Sprint("L", len(s.Links())+1))
	for _, r := range on {
		l.Attach(r)
	}
	return l
}

// drawCosts keeps to small numbers, so that equal costs are common.
func (s *scenario) drawCosts(l *pimtest.Link) {
	cost := s.from(1, s.maxCost)
	for _, r := range s.routersOn(l) {
		if s.asymmetric {
			cost = s.from(1, s.maxCost+2)
		}
		r.On(l).SetCost(cost)
	}
}

// drawHosts puts hosts on LANs of their own, with one router or several, and on
// the LANs that there are.
func (s *scenario) drawHosts() {
	var lans []*pimtest.Link
	for _, l := range s.links {
		if len(l.Interfaces()) > 2 {
			lans = append(lans, l)
		}
	}
	for i := range s.from(2, min(3+len(s.routers)/2, 8)) {
		var l *pimtest.Link
		if len(lans) > 0 && s.percent(30) {
			l = pick(s.dice, lans...)
		} else {
			l = s.addLAN(some(s.dice, pick(s.dice, 1, 1, 1, 2, 2, 3), s.routers))
			s.drawCosts(l)
			lans, s.links = append(lans, l), append(s.links, l)
		}
		h := s.addHost(fmt.Sprint("H", i+1))
		l.Attach(h)
		s.members = append(s.members, h)
	}
	for _, l := range s.links {
		s.drawLinkConfig(l)
	}
}

// drawBorders adds links to other domains: some that take every group, and one
// with a source, which two border routers may share.
func (s *scenario) drawBorders() {
	if !s.starStarRP {
		return
	}
	for _, r := range some(s.dice, s.from(1, 2), s.routers) {
		l := s.addLAN([]*pimtest.Router{r})
		r.SetInterfaceConfig(l, pim.InterfaceConfig{External: true, WildcardReceiver: true})
		s.wildcards = append(s.wildcards, r.On(l))
		s.tell("%s is a wildcard receiver", r.On(l))
	}
	if s.percent(50) {
		l := s.addLAN(some(s.dice, s.from(1, 2), s.routers)).SetCost(10_000) // no way through
		for _, r := range s.routersOn(l) {
			r.SetInterfaceConfig(l, pim.InterfaceConfig{External: true})
		}
		l.Attach(s.addHost("X"))
		s.uses("feature: external source")
	}
}

func (s *scenario) drawTraffic() {
	for i := range s.from(1, 2) {
		s.groups = append(s.groups, s.Group(uint16(1+4*i))) // apart, for the RP hash
	}
	if s.embeddedRP != nil {
		s.groups = append(s.groups, embeddedGroup)
	}
	if s.percent(40) {
		s.groups = append(s.groups, s.SSMGroup(1))
		s.uses("feature: SSM")
	}
	for i, g := range s.groups {
		s.SetName(g, fmt.Sprint("G", i+1))
		for _, h := range some(s.dice, s.from(1, 2), s.hosts) {
			s.addSender(h, g, s.between(7*time.Second, 20*time.Second))
		}
	}
}

package faultsim

import (
	"net/netip"
	"slices"
	"time"

	"github.com/pimsm/pimsm/bsr"
	"github.com/pimsm/pimsm/fsm"
	"github.com/pimsm/pimsm/internal/inet"
	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/pim/pimtest"
	"github.com/pimsm/pimsm/tib"
	"github.com/pimsm/pimsm/wire/gmp"
	"github.com/pimsm/pimsm/wire/igmp"
	"github.com/pimsm/pimsm/wire/mld"
)

// incident is the one fault of a [Recovery] run. It has either strike, or prepare,
// which changes the network before it settles and returns the strike.
type incident struct {
	name    string
	strike  func(*scenario) outlook
	prepare func(*scenario) (strike func() outlook)
}

// outlook is what follows from a fault that has just struck.
type outlook struct {
	// name replaces the incident's, if the fault has turned out a more special one.
	name string
	// lasts is how long the fault takes to happen. Nothing is owed until then.
	lasts time.Duration
	// detection is how long after that the routers may take to notice it.
	detection time.Duration
}

var incidents = []incident{
	{name: "link down", strike: (*scenario).cutLink},
	{name: "interface down", strike: (*scenario).cutInterface},
	{name: "link up", prepare: (*scenario).addLinkLater},
	{name: "route change", strike: func(s *scenario) outlook { s.changeCosts(); return outlook{} }},
	{name: "route lost", strike: func(s *scenario) outlook { s.loseRoutes(); return outlook{} }},
	{name: "route back", prepare: func(s *scenario) func() outlook {
		var end func()
		s.Clock().AfterFunc(time.Minute, func() { end = s.loseRoutes() })
		return func() outlook { end(); return s.afterIsolation(outlook{}) }
	}},
	{name: "clean stop", strike: func(s *scenario) outlook { return s.haltForGood((*pimtest.Router).Stop, true) }},
	{name: "crash", strike: func(s *scenario) outlook { return s.haltForGood((*pimtest.Router).Crash, false) }},
	{name: "restart", strike: func(s *scenario) outlook { return s.reboot(0) }},
	{name: "return", strike: func(s *scenario) outlook {
		return s.reboot(s.between(0, pick(s.dice, 10*time.Second, 300*time.Second)))
	}},
	{name: "renumbering", strike: (*scenario).renumberRouter},
	{name: "PIM off", strike: func(s *scenario) outlook { s.turnPIMOff(); return s.afterLoss(outlook{}, nil, true) }},
	{name: "older querier", strike: func(s *scenario) outlook {
		o := outlook{detection: olderQuerierTimeout + time.Second + queryResponseInterval}
		if wins := s.olderQuerier(); !wins && s.Family() == pim.IPv4 {
			// A querier that has lost the election is silent, whether or not it is there.
			o.name, o.detection = "older IGMP querier that loses", otherQuerierTimeout+o.detection
		}
		return o
	}},
	{name: "RP change", strike: (*scenario).changeRPsInTurn},
}

// The roles in which a router can be struck.
var roles = []struct {
	name string
	has  func(s *scenario, r *pimtest.Router) bool
}{
	{"any router", func(*scenario, *pimtest.Router) bool { return true }},
	{"DR of a source", func(s *scenario, r *pimtest.Router) bool {
		return slices.ContainsFunc(s.senders, func(from *sender) bool { return s.dr(linkOf(from.host)) == r })
	}},
	{"DR of members", func(s *scenario, r *pimtest.Router) bool {
		return slices.ContainsFunc(s.members, func(h *pimtest.Host) bool { return s.dr(linkOf(h)) == r })
	}},
	{"RP", (*scenario).isRP},
	{"anycast member", func(s *scenario, r *pimtest.Router) bool {
		return s.anycast != nil && slices.Contains(s.anycast[0].Members, r.Addr())
	}},
	{"BSR", func(_ *scenario, r *pimtest.Router) bool { return isBSR(r) }},
	{"Assert winner", func(s *scenario, r *pimtest.Router) bool {
		return slices.ContainsFunc(r.Interfaces(), func(i *pimtest.Interface) bool { return s.wins(r, i) })
	}},
	{"querier", func(s *scenario, r *pimtest.Router) bool {
		// The lowest address on the LAN is elected (RFC 9776 §6.6.2).
		return slices.ContainsFunc(s.members, func(h *pimtest.Host) bool {
			return r == slices.MinFunc(s.routersOn(linkOf(h)), func(a, b *pimtest.Router) int {
				return a.On(linkOf(h)).PrimaryAddr().Compare(b.On(linkOf(h)).PrimaryAddr())
			})
		})
	}},
}

// pickByRole draws a role that some running router has, and then such a router.
func (s *scenario) pickByRole() *pimtest.Router {
	for _, role := range some(s.dice, len(roles), roles) {
		have := slices.DeleteFunc(s.Routers(), func(r *pimtest.Router) bool { return !r.Running() || !role.has(s, r) })
		if len(have) > 0 {
			s.uses("role: " + role.name)
			return pick(s.dice, have...)
		}
	}
	return pick(s.dice, s.routers...)
}

func (s *scenario) isRP(r *pimtest.Router) bool {
	return slices.ContainsFunc(s.groups, func(g netip.Addr) bool {
		m, ok := r.PIM().RP(g)
		route, _ := r.Route(m.RP)
		return ok && route.Local
	})
}

func isBSR(r *pimtest.Router) bool { return r.PIM().Zones()[0].State == bsr.Elected }

// wins reports whether a router has won any Assert on an interface.
func (w *world) wins(r *pimtest.Router, i *pimtest.Interface) bool {
	return slices.ContainsFunc(w.snapshot(r).entries, func(e tib.State) bool { return on(&e, i.Index()).Assert == fsm.AssertWinner })
}

// reliedOn reports whether the other routers on a link wait for this one's holdtime
// if it falls silent: as the hosts' DR, or as an Assert winner. Where it is only a
// next hop, unicast routing notices for them.
func (s *scenario) reliedOn(r *pimtest.Router, l *pimtest.Link) bool {
	hasHosts := slices.ContainsFunc(s.hosts, func(h *pimtest.Host) bool { return linkOf(h) == l })
	return len(s.routersOn(l)) > 1 && (hasHosts && s.dr(l) == r || s.wins(r, r.On(l)))
}

// connected reports whether all the running routers can reach the BSR, or if there
// is none each other.
func (w *world) connected() bool {
	running := slices.DeleteFunc(w.Routers(), func(r *pimtest.Router) bool { return !r.Running() })
	center := running[max(slices.IndexFunc(running, isBSR), 0)]
	return !slices.ContainsFunc(running, func(r *pimtest.Router) bool { return !w.reaches(r, center.Addr(), true) })
}

// afterLoss adds the time that BSR takes to replace an RP, or itself, that has gone
// or is cut off. gone is nil if every router still runs.
func (s *scenario) afterLoss(o outlook, gone *lostRoles, announced bool) outlook {
	if gone == nil {
		gone = new(lostRoles)
	}
	switch {
	case !s.useBSR:
	case !s.connected() || gone.rp && gone.bsr && !announced:
		o.name, o.detection = "BSR and RP cut off", bsTimeout+advHoldtime+electionTime
	case gone.rp && !announced:
		o.name, o.detection = "RP of BSR lost", advHoldtime+bsMinInterval
	case gone.rp:
		o.name, o.detection = "RP of BSR withdrawn", max(o.detection, bsMinInterval)
	}
	return o
}

// afterIsolation allows for the Bootstraps that could not cross before a repair.
func (s *scenario) afterIsolation(o outlook) outlook {
	if s.useBSR {
		o.name, o.detection = "BSR heard again", o.detection+bsPeriod+electionTime
	}
	return o
}

type lostRoles struct{ rp, bsr bool }

func (s *scenario) cutLink() outlook {
	l := pick(s.dice, s.links...)
	s.tell("%s goes down", l)
	l.SetUp(false)
	s.unplug(l)
	return s.afterLoss(outlook{}, nil, false)
}

// unplug has the hosts on a link that stays down ask for nothing.
func (s *scenario) unplug(l *pimtest.Link) {
	for _, h := range s.hosts {
		for _, g := range s.groups {
			if linkOf(h) == l {
				h.Leave(g)
			}
		}
	}
}

func (s *scenario) routerInterface() (*pimtest.Router, *pimtest.Interface) {
	l := pick(s.dice, s.links...)
	r := pick(s.dice, s.routersOn(l)...)
	return r, r.On(l)
}

func (s *scenario) cutInterface() (o outlook) {
	r, i := s.routerInterface()
	if s.reliedOn(r, i.Link()) {
		o = outlook{name: "DR or Assert winner falls silent", detection: helloHoldtime}
	}
	s.tell("%s goes down", i)
	i.SetUp(false)
	return s.afterLoss(o, nil, false)
}

func (s *scenario) addLinkLater() func() outlook {
	_, i := s.routerInterface()
	set := i.SetUp
	if s.percent(50) {
		set = func(up bool) { i.Link().SetUp(up) }
	}
	set(false)
	return func() outlook {
		o := outlook{detection: arrivalTime}
		if !s.connected() {
			o = s.afterIsolation(o)
		}
		s.tell("%s comes up", i)
		set(true)
		return o
	}
}

// loseRoutes takes away a router's route to a source, to its RP or to both, and
// returns what brings them back. The other routers' routes stay.
func (s *scenario) loseRoutes() (end func()) {
	r, from := s.pickByRole(), pick(s.dice, s.senders...)
	lost := []netip.Addr{from.host.Addr()}
	if r.Running() {
		if m, ok := r.PIM().RP(from.traffic.Group); ok {
			lost = some(s.dice, s.from(1, 2), append(lost, m.RP))
		}
	}
	// Its own addresses and subnets come from no routing protocol.
	lost = slices.DeleteFunc(lost, func(a netip.Addr) bool {
		route, _ := r.Route(a)
		return route.Local || route.Connected
	})
	return each(s, r.String()+" has no route", lost, func(a netip.Addr, on bool) {
		prefix := netip.PrefixFrom(a, a.BitLen())
		if r.ClearRoute(prefix); on {
			r.SetRoute(prefix, pim.Route{})
		}
	})
}

// stopTime is enough for a Bootstrap to cross any of the networks.
const stopTime = 700 * time.Millisecond

func (s *scenario) haltForGood(halt func(*pimtest.Router), announced bool) (o outlook) {
	r := s.pickByRole()
	gone := lostRoles{rp: s.isRP(r), bsr: isBSR(r)}
	if !announced && slices.ContainsFunc(r.Interfaces(), func(i *pimtest.Interface) bool { return s.reliedOn(r, i.Link()) }) {
		o = outlook{name: "DR or Assert winner falls silent", detection: helloHoldtime}
	}
	s.tell("%s halts, announced: %v", r, announced)
	if !announced || s.percent(30) {
		halt(r)
		// A BSR's last Bootstraps fail the RPF check, as the routes to it have gone.
		return s.afterLoss(o, &gone, announced && !gone.bsr)
	}
	// PIM stops first, and unicast routing a moment later.
	thaw := each(s, "frozen routes", s.routers, (*pimtest.Router).FreezeRoutes)
	halt(r)
	s.Run(stopTime)
	thaw()
	return s.afterLoss(o, &gone, true)
}

// reboot halts a router, cleanly or not, and starts it again after a time.
func (s *scenario) reboot(after time.Duration) outlook {
	r, o := s.pickByRole(), outlook{lasts: after, detection: arrivalTime}
	_, candidate := s.candidates[r]
	clean := s.percent(50)
	s.tell("%s halts for %v, cleanly: %v", r, after, clean)
	if clean {
		r.Stop()
	}
	r.Crash()
	if after > 0 && !s.connected() {
		o = s.afterIsolation(o)
	} else if candidate && (clean || after > 0) {
		o.name, o.detection = "candidate BSR or RP returns", arrivalTime+electionTime
	}
	if after == 0 {
		r.Start()
	} else {
		s.Clock().AfterFunc(after, r.Start)
	}
	return o
}

func (s *scenario) renumberRouter() outlook {
	if _, i := s.routerInterface(); i != s.pinned {
		s.tell("%s gets a new address", i)
		i.Renumber()
	}
	return outlook{}
}

// turnPIMOff does so at one end of a link or at all, and returns what turns it on.
func (s *scenario) turnPIMOff() (end func()) {
	l := pick(s.dice, s.links...)
	var ends []*pimtest.Interface
	for _, r := range some(s.dice, pick(s.dice, 1, maxRouters), s.routersOn(l)) {
		ends = append(ends, r.On(l))
	}
	return each(s, "PIM off", ends, func(i *pimtest.Interface, on bool) {
		s.withoutPIM[i] = on
		i.SetPIM(!on)
	})
}

// olderQuerier has an IGMPv2 or MLDv1 router send one query on a LAN, and leave. It
// reports whether that router wins the querier election.
func (s *scenario) olderQuerier() (wins bool) {
	l := linkOf(pick(s.dice, s.members...))
	if s.visitor == nil {
		s.visitor = s.AddNeighbor("Q")
	}
	i := l.Attach(s.visitor)
	defer i.Detach()
	if wins = s.percent(50); wins {
		lowest := netip.PrefixFrom(l.Prefix().Addr(), l.Prefix().Bits())
		if s.Family() == pim.IPv6 {
			lowest = netip.MustParsePrefix("fe80::1/64")
		}
		i.SetAddrs(lowest)
	}
	h := inet.Header{Src: i.PrimaryAddr(), TTL: 1, Protocol: inet.ProtoIGMP}
	query, destination, encode := &gmp.Query{Version: 2, Group: s.Family().Unspecified(), MaxResponse: queryResponseInterval}, igmp.Destination, igmp.Append
	if s.Family() == pim.IPv6 {
		h.Protocol, query.Version, destination, encode = inet.ProtoICMPv6, 1, mld.Destination, mld.Append
	}
	h.Dst = destination(query)
	b, err := encode(nil, query, h.Src, h.Dst)
	s.must(err)
	s.tell("an older querier passes by %s as %v", l, h.Src)
	if i.Up() {
		s.visitor.SendIP(l, inet.AppendWithRouterAlert(nil, h, b))
	}
	return wins
}

// changeRPsInTurn gives the routers a new RP configuration one after another.
func (s *scenario) changeRPsInTurn() outlook {
	o := outlook{lasts: s.between(0, pick(s.dice, time.Second, 20*time.Second, 200*time.Second))}
	if s.useBSR {
		s.drawCandidates()
		o.name, o.detection = "candidates change", 2*electionTime
	} else {
		s.drawStaticRPs()
	}
	for _, r := range s.routers {
		s.Clock().AfterFunc(s.between(0, o.lasts+time.Microsecond), func() {
			s.tell("%s gets the new RPs", r)
			s.applyRPs(r)
		})
	}
	return o
}

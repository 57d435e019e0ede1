package faultsim

import (
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/pimsm/pimsm/internal/inet"
	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/pim/pimtest"
)

// fault is one kind of trouble. begin causes it, and returns what ends it, or nil
// if it is a change for good.
type fault struct {
	name  string
	begin func(*scenario) (end func())
}

var faults = []fault{
	{"loss", func(s *scenario) func() {
		return s.mistreat(pimtest.LinkFaults{Loss: pick(s.dice, 0.1, 0.3, 0.6, 1)})
	}},
	{"duplication", func(s *scenario) func() { return s.mistreat(pimtest.LinkFaults{Duplication: 0.3}) }},
	{"reordering", func(s *scenario) func() {
		return s.mistreat(pimtest.LinkFaults{Jitter: pick(s.dice, 50*time.Millisecond, 4*time.Second)})
	}},
	{"one-way link", (*scenario).oneWay},
	{"link down", (*scenario).linkDown},
	{"partition", (*scenario).partition},
	{"restart", (*scenario).restart},
	{"address change", (*scenario).renumber},
	{"cost change", (*scenario).changeCosts},
	{"stale routes", (*scenario).freezeRoutes},
	{"wrong route", (*scenario).misroute},
	{"RP change", (*scenario).changeRPs},
	{"RP disagreement", (*scenario).disagreeOnRP},
	{"RP change in turn", func(s *scenario) func() {
		s.changeRPsInTurn()
		return s.applyAllRPs
	}},
	{"route lost", (*scenario).loseRoutes},
	{"PIM off", (*scenario).turnPIMOff},
	{"older querier", func(s *scenario) func() {
		s.olderQuerier()
		// Hosts, and then routers, leave the older version before sources can be excluded.
		s.settleTime = settleTime + 2*olderQuerierTimeout
		return nil
	}},
	{"DR change", (*scenario).changeDR},
	{"member churn", (*scenario).churnMembers},
	{"source churn", (*scenario).churnSource},
	{"failing plane writes", func(s *scenario) func() {
		return s.failPlanes(pimtest.PlaneFaults{WriteFailure: pick(s.dice, 0.3, 1)})
	}},
	{"late and lost reports", func(s *scenario) func() {
		return s.failPlanes(pimtest.PlaneFaults{ReportLoss: pick(s.dice, 0, 0.5, 1), ReportDelay: 2 * time.Second})
	}},
}

// planFaults schedules the faults of the next d. A run has only some of the kinds,
// so that a rare pair of them is not drowned by the others.
func (s *scenario) planFaults(d time.Duration) {
	kinds := some(s.dice, s.from(1, len(faults)), faults)
	for range s.from(1, 12) {
		f := pick(s.dice, kinds...)
		lasts := s.between(0, pick(s.dice, time.Second, 20*time.Second, d))
		s.Clock().AfterFunc(s.between(0, d), func() {
			s.uses("fault: " + f.name)
			if end := f.begin(s); end != nil {
				end = sync.OnceFunc(end)
				s.undo = append(s.undo, end)
				s.Clock().AfterFunc(lasts, end)
			}
		})
	}
}

func (s *scenario) heal() {
	for _, end := range s.undo {
		end()
	}
	s.tell("the faults have stopped")
	s.Clock().AfterFunc(time.Minute, func() { s.setCapacity(0) })
}

// linkCapacity is far more packets than a link has in a healthy run. While faults
// last, a packet may go round a loop until its TTL ends, and duplication multiplies
// it at each hop. Afterwards links have no limit, so that a storm shows.
const linkCapacity = 256

func (w *world) setCapacity(packets int) {
	for _, l := range w.Links() {
		l.SetCapacity(packets)
	}
}

// each applies a fault to some things, and returns what ends it.
func each[T any](s *scenario, what string, things []T, set func(thing T, on bool)) func() {
	s.tell("%s: %v", what, things)
	for _, t := range things {
		set(t, true)
	}
	return func() {
		s.tell("end of %s: %v", what, things)
		for _, t := range things {
			set(t, false)
		}
	}
}

// oneOrMany returns one thing, a few or all.
func oneOrMany[T any](d dice, among []T) []T { return some(d, pick(d, 1, 3, len(among)), among) }

func (s *scenario) mistreat(f pimtest.LinkFaults) func() {
	s.tell("%+v", f)
	return each(s, "link faults", oneOrMany(s.dice, s.links), func(l *pimtest.Link, on bool) {
		if l.SetFaults(pimtest.LinkFaults{}); on {
			l.SetFaults(f)
		}
	})
}

func (s *scenario) failPlanes(f pimtest.PlaneFaults) func() {
	s.tell("%+v", f)
	return each(s, "plane faults", oneOrMany(s.dice, s.routers), func(r *pimtest.Router, on bool) {
		if r.SetPlaneFaults(pimtest.PlaneFaults{}); on {
			r.SetPlaneFaults(f)
		}
	})
}

func (s *scenario) anyInterface() []*pimtest.Interface {
	return some(s.dice, 1, pick(s.dice, s.links...).Interfaces())
}

func (s *scenario) oneWay() func() {
	if s.percent(50) {
		return each(s, "mute", s.anyInterface(), (*pimtest.Interface).SetMute)
	}
	return each(s, "deaf", s.anyInterface(), (*pimtest.Interface).SetDeaf)
}

func (s *scenario) linkDown() func() {
	if s.percent(50) {
		return each(s, "link down", some(s.dice, 1, s.links), func(l *pimtest.Link, on bool) { l.SetUp(!on) })
	}
	return each(s, "interface down", s.anyInterface(), func(i *pimtest.Interface, on bool) { i.SetUp(!on) })
}

// partition cuts the first routers off from the rest.
func (s *scenario) partition() func() {
	first := s.routers[:s.from(1, len(s.routers)-1)]
	var cut []*pimtest.Interface
	for _, l := range s.links {
		on := s.routersOn(l)
		if slices.Contains(first, on[len(on)-1]) {
			continue
		}
		for _, r := range on {
			if slices.Contains(first, r) {
				cut = append(cut, r.On(l))
			}
		}
	}
	if s.percent(50) {
		return each(s, "partition", cut, func(i *pimtest.Interface, on bool) { i.SetUp(!on) })
	}
	return each(s, "silent partition", cut, func(i *pimtest.Interface, on bool) { i.SetMute(on); i.SetDeaf(on) })
}

func (s *scenario) restart() func() {
	what, halt := "crash", (*pimtest.Router).Crash
	switch s.IntN(3) {
	case 0:
		what, halt = "stop", func(r *pimtest.Router) {
			r.SetPlaneFaults(pimtest.PlaneFaults{}) // or Close would rightly return an error
			r.Stop()
		}
	case 1:
		what, halt = "restart", (*pimtest.Router).Restart
	}
	return each(s, what, []*pimtest.Router{s.pickByRole()}, func(r *pimtest.Router, on bool) {
		if on {
			halt(r)
		} else {
			r.Start()
		}
	})
}

func (s *scenario) renumber() func() {
	i := s.anyInterface()[0]
	if i == s.pinned {
		return nil
	}
	s.tell("%s gets a new address", i)
	i.Renumber()
	for _, from := range s.senders {
		if from.host.Node == i.Node() && from.stream != nil {
			from.start()
		}
	}
	return nil
}

func (s *scenario) changeCosts() func() {
	links := oneOrMany(s.dice, s.links)
	s.tell("new costs on %v", links)
	for _, l := range links {
		s.drawCosts(l)
	}
	return nil
}

func (s *scenario) freezeRoutes() func() {
	end := each(s, "frozen routes", oneOrMany(s.dice, s.routers), (*pimtest.Router).FreezeRoutes)
	s.changeCosts()
	return end
}

// misroute sends a router's way to a source or an RP through any neighbor, or
// nowhere. That can make a loop.
func (s *scenario) misroute() func() {
	r, from := pick(s.dice, s.routers...), pick(s.dice, s.senders...)
	to := from.host.Addr()
	if r.Running() && s.percent(50) {
		if m, ok := r.PIM().RP(from.traffic.Group); ok {
			to = m.RP
		}
	}
	var route pim.Route
	if via := pick(s.dice, s.routersOn(pick(s.dice, r.Interfaces()...).Link())...); via != r {
		route = r.Via(via)
	}
	s.tell("route to %v: %+v", to, route)
	prefix := netip.PrefixFrom(to, to.BitLen())
	return each(s, "wrong route", []*pimtest.Router{r}, func(r *pimtest.Router, on bool) {
		if r.ClearRoute(prefix); on {
			r.SetRoute(prefix, route)
		}
	})
}

func (s *scenario) changeRPs() func() {
	if s.embeddedRP != nil && s.percent(40) {
		s.moveEmbeddedRP()
	} else {
		s.chooseRPs()
	}
	return nil
}

// disagreeOnRP has some routers take another for the RP of a group.
func (s *scenario) disagreeOnRP() func() {
	g, rp := s.groups[0], pick(s.dice, s.routers...)
	return each(s, "the RP of G1 is "+rp.String(), some(s.dice, s.from(1, 3), s.routers), func(r *pimtest.Router, on bool) {
		rps := s.staticRPs
		if on {
			rps = append(slices.Clone(rps), pim.StaticRP{Addr: rp.Addr(), Groups: netip.PrefixFrom(g, g.BitLen()), Override: true})
		}
		if r.Running() {
			s.must(r.PIM().SetStaticRPs(rps))
		}
	})
}

func (s *scenario) changeDR() func() {
	l := linkOf(pick(s.dice, s.members...))
	s.tell("new settings on %s", l)
	s.drawLinkConfig(l)
	return nil
}

func (s *scenario) churnMembers() func() {
	for range s.from(1, 4) {
		s.drawMembership(pick(s.dice, s.members...), pick(s.dice, s.groups...))
	}
	return nil
}

func (s *scenario) drawMembership(h *pimtest.Host, group netip.Addr) {
	var sources []netip.Addr
	for _, from := range s.senders {
		if from.traffic.Group == group {
			sources = append(sources, from.host.Addr())
		}
	}
	sources = some(s.dice, s.from(1, 2), sources)
	ssm := inet.IsSSM(group)
	delete(s.sourceless, membership{h, group})
	switch {
	case s.percent(35):
		s.tell("%s leaves %v", h, group)
		h.Leave(group)
	case ssm && s.percent(90), s.filters && s.percent(25):
		s.tell("%s joins %v from %v", h, group, sources)
		h.Join(group, sources...)
	default:
		if !s.filters || s.percent(60) {
			sources = nil
		}
		s.tell("%s joins %v without %v", h, group, sources)
		h.Exclude(group, sources...)
		s.sourceless[membership{h, group}] = ssm
	}
}

func (s *scenario) churnSource() func() {
	from := pick(s.dice, s.senders...)
	end := each(s, "silent to "+from.traffic.Group.String(), []*pimtest.Host{from.host}, func(_ *pimtest.Host, on bool) {
		if from.stop(); !on {
			from.start()
		}
	})
	if s.percent(30) {
		return nil
	}
	return end
}

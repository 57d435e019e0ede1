package scenario

import (
	"net/netip"
	"slices"
	"strings"

	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/pim/pimtest"
	"github.com/pimsm/pimsm/tib"
)

// stream is a host's traffic, with its counts at the last mark.
type stream struct {
	*pimtest.Stream
	host       *pimtest.Host
	sent       int
	duplicated map[*pimtest.Host]int
}

// mark starts the time that "at" counts from, and the counts of data.
func (r *run) mark(*statement) {
	r.marked = r.now()
	r.net.ResetCounts()
	for _, s := range r.streams {
		s.sent, s.duplicated = s.Sent(), map[*pimtest.Host]int{}
		for _, h := range r.hosts {
			s.duplicated[h] = h.Received(s.Stream).Duplicated
		}
	}
}

// check compares the state of a router, a host or a link with the options.
func (r *run) check(st *statement) {
	var fs facts
	switch name := st.next("a router, host or link"); {
	case r.hosts[name] != nil:
		fs = r.delivery(r.hosts[name], r.flow(st.next("(S,G)")))
		if st.options["duplicated"] == "" && len(st.options) > 0 {
			st.options["duplicated"] = "0"
		}
	case r.links[name] != nil:
		fs = facts{"packets": count(r.links[name].Count(r.flow(st.next("(S,G)"))))}
	default:
		fs = r.routerFacts(r.router(name), st)
	}
	if len(st.options) == 0 {
		failf("there is nothing to compare")
	}
	if wrong := fs.differences(st.options); len(wrong) > 0 {
		failf("%s", strings.Join(wrong, "; "))
	}
	st.options = nil
}

// delivery is what became of the packets that were sent since the mark. Those on
// their way get a little time to arrive.
func (r *run) delivery(h *pimtest.Host, flow mfib.Flow) facts {
	var sent, lost, duplicated int
	for _, s := range r.streams {
		if s.Flow() != flow {
			continue
		}
		last := s.Sent()
		missing := func() int {
			return len(slices.DeleteFunc(h.Missing(s.Stream), func(n int) bool { return n <= s.sent || n > last }))
		}
		if missing() > 0 {
			r.net.Run(tolerance)
		}
		sent, lost = sent+last-s.sent, lost+missing()
		duplicated += h.Received(s.Stream).Duplicated - s.duplicated[h]
	}
	if sent == 0 {
		failf("no such packet has been sent since the mark")
	}
	return facts{"received": count(sent - lost), "lost": count(lost), "duplicated": count(duplicated)}
}

func (r *run) routerFacts(rt *router, st *statement) facts {
	p := rt.running()
	var l *pimtest.Link
	st.with("on", func(v string) { l = attachment(rt.Node, r.link(v)).Link() })
	if len(st.words) == 0 {
		if l != nil {
			return r.interfaceFacts(rt, l)
		}
		return r.tableFacts(rt)
	}
	switch what := st.next(""); {
	case what == "drops":
		fs, drops := facts{}, p.Counters().Drops
		for reason, want := range st.options {
			if strings.HasPrefix(want, "0") { // a misspelled reason would pass
				failf("the count of %s must be at least 1", reason)
			}
			fs[reason] = count(drops[pim.DropReason(reason)])
		}
		return fs
	case r.nodes[what] != nil:
		return r.neighborFacts(rt, r.linkFor(rt.Node, split(""), what), what)
	case !strings.HasPrefix(what, "("):
		m, _ := p.RP(r.addr(what))
		return facts{"rp": r.addrs(nil, m.RP)}
	default:
		flow := r.flow(what)
		e, exists := p.Entry(flow)
		if l != nil {
			return r.linkFacts(e, rt.On(l))
		}
		return r.entryFacts(rt, flow, e, exists)
	}
}

func (r *run) tableFacts(rt *router) facts {
	p, entries := rt.PIM(), 0
	for range p.Entries(pim.EntryFilter{}) {
		entries++
	}
	return facts{
		"entries": count(entries), "forwarding-entries": count(len(rt.ForwardingEntries())),
		"bsr": r.addrs(nil, p.Zones()[0].BSR),
	}
}

func (r *run) interfaceFacts(rt *router, l *pimtest.Link) facts {
	var state pim.InterfaceState
	for _, s := range rt.PIM().Interfaces() {
		if s.Index == rt.On(l).Index() {
			state = s
		}
	}
	var neighbors []netip.Addr
	for _, n := range rt.PIM().Neighbors() {
		if n.IfIndex == state.Index {
			neighbors = append(neighbors, n.Addr)
		}
	}
	return facts{
		"dr": r.addrs(l, state.DR), "neighbors": r.addrs(l, neighbors...), "suppression": flag(state.SuppressionEnabled),
		"propagation": span(state.EffectivePropagationDelay), "override": span(state.EffectiveOverrideInterval),
	}
}

func (r *run) neighborFacts(rt *router, l *pimtest.Link, name string) facts {
	for _, n := range rt.PIM().Neighbors() {
		if n.IfIndex == rt.On(l).Index() && n.Addr == r.addrOn(l, name) {
			fs := facts{"liveness": r.timer(n.Expires)}
			r.helloFacts(fs, l, &n.Hello)
			return fs
		}
	}
	failf("%s is not a neighbor", name)
	return nil
}

func (r *run) entryFacts(rt *router, flow mfib.Flow, e pim.Entry, exists bool) facts {
	var upstream *pimtest.Link
	if e.RPF.IfIndex > 0 {
		upstream = rt.Interface(e.RPF.IfIndex).Link()
	}
	installed, _ := rt.ForwardingEntry(flow)
	return facts{
		"exists": flag(exists), "rpf": r.addrs(upstream, e.RPF.Neighbor), "pmbr": r.addrs(nil, e.PMBR),
		"upstream": word(e.Upstream.String()), "join-timer": r.timer(e.JoinTimer),
		"spt": flag(e.SPTbit), "keepalive": r.timer(e.KeepaliveTimer),
		"rpt": word(e.UpstreamRPT.String()), "override-timer": r.timer(e.OverrideTimer),
		"register": word(e.Register.String()), "register-stop-timer": r.timer(e.RegisterStopTimer),
		"iif": rt.linkNames(installed.IIF), "oifs": rt.linkNames(installed.OIFs...),
		"last-ttl": count(e.TTL), "write-failed": flag(e.WriteErr != nil),
	}
}

func (r *run) linkFacts(e pim.Entry, i *pimtest.Interface) facts {
	var s tib.LinkState
	if at := slices.IndexFunc(e.Links, func(s tib.LinkState) bool { return s.IfIndex == i.Index() }); at >= 0 {
		s = e.Links[at]
	}
	return facts{
		"join": word(s.Join.String()), "expiry": r.timer(s.ExpiryTimer), "prune-pending": r.timer(s.PrunePendingTimer),
		"rpt": word(s.RPT.String()), "rpt-expiry": r.timer(s.RPTExpiryTimer), "rpt-prune-pending": r.timer(s.RPTPrunePendingTimer),
		"assert": word(s.Assert.String()), "assert-timer": r.timer(s.AssertTimer), "winner": r.addrs(i.Link(), s.Winner.Addr),
	}
}

// linkNames lists interfaces by their links' names, in the order of the alphabet.
func (rt *router) linkNames(indexes ...int) fact {
	var names []string
	for _, index := range indexes {
		switch index {
		case 0:
		case mfib.RegisterTunnel:
			names = append(names, "tunnel")
		default:
			names = append(names, rt.Interface(index).Link().String())
		}
	}
	slices.Sort(names)
	return optional(len(names) > 0, word(strings.Join(names, ",")))
}

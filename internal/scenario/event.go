package scenario

import (
	"net/netip"
	"slices"

	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/pim/pimtest"
)

// event runs a statement that changes something. Most are a subject and a verb.
func (r *run) event(subject string, st *statement) {
	switch subject {
	case "set":
		r.set(st)
		return
	case "rp":
		r.setRP(st)
		return
	case "route":
		r.route(st)
		return
	}
	if r.links[subject] == nil && r.nodes[subject] == nil {
		failf("%q is no statement, node or link", subject)
	}
	verb := st.next("a verb")
	var known bool
	switch {
	case r.links[subject] != nil:
		if known = verb == "fails" || verb == "returns"; known {
			r.links[subject].SetUp(verb == "returns")
		}
	case r.addressEvent(r.nodes[subject], verb, st):
		known = true
	case r.hosts[subject] != nil:
		known = r.hostEvent(r.hosts[subject], verb, st)
	case r.routers[subject] != nil:
		known = r.routerEvent(r.routers[subject], verb, st)
	default:
		known = r.neighborEvent(r.neighbors[subject], verb, st)
	}
	if !known {
		failf("%s has no event %q", subject, verb)
	}
}

func (r *run) addressEvent(n *pimtest.Node, verb string, st *statement) bool {
	switch verb {
	case "renumbers":
		n.On(r.linkFor(n, st, "")).Renumber()
	case "adds", "removes":
		p := r.prefix(st.next("an address"))
		if st.options["on"] == "" {
			if r.loopbacks[n] = append(r.loopbacks[n], p.Addr()); verb == "adds" {
				n.AddAddr(p.Addr())
			} else {
				n.RemoveAddr(p.Addr())
			}
			break
		}
		i := n.On(r.linkFor(n, st, ""))
		addrs := slices.DeleteFunc(i.Addrs(), func(q netip.Prefix) bool { return q.Addr() == p.Addr() })
		if verb == "adds" {
			addrs = append(addrs, p)
		}
		i.SetAddrs(addrs...)
	default:
		return false
	}
	return true
}

// sourceFilter takes the "from" or "except" of a "joins".
func (r *run) sourceFilter(st *statement) (exclude bool, sources []netip.Addr) {
	if from := list(st.take("from", none), r.addr); len(from) > 0 {
		return false, from
	}
	return true, list(st.take("except", none), r.addr)
}

func (r *run) hostEvent(h *pimtest.Host, verb string, st *statement) bool {
	switch verb {
	case "joins":
		group := r.addr(st.next("a group"))
		if exclude, sources := r.sourceFilter(st); exclude {
			h.Exclude(group, sources...)
		} else {
			h.Join(group, sources...)
		}
	case "leaves":
		h.Leave(r.addr(st.next("a group")))
	case "sends":
		t := pimtest.Traffic{
			Count: number(st.take("count", "0")), Interval: duration(st.take("every", "1s")),
			Size: number(st.take("size", "100")), DontFragment: yes(st.take("df", "no")),
			TTL: fitting[uint8](st.take("ttl", "64")), TOS: fitting[uint8](st.take("tos", "0")),
		}
		for _, group := range append([]string{st.next("a group")}, st.rest()...) {
			t.Group = r.addr(group)
			r.streams = append(r.streams, &stream{Stream: h.Stream(t), host: h})
		}
	case "stops":
		for _, s := range r.streams {
			if s.host == h {
				s.Stop()
			}
		}
	default:
		return false
	}
	return true
}

func (r *run) routerEvent(rt *router, verb string, st *statement) bool {
	index := func(peer string) int { return rt.On(r.linkFor(rt.Node, st, peer)).Index() }
	switch verb {
	case "stops":
		rt.Stop()
	case "crashes":
		rt.Crash()
	case "starts":
		rt.Start()
	case "restarts":
		rt.Restart()
	case "joins", "leaves":
		// Router.Join can exclude no source, and refuses an SSM group without one.
		m := pim.Membership{IfIndex: index(""), Group: r.addr(st.next("a group")), Origin: "scenario"}
		if verb == "joins" {
			m.Exclude, m.Sources = r.sourceFilter(st)
		}
		must(rt.running().SetMembership(m))
	case "loses":
		peer := st.next("a neighbor")
		i := index(peer)
		must(rt.running().RemoveNeighbor(i, r.addrOn(rt.Interface(i).Link(), peer)))
	case "learns":
		must(rt.running().AnnounceSource(r.flow(st.next("(S,G)"))))
	default:
		return false
	}
	return true
}

// route runs "route R to ADDR via HOPS".
func (r *run) route(st *statement) {
	rt := r.router(st.next("a router"))
	prefix, via := r.prefix(st.take("to", "")), st.take("via", "")
	route := pim.Route{Preference: unsigned(st.take("preference", "1")), Metric: unsigned(st.take("metric", "1"))}
	route.Paths = list(via, func(hop string) pim.Path {
		if l := r.links[hop]; l != nil {
			return pim.Path{IfIndex: attachment(rt.Node, l).Index()}
		}
		l := r.linkFor(rt.Node, st, hop)
		return pim.Path{IfIndex: rt.On(l).Index(), NextHop: r.addrOn(l, hop)}
	})
	rt.SetRoute(prefix, route)
}

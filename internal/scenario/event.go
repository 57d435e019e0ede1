package scenario

import (
	"net/netip"
	"slices"

	"github.com/pimsm/pimsm/mfib"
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

func (r *run) hostEvent(h *pimtest.Host, verb string, st *statement) bool {
	switch verb {
	case "joins":
		group := r.addr(st.next("a group"))
		if except := st.take("except", ""); except != "" {
			h.Exclude(group, list(except, r.addr)...)
		} else {
			h.Join(group, list(st.take("from", none), r.addr)...)
		}
	case "leaves":
		h.Leave(r.addr(st.next("a group")))
	case "sends":
		t := pimtest.Traffic{
			Count: number(st.take("count", "0")), Interval: duration(st.take("every", "1s")),
			Size: number(st.take("size", "100")), DontFragment: yes(st.take("df", "no")),
			TTL: uint8(number(st.take("ttl", "64"))), TOS: uint8(number(st.take("tos", "0"))),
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
	case "joins":
		m := pim.Membership{IfIndex: index(""), Group: r.addr(st.next("a group")), Exclude: true, Origin: "scenario"}
		if m.Sources = list(st.take("except", none), r.addr); len(m.Sources) > 0 {
			must(rt.running().SetMembership(m))
		} else {
			// Router.Join would refuse every source of an SSM group, which IGMP might not.
			m.Sources, m.Origin = list(st.take("from", none), r.addr), "static"
			m.Exclude = len(m.Sources) == 0
			must(rt.running().SetMembership(m))
		}
	case "leaves":
		m := pim.Membership{IfIndex: index(""), Group: r.addr(st.next("a group")), Origin: "scenario"}
		must(rt.running().SetMembership(m))
		must(rt.running().Leave(m.IfIndex, m.Group))
	case "loses":
		peer := st.next("a neighbor")
		i := index(peer)
		must(rt.running().RemoveNeighbor(i, r.addrOn(rt.Interface(i).Link(), peer)))
	case "learns":
		t := r.tree(st.next("(S,G)"))
		must(rt.running().AnnounceSource(mfib.Flow{Source: t.source, Group: t.group}))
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

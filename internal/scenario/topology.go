package scenario

import (
	"encoding/binary"
	"net/netip"
	"slices"
	"strings"

	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/pim/pimtest"
	"github.com/pimsm/pimsm/wire"
)

func (r *run) addRouters(st *statement) {
	plane, ok := map[string]pimtest.PlaneKind{"software": pimtest.SoftwarePlane, "kernel": pimtest.KernelPlane}[st.take("plane", "software")]
	if !ok {
		failf("the plane is software or kernel")
	}
	for _, name := range st.rest() {
		rt := &router{links: map[*pimtest.Link]pim.InterfaceConfig{}, rps: slices.Clone(r.rps)}
		rt.switches.Off = r.off
		rt.Router = r.net.AddRouterWith(name, pimtest.RouterConfig{Plane: plane, Configure: rt.configure, OnStart: rt.apply})
		r.routers[name], r.nodes[name] = rt, rt.Node
	}
}

func (r *run) addHosts(st *statement) {
	for _, name := range st.rest() {
		h := r.net.AddHost(name)
		r.hosts[name], r.nodes[name] = h, h.Node
	}
}

func (r *run) addNeighbors(st *statement) {
	silent := !yes(st.take("hello", "yes"))
	for _, name := range st.rest() {
		x := &neighbor{Neighbor: r.net.AddNeighbor(name), silent: silent, hellos: map[*pimtest.Link]*wire.Hello{}}
		r.neighbors[name], r.nodes[name] = x, x.Node
	}
}

// addLinks joins each node to the next.
func (r *run) addLinks(st *statement) {
	var links []*pimtest.Link
	for from := st.next("a node"); len(links) == 0 || len(st.words) > 0; {
		to := st.next("a second node")
		links = append(links, r.net.Connect(r.node(from), r.node(to)))
		from = to
	}
	r.open(st, links...)
}

func (r *run) addLAN(st *statement) {
	l := r.net.AddLAN(st.next("a name"))
	for _, name := range st.rest() {
		l.Attach(r.node(name))
	}
	r.open(st, l)
}

func (r *run) open(st *statement, links ...*pimtest.Link) {
	delay, cost, mtu := duration(st.take("delay", "1ms")), number(st.take("cost", "1")), number(st.take("mtu", "1500"))
	for _, l := range links {
		r.links[l.String()] = l.SetDelay(delay).SetCost(cost).SetMTU(mtu)
		for _, i := range l.Interfaces() {
			if x := r.neighbors[i.Node().String()]; x != nil && !x.silent {
				x.repeat(l, r.hello(x, l, split("")))
			}
		}
	}
}

// addName names an address or a prefix. Of several it takes the first of the
// network's family, or else the first.
func (r *run) addName(st *statement) {
	name := st.next("a name")
	p := r.prefix(st.next("an address"))
	for _, text := range st.rest() {
		if wire.FamilyOf(p.Addr()) != r.net.Family() {
			p = r.prefix(text)
		}
	}
	r.names[name] = p
	if p.IsSingleIP() {
		r.net.SetName(p.Addr(), name)
	}
}

func find[T any](m map[string]*T, what, name string) *T {
	if m[name] == nil {
		failf("there is no %s %q", what, name)
	}
	return m[name]
}

func (r *run) node(name string) *pimtest.Node { return find(r.nodes, "node", name) }
func (r *run) link(name string) *pimtest.Link { return find(r.links, "link", name) }
func (r *run) router(name string) *router     { return find(r.routers, "router", name) }

// attachment returns a node's interface on a link.
func attachment(n *pimtest.Node, l *pimtest.Link) *pimtest.Interface {
	i := n.On(l)
	if i == nil {
		failf("%s is not on %s", n, l)
	}
	return i
}

// linkFor returns the link that "on" names, or else the one that n shares with
// the node called peer, or else n's first.
func (r *run) linkFor(n *pimtest.Node, st *statement, peer string) *pimtest.Link {
	if name := st.take("on", ""); name != "" {
		return attachment(n, r.link(name)).Link()
	}
	if other := r.nodes[peer]; other != nil && n.To(other) != nil {
		return n.To(other).Link()
	}
	if len(n.Interfaces()) == 0 {
		failf("%s is on no link", n)
	}
	return n.Interfaces()[0].Link()
}

// addrOn is addr, except that a node on l stands for its primary address there.
func (r *run) addrOn(l *pimtest.Link, name string) netip.Addr {
	if n := r.nodes[name]; n != nil && l != nil && n.On(l) != nil {
		return n.On(l).PrimaryAddr()
	}
	return r.addr(name)
}

func (r *run) addr(name string) netip.Addr { return r.prefix(name).Addr() }

// prefix resolves a name. An address is a prefix of full length.
func (r *run) prefix(name string) netip.Prefix {
	if p, ok := r.names[name]; ok {
		return p
	}
	if name == "ALL" {
		return r.net.Family().AllGroups()
	}
	if strings.Contains(name, "/") {
		p, err := netip.ParsePrefix(name)
		must(err)
		return p
	}
	a := r.single(name)
	return netip.PrefixFrom(a, a.BitLen())
}

func (r *run) single(name string) netip.Addr {
	if n := r.nodes[name]; n != nil {
		return n.Addr()
	}
	if node, link, ok := strings.Cut(name, "@"); ok {
		return attachment(r.node(node), r.link(link)).Addr()
	}
	switch name {
	case "0":
		return r.net.Family().Unspecified()
	case "ALL-PIM-ROUTERS":
		return r.net.Family().AllPIMRouters()
	}
	stem, n := strings.TrimRight(name, "0123456789"), uint16(1)
	p, named := r.names[stem]
	if !named && stem != "G" && stem != "SSM" {
		a, err := netip.ParseAddr(name)
		if err != nil {
			failf("nothing is called %q", name)
		}
		return a
	}
	if stem != name {
		n = fitting[uint16](name[len(stem):])
	}
	var a netip.Addr
	switch {
	case named:
		b := p.Addr().AsSlice()
		low := b[len(b)-4:]
		binary.BigEndian.PutUint32(low, binary.BigEndian.Uint32(low)+uint32(n))
		a, _ = netip.AddrFromSlice(b)
	case stem == "G":
		a = r.net.Group(n)
	default:
		a = r.net.SSMGroup(n)
	}
	if r.net.Name(a) == a.String() {
		r.net.SetName(a, name)
	}
	return a
}

// owns reports whether a is one of n's addresses.
func (r *run) owns(n *pimtest.Node, a netip.Addr) bool {
	for _, i := range n.Interfaces() {
		if slices.ContainsFunc(i.Addrs(), func(p netip.Prefix) bool { return p.Addr() == a }) {
			return true
		}
	}
	return n.Addr() == a || slices.Contains(r.loopbacks[n], a)
}

package pimtest

import (
	"math"
	"net/netip"
	"slices"

	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/pim/routetable"
)

// RoutePreference is the preference of computed routes. That of connected and
// local routes is zero.
const RoutePreference = 110

const unreachable = math.MaxUint32

// igp stands in for a unicast routing protocol that converges at once.
type igp struct {
	timer *clockTimer
	stale bool
	round int
	// Every prefix that has been routed keeps its place in destinations, which is
	// also its place in each node's installed routes.
	destinations []destination
	places       map[netip.Prefix]int
}

// destination is a prefix and the nodes that advertise it.
type destination struct {
	prefix  netip.Prefix
	origins []origin
}

type origin struct {
	node int
	cost uint32
}

func (g *igp) place(p netip.Prefix) int {
	at, ok := g.places[p]
	if !ok {
		at, g.places[p] = len(g.destinations), len(g.destinations)
		g.destinations = append(g.destinations, destination{prefix: p})
	}
	return at
}

// advertise notes a node's cost to a prefix, and returns the prefix's place.
func (g *igp) advertise(p netip.Prefix, o origin) int {
	at := g.place(p)
	g.destinations[at].origins = append(g.destinations[at].origins, o)
	return at
}

// routes are one node's.
type routes struct {
	table     routetable.Table
	installed []installedRoute
	overrides map[netip.Prefix]pim.Route
	frozen    bool
	changed   []netip.Prefix // in this round
	onChange  func(...netip.Prefix)
}

type installedRoute struct {
	pim.Route
	round    int // the last in which it was offered; zero for no route
	computed bool
}

// Route returns the router's unicast route to addr, and whether it has one.
func (r *Router) Route(addr netip.Addr) (pim.Route, bool) {
	r.net.converge()
	route, ok := r.routes.table.Lookup(addr)
	route.Paths = slices.Clone(route.Paths)
	return route, ok
}

// SetRoute overrides the router's route to a prefix, until [Router.ClearRoute].
// A route without paths makes the prefix unreachable. Other routers' routes take
// no account of it, so it can make loops and black holes.
func (r *Router) SetRoute(prefix netip.Prefix, route pim.Route) {
	if err := new(routetable.Table).Set(prefix, route); err != nil {
		r.check(err)
		return
	}
	if r.routes.overrides == nil {
		r.routes.overrides = make(map[netip.Prefix]pim.Route)
	}
	route.Paths = slices.Clone(route.Paths)
	r.routes.overrides[prefix.Masked()] = route
	r.net.topologyChanged()
}

// Via returns a route for [Router.SetRoute], with one path through each of the
// adjacent nodes, a preference of 1 and a metric of 1.
func (r *Router) Via(nextHops ...Endpoint) pim.Route {
	route := pim.Route{Preference: 1, Metric: 1}
	for _, hop := range nextHops {
		if i := r.To(hop); i != nil {
			route.Paths = append(route.Paths, pim.Path{IfIndex: i.index, NextHop: hop.node().On(i.link).primary})
		} else {
			r.net.failf("%s shares no link with %s", r, hop.node())
		}
	}
	return route
}

// ClearRoute undoes [Router.SetRoute].
func (r *Router) ClearRoute(prefix netip.Prefix) {
	delete(r.routes.overrides, prefix.Masked())
	r.net.topologyChanged()
}

// FreezeRoutes withholds changes to the router's computed routes, as a slow
// routing protocol would, or with false lets it catch up. Connected routes and
// overrides still change.
func (r *Router) FreezeRoutes(frozen bool) {
	r.net.converge()
	r.routes.frozen = frozen
	r.net.topologyChanged()
}

// topologyChanged has the routes computed again before the next event, so that
// many changes together cost one computation.
func (n *Network) topologyChanged() {
	if !n.igp.stale {
		n.igp.stale = true
		n.igp.timer.Reset(0)
	}
}

// converge brings every node's routes up to date. The first route that a node is
// offered for a prefix wins: an override, its own address, a subnet that it is
// on, the shortest paths.
func (n *Network) converge() {
	if !n.igp.stale {
		return
	}
	n.igp.stale = false
	n.igp.round++

	for at := range n.igp.destinations {
		d := &n.igp.destinations[at]
		d.origins = d.origins[:0]
	}
	var live []*Node
	for _, node := range n.nodes {
		if node.routes != nil && !node.off {
			live = append(live, node)
			node.offerOwnRoutes()
		}
	}
	g := newGraph(n, live)
	var paths []pim.Path
	for at, d := range n.igp.destinations {
		if len(d.origins) == 0 {
			continue
		}
		g.measure(d.origins)
		for _, node := range live {
			if paths = g.appendPaths(paths[:0], node); len(paths) > 0 && !node.routes.frozen {
				node.offer(at, pim.Route{Paths: paths, Preference: RoutePreference, Metric: g.distance[node.id]}, true)
			}
		}
	}
	for _, node := range live {
		node.routes.commit(&n.igp)
	}
}

// offerOwnRoutes also advertises the node's addresses to the others.
func (n *Node) offerOwnRoutes() {
	g := &n.net.igp
	for prefix, route := range n.routes.overrides {
		n.offer(g.place(prefix), route, false)
	}
	for _, a := range n.loopbacks {
		n.offer(g.advertise(hostPrefix(a), origin{n.id, 0}), pim.Route{Local: true}, false)
	}
	for _, i := range n.ifaces {
		for _, p := range i.addrs {
			if i.Up() && !p.Addr().IsLinkLocalUnicast() {
				paths := []pim.Path{{IfIndex: i.index}}
				n.offer(g.place(hostPrefix(p.Addr())), pim.Route{Paths: paths, Connected: true, Local: true}, false)
				n.offer(g.advertise(p.Masked(), origin{n.id, i.outCost()}), pim.Route{Paths: paths, Connected: true}, false)
			}
		}
	}
}

func (n *Node) offer(place int, route pim.Route, computed bool) {
	r, g := n.routes, &n.net.igp
	if place >= len(r.installed) {
		r.installed = append(r.installed, make([]installedRoute, len(g.destinations)-len(r.installed))...)
	}
	have := &r.installed[place]
	if have.round == g.round {
		return
	}
	if have.round == 0 || !sameRoute(have.Route, route) {
		prefix := g.destinations[place].prefix
		have.Route = pim.Route{
			Paths: append(have.Paths[:0], route.Paths...), Preference: route.Preference, Metric: route.Metric,
			Connected: route.Connected, Local: route.Local,
		}
		r.changed = append(r.changed, prefix)
		if err := r.table.Set(prefix, have.Route); err != nil {
			n.net.failf("%s: %w", n, err)
		}
	}
	have.round, have.computed = g.round, computed
}

func sameRoute(a, b pim.Route) bool {
	return a.Preference == b.Preference && a.Metric == b.Metric && a.Connected == b.Connected && a.Local == b.Local &&
		slices.Equal(a.Paths, b.Paths)
}

// commit removes the routes that were not offered, and reports the changes.
func (r *routes) commit(g *igp) {
	for place := range r.installed {
		if have := &r.installed[place]; have.round != 0 && have.round != g.round && (!r.frozen || !have.computed) {
			prefix := g.destinations[place].prefix
			have.round = 0
			r.table.Delete(prefix)
			r.changed = append(r.changed, prefix)
		}
	}
	changed := r.changed
	r.changed = nil
	if len(changed) > 0 && r.onChange != nil {
		slices.SortFunc(changed, netip.Prefix.Compare) // overrides got their places in map order
		r.onChange(changed...)
	}
	r.changed = changed[:0]
}

// graph is the adjacencies of the nodes that forward, indexed by their ids.
type graph struct {
	edges    [][]edge
	distance []uint32 // to the destination last measured
	queue    []int
}

type edge struct {
	path           pim.Path
	peer           int
	cost, costBack uint32
}

func newGraph(n *Network, live []*Node) *graph {
	g := &graph{edges: make([][]edge, len(n.nodes)+1), distance: make([]uint32, len(n.nodes)+1)}
	for _, node := range live {
		for _, i := range node.ifaces {
			for _, j := range i.link.ifaces {
				if j.node != node && j.node.routes != nil && i.Up() && j.Up() {
					path := pim.Path{IfIndex: i.index, NextHop: j.primary}
					g.edges[node.id] = append(g.edges[node.id], edge{path, j.node.id, i.outCost(), j.outCost()})
				}
			}
		}
	}
	return g
}

// measure finds every node's distance to the nearest origin, by Bellman-Ford
// with a queue.
func (g *graph) measure(origins []origin) {
	for id := range g.distance {
		g.distance[id] = unreachable
	}
	g.queue = g.queue[:0]
	for _, o := range origins {
		g.lower(o.node, o.cost)
	}
	for next := 0; next < len(g.queue); next++ {
		id := g.queue[next]
		for _, e := range g.edges[id] {
			g.lower(e.peer, g.distance[id]+e.costBack)
		}
	}
}

func (g *graph) lower(id int, distance uint32) {
	if distance < g.distance[id] {
		g.distance[id] = distance
		g.queue = append(g.queue, id)
	}
}

// appendPaths appends the first hops of a node's shortest paths.
func (g *graph) appendPaths(paths []pim.Path, n *Node) []pim.Path {
	for _, e := range g.edges[n.id] {
		if d := g.distance[e.peer]; d != unreachable && d+e.cost == g.distance[n.id] {
			paths = append(paths, e.path)
		}
	}
	return paths
}

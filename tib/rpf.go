package tib

import (
	"net/netip"
	"slices"

	"github.com/pimsm/pimsm/internal/deviation"
	"github.com/pimsm/pimsm/mfib"
)

// Route is the MRIB's answer for an address. The zero value is no route.
type Route struct {
	Paths              []Path
	Preference, Metric uint32
	// Connected says that the address is on the subnet of the paths' interface,
	// and Local that it is this router's own.
	Connected, Local bool
}

// Path is one of a route's equal-cost ways.
type Path struct {
	IfIndex int
	// NextHop is zero if the route is connected, or names only an interface.
	NextHop netip.Addr
}

func (r *Route) equal(o *Route) bool {
	return r.Preference == o.Preference && r.Metric == o.Metric &&
		r.Connected == o.Connected && r.Local == o.Local && slices.Equal(r.Paths, o.Paths)
}

func (p Path) mixInto(h uint64) uint64 {
	if !p.NextHop.IsValid() {
		return mix(h, uint64(p.IfIndex))
	}
	return addrOf(p.NextHop).mixInto(h)
}

// routeCache lets the many sources behind one next hop share one copy of their
// route. It needs no upkeep: a collision costs only another copy.
type routeCache [256]*Route

func (c *routeCache) share(r Route) *Route {
	h := mix(uint64(r.Preference), uint64(r.Metric))
	for _, p := range r.Paths {
		h = p.mixInto(h)
	}
	slot := &c[h%uint64(len(c))]
	if *slot == nil || !(*slot).equal(&r) {
		own := r
		own.Paths = slices.Clone(r.Paths)
		*slot = &own
	}
	return *slot
}

// root is the tracked look-up for one source or RP.
type root struct {
	addr    addr
	route   *Route
	entries *entry
}

// setRoot moves e to the look-up for a, or to none, and reports a change.
func (t *TIB) setRoot(e *entry, a addr) bool {
	if r := e.root; r != nil {
		if r.addr == a {
			return false
		}
		if t.rerouting.next == e {
			t.rerouting.next = e.next
		}
		if e.next != nil {
			e.next.prev = e.prev
		}
		if e.prev != nil {
			e.prev.next = e.next
		} else if r.entries = e.next; r.entries == nil {
			t.roots.Delete(t.rootKey(r.addr))
		}
		e.root, e.prev, e.next = nil, nil, nil
	} else if a == (addr{}) {
		return false
	}
	if a == (addr{}) {
		return true
	}
	r := t.roots.Get(t.rootKey(a))
	if r == nil {
		r = &root{addr: a, route: t.routes.share(t.host.Route(a.netip()))}
		t.roots.Set(t.rootKey(a), r)
	}
	if e.next = r.entries; e.next != nil {
		e.next.prev = e
	}
	e.root, r.entries = r, e
	return true
}

// lookUpLater leaves a new source without a route until a later slice, as the MRIB may be
// slow. The caller must then create an entry for the source.
func (t *TIB) lookUpLater(source addr) {
	if key := t.rootKey(source); source != (addr{}) && t.roots.Get(key) == nil {
		t.roots.Set(key, &root{addr: source, route: t.routes.share(Route{})})
		t.routeScans = addScan(t.routeScans, scan{key, key}, scan{last: t.rootKey(lastAddr())})
	}
}

// hop is the first step towards an entry's root.
type hop struct {
	// ifc is RPF_interface, and nbr is NBR(RPF_interface, MRIB.next_hop). Either
	// may be nil.
	ifc *iface
	nbr *neighbor
	// connected is DirectlyConnected(S).
	connected bool
	// atRP says that the root is an RP, and is this router.
	atRP bool
}

// index is RPF_interface as the plane knows it (§4.2).
func (h hop) index() int {
	if h.atRP {
		return mfib.RegisterTunnel
	}
	return h.ifc.index()
}

// resolve chooses among the paths to e's root. Of those that lead anywhere, it
// takes the one whose hash with the flow is highest: a flow then moves only if
// its own path goes or a better one comes, and routers on one LAN agree.
func (t *TIB) resolve(e *entry) (best hop) {
	if e == nil || e.root == nil {
		return hop{}
	}
	route := e.root.route
	if route.Local && e.kind() != SG {
		return hop{atRP: true}
	}
	var bestScore uint64
	for _, p := range route.Paths {
		ifc := t.ifaces[p.IfIndex]
		if ifc == nil || !ifc.carries(e.group) {
			continue
		}
		h := follow(e, ifc, p.NextHop)
		if len(route.Paths) == 1 {
			best = h
			break
		}
		group := e.group
		if t.settings.StarStarRP && e.kind() == StarG && t.deviations.On(deviation.GroupsFollowRPTree) {
			group = addr{} // a group's packets come down the (*,*,RP) tree
		}
		score := p.mixInto(e.root.addr.mixInto(group.mixInto(0))) >> 1
		if h.nbr != nil || h.connected {
			score |= 1 << 63
		}
		if best.ifc == nil || score > bestScore {
			best, bestScore = h, score
		}
	}
	if x := e.extra; x != nil && x.origin != nil && x.origin.carries(e.group) && mayOriginate(e, best, x.origin) {
		return hop{ifc: x.origin, connected: true}
	}
	return best
}

func follow(e *entry, ifc *iface, nextHop netip.Addr) hop {
	h := hop{ifc: ifc}
	onLink := !nextHop.IsValid()
	if e.kind() == SG && (ifc.External || onLink && (e.root.route.Connected || len(ifc.neighbors) == 0)) {
		h.connected = true
		return h
	}
	if onLink {
		nextHop = e.root.addr.netip()
	}
	h.nbr = ifc.byAddr[nextHop]
	if h.nbr == nil && len(ifc.neighbors) == 1 && (ifc.PointToPoint || onLink && !e.root.route.Connected) {
		h.nbr = ifc.neighbors[0] // there is no one else that the route could mean
	}
	return h
}

// mayOriginate reports whether a source may be taken to be on ifc although the
// MRIB, which gives h, does not say so. That holds for this router's own
// packets from an address on no PIM interface (§4.2), and between the outside
// interfaces of a border router (RFC 4601 §A.1).
func mayOriginate(e *entry, h hop, ifc *iface) bool {
	if h.ifc == nil {
		return e.root.route.Local || ifc.External
	}
	return h.ifc.External && ifc.External
}

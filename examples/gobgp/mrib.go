package main

import (
	"context"
	"log/slog"
	"net/netip"
	"time"

	"github.com/osrg/gobgp/v4/pkg/apiutil"
	"github.com/osrg/gobgp/v4/pkg/packet/bgp"
	"github.com/osrg/gobgp/v4/pkg/server"

	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/pim/routetable"
)

// Assert preferences: the usual administrative distances.
const (
	externalBGP = 20
	internalBGP = 200
)

// bgpMRIB is a [pim.MRIB] made of a GoBGP server's best paths. A route in the
// multicast SAFI is used before any in the unicast one, however long.
type bgpMRIB struct {
	asn uint32 // the server's own
	// links knows the router's own addresses and subnets. GoBGP knows of no
	// interfaces, so this is also what places a next hop on one.
	links              pim.MRIB
	multicast, unicast routetable.Table
}

// Lookup finds the interface only now, so that a BGP route comes and goes with its
// next hop's subnet. A host whose subnets change must report all routes as changed.
func (m *bgpMRIB) Lookup(addr netip.Addr) (pim.Route, bool) {
	if r, ok := m.links.Lookup(addr); ok && (r.Connected || r.Local) {
		return r, true
	}
	for _, table := range []*routetable.Table{&m.multicast, &m.unicast} {
		route, ok := table.Lookup(addr)
		if !ok {
			continue
		}
		nextHop := route.Paths[0].NextHop
		if subnet, ok := m.links.Lookup(nextHop); ok && subnet.Connected && len(subnet.Paths) > 0 {
			route.Paths = []pim.Path{{IfIndex: subnet.Paths[0].IfIndex, NextHop: nextHop}}
			return route, true
		}
	}
	return pim.Route{}, false
}

// follow mirrors the server's best paths until ctx ends. changed is told of each
// change on a goroutine of GoBGP's, which [pim.Router.RoutesChanged] allows.
func (m *bgpMRIB) follow(ctx context.Context, s *server.BgpServer, changed func(...netip.Prefix)) error {
	m.multicast.OnRoutes(changed)
	m.unicast.OnRoutes(changed)
	return s.WatchEvent(ctx, server.WatchEventMessageCallbacks{
		// Each path here is its prefix's new best, although none has Best set.
		OnBestPath: func(paths []*apiutil.Path, _ time.Time) {
			for _, p := range paths {
				if err := m.apply(p); err != nil {
					slog.Warn("ignoring a BGP path", "prefix", p.Nlri, "error", err)
				}
			}
		},
	}, server.WatchBestPath(true))
}

func (m *bgpMRIB) apply(p *apiutil.Path) error {
	nlri, ok := p.Nlri.(*bgp.IPAddrPrefix)
	if !ok || nlri.Prefix.Addr().Is4In6() { // The tables would take that IPv6 route for an IPv4 one.
		return nil
	}
	var table *routetable.Table
	switch p.Family.Safi() {
	case bgp.SAFI_MULTICAST:
		table = &m.multicast
	case bgp.SAFI_UNICAST:
		table = &m.unicast
	default:
		return nil
	}
	if p.Withdrawal || p.IsNexthopInvalid {
		table.Delete(nlri.Prefix)
		return nil
	}

	// The table wants an interface. Lookup replaces this one.
	route := pim.Route{Paths: []pim.Path{{IfIndex: 1}}, Preference: internalBGP}
	if p.PeerASN != 0 && p.PeerASN != m.asn {
		route.Preference = externalBGP
	}
	for _, attr := range p.Attrs {
		switch a := attr.(type) {
		case *bgp.PathAttributeNextHop:
			route.Paths[0].NextHop = a.Value
		case *bgp.PathAttributeMpReachNLRI:
			route.Paths[0].NextHop = a.Nexthop.Unmap()
		case *bgp.PathAttributeMultiExitDisc:
			route.Metric = a.Value
		}
	}
	return table.Set(nlri.Prefix, route)
}

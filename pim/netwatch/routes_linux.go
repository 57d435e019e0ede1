package netwatch

import (
	"encoding/binary"
	"errors"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/pimsm/pimsm/pim"
)

type routeKey struct {
	table  uint32
	prefix netip.Prefix
}

type route struct {
	kind, protocol uint8
	metric         uint32
	nexthop        uint32 // an object that stands in for hops
	hops           []hop
}

type hop struct {
	pim.Path
	dead bool
}

// nexthop is a next-hop object: a path, a blackhole, or a group of others.
type nexthop struct {
	path      pim.Path
	blackhole bool
	group     []uint32
}

func (r route) same(o route) bool {
	return r.kind == o.kind && r.protocol == o.protocol && r.metric == o.metric && r.nexthop == o.nexthop &&
		slices.EqualFunc(r.hops, o.hops, func(a, b hop) bool { return a.Path == b.Path })
}

// routeState is every route of the two tables that are followed.
type routeState struct {
	// localTable holds the router's own addresses, and table the rest. In a VRF
	// they are one.
	table, localTable uint32

	routes   map[routeKey][]route // by metric, and then in the kernel's order
	nexthops map[uint32]nexthop
	users    map[uint32]int // how many routes name each object
}

func readRoutes(c *conn, table, localTable uint32) (*routeState, error) {
	s := &routeState{table, localTable, map[routeKey][]route{}, map[uint32]nexthop{}, map[uint32]int{}}
	err := c.dump(unix.RTM_GETNEXTHOP, make([]byte, unix.SizeofNhmsg), func(b []byte) {
		id, n := decodeNexthop(b)
		s.nexthops[id] = n
	})
	if !tolerable(err) {
		return nil, err
	}
	for _, family := range []byte{unix.AF_INET, unix.AF_INET6} {
		for _, id := range slices.Compact([]uint32{table, localTable}) {
			err := c.dump(unix.RTM_GETROUTE, routeRequest(family, id), func(b []byte) {
				// An old kernel sends every table, and one without IPv6 every family.
				if key, r, ok := decodeRoute(b); ok && key.table == id && b[0] == family && s.follows(key, r) {
					_, end := s.span(key, r.metric)
					s.splice(key, end, end, r)
				}
			})
			if !tolerable(err) {
				return nil, err
			}
		}
	}
	return s, nil
}

// tolerable reports whether a dump told all there is: the table may not exist
// yet, the kernel may lack the feature, and events will tell of what changed
// meanwhile.
func tolerable(err error) bool {
	return err == nil || errors.Is(err, unix.ENOENT) || errors.Is(err, unix.EOPNOTSUPP) || errors.Is(err, errInterrupted)
}

func routeRequest(family byte, table uint32) []byte {
	b := []byte{0: family, unix.SizeofRtMsg - 1: 0}
	b = binary.NativeEndian.AppendUint16(b, unix.SizeofRtAttr+4)
	b = binary.NativeEndian.AppendUint16(b, unix.RTA_TABLE)
	return binary.NativeEndian.AppendUint32(b, table)
}

func (s *routeState) follows(key routeKey, r route) bool {
	return key.table == s.table || key.table == s.localTable && r.kind == unix.RTN_LOCAL
}

// span returns where a prefix's routes of one metric are, or would be.
func (s *routeState) span(key routeKey, metric uint32) (start, end int) {
	for _, r := range s.routes[key] {
		if r.metric < metric {
			start++
		}
		if r.metric <= metric {
			end++
		}
	}
	return start, end
}

// splice replaces a range of a prefix's routes.
func (s *routeState) splice(key routeKey, start, end int, with ...route) {
	for _, r := range s.routes[key][start:end] {
		if s.users[r.nexthop]--; s.users[r.nexthop] == 0 {
			delete(s.users, r.nexthop)
		}
	}
	for _, r := range with {
		s.users[r.nexthop]++
	}
	if s.routes[key] = slices.Replace(s.routes[key], start, end, with...); len(s.routes[key]) == 0 {
		delete(s.routes, key)
	}
}

// add applies a new route. It fails if there are others of the same metric: what
// becomes of them depends on the family and on details that are not kept, and
// the event may be older than the last dump.
func (s *routeState) add(key routeKey, r route, flags uint16) bool {
	start, end := s.span(key, r.metric)
	alone := start == end || flags&unix.NLM_F_EXCL != 0 || end-start == 1 && flags&unix.NLM_F_REPLACE != 0
	if alone {
		s.splice(key, start, end, r)
	}
	return alone
}

// remove applies a deleted route. It fails unless that was the only one of its
// metric, and went whole: IPv6 can lose one path of several.
func (s *routeState) remove(key routeKey, r route) bool {
	start, end := s.span(key, r.metric)
	switch {
	case start == end:
		return true
	case end-start > 1:
		return false
	case s.routes[key][start].same(r):
		s.splice(key, start, end)
		return true
	}
	// Otherwise the event is older than the dump, or takes away some paths.
	old := s.routes[key][start]
	if key.prefix.Addr().Is6() && len(old.hops) > 1 {
		old.hops = slices.DeleteFunc(slices.Clone(old.hops), func(h hop) bool {
			return slices.ContainsFunc(r.hops, func(gone hop) bool { return gone.Path == h.Path })
		})
		if len(old.hops) == 0 {
			return false
		}
		s.splice(key, start, end, old)
	}
	return true
}

// inUse reports whether any route depends on a next-hop object.
func (s *routeState) inUse(id uint32) bool {
	for user := range s.users {
		if user == id || slices.Contains(s.nexthops[user].group, id) {
			return true
		}
	}
	return false
}

// usesAny reports whether any route or next-hop object names one of the links.
func (s *routeState) usesAny(links map[int]bool) bool {
	for _, n := range s.nexthops {
		if links[n.path.IfIndex] {
			return true
		}
	}
	for _, routes := range s.routes {
		for _, r := range routes {
			if slices.ContainsFunc(r.hops, func(h hop) bool { return links[h.IfIndex] }) {
				return true
			}
		}
	}
	return false
}

// answer returns what Lookup is to say of a prefix, if anything.
func (s *routeState) answer(key routeKey, local bool, links linkState, preference func(uint8) uint32) (out pim.Route, ok bool) {
	for _, r := range s.routes[key] {
		paths, blackhole := s.livePaths(r, links)
		switch {
		case r.kind == unix.RTN_LOCAL: // unnumbered links share an address
			out.Local, out.Paths = true, append(out.Paths, paths...)
		case local || out.Local:
		case r.kind != unix.RTN_UNICAST || blackhole:
			return out, true
		case len(paths) == 0:
		case len(paths) == 1 && !paths[0].NextHop.IsValid() &&
			(r.protocol == unix.RTPROT_KERNEL || links.onSubnet(paths[0].IfIndex, key.prefix)):
			return pim.Route{Paths: paths, Connected: true}, true
		default:
			return pim.Route{Paths: paths, Preference: min(preference(r.protocol), 1<<31-1), Metric: r.metric}, true
		}
	}
	out.Connected = len(out.Paths) > 0
	return out, out.Local
}

func (s *routeState) livePaths(r route, links linkState) (paths []pim.Path, blackhole bool) {
	for _, h := range r.hops {
		if !h.dead {
			paths = append(paths, h.Path)
		}
	}
	if r.nexthop != 0 {
		for _, id := range append([]uint32{r.nexthop}, s.nexthops[r.nexthop].group...) {
			paths = append(paths, s.nexthops[id].path)
			blackhole = blackhole || s.nexthops[id].blackhole
		}
		slices.SortFunc(paths, comparePaths)
	}
	paths = slices.DeleteFunc(paths, func(p pim.Path) bool { return !links.links[p.IfIndex].running() })
	if len(paths) == 0 {
		return nil, blackhole
	}
	return slices.Compact(paths), blackhole
}

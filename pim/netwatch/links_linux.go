package netwatch

import (
	"cmp"
	"errors"
	"maps"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/pimsm/pimsm/pim"
)

type link struct {
	index, mtu, master int
	name               string
	flags              uint32
	vrfTable           uint32 // of a VRF device
}

func (l link) running() bool {
	return l.flags&(unix.IFF_UP|unix.IFF_RUNNING) == unix.IFF_UP|unix.IFF_RUNNING
}

type address struct {
	index          int
	prefix, subnet netip.Prefix
	flags, scope   uint8
}

func (a address) usable() bool {
	return a.flags&(unix.IFA_F_TENTATIVE|unix.IFA_F_DADFAILED) == 0 && a.scope < unix.RT_SCOPE_HOST && !a.prefix.Addr().IsMulticast()
}

// routed is false for a link-local IPv6 address, whose routes are not followed.
func (a address) routed() bool { return a.prefix.Addr().Is4() || !a.prefix.Addr().IsLinkLocalUnicast() }

// linkState is every link and address in the kernel.
type linkState struct {
	links map[int]link
	addrs map[int][]address // the usable ones, best first
}

// readLinks repeats a dump that was interrupted, which may lack a link that never
// changed.
func readLinks(c *conn) (linkState, error) {
	s, err := dumpLinks(c)
	for tries := 1; errors.Is(err, errInterrupted) && tries < 20; tries++ {
		s, err = dumpLinks(c)
	}
	return s, err
}

func dumpLinks(c *conn) (linkState, error) {
	s := linkState{map[int]link{}, map[int][]address{}}
	err := c.dump(unix.RTM_GETLINK, make([]byte, unix.SizeofIfInfomsg), func(b []byte) {
		if l, ok := decodeLink(b); ok {
			s.links[l.index] = l
		}
	})
	if err != nil {
		return s, err
	}
	err = c.dump(unix.RTM_GETADDR, make([]byte, unix.SizeofIfAddrmsg), func(b []byte) {
		a, ok := decodeAddress(b)
		if !ok || !a.usable() {
			return
		}
		// IPv6 lists the newest first, but a new address must not displace the one
		// that neighbors know.
		at := len(s.addrs[a.index])
		if a.prefix.Addr().Is6() {
			at = 0
		}
		s.addrs[a.index] = slices.Insert(s.addrs[a.index], at, a)
	})
	for _, addrs := range s.addrs {
		slices.SortStableFunc(addrs, func(a, b address) int {
			const lesser = unix.IFA_F_SECONDARY | unix.IFA_F_DEPRECATED // in IPv6, secondary means temporary
			return cmp.Or(cmp.Compare(a.prefix.Addr().BitLen(), b.prefix.Addr().BitLen()),
				cmp.Compare(a.flags&lesser, b.flags&lesser), cmp.Compare(a.scope, b.scope))
		})
	}
	return s, err
}

// markDifferences marks the links that are not the same in o.
func (s linkState) markDifferences(o linkState, marks map[int]bool) {
	for _, links := range [...]map[int]link{s.links, o.links} {
		for index := range links {
			if s.links[index] != o.links[index] || !slices.Equal(s.addrs[index], o.addrs[index]) {
				marks[index] = true
			}
		}
	}
}

// routed reports whether a link brings routes with it: by an address, or as a VRF.
func (s linkState) routed(index int) bool {
	return s.links[index].vrfTable != 0 || slices.ContainsFunc(s.addrs[index], address.routed)
}

// vrf returns the VRF device of a name.
func (s linkState) vrf(name string) (link, bool) {
	for _, l := range s.links {
		if l.name == name && l.vrfTable != 0 {
			return l, true
		}
	}
	return link{}, false
}

// vrfOf returns the name of the VRF that a link is, or is in.
func (s linkState) vrfOf(l link) string {
	for _, candidate := range []link{l, s.links[l.master]} {
		if candidate.vrfTable != 0 {
			return candidate.name
		}
	}
	return ""
}

// running returns the running links of a VRF.
func (s linkState) running(vrf string) (links []pim.Link) {
	for _, index := range slices.Sorted(maps.Keys(s.links)) {
		l := s.links[index]
		if !l.running() || s.vrfOf(l) != vrf {
			continue
		}
		out := pim.Link{Index: index, Name: l.name, MTU: l.mtu, PointToPoint: l.flags&unix.IFF_POINTOPOINT != 0}
		for _, a := range s.addrs[index] {
			out.Addrs = append(out.Addrs, a.prefix)
		}
		links = append(links, out)
	}
	return links
}

// onSubnet reports whether a prefix lies within a subnet of a link.
func (s linkState) onSubnet(index int, p netip.Prefix) bool {
	return slices.ContainsFunc(s.addrs[index], func(a address) bool {
		return a.subnet.Bits() <= p.Bits() && a.subnet.Contains(p.Addr())
	})
}

// setLinks shows new links, and announces them if they differ.
func (w *Watcher) setLinks(links []pim.Link) {
	w.mu.Lock()
	same := slices.EqualFunc(w.links, links, func(a, b pim.Link) bool {
		return a.Index == b.Index && a.Name == b.Name && a.MTU == b.MTU &&
			a.PointToPoint == b.PointToPoint && slices.Equal(a.Addrs, b.Addrs)
	})
	w.links = links
	w.mu.Unlock()
	if !same {
		w.announceLinks()
	}
}

package tib

import (
	"net/netip"
	"slices"
	"time"

	"github.com/pimsm/pimsm/internal/timer"
)

// Interface is what the trees need to know of a link, after Hellos have settled
// it (§4.3).
type Interface struct {
	Index int
	// Addr is this router's primary address. While it is zero the interface keeps
	// its state, but takes no part.
	Addr         netip.Addr
	PointToPoint bool
	// DR is I_am_DR(I).
	DR bool
	// External says that the link is outside the PIM-SM domain (RFC 4601 §A.1).
	External bool

	// JoinPrunePeriod is t_periodic.
	JoinPrunePeriod time.Duration
	// These are the effective values of §4.3.3.
	PropagationDelay   time.Duration
	OverrideInterval   time.Duration
	SuppressionEnabled bool
}

type iface struct {
	Interface
	boundary  func(group netip.Addr) bool
	neighbors []*neighbor
	// byAddr has the neighbors' primary and secondary addresses.
	byAddr map[netip.Addr]*neighbor
	gone   bool

	overrideDrawn, overrideAt timer.Time
}

// neighbor is one life of a neighbor: a new GenID makes a new one. An entry thus
// learns of a restart, or a death, from the one that it holds being gone.
type neighbor struct {
	ifc         *iface
	addr        netip.Addr
	secondaries []netip.Addr
	gone        bool
}

func (i *iface) index() int {
	if i == nil {
		return 0
	}
	return i.Index
}

func (n *neighbor) address() netip.Addr {
	if n == nil {
		return netip.Addr{}
	}
	return n.addr
}

// carries reports whether the interface takes part in a group's trees.
func (i *iface) carries(group addr) bool {
	return !i.gone && i.Addr.IsValid() &&
		(i.boundary == nil || group == addr{} || !i.boundary(group.netip()))
}

// primary returns the neighbor whose primary address is a, or nil.
func (i *iface) primary(a netip.Addr) *neighbor {
	if n := i.byAddr[a]; n != nil && n.addr == a {
		return n
	}
	return nil
}

// SetInterface adds an interface or changes one. boundary, if not nil, reports
// whether a group may not cross it. Every entry is then looked at again, as it is
// after the other changes to interfaces and neighbors.
func (t *TIB) SetInterface(c Interface, boundary func(group netip.Addr) bool) {
	if c.Index <= 0 {
		return
	}
	ifc := t.ifaces[c.Index]
	if ifc == nil {
		ifc = &iface{byAddr: make(map[netip.Addr]*neighbor)}
		t.ifaces[c.Index] = ifc
	}
	ifc.Interface, ifc.boundary = c, boundary
	t.GroupsChanged(netip.Prefix{})
}

// RemoveInterface forgets an interface with its neighbors, members and Joins.
func (t *TIB) RemoveInterface(index int) {
	ifc := t.ifaces[index]
	if ifc == nil {
		return
	}
	for _, n := range ifc.neighbors {
		n.gone = true
	}
	ifc.gone = true
	delete(t.ifaces, index)
	t.GroupsChanged(netip.Prefix{})
}

// SetNeighbor adds a neighbor or replaces its secondary addresses, none of which
// may be another neighbor's. A neighbor that has restarted is removed and then
// set, with no Flush between.
func (t *TIB) SetNeighbor(ifIndex int, primary netip.Addr, secondaries []netip.Addr) {
	ifc := t.ifaces[ifIndex]
	if ifc == nil {
		return
	}
	n := ifc.primary(primary)
	if n == nil {
		n = &neighbor{ifc: ifc, addr: primary}
		ifc.neighbors = append(ifc.neighbors, n)
	}
	n.unmap()
	n.secondaries = slices.Clone(secondaries)
	for _, a := range secondaries {
		if ifc.primary(a) == nil {
			ifc.byAddr[a] = n
		}
	}
	ifc.byAddr[primary] = n
	t.GroupsChanged(netip.Prefix{})
}

// RemoveNeighbor forgets a neighbor.
func (t *TIB) RemoveNeighbor(ifIndex int, primary netip.Addr) {
	ifc := t.ifaces[ifIndex]
	if ifc == nil {
		return
	}
	if n := ifc.primary(primary); n != nil {
		n.unmap()
		n.gone = true
		ifc.neighbors = slices.DeleteFunc(ifc.neighbors, func(o *neighbor) bool { return o == n })
		// The address may have lived on as another neighbor's secondary one (§4.3.4).
		for _, other := range ifc.neighbors {
			if slices.Contains(other.secondaries, primary) {
				ifc.byAddr[primary] = other
			}
		}
		t.GroupsChanged(netip.Prefix{})
	}
}

func (n *neighbor) unmap() {
	for _, a := range n.secondaries {
		if n.ifc.byAddr[a] == n {
			delete(n.ifc.byAddr, a)
		}
	}
	delete(n.ifc.byAddr, n.addr)
}

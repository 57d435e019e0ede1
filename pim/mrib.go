package pim

import "net/netip"

// MRIB is the unicast routing table by which the router finds the way back to
// sources and RPs (RFC 7761 §2.1). The router remembers the answers, so the
// host must report changes with [Router.RoutesChanged].
type MRIB interface {
	// Lookup returns the best route to addr, and whether there is one.
	//
	// The router calls it with its lock held, on whichever goroutine gave it
	// work. It may take the host's own locks but must not call the router, other
	// than RoutesChanged. The router copies what it keeps, and changes nothing.
	Lookup(addr netip.Addr) (Route, bool)
}

// Route is the way to a unicast address.
type Route struct {
	// Paths are the equal-cost ways. Each flow takes one of those that lead to a
	// PIM neighbor, and keeps it while others come and go.
	Paths []Path
	// Preference (31 bits) and then Metric decide Asserts. Lower wins.
	Preference, Metric uint32
	// Connected says that the address is on the subnet of the paths' interface:
	// the RFC's DirectlyConnected.
	Connected bool
	// Local says that the address is this router's own. It is how the router
	// knows that it is the RP when the RP's address is on no PIM interface.
	Local bool
}

// Path is one way out.
type Path struct {
	IfIndex int
	// NextHop is any address of the next router, of either family.
	//
	// It is zero for a connected route, and for a route that names only an
	// interface. Such a route leads to the link's only PIM neighbor; on a link
	// with none, its addresses count as connected.
	NextHop netip.Addr
}

// Package mfib is the contract between a PIM router and whatever forwards its
// data packets.
//
// The router writes one [Entry] for each flow, and sees no ordinary data
// packet. The plane tells it of the few packets that matter to the protocol
// with a [Report], and of the rest through [Activity]. Reports may be late,
// throttled or lost: the router converges as long as a condition that lasts is
// reported again.
//
// Interfaces are named by the host's own positive indexes.
//
// Like any router, a plane decrements the TTL, and fragments an IPv4 packet that
// is over an outgoing MTU unless DF is set; it drops other such packets. It neither
// forwards nor reports IGMP, MLD, or packets with a link-local source or group.
//
// The contract grows by optional interfaces alone. A plane that implements none
// will get only the entries described here.
package mfib

import (
	"context"
	"net/netip"
	"time"
)

// RegisterTunnel is the index of the virtual interface of RFC 7761 §4.4. As an
// outgoing interface it turns packets into [Register] reports. As an incoming
// interface it accepts the packets given to [ForwardingPlane.Inject].
const RegisterTunnel = -1

// ForwardingPlane forwards the multicast packets of one address family.
//
// The router calls every method but Serve with its lock held, so one at a time,
// on whichever goroutine gave it work. They must return promptly and must not
// call the router. Slices belong to the caller and are reused after the call.
type ForwardingPlane interface {
	// SetInterface adds an interface or changes one. It comes before any entry
	// that names the interface. On an error the router leaves a new interface
	// unused, and returns the error to the host.
	SetInterface(Interface) error

	// RemoveInterface stops forwarding from and to an interface, which may
	// already be gone from the system. Entries that name it are rewritten soon
	// afterwards.
	RemoveInterface(index int) error

	// Write applies updates in order, and sets Err in each one that failed. The
	// router shows the failure and tries again, so a full table is just another
	// error. Deleting an absent entry succeeds.
	Write(updates []Update)

	// ReadActivity fills in each element for the flow that it names, and leaves
	// those alone whose flow has no entry.
	ReadActivity(flows []Activity) error

	// Inject forwards an IP packet that was taken out of a Register, as if it
	// had arrived on RegisterTunnel: it is dropped unless its entry's IIF is
	// RegisterTunnel, and its TTL is yet to be decremented. It causes no NoEntry
	// or WrongInterface report.
	Inject(packet []byte) error

	// Serve passes reports to deliver until ctx ends, and then returns nil.
	// Router.Run calls it once, on a goroutine of its own. The reports and their
	// packets stay the plane's: deliver does not keep them. deliver calls the
	// other methods, so the plane must hold no lock that they need.
	//
	// A host that skips Router.Run calls Router.HandleReports instead.
	Serve(ctx context.Context, deliver func([]Report)) error
}

// Interface is a link that the plane forwards from and to.
type Interface struct {
	Index int
	Name  string
	MTU   int // the largest IP packet that the link carries
}

// Flow names the packets that one source sends to one group.
type Flow struct {
	Source, Group netip.Addr
}

// Entry says how one flow is forwarded. There are no (*,G) entries, as they
// would hide new sources from the router.
type Entry struct {
	Flow

	// IIF is the interface on which packets are accepted. Zero accepts none.
	IIF int
	// OIFs are the interfaces that accepted packets go out of, in ascending
	// order. IIF is never among them.
	OIFs []int

	// NextIIF, if not zero, is the interface that the flow is moving to: from the
	// register tunnel to the native path, or from the shared tree to the
	// shortest-path tree. NextOIFs are the outgoing interfaces for packets that
	// arrive there. The move ends when the plane reports a packet on NextIIF,
	// upon which the router rewrites the entry and shuts the old path.
	//
	// A plain plane ignores both fields: its WrongInterface report is all that
	// the router needs, at the price of a few packets. A capable plane accepts
	// both interfaces, sends each packet once on every outgoing interface, and
	// holds back its Arrived report until the old path has caught up, for a short
	// bounded time.
	NextIIF  int
	NextOIFs []int

	// Notify asks for an Arrived report of the next packet accepted on IIF,
	// because that packet changes protocol state. A plane may ignore it; the
	// router then learns of the packet later, from ReadActivity.
	Notify bool
}

// Update installs, replaces or deletes one entry.
type Update struct {
	Entry
	// Delete removes the flow's entry. Only Flow is set with it.
	Delete bool
	// Err is set by the plane if the update failed.
	Err error
}

// Activity is how much a flow has been used. It drives the Keepalive Timer and
// the SPT threshold. A plane fills in the counters, LastUsed, or both.
type Activity struct {
	Flow

	// Packets and Bytes count the IP packets accepted since the entry was
	// installed, whether or not they went anywhere. Replacing the entry keeps
	// them.
	Packets, Bytes uint64
	// LastUsed is when a packet was last accepted, on the router's clock.
	LastUsed time.Time
	// TTL is what that packet arrived with, or zero if not known. It serves only to
	// explain why a flow is not forwarded.
	TTL uint8
	// WrongInterface counts the packets that arrived on another interface. They
	// are no part of Packets, Bytes or LastUsed.
	WrongInterface uint64
}

// Report tells the router of a data packet.
type Report struct {
	Kind ReportKind
	Flow
	// IfIndex is the interface on which the packet arrived.
	IfIndex int
	// TTL is the packet's TTL or hop limit on arrival, or zero if not known.
	TTL uint8
	// Packet is set for Register only: the whole IP packet, with finished
	// checksums and the TTL that it arrived with.
	Packet []byte
}

// ReportKind is the reason for a [Report].
type ReportKind uint8

const (
	// NoEntry is a packet of a flow without an entry. The router answers with
	// one, if only to drop the flow. The plane should hold the flow's first
	// packets until then, and handle them by that entry.
	NoEntry ReportKind = iota + 1
	// WrongInterface is a packet that was dropped because it did not arrive on
	// its entry's IIF. The plane should throttle these.
	WrongInterface
	// Register is a packet for RegisterTunnel.
	Register
	// Arrived is a packet that was accepted, and reported because of
	// Entry.Notify or Entry.NextIIF.
	Arrived
)

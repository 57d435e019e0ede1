package pimtest

import (
	"net/netip"

	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/pim"
)

// Stack is routing software of the test's own, which [RouterConfig.Stack] runs on
// a simulated router. A [*pim.Router] is one, and so is a type that embeds it.
//
// The network calls it as a host's event loop would, one call at a time and never
// from inside a call to its [Env]. It must start no goroutine that touches the
// Env. The errors that it returns become errors of the network.
//
// If it is a [querier.Sink], the network runs a querier for it. It may instead be
// a [MembershipStack], and it may be a [DataStack]. Later abilities will be optional
// interfaces too.
type Stack interface {
	// SetInterface tells of an interface that is up: new, back, or changed. Its
	// settings are from [Router.SetInterfaceConfig] and
	// [RouterConfig.ConfigureInterface].
	SetInterface(pim.Link, pim.InterfaceConfig) error
	// RemoveInterface tells of one that is down or gone.
	RemoveInterface(index int) error
	// RoutesChanged tells which answers of Env.MRIB have changed. It must not keep
	// the slice.
	RoutesChanged(prefixes ...netip.Prefix)
	// HandlePackets takes PIM messages, and must not keep or change them.
	HandlePackets([]pim.Packet)
	// HandleReports takes the reports of Env.Plane, and must not keep them.
	HandleReports([]mfib.Report)
	// Close is called by [Router.Stop], while the Env still works.
	Close() error
}

// MembershipStack is a [Stack] that speaks IGMP or MLD by itself.
type MembershipStack interface {
	Stack
	// HandleMembership is HandlePackets for IGMP or MLD messages.
	HandleMembership([]pim.Packet)
}

// DataStack is a [Stack] with a forwarding plane of its own, which sends through
// Env.Ports. Env.Plane then gets no packets.
type DataStack interface {
	Stack
	// HandleData takes a multicast IP packet, which it may change but not keep.
	HandleData(ifIndex int, packet []byte)
}

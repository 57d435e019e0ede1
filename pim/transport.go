package pim

import (
	"context"
	"net/netip"
)

// Packet is one message with what matters of its IP header.
type Packet struct {
	// IfIndex is the interface on which the packet arrived, or on which it must
	// leave. It is zero in an outgoing packet that unicast routing is to carry.
	IfIndex int
	// Src and Dst have no zone in an outgoing packet. In an incoming one, zones are
	// ignored and IPv4-mapped addresses count as IPv4. Src is covered by the IPv6
	// checksum, so a transport must send from exactly this address.
	Src, Dst netip.Addr
	// TOS is the IPv4 type of service or IPv6 traffic class: DSCP and ECN.
	TOS uint8
	// TTL is the TTL or hop limit. Zero means the system's default in an outgoing
	// packet, and not known in an incoming one.
	TTL uint8
	// Payload is the message, from its own header on, checksum included: PIM for a
	// router, and IGMP or MLD for a querier.
	Payload []byte
}

// Transport carries the messages of one address family.
//
// A transport may also be an [InterfaceTransport] and a [PathMTUTransport].
type Transport interface {
	// Send transmits packets in order. It returns how many it sent and, if that
	// is not all, why the next one failed; the router counts that one and calls
	// again with the rest. A unicast packet may be longer than the path's MTU,
	// and is then to be fragmented.
	//
	// The router calls Send with its lock held, on whichever goroutine gave it
	// work. It must return promptly, must not call the router, and must not keep
	// the packets or their payloads.
	Send(packets []Packet) (n int, err error)

	// Serve passes received packets to deliver until ctx ends, and then returns
	// nil. [Router.Run] calls it once, on a goroutine of its own. The packets and
	// their payloads stay the transport's: deliver neither keeps nor changes
	// them. deliver calls Send, so the transport must hold no lock that Send
	// needs. Send must go on working after ctx ends, for the router's goodbye.
	//
	// If Serve returns any sooner, even with nil, Run ends with an error. A host
	// that skips Run calls [Router.HandlePackets] instead.
	Serve(ctx context.Context, deliver func([]Packet)) error
}

// InterfaceTransport is a [Transport] that must know which interfaces are in
// use, usually to join ALL-PIM-ROUTERS on them. Its methods are called as Send
// is.
type InterfaceTransport interface {
	Transport
	// AddInterface comes before the first packet is sent on an interface. On an
	// error the interface stays unused, and the host gets the error.
	AddInterface(index int) error
	// RemoveInterface comes after the last. The interface may already be gone
	// from the system.
	RemoveInterface(index int) error
}

// PathMTUTransport is a [Transport] that takes part in Path MTU Discovery for
// the register tunnel (RFC 7761 §4.4.1). Without it the router goes by the MTU
// of the interface towards the RP, and sends no ICMP. Its methods are called as
// Send is.
type PathMTUTransport interface {
	Transport
	// PathMTU returns the MTU of the unicast path to dst, or zero if not known.
	PathMTU(dst netip.Addr) int
	// SendPacketTooBig sends an ICMPv6 Packet Too Big to the source of an IPv6
	// packet that arrived on an interface. The router limits the rate.
	SendPacketTooBig(ifIndex int, packet []byte, mtu int) error
}

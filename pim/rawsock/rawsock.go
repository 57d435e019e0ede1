// Package rawsock carries PIM, IGMP and MLD over the raw sockets of Linux. It
// needs CAP_NET_RAW. With CAP_NET_ADMIN its buffers may also exceed
// net.core.rmem_max, which helps in bursts.
//
// A transport stays in the network namespace of the thread that opened it. On
// other systems, opening one fails with [errors.ErrUnsupported].
package rawsock

import (
	"context"
	"fmt"
	"net/netip"

	"github.com/pimsm/pimsm/pim"
)

// Config says which sockets to open.
type Config struct {
	// Family is required.
	Family pim.Family
	// VRF names the VRF device whose routes carry unicast packets, and whose
	// links alone are heard. Empty means the default VRF, which also hears the
	// others unless net.ipv4.raw_l3mdev_accept is 0.
	VRF string
}

func (c Config) check() error {
	if c.Family != pim.IPv4 && c.Family != pim.IPv6 {
		return fmt.Errorf("rawsock: Config.Family must be IPv4 or IPv6, not %v", c.Family)
	}
	return nil
}

// conn and pimConn are what a system provides.
type conn interface {
	pim.InterfaceTransport
	dropped() uint64
	close() error
}

type pimConn interface {
	conn
	pim.PathMTUTransport
}

// Transport carries PIM for a [pim.Router]. It is a [pim.InterfaceTransport] and
// a [pim.PathMTUTransport], and is safe for concurrent use.
type Transport struct{ conn pimConn }

// Listen opens a transport for PIM. The error wraps [os.ErrPermission] if the
// privilege is missing, and EAFNOSUPPORT if the kernel lacks the family.
func Listen(c Config) (*Transport, error) {
	if err := c.check(); err != nil {
		return nil, err
	}
	conn, err := openPIM(c)
	if err != nil {
		return nil, err
	}
	return &Transport{conn}, nil
}

// Send implements [pim.Transport]. Long packets are fragmented, and IPv4's Don't
// Fragment bit is clear. The source need not be a local address, so that a
// goodbye can come from one that is already gone. Multicast is not looped back.
// Send never waits: while the send buffer is full, it fails.
func (t *Transport) Send(packets []pim.Packet) (int, error) { return t.conn.Send(packets) }

// Serve implements [pim.Transport]. After Close it fails with [net.ErrClosed].
//
// While nothing but long Join/Prune messages arrives, more than 20 a second, it
// reads them every 25 ms in batches, if it has its whole receive buffer. Another
// message may wait that long, and unless it is a Hello stops this for a second.
func (t *Transport) Serve(ctx context.Context, deliver func([]pim.Packet)) error {
	return t.conn.Serve(ctx, deliver)
}

// AddInterface joins ALL-PIM-ROUTERS on an interface. It takes one file
// descriptor, so the kernel's limit of 20 groups for a socket does not apply.
func (t *Transport) AddInterface(index int) error { return t.conn.AddInterface(index) }

// RemoveInterface undoes AddInterface.
func (t *Transport) RemoveInterface(index int) error { return t.conn.RemoveInterface(index) }

// PathMTU returns what the kernel knows of the path to dst, or zero without a
// route.
func (t *Transport) PathMTU(dst netip.Addr) int { return t.conn.PathMTU(dst) }

// SendPacketTooBig implements [pim.PathMTUTransport].
func (t *Transport) SendPacketTooBig(ifIndex int, packet []byte, mtu int) error {
	return t.conn.SendPacketTooBig(ifIndex, packet, mtu)
}

// Dropped counts the packets that arrived but were not delivered, because the
// receive buffer was full or their IP header was bad.
func (t *Transport) Dropped() uint64 { return t.conn.dropped() }

// Close closes the sockets. Call it after the router has said goodbye.
func (t *Transport) Close() error { return t.conn.close() }

// MembershipTransport carries IGMP or MLD for a querier. It is a
// [pim.InterfaceTransport], and is safe for concurrent use.
//
// It listens on a packet socket, because a raw socket hears an IGMPv2 or MLDv1
// report only for a group that the system has joined. That socket is ahead of
// the firewall, so rules that drop IGMP or MLD do not apply to it.
type MembershipTransport struct{ conn conn }

// ListenMembership opens a transport for IGMP or MLD. Its errors are those of
// [Listen].
func ListenMembership(c Config) (*MembershipTransport, error) {
	if err := c.check(); err != nil {
		return nil, err
	}
	conn, err := openMembership(c)
	if err != nil {
		return nil, err
	}
	return &MembershipTransport{conn}, nil
}

// Send is as [Transport.Send], but adds the Router Alert option, and lets this
// system hear the packets too, so that it answers for its own programs.
func (t *MembershipTransport) Send(packets []pim.Packet) (int, error) { return t.conn.Send(packets) }

// Serve delivers the messages that arrive on the added interfaces, and the
// reports and leaves that this system sends on them. MLD without Router Alert is
// dropped (RFC 9777 §7.4). The other checks are the querier's.
func (t *MembershipTransport) Serve(ctx context.Context, deliver func([]pim.Packet)) error {
	return t.conn.Serve(ctx, deliver)
}

// AddInterface starts listening on an interface, and makes it take all multicast.
func (t *MembershipTransport) AddInterface(index int) error { return t.conn.AddInterface(index) }

// RemoveInterface undoes AddInterface.
func (t *MembershipTransport) RemoveInterface(index int) error { return t.conn.RemoveInterface(index) }

// Dropped is as [Transport.Dropped].
func (t *MembershipTransport) Dropped() uint64 { return t.conn.dropped() }

// Close closes the sockets.
func (t *MembershipTransport) Close() error { return t.conn.close() }

package rawsock

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/mdlayher/socket"
	"golang.org/x/sys/unix"

	"github.com/pimsm/pimsm/internal/inet"
	"github.com/pimsm/pimsm/pim"
)

// membershipSockets sends on a raw socket and listens on a packet socket.
type membershipSockets struct {
	*sender
	tap     *socket.Conn
	invalid atomic.Uint64

	addedMu sync.Mutex
	added   map[int]bool
}

func openMembership(c Config) (conn, error) {
	// The Router Alert options of RFC 2113 and RFC 2711.
	protocol, alert := inet.ProtoIGMP, bytesOption(unix.SOL_IP, unix.IP_OPTIONS, 0x94, 4, 0, 0)
	if c.Family == pim.IPv6 {
		protocol = inet.ProtoICMPv6
		alert = bytesOption(unix.SOL_IPV6, unix.IPV6_HOPOPTS, 0, 0, optionRouterAlert, 2, 0, 0, optionPadN, 0)
	}
	s, err := newSender(c, protocol, true, alert)
	if err != nil {
		return nil, err
	}
	tap, err := openTap(c.Family)
	if err != nil {
		s.ip.Close()
		return nil, openError(c.Family, err)
	}
	return &membershipSockets{sender: s, tap: tap, added: map[int]bool{}}, nil
}

// openTap opens a packet socket that strips whatever header a link has. Only one
// for all protocols sees the packets that this system sends.
func openTap(f pim.Family) (*socket.Conn, error) {
	program, err := membershipFilter(f)
	if err != nil {
		return nil, err
	}
	tap, err := socket.Socket(unix.AF_PACKET, unix.SOCK_DGRAM, 0, "membership", nil)
	if err != nil {
		return nil, err
	}
	all := binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, unix.ETH_P_ALL))
	err = control(tap, filter(program), buffer(unix.SO_RCVBUFFORCE, unix.SO_RCVBUF, receiveBuffer),
		func(fd int) error { return unix.Bind(fd, &unix.SockaddrLinklayer{Protocol: all}) })
	if err != nil {
		tap.Close()
		return nil, err
	}
	return tap, nil
}

func (s *membershipSockets) close() error { return sockets{s.ip, s.tap}.close() }

func (s *membershipSockets) dropped() uint64 { return s.invalid.Load() + overflows(s.tap) }

func (s *membershipSockets) AddInterface(index int) error {
	s.addedMu.Lock()
	defer s.addedMu.Unlock()
	if s.added[index] {
		return nil
	}
	if err := s.allMulticast(unix.PACKET_ADD_MEMBERSHIP, index); err != nil {
		return err
	}
	s.added[index] = true
	return nil
}

func (s *membershipSockets) RemoveInterface(index int) error {
	s.addedMu.Lock()
	defer s.addedMu.Unlock()
	if !s.added[index] {
		return nil
	}
	delete(s.added, index)
	return s.allMulticast(unix.PACKET_DROP_MEMBERSHIP, index)
}

func (s *membershipSockets) allMulticast(action, index int) error {
	err := s.tap.SetsockoptPacketMreq(unix.SOL_PACKET, action, &unix.PacketMreq{Ifindex: int32(index), Type: unix.PACKET_MR_ALLMULTI})
	if err != nil {
		return fmt.Errorf("rawsock: all-multicast mode on interface %d: %w", index, cause(err))
	}
	return nil
}

func (s *membershipSockets) Serve(ctx context.Context, deliver func([]pim.Packet)) error {
	raw, err := s.tap.SyscallConn()
	if err != nil {
		return receiveError(err)
	}
	space := make([]byte, 2*maxPacket)
	return serve(ctx, s.tap.SetReadDeadline, func(packets []pim.Packet) ([]pim.Packet, error) {
		var failed error
		err := raw.Read(func(fd uintptr) bool {
			packets, failed = s.read(int(fd), space, packets)
			return !errors.Is(failed, unix.EAGAIN)
		})
		if err != nil {
			return nil, err
		}
		return packets, failed
	}, deliver)
}

// read takes one batch of waiting packets. It fails only if there is none.
func (s *membershipSockets) read(fd int, space []byte, packets []pim.Packet) ([]pim.Packet, error) {
	for i := 0; i < batchSize && len(space) >= maxPacket; i++ {
		size, from, err := unix.Recvfrom(fd, space, 0)
		if err != nil {
			if i == 0 {
				return packets, err
			}
			break
		}
		link, ok := from.(*unix.SockaddrLinklayer)
		if !ok || !s.isAdded(link.Ifindex) {
			continue
		}
		p, ok := parseMembership(s.family, space[:size:size])
		if !ok {
			s.invalid.Add(1)
			continue
		}
		if link.Pkttype == unix.PACKET_OUTGOING && isQuery(p) {
			continue
		}
		p.IfIndex = link.Ifindex
		packets, space = append(packets, p), space[size:]
	}
	return packets, nil
}

func (s *membershipSockets) isAdded(index int) bool {
	s.addedMu.Lock()
	defer s.addedMu.Unlock()
	return s.added[index]
}

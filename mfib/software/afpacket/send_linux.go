package afpacket

import (
	"encoding/binary"
	"net/netip"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pimsm/pimsm/internal/mmsg"
	"github.com/pimsm/pimsm/wire"
)

// batchSize is the most packets in one system call.
const batchSize = 64

// headroom is the most that goes before a packet.
const headroom = offloadLen + ethernetLen

// sender is the room for one sendmmsg.
type sender struct {
	msgs     [batchSize]mmsg.Header
	iovecs   [batchSize]unix.Iovec
	copies   [2 * frameRoom]byte
	received []byte // the receiver's frames
}

// Send implements software.Ports.
func (ps *ports) Send(ifIndex int, packets [][]byte) (sent int) {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	p := ps.byIndex[ifIndex]
	if p == nil {
		return 0
	}
	// Nobody tells a plane of a new MAC address, and a bond's or a bridge's changes
	// by itself. A link that is gone shows when sending.
	if p.headerLen > 0 && time.Since(p.macRead) > time.Second {
		_, _ = p.readLink()
	}
	start := 0
	if p.rawFD >= 0 && len(ps.joins.groups[ifIndex]) > 0 {
		for i, b := range packets {
			if group := destination(ps.family, b); ps.joins.groups[ifIndex][group] {
				sent += ps.sendFrames(p, packets[start:i])
				start = i
				// If the IP output refuses it, the link at least gets the packet.
				if errno := ps.joins.send(p.rawFD, group, b); errno != 0 {
					ps.warn("cannot deliver multicast to a program on this router", p.name, errno)
					continue
				}
				sent++
				start++
			}
		}
	}
	return sent + ps.sendFrames(p, packets[start:])
}

func destination(family wire.Family, packet []byte) netip.Addr {
	if family == wire.IPv4 {
		return netip.AddrFrom4([4]byte(packet[16:]))
	}
	return netip.AddrFrom16([16]byte(packet[24:]))
}

func (ps *ports) sendFrames(p *port, packets [][]byte) (sent int) {
	retried := false
	for len(packets) > 0 {
		msgs := ps.sender.load(ps.family, p, packets)
		packets = packets[len(msgs):]
		for len(msgs) > 0 {
			n, errno := mmsg.Send(p.fd, msgs)
			sent += n
			if errno != 0 && errno != unix.ENOBUFS && !retried {
				// It may have been left for the reader, as by a link that is up again.
				retried = true
				continue
			}
			switch errno {
			case 0:
			case unix.EAGAIN, unix.ENXIO:
				return sent // the link is congested or gone, for the rest as well
			case unix.ENOBUFS, unix.ENETDOWN:
				n = 1
			default:
				ps.warn("cannot forward a packet", p.name, errno)
				n = 1
			}
			msgs = msgs[n:]
		}
	}
	return sent
}

// load returns messages for as many of the packets as fit a batch.
func (s *sender) load(family wire.Family, p *port, packets [][]byte) []mmsg.Header {
	var header [headroom]byte // the offload header stays zero
	ethernet := header[offloadLen:]
	*(*[6]byte)(ethernet[6:]) = p.mac
	binary.BigEndian.PutUint16(ethernet[12:], etherType(family))

	room := s.copies[:]
	for i, b := range packets {
		// Even a copy costs less than having the kernel gather header and packet.
		frame := s.inPlace(b)
		if i == batchSize || frame == nil && headroom+len(b) > len(room) {
			return s.msgs[:i]
		}
		if frame == nil {
			frame, room = room[:headroom+len(b)], room[headroom+len(b):]
			copy(frame[headroom:], b)
		}
		m := &s.msgs[i]
		m.Name, m.Namelen = nil, 0
		*(*[headroom]byte)(frame) = header
		switch to := frame[offloadLen:]; {
		case p.headerLen == 0:
			frame = frame[ethernetLen:]
			clear(frame[:offloadLen])
			mmsg.SetName(m, &p.to) // for the protocol, which the kernel otherwise takes from the header
		case family == wire.IPv4: // RFC 1112 §6.4
			to[0], to[1], to[2], to[3], to[4], to[5] = 0x01, 0x00, 0x5e, b[17]&0x7f, b[18], b[19]
		default: // RFC 2464 §7
			to[0], to[1], to[2], to[3], to[4], to[5] = 0x33, 0x33, b[36], b[37], b[38], b[39]
		}
		s.iovecs[i] = mmsg.Iovec(frame)
		m.Iov, m.Iovlen = &s.iovecs[i], 1
	}
	return s.msgs[:len(packets)]
}

// inPlace returns a packet with the headroom before it, if it still lies where
// it was received, and otherwise nil.
func (s *sender) inPlace(packet []byte) []byte {
	// Slices of one array end their capacity at the same byte.
	start := cap(s.received) - cap(packet)
	if start < headroom || start >= len(s.received) || &s.received[start] != &packet[0] {
		return nil
	}
	return s.received[start-headroom : start+len(packet)]
}

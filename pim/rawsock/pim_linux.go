package rawsock

import (
	"context"
	"encoding/binary"
	"net"
	"net/netip"
	"sync/atomic"
	"time"

	"golang.org/x/net/ipv4"
	"golang.org/x/sys/unix"

	"github.com/pimsm/pimsm/internal/inet"
	"github.com/pimsm/pimsm/pim"
)

type pimSockets struct {
	*sender
	*groups
	*pathMTU
	invalid atomic.Uint64
}

func openPIM(c Config) (pimConn, error) {
	options := []option{buffer(unix.SO_RCVBUFFORCE, unix.SO_RCVBUF, receiveBuffer)}
	if c.Family == pim.IPv4 {
		options = append(options, intOption(unix.SOL_IP, unix.IP_PKTINFO, 1))
	} else {
		options = append(options,
			intOption(unix.SOL_IPV6, unix.IPV6_RECVPKTINFO, 1),
			intOption(unix.SOL_IPV6, unix.IPV6_RECVTCLASS, 1),
			intOption(unix.SOL_IPV6, unix.IPV6_RECVHOPLIMIT, 1))
	}
	s, err := newSender(c, inet.ProtoPIM, false, options...)
	if err != nil {
		return nil, err
	}
	mtu, err := newPathMTU(c)
	if err != nil {
		s.ip.Close()
		return nil, err
	}
	return &pimSockets{sender: s, groups: newGroups(c.Family.AllPIMRouters()), pathMTU: mtu}, nil
}

func (s *pimSockets) close() error { return append(sockets{s.ip, s.groups}, s.open...).close() }

func (s *pimSockets) dropped() uint64 { return s.invalid.Load() + overflows(s.ip) }

func (s *pimSockets) Serve(ctx context.Context, deliver func([]pim.Packet)) error {
	messages := make([]ipv4.Message, batchSize)
	for i := range messages {
		messages[i] = ipv4.Message{Buffers: [][]byte{make([]byte, maxPacket)}, OOB: make([]byte, 128)}
	}
	var m moderator
	var pause time.Duration
	roomy := s.hasFullBuffer()
	return serve(ctx, s.ip.SetReadDeadline, func(packets []pim.Packet) ([]pim.Packet, error) {
		time.Sleep(pause)
		n, err := s.batch.ReadBatch(messages, 0)
		if err != nil {
			return nil, err
		}
		for i := range n {
			if p, ok := s.parse(&messages[i]); ok {
				packets = append(packets, p)
			} else {
				s.invalid.Add(1)
			}
		}
		if roomy {
			pause = m.pause(packets, time.Now())
		}
		return packets, nil
	}, deliver)
}

// hasFullBuffer reports whether the kernel has granted the receive buffer. A
// smaller one could overflow during a pause.
func (s *pimSockets) hasFullBuffer() bool {
	var size int
	err := control(s.ip, func(fd int) (err error) {
		size, err = unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF)
		return err
	})
	return err == nil && size >= receiveBuffer
}

// parse reads a message from a raw socket, which keeps an IPv4 header but gives
// an IPv6 one as control messages.
func (s *pimSockets) parse(m *ipv4.Message) (p pim.Packet, ok bool) {
	p.Payload = m.Buffers[0][:m.N]
	if s.family == pim.IPv4 {
		h, ok := inet.Parse(p.Payload)
		if !ok {
			return p, false
		}
		p = packetOf(h, p.Payload[h.HeaderLen:h.TotalLen])
	} else if from, ok := m.Addr.(*net.IPAddr); ok {
		p.Src, _ = netip.AddrFromSlice(from.IP)
	}
	for rest := m.OOB[:m.NN]; len(rest) >= unix.CmsgLen(0); {
		h, data, next, err := unix.ParseOneSocketControlMessage(rest)
		if err != nil || len(data) < 4 {
			return p, false
		}
		rest = next
		switch first := binary.NativeEndian.Uint32(data); [2]int32{h.Level, h.Type} {
		case [2]int32{unix.SOL_IP, unix.IP_PKTINFO}:
			p.IfIndex = int(first)
		case [2]int32{unix.SOL_IPV6, unix.IPV6_TCLASS}:
			p.TOS = uint8(first)
		case [2]int32{unix.SOL_IPV6, unix.IPV6_HOPLIMIT}:
			p.TTL = uint8(first)
		case [2]int32{unix.SOL_IPV6, unix.IPV6_PKTINFO}:
			if len(data) >= unix.SizeofInet6Pktinfo {
				p.Dst, p.IfIndex = netip.AddrFrom16([16]byte(data)), int(binary.NativeEndian.Uint32(data[16:]))
			}
		}
	}
	return p, p.IfIndex != 0 && p.Src.IsValid() && m.Flags&unix.MSG_TRUNC == 0
}

func packetOf(h inet.Header, payload []byte) pim.Packet {
	return pim.Packet{Src: h.Src, Dst: h.Dst, TOS: h.TOS, TTL: h.TTL, Payload: payload}
}

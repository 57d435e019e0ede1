package rawsock

import (
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"sync"
	"unsafe"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"

	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/wire"
)

// batchConn is an [ipv4.PacketConn] or an [ipv6.PacketConn], whose messages are
// of one type.
type batchConn interface {
	WriteBatch([]ipv4.Message, int) (int, error)
	SetMulticastLoopback(bool) error
}

// sender is a raw socket, with the state that sending needs.
type sender struct {
	family pim.Family
	ip     *net.IPConn
	batch  batchConn

	mu       sync.Mutex
	messages [batchSize]ipv4.Message
	slots    [batchSize]struct {
		payload [1][]byte
		dst     [16]byte
		addr    net.IPAddr
	}
}

func newSender(c Config, protocol int, loopback bool, options ...option) (*sender, error) {
	options = append(options, buffer(unix.SO_SNDBUFFORCE, unix.SO_SNDBUF, sendBuffer))
	if c.Family == pim.IPv4 {
		options = append(options,
			intOption(unix.SOL_IP, unix.IP_TRANSPARENT, 1),
			intOption(unix.SOL_IP, unix.IP_MTU_DISCOVER, unix.IP_PMTUDISC_DONT))
	} else {
		options = append(options, intOption(unix.SOL_IPV6, unix.IPV6_TRANSPARENT, 1))
	}
	ip, err := openIP(c, protocol, options...)
	if err != nil {
		return nil, err
	}
	s := &sender{family: c.Family, ip: ip}
	if c.Family == pim.IPv4 {
		s.batch = ipv4.NewPacketConn(ip)
	} else {
		s.batch = ipv6.NewPacketConn(ip)
	}
	if err := s.batch.SetMulticastLoopback(loopback); err != nil {
		ip.Close()
		return nil, openError(c.Family, err)
	}
	return s, nil
}

func (s *sender) Send(packets []pim.Packet) (sent int, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for sent < len(packets) {
		n, err := s.write(packets[sent:min(sent+batchSize, len(packets))])
		if err != nil {
			return sent, fmt.Errorf("rawsock: sending to %v: %w", packets[sent].Dst, cause(err))
		}
		sent += n
	}
	return sent, nil
}

// write sends some of the packets, or says why the first one failed.
func (s *sender) write(packets []pim.Packet) (int, error) {
	count := 0
	for count < len(packets) && s.prepare(count, &packets[count]) {
		count++
	}
	if count == 0 {
		return 0, fmt.Errorf("the packet's addresses are not %v", s.family)
	}
	n, err := s.batch.WriteBatch(s.messages[:count], unix.MSG_DONTWAIT)
	for i := range count {
		s.slots[i].payload[0] = nil
	}
	return n, err
}

// prepare fills in message i, and reports whether the packet is of our family.
// The control messages are built here, as x/net sets no IPv4 TOS or TTL in them.
func (s *sender) prepare(i int, p *pim.Packet) bool {
	src := p.Src
	if !src.IsValid() {
		src = s.family.Unspecified()
	}
	if wire.FamilyOf(p.Dst) != s.family || wire.FamilyOf(src) != s.family {
		return false
	}
	m, slot := &s.messages[i], &s.slots[i]
	slot.payload[0], slot.dst = p.Payload, p.Dst.As16()
	slot.addr.IP = slot.dst[:]
	m.Buffers, m.Addr = slot.payload[:], &slot.addr

	var info [unix.SizeofInet6Pktinfo]byte
	level, tos, ttl := unix.SOL_IP, unix.IP_TOS, unix.IP_TTL
	if s.family == pim.IPv4 {
		binary.NativeEndian.PutUint32(info[:], uint32(p.IfIndex))
		*(*[4]byte)(info[4:]) = src.As4()
		m.OOB = appendControl(m.OOB[:0], level, unix.IP_PKTINFO, info[:unix.SizeofInet4Pktinfo])
	} else {
		level, tos, ttl = unix.SOL_IPV6, unix.IPV6_TCLASS, unix.IPV6_HOPLIMIT
		*(*[16]byte)(info[:]) = src.As16()
		binary.NativeEndian.PutUint32(info[16:], uint32(p.IfIndex))
		m.OOB = appendControl(m.OOB[:0], level, unix.IPV6_PKTINFO, info[:])
	}
	m.OOB = appendControl(m.OOB, level, tos, binary.NativeEndian.AppendUint32(info[:0], uint32(p.TOS)))
	if p.TTL != 0 {
		m.OOB = appendControl(m.OOB, level, ttl, binary.NativeEndian.AppendUint32(info[:0], uint32(p.TTL)))
	}
	return true
}

func appendControl(b []byte, level, kind int, data []byte) []byte {
	start := len(b)
	b = append(b, make([]byte, unix.CmsgSpace(len(data)))...)
	h := (*unix.Cmsghdr)(unsafe.Pointer(&b[start]))
	h.Level, h.Type = int32(level), int32(kind)
	h.SetLen(unix.CmsgLen(len(data)))
	copy(b[start+unix.CmsgLen(0):], data)
	return b
}

func sockaddr(a netip.Addr) unix.Sockaddr {
	if a.Is4() {
		return &unix.SockaddrInet4{Addr: a.As4()}
	}
	return &unix.SockaddrInet6{Addr: a.As16()}
}

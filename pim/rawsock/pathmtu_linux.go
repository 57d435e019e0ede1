package rawsock

import (
	"encoding/binary"
	"errors"
	"net"
	"net/netip"
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/pimsm/pimsm/internal/inet"
	"github.com/pimsm/pimsm/pim"
)

const (
	icmpPacketTooBig = 2
	icmpHeaderLen    = 8
	icmpFirstInfo    = 128 // the types below it are errors
)

// pathMTU is the register tunnel's part in Path MTU Discovery.
type pathMTU struct {
	icmp *sender // nil in IPv4
	open sockets

	probeMu sync.Mutex
	probe   *net.IPConn // is connected to ask for a route's MTU, and never sends
}

func newPathMTU(c Config) (_ *pathMTU, err error) {
	m := &pathMTU{}
	defer func() {
		if err != nil {
			_ = m.open.close()
		}
	}()
	if m.probe, err = openIP(c, unix.IPPROTO_RAW); err != nil {
		return nil, err
	}
	m.open = append(m.open, m.probe)
	if c.Family == pim.IPv4 {
		return m, nil
	}
	if m.icmp, err = newSender(c, inet.ProtoICMPv6, false); err != nil {
		return nil, err
	}
	m.open = append(m.open, m.icmp.ip)
	// The kernel learns from a Packet Too Big for a Register only if a PIM socket
	// asks for errors. That would make the working socket's calls fail, so one
	// that is never read does it.
	learner, err := openIP(c, inet.ProtoPIM,
		intOption(unix.SOL_IPV6, unix.IPV6_RECVERR, 1), intOption(unix.SOL_SOCKET, unix.SO_RCVBUF, 0))
	if err != nil {
		return nil, err
	}
	m.open = append(m.open, learner)
	return m, nil
}

func (m *pathMTU) PathMTU(dst netip.Addr) (mtu int) {
	if !dst.IsValid() {
		return 0
	}
	level, name := unix.SOL_IPV6, unix.IPV6_MTU
	if dst.Is4() {
		level, name = unix.SOL_IP, unix.IP_MTU
	}
	m.probeMu.Lock()
	defer m.probeMu.Unlock()
	err := control(m.probe, disconnect,
		func(fd int) error { return unix.Connect(fd, sockaddr(dst)) },
		func(fd int) (err error) { mtu, err = unix.GetsockoptInt(fd, level, name); return err })
	if err != nil {
		return 0
	}
	return mtu
}

// disconnect makes a socket forget the source address that its last connection
// chose, which may since have gone.
func disconnect(fd int) error {
	var unspecified unix.RawSockaddr
	_, _, errno := unix.Syscall(unix.SYS_CONNECT, uintptr(fd), uintptr(unsafe.Pointer(&unspecified)), unsafe.Sizeof(unspecified))
	if errno != 0 {
		return errno
	}
	return nil
}

func (m *pathMTU) SendPacketTooBig(ifIndex int, packet []byte, mtu int) error {
	h, ok := inet.Parse(packet)
	if !ok || !h.Src.Is6() || m.icmp == nil {
		return errors.New("rawsock: a Packet Too Big answers only a whole IPv6 packet")
	}
	// RFC 4443 §2.4(e): no error about an error, or to what is not one node.
	isError := h.Protocol == inet.ProtoICMPv6 && h.TotalLen > h.HeaderLen && packet[h.HeaderLen] < icmpFirstInfo
	if isError || h.Src.IsMulticast() || h.Src.IsUnspecified() {
		return nil
	}
	// RFC 4443 §3.2. The kernel picks the source and fills in the checksum.
	message := binary.BigEndian.AppendUint32([]byte{icmpPacketTooBig, 0, 0, 0}, uint32(mtu))
	message = append(message, packet[:min(h.TotalLen, inet.MinIPv6MTU-inet.IPv6HeaderLen-icmpHeaderLen)]...)
	_, err := m.icmp.Send([]pim.Packet{{IfIndex: ifIndex, Dst: h.Src, Payload: message}})
	return err
}

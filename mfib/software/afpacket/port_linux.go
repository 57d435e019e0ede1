package afpacket

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"net"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/wire"
)

const ethernetLen = 14

// A port is one interface's packet socket. It both receives and sends, because
// the kernel shows a socket every outgoing frame but its own.
type port struct {
	index int
	name  string
	fd    int
	rawFD int // for groups that are joined on this machine, or -1

	headerLen int // of the link layer
	loopback  bool
	to        unix.RawSockaddrLinklayer
	mac       [6]byte
	macRead   time.Time
}

func packetSocket() (int, error) {
	// With protocol zero, nothing is queued before the filter is in place.
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	switch {
	case errors.Is(err, os.ErrPermission):
		return -1, fmt.Errorf("forwarding needs packet sockets: run as root, or with CAP_NET_RAW: %w", err)
	case errors.Is(err, unix.EAFNOSUPPORT):
		return -1, fmt.Errorf("forwarding needs packet sockets: load af_packet, and let the sandbox allow AF_PACKET: %w", err)
	}
	return fd, os.NewSyscallError("socket", err)
}

func etherType(f wire.Family) uint16 {
	if f == wire.IPv4 {
		return unix.ETH_P_IP
	}
	return unix.ETH_P_IPV6
}

func networkOrder(v uint16) uint16 {
	return binary.NativeEndian.Uint16([]byte{byte(v >> 8), byte(v)})
}

func openPort(family wire.Family, i mfib.Interface) (*port, error) {
	if i.Index <= 0 || i.Index > math.MaxInt32 {
		return nil, fmt.Errorf("index %d is out of range", i.Index)
	}
	fd, err := packetSocket()
	if err != nil {
		return nil, err
	}
	p := &port{
		index: i.Index, name: i.Name, fd: fd, rawFD: -1,
		to: unix.RawSockaddrLinklayer{Family: unix.AF_PACKET, Protocol: networkOrder(etherType(family)), Ifindex: int32(i.Index)},
	}
	if err := p.setUp(family); err != nil {
		p.close()
		return nil, err
	}
	return p, nil
}

func (p *port) setUp(family wire.Family) error {
	if err := unix.Bind(p.fd, &unix.SockaddrLinklayer{Ifindex: p.index}); err != nil {
		return os.NewSyscallError("bind", err)
	}
	if err := p.learnFraming(); err != nil {
		return err
	}
	if err := attachFilter(p, family); err != nil {
		return fmt.Errorf("attaching the filter: %w", err)
	}
	if err := unix.SetsockoptInt(p.fd, unix.SOL_PACKET, unix.PACKET_VNET_HDR, 1); err != nil {
		return fmt.Errorf("asking for offload headers: %w", err)
	}
	all := unix.PacketMreq{Ifindex: int32(p.index), Type: unix.PACKET_MR_ALLMULTI}
	if err := unix.SetsockoptPacketMreq(p.fd, unix.SOL_PACKET, unix.PACKET_ADD_MEMBERSHIP, &all); err != nil {
		return fmt.Errorf("asking for all multicast: %w", err)
	}
	growBuffers(p.fd)
	// Only a socket for all protocols sees what this machine sends.
	return os.NewSyscallError("bind", unix.Bind(p.fd, &unix.SockaddrLinklayer{Ifindex: p.index, Protocol: networkOrder(unix.ETH_P_ALL)}))
}

// growBuffers makes room for bursts: as much as net.core.rmem_max and wmem_max
// allow, or with CAP_NET_ADMIN 4 MiB each way.
func growBuffers(fd int) {
	const size = 4 << 20
	for _, o := range [...]struct{ forced, plain int }{
		{unix.SO_RCVBUFFORCE, unix.SO_RCVBUF}, {unix.SO_SNDBUFFORCE, unix.SO_SNDBUF},
	} {
		if unix.SetsockoptInt(fd, unix.SOL_SOCKET, o.forced, size) != nil {
			_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, o.plain, size) // the default works too
		}
	}
}

func (p *port) learnFraming() error {
	hardware, err := p.readLink()
	if err != nil {
		return err
	}
	switch hardware {
	case unix.ARPHRD_ETHER, unix.ARPHRD_LOOPBACK:
		p.headerLen, p.loopback = ethernetLen, hardware == unix.ARPHRD_LOOPBACK
	case unix.ARPHRD_NONE, unix.ARPHRD_PPP, unix.ARPHRD_RAWIP, unix.ARPHRD_TUNNEL, unix.ARPHRD_TUNNEL6, unix.ARPHRD_SIT:
	case unix.ARPHRD_IPGRE, unix.ARPHRD_IP6GRE:
		link, err := net.InterfaceByIndex(p.index)
		if err != nil {
			return err
		}
		if link.Flags&net.FlagPointToPoint == 0 {
			return fmt.Errorf("multipoint GRE needs the kernel to forward: %w", errors.ErrUnsupported)
		}
	default:
		return fmt.Errorf("links of hardware type %d need the kernel to forward: %w", hardware, errors.ErrUnsupported)
	}
	return nil
}

// readLink updates the port's MAC address. It fails once the link is gone.
func (p *port) readLink() (hardware uint16, err error) {
	p.macRead = time.Now()
	name, err := unix.Getsockname(p.fd)
	if err != nil {
		return 0, os.NewSyscallError("getsockname", err)
	}
	link, ok := name.(*unix.SockaddrLinklayer)
	if !ok || link.Ifindex != p.index {
		return 0, unix.ENODEV
	}
	p.mac = [6]byte(link.Addr[:])
	return link.Hatype, nil
}

// overflows returns the kernel's drops since the last call.
func (p *port) overflows() uint64 {
	stats, err := unix.GetsockoptTpacketStats(p.fd, unix.SOL_PACKET, unix.PACKET_STATISTICS)
	if err != nil {
		return 0
	}
	return uint64(stats.Drops)
}

func (p *port) close() {
	_ = unix.Close(p.fd)
	if p.rawFD >= 0 {
		_ = unix.Close(p.rawFD)
	}
}

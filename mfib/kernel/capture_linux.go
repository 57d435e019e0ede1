package kernel

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"unsafe"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"github.com/pimsm/pimsm/internal/inet"
	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/wire"
)

// maxCaptured is how many flows the filter can name. Two such filters, the old
// and the new, must fit net.core.optmem_max.
const maxCaptured = 128

// capture is a packet socket that sees moving flows on their new links, where the
// kernel drops them. It gets each packet before ipmr does.
type capture struct {
	descriptor
	family wire.Family

	// The room for one recvmsg.
	message unix.Msghdr
	iovec   unix.Iovec
	from    unix.RawSockaddrLinklayer
	control struct {
		unix.Cmsghdr
		unix.TpacketAuxdata
	}
}

func (c *capture) open(family wire.Family) (err error) {
	c.family = family
	// With protocol zero, nothing is queued before the filter is in place.
	if c.descriptor, err = openSocket(unix.AF_PACKET, unix.SOCK_RAW, 0); errors.Is(err, unix.EAFNOSUPPORT) {
		return fmt.Errorf("hand-over needs packet sockets: load af_packet, and let the sandbox allow AF_PACKET: %w", errors.ErrUnsupported)
	} else if err != nil {
		return err
	}
	var etherType [2]byte
	binary.BigEndian.PutUint16(etherType[:], unix.ETH_P_IP)
	if family == wire.IPv6 {
		binary.BigEndian.PutUint16(etherType[:], unix.ETH_P_IPV6)
	}
	return errors.Join(
		c.watch(nil),
		c.SetReadBuffer(socketBuffer),
		c.SetsockoptInt(unix.SOL_PACKET, unix.PACKET_VNET_HDR, 1),
		c.SetsockoptInt(unix.SOL_PACKET, unix.PACKET_AUXDATA, 1),
		c.Bind(&unix.SockaddrLinklayer{Protocol: binary.NativeEndian.Uint16(etherType[:])}),
	)
}

const keyFactor = 0x01000193

// captureKey is what the filter computes from a packet. Others may share it.
func captureKey(f mfib.Flow, ifIndex int) uint32 {
	tail := func(a netip.Addr) uint32 { b := a.As16(); return binary.BigEndian.Uint32(b[12:]) }
	return ((tail(f.Source)*keyFactor+tail(f.Group))*keyFactor + uint32(ifIndex)) & math.MaxInt32
}

// watch replaces the filter with one that passes the multicast packets with these keys.
func (c *capture) watch(keys []uint32) error {
	reject, accept := bpf.RetConstant{}, bpf.RetConstant{Val: math.MaxInt32}
	if len(keys) == 0 {
		return c.setFilter([]bpf.Instruction{reject})
	}
	const ip = 1<<32 - 0x100000 // SKF_NET_OFF: the network header, whatever the link's is
	source, group, groupStart, multicast := uint32(12), uint32(16), uint32(16), uint32(224)
	if c.family == wire.IPv6 {
		source, group, groupStart, multicast = 20, 36, 24, 0xff
	}
	program := []bpf.Instruction{
		bpf.LoadAbsolute{Off: ip + groupStart, Size: 1},
		bpf.JumpIf{Cond: bpf.JumpGreaterOrEqual, Val: multicast, SkipTrue: 1},
		reject,
		bpf.LoadAbsolute{Off: ip + source, Size: 4},
	}
	for _, next := range []bpf.Instruction{bpf.LoadAbsolute{Off: ip + group, Size: 4}, bpf.LoadExtension{Num: bpf.ExtInterfaceIndex}} {
		program = append(program, bpf.ALUOpConstant{Op: bpf.ALUOpMul, Val: keyFactor}, bpf.TAX{}, next, bpf.ALUOpX{Op: bpf.ALUOpAdd})
	}
	program = append(program, bpf.ALUOpConstant{Op: bpf.ALUOpAnd, Val: math.MaxInt32})
	for i, key := range keys {
		program = append(program, bpf.JumpIf{Cond: bpf.JumpEqual, Val: key, SkipTrue: uint8(len(keys) - i)})
	}
	return c.setFilter(append(program, reject, accept))
}

// receive returns the next IP packet, in buf, and its link. The packet is nil if
// the kernel would not route it, or if it is an unsplit batch.
func (c *capture) receive(buf []byte) (packet []byte, ifIndex int, err error) {
	c.iovec.Base = &buf[0]
	c.iovec.SetLen(len(buf))
	from, control := bytesOf(&c.from), bytesOf(&c.control)
	c.message = unix.Msghdr{Name: &from[0], Namelen: uint32(len(from)), Iov: &c.iovec, Iovlen: 1, Control: &control[0]}
	c.message.SetControllen(len(control))
	n, _, errno := unix.Syscall(unix.SYS_RECVMSG, uintptr(c.fd), uintptr(unsafe.Pointer(&c.message)), 0)
	if errno == unix.EINVAL { // a batch, before Linux 6.2
		return nil, 0, nil
	} else if errno != 0 {
		return nil, 0, errno
	}
	if c.from.Pkttype == unix.PACKET_OTHERHOST || c.message.Flags&unix.MSG_TRUNC != 0 {
		return nil, 0, nil
	}
	return finish(buf[:n], int(c.control.Net)), int(c.from.Ifindex), nil
}

// finish takes a struct virtio_net_hdr and a frame, and returns the IP packet with
// the checksum that the sender left to a network card.
func finish(b []byte, linkHeaderLen int) []byte {
	const headerLen = 10
	if len(b) < headerLen+linkHeaderLen || b[1] != unix.VIRTIO_NET_HDR_GSO_NONE {
		return nil
	}
	frame := b[headerLen:]
	if b[0]&unix.VIRTIO_NET_HDR_F_NEEDS_CSUM != 0 {
		start := int(binary.NativeEndian.Uint16(b[6:]))
		field := start + int(binary.NativeEndian.Uint16(b[8:]))
		if field+2 > len(frame) {
			return nil
		}
		sum := inet.Checksum(frame[start:])
		if sum == 0 {
			sum = math.MaxUint16 // to UDP, zero means none (RFC 768)
		}
		binary.BigEndian.PutUint16(frame[field:], sum)
	}
	return frame[linkHeaderLen:]
}

package rawsock

import (
	"cmp"
	"context"
	"encoding/binary"
	"net"
	"net/netip"
	"os"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pimsm/pimsm/internal/epoll"
	"github.com/pimsm/pimsm/internal/inet"
	"github.com/pimsm/pimsm/internal/mmsg"
	"github.com/pimsm/pimsm/pim"
)

// receiver is the socket on which PIM arrives. Go's poller would wake a thread for
// every packet, even during a pause, so it is shown only an epoll set, which the
// socket leaves while it is being read in batches.
type receiver struct {
	family  pim.Family
	socket  *os.File
	epoll   *os.File
	invalid atomic.Uint64
	closed  atomic.Bool
	// roomy says that the kernel has granted the whole receive buffer. A smaller one
	// could overflow during a pause.
	roomy bool
	// watched says that the socket is in the set.
	watched bool
}

func newReceiver(c Config) (*receiver, error) {
	r := &receiver{family: c.Family}
	domain, options := unix.AF_INET, []option{intOption(unix.SOL_IP, unix.IP_PKTINFO, 1)}
	if c.Family == pim.IPv6 {
		domain, options = unix.AF_INET6, []option{
			intOption(unix.SOL_IPV6, unix.IPV6_RECVPKTINFO, 1),
			intOption(unix.SOL_IPV6, unix.IPV6_RECVTCLASS, 1),
			intOption(unix.SOL_IPV6, unix.IPV6_RECVHOPLIMIT, 1),
		}
	}
	options = append(options, buffer(unix.SO_RCVBUFFORCE, unix.SO_RCVBUF, receiveBuffer), func(fd int) error {
		size, err := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF)
		r.roomy = size >= 2*receiveBuffer
		return err
	})

	// It is left blocking, so that NewFile does not give it to the poller.
	fd, err := unix.Socket(domain, unix.SOCK_RAW|unix.SOCK_CLOEXEC, inet.ProtoPIM)
	if err != nil {
		return nil, openError(c.Family, err)
	}
	r.socket = os.NewFile(uintptr(fd), "pim")
	if err := setUp(r.socket, c, options); err != nil {
		r.socket.Close()
		return nil, err
	}
	if r.epoll, _, err = epoll.Open(); err != nil {
		r.socket.Close()
		return nil, openError(c.Family, err)
	}
	return r, nil
}

func (r *receiver) Close() error {
	r.closed.Store(true)
	return sockets{r.epoll, r.socket}.close()
}

func (r *receiver) dropped() uint64 { return r.invalid.Load() + overflows(r.socket) }

// watch puts the socket into the epoll set, or takes it out.
func (r *receiver) watch(on bool) error {
	if on == r.watched {
		return nil
	}
	op := unix.EPOLL_CTL_DEL
	if r.watched = on; on {
		op = unix.EPOLL_CTL_ADD
	}
	return control(r.epoll, func(set int) error {
		return control(r.socket, func(fd int) error {
			return unix.EpollCtl(set, op, fd, &unix.EpollEvent{Events: unix.EPOLLIN})
		})
	})
}

// inbox is the room for one batch.
type inbox struct {
	headers [batchSize]mmsg.Header
	slots   [batchSize]struct {
		iovec   unix.Iovec
		control [128]byte
		from    unix.RawSockaddrInet6 // IPv4 has it in the packet
	}
	data []byte
	// rested says that the reader has just slept.
	rested bool
	n      int
	errno  unix.Errno
}

func (in *inbox) read(fd uintptr) {
	for i := range in.headers {
		h, s := &in.headers[i], &in.slots[i]
		s.iovec = mmsg.Iovec(in.data[i*maxPacket:][:maxPacket])
		h.Iov, h.Iovlen, h.Control = &s.iovec, 1, &s.control[0]
		h.SetControllen(len(s.control))
		mmsg.SetName(h, &s.from)
	}
	receive := mmsg.Receive
	if in.rested {
		receive, in.rested = mmsg.ReceiveQuietly, false
	}
	in.n, in.errno = receive(int(fd), in.headers[:])
}

func (r *receiver) Serve(ctx context.Context, deliver func([]pim.Packet)) error {
	err := r.serve(ctx, deliver)
	if err != nil && r.closed.Load() {
		return receiveError(net.ErrClosed) // a file's own error matches nothing
	}
	return err
}

func (r *receiver) serve(ctx context.Context, deliver func([]pim.Packet)) error {
	socket, err := r.socket.SyscallConn()
	if err != nil {
		return receiveError(err)
	}
	set, err := r.epoll.SyscallConn()
	if err != nil {
		return receiveError(err)
	}
	var (
		in     = &inbox{data: make([]byte, batchSize*maxPacket)}
		read   = in.read
		flood  moderator
		pause  time.Duration
		failed error
	)
	attempt := func(uintptr) (done bool) {
		if failed = socket.Control(read); failed != nil || in.errno != unix.EAGAIN {
			return true
		}
		failed = r.watch(true)
		return failed != nil
	}
	return serve(ctx, r.epoll.SetReadDeadline, func(packets []pim.Packet) ([]pim.Packet, error) {
		if pause > 0 {
			if err := r.watch(false); err != nil {
				return nil, err
			}
			time.Sleep(pause)
			in.rested = true
		}
		switch err := set.Read(attempt); {
		case err != nil || failed != nil:
			return nil, cmp.Or(err, failed)
		case in.errno != 0:
			return nil, in.errno
		}
		for i := range in.n {
			if p, ok := r.parse(in, i); ok {
				packets = append(packets, p)
			} else {
				r.invalid.Add(1)
			}
		}
		if r.roomy {
			pause = flood.pause(packets, time.Now())
		}
		return packets, nil
	}, deliver)
}

// parse reads a message from a raw socket, which keeps an IPv4 header but gives
// an IPv6 one as control messages.
func (r *receiver) parse(in *inbox, i int) (p pim.Packet, ok bool) {
	m, slot := &in.headers[i], &in.slots[i]
	p.Payload = in.data[i*maxPacket:][:m.N]
	if r.family == pim.IPv4 {
		h, ok := inet.Parse(p.Payload)
		if !ok {
			return p, false
		}
		p = packetOf(h, p.Payload[h.HeaderLen:h.TotalLen])
	} else {
		p.Src = netip.AddrFrom16(slot.from.Addr)
	}
	for rest := slot.control[:m.Controllen]; len(rest) >= unix.CmsgLen(0); {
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
	return p, p.IfIndex != 0 && m.Flags&unix.MSG_TRUNC == 0
}

func packetOf(h inet.Header, payload []byte) pim.Packet {
	return pim.Packet{Src: h.Src, Dst: h.Dst, TOS: h.TOS, TTL: h.TTL, Payload: payload}
}

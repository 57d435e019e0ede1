package afpacket

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/pimsm/pimsm/internal/interrupt"
	"github.com/pimsm/pimsm/internal/mmsg"
	"github.com/pimsm/pimsm/mfib/software"
)

// frameRoom holds the largest IP packet with its headers. What it has beyond
// 64 KiB also spreads the frames of a batch over the cache.
const frameRoom = 1<<16 + 25*64

// receiver is the state of the goroutine that reads. Its buffers are large, but
// only the pages that packets reach are ever backed by memory.
type receiver struct {
	*ports
	forwarder *software.Forwarder

	events   [64]unix.EpollEvent
	ready    []unix.EpollEvent // in events
	rounds   int               // since the last poll
	msgs     [batchSize]mmsg.Header
	iovecs   [batchSize]unix.Iovec
	frames   []byte
	segments []byte
	packets  [][]byte
}

func newReceiver(ps *ports, forwarder *software.Forwarder) *receiver {
	r := &receiver{
		ports: ps, forwarder: forwarder,
		frames: make([]byte, batchSize*frameRoom), segments: make([]byte, 2*frameRoom),
	}
	for i := range r.msgs {
		r.iovecs[i] = mmsg.Iovec(r.slot(i))
		r.msgs[i].Iov, r.msgs[i].Iovlen = &r.iovecs[i], 1
	}
	ps.mu.Lock()
	defer ps.mu.Unlock()
	ps.sender.received = r.frames
	return r
}

// slot is where a frame is read to. It leaves room for an Ethernet header, which
// the frame may lack and need on its way out.
func (r *receiver) slot(i int) []byte { return r.frames[i*frameRoom+ethernetLen : (i+1)*frameRoom] }

// read feeds the forwarder until ctx ends.
func (ps *ports) read(ctx context.Context, forwarder *software.Forwarder) error {
	conn, err := ps.epoll.SyscallConn()
	if err == nil {
		stop := interrupt.OnDone(ctx, ps.epoll.SetReadDeadline)
		round := newReceiver(ps, forwarder).round
		for err == nil {
			err = conn.Read(round)
		}
		if stop() {
			return nil
		}
	}
	ps.mu.Lock()
	defer ps.mu.Unlock()
	if ps.closed {
		return errClosed
	}
	return fmt.Errorf("afpacket: waiting for packets: %w", err)
}

// round takes one batch from each port that has any, and reports whether to go
// on. Ports that filled their batch get a few more rounds before epoll is asked
// about the others.
func (r *receiver) round(epollFD uintptr) bool {
	const roundsPerPoll = 4
	if r.rounds++; len(r.ready) == 0 || r.rounds >= roundsPerPoll {
		n, err := unix.EpollWait(int(epollFD), r.events[:], 0)
		r.ready, r.rounds = r.events[:max(n, 0)], 0
		if n <= 0 {
			return errors.Is(err, unix.EINTR)
		}
	}
	r.ready = slices.DeleteFunc(r.ready, func(e unix.EpollEvent) bool { return r.receive(int(e.Fd)) < batchSize })
	return true
}

// receive forwards one batch, and returns its length.
func (r *receiver) receive(ifIndex int) int {
	p, n := r.fill(ifIndex)
	joinsChanged := false
	for i := range r.msgs[:n] {
		frame := r.slot(i)[:r.msgs[i].N]
		switch start := offloadLen + p.headerLen; {
		case len(frame) == offloadLen+noticeLen:
			joinsChanged = true
		case r.msgs[i].Flags&unix.MSG_TRUNC != 0 || len(frame) < start,
			!r.unpack(p, parseOffload(frame, p.headerLen), frame[start:]):
			r.unreadable(p, errOffload)
		}
	}
	if joinsChanged {
		r.mu.Lock()
		r.readJoins()
		r.mu.Unlock()
	}
	r.flush(ifIndex)
	return n
}

// fill reads a batch, and returns its length.
func (r *receiver) fill(ifIndex int) (*port, int) {
	r.mu.Lock()
	p, n, errno := r.byIndex[ifIndex], 0, unix.Errno(0)
	if p != nil {
		n, errno = mmsg.Receive(p.fd, r.msgs[:])
	}
	r.mu.Unlock()
	switch errno {
	case 0, unix.EAGAIN, unix.EINTR:
	case unix.ENETDOWN: // said once; the socket resumes with the link
	case unix.EINVAL:
		r.unreadable(p, errBatchRefused)
	default:
		r.unreadable(p, errno)
	}
	return p, n
}

var (
	errOffload      = errors.New("it is cut short, or offloaded in a way that cannot be finished here")
	errBatchRefused = errors.New("the kernel cannot pass on a UDP batch before Linux 6.2: " +
		"turn off tx-udp-segmentation at the sender, and rx-udp-gro-forwarding and rx-gro-list here")
)

func (r *receiver) unreadable(p *port, why error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.totals.Unreadable++
	r.warn("cannot read a multicast packet", p.name, why)
}

// unpack queues what a frame would have been on a wire.
func (r *receiver) unpack(p *port, o offload, packet []byte) (ok bool) {
	switch o.batch {
	case unix.VIRTIO_NET_HDR_GSO_NONE, unix.VIRTIO_NET_HDR_GSO_UDP: // the latter is one datagram, yet to be fragmented
		if ok = o.finish(packet); ok {
			r.packets = append(r.packets, packet)
		}
	case unix.VIRTIO_NET_HDR_GSO_UDP_L4:
		ok = o.split(packet, r.segments, func(s []byte) { r.packets = append(r.packets, s) })
		r.flush(p.index) // which frees the segments
	}
	return ok
}

func (r *receiver) flush(ifIndex int) {
	if len(r.packets) > 0 {
		r.forwarder.Receive(ifIndex, r.packets)
		r.packets = r.packets[:0]
	}
}

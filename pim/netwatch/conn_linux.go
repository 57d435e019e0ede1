package netwatch

import (
	"context"
	"errors"
	"fmt"
	"os"
	"syscall"
	"time"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/pimsm/pimsm/internal/interrupt"
)

const (
	eventBuffer = 8 << 20
	// maxDatagram is above the longest that rtnetlink sends.
	maxDatagram = 256 << 10
	// maxBatch bounds the datagrams that are read before their effect is shown.
	maxBatch = 4096
)

var (
	errOverflow    = errors.New("the event socket overflowed")
	errInterrupted = errors.New("the kernel's state changed while it was read")
)

// conn is one socket for events and one for dumps.
type conn struct {
	events, requests *netlink.Conn
	raw              syscall.RawConn // of events
	buf              []byte
}

func dial() (*conn, error) {
	events, err := netlink.Dial(unix.NETLINK_ROUTE, &netlink.Config{
		Groups: unix.RTMGRP_LINK | unix.RTMGRP_IPV4_IFADDR | unix.RTMGRP_IPV6_IFADDR | unix.RTMGRP_IPV4_ROUTE | unix.RTMGRP_IPV6_ROUTE,
	})
	if err != nil {
		return nil, err
	}
	requests, err := netlink.Dial(unix.NETLINK_ROUTE, nil)
	if err != nil {
		events.Close()
		return nil, err
	}
	c := &conn{events: events, requests: requests, buf: make([]byte, maxDatagram)}
	// Older kernels lack these: filtered dumps came in 4.20, next-hop objects in 5.3.
	_ = requests.SetOption(netlink.GetStrictCheck, true)
	_ = events.JoinGroup(unix.RTNLGRP_NEXTHOP)
	if c.raw, err = events.SyscallConn(); err == nil {
		err = events.SetReadBuffer(eventBuffer)
	}
	if err != nil {
		return nil, errors.Join(err, c.close())
	}
	return c, nil
}

func (c *conn) close() error { return errors.Join(c.events.Close(), c.requests.Close()) }

// dump passes each message of a dump to handle.
func (c *conn) dump(kind netlink.HeaderType, request []byte, handle func([]byte)) error {
	sent, err := c.requests.Send(netlink.Message{
		Header: netlink.Header{Type: kind, Flags: netlink.Request | netlink.Dump},
		Data:   request,
	})
	if err != nil {
		return err
	}
	var interrupted error
	for m, err := range c.requests.ReceiveIter() {
		if err != nil {
			return err
		}
		if m.Header.Flags&netlink.DumpInterrupted != 0 {
			interrupted = errInterrupted
		}
		if m.Header.Sequence == sent.Header.Sequence && m.Header.Type != netlink.Done {
			handle(m.Data)
		}
	}
	return interrupted
}

// wait returns when an event can be read, ctx ends, or a deadline that is not
// zero passes.
func (c *conn) wait(ctx context.Context, deadline time.Time) error {
	if err := c.events.SetReadDeadline(deadline); err != nil {
		return err
	}
	defer interrupt.OnDone(ctx, c.events.SetReadDeadline)()
	err := c.raw.Read(func(fd uintptr) bool {
		ready, err := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}, 0)
		return ready > 0 || err != nil
	})
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return nil
	}
	return err
}

// read passes a batch of waiting events to handle, and reports whether there may
// be more.
func (c *conn) read(handle func(syscall.NetlinkMessage)) (more bool, err error) {
	for range maxBatch {
		var size int
		var from unix.Sockaddr
		if closed := c.raw.Control(func(fd uintptr) { size, from, err = unix.Recvfrom(int(fd), c.buf, 0) }); closed != nil {
			return false, closed
		}
		switch {
		case errors.Is(err, unix.EAGAIN):
			return false, nil
		case errors.Is(err, unix.ENOBUFS):
			return true, errOverflow
		case err != nil:
			return false, fmt.Errorf("reading events: %w", err)
		}
		if sender, ok := from.(*unix.SockaddrNetlink); !ok || sender.Pid != 0 {
			continue // not from the kernel
		}
		messages, err := syscall.ParseNetlinkMessage(c.buf[:size])
		if err != nil {
			return true, errOverflow // cut short, so as good as lost
		}
		for _, m := range messages {
			handle(m)
		}
	}
	return true, nil
}

// discard empties the event socket. Until it is empty, the kernel reports no
// further overflow.
func (c *conn) discard() error {
	for {
		if more, err := c.read(func(syscall.NetlinkMessage) {}); !more {
			return err
		}
	}
}

package netnstest

import (
	"encoding/binary"
	"slices"
	"sync"
	"time"

	"github.com/mdlayher/socket"
	"golang.org/x/sys/unix"
)

// Frame is an IP packet that crossed a link.
type Frame struct {
	Time     time.Time // when it was recorded, so a little late
	IfIndex  int
	Outgoing bool
	// IP starts at the IP header. With offloads on, a UDP checksum may be
	// unfinished.
	IP []byte
}

// Capture records the IP packets on all links of a namespace.
type Capture struct {
	n    *Namespace
	conn *socket.Conn

	mu     sync.Mutex
	buf    []byte
	frames []Frame
}

// Capture starts recording, until the test ends.
func (n *Namespace) Capture() *Capture {
	n.t.Helper()
	c := &Capture{n: n, buf: make([]byte, 1<<17)}
	var err error
	n.Do(func() {
		c.conn, err = socket.Socket(unix.AF_PACKET, unix.SOCK_DGRAM, int(bigEndian(unix.ETH_P_ALL)), "capture", nil)
	})
	n.check(err, "capturing")
	n.check(c.conn.SetReadBuffer(16<<20), "capturing")
	raw, err := c.conn.SyscallConn()
	n.check(err, "capturing")
	var wg sync.WaitGroup
	wg.Go(func() {
		_ = raw.Read(func(fd uintptr) bool { c.drain(fd); return false }) // until Close
	})
	n.t.Cleanup(func() {
		c.conn.Close()
		wg.Wait()
	})
	return c
}

// Frames returns all that has crossed a link by the time of the call, in order.
func (c *Capture) Frames() []Frame {
	c.n.t.Helper()
	raw, err := c.conn.SyscallConn()
	c.n.check(err, "capturing")
	c.n.check(raw.Control(c.drain), "capturing")
	stats, err := c.conn.GetsockoptTpacketStats(unix.SOL_PACKET, unix.PACKET_STATISTICS)
	c.n.check(err, "capturing")
	if stats.Drops > 0 {
		c.n.t.Fatalf("netnstest: the capture lost %d packets", stats.Drops)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Clip(c.frames)
}

func (c *Capture) drain(fd uintptr) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for {
		size, from, err := unix.Recvfrom(int(fd), c.buf, 0)
		if err != nil {
			return
		}
		link, ok := from.(*unix.SockaddrLinklayer)
		if ok && (link.Protocol == bigEndian(unix.ETH_P_IP) || link.Protocol == bigEndian(unix.ETH_P_IPV6)) {
			c.frames = append(c.frames, Frame{time.Now(), link.Ifindex, link.Pkttype == unix.PACKET_OUTGOING, slices.Clone(c.buf[:size])})
		}
	}
}

func bigEndian(v uint16) uint16 {
	return binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, v))
}

package e2e

import (
	"context"
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"

	"github.com/pimsm/pimsm/internal/netnstest"
	"github.com/pimsm/pimsm/pim"
)

const (
	port = 40404 // one that tshark has no dissector for
	// pace is the time between a stream's packets, and streamLen the most that it has.
	pace      = 20 * time.Millisecond
	streamLen = 15000
	// aWhile is how many packets it takes to believe that something lasts.
	aWhile = 25

	// A payload starts with its group and its number, which counts from 1.
	payloadLen = 16 + 4
)

func payload(group netip.Addr, number, size int) []byte {
	b := make([]byte, size)
	*(*[16]byte)(b) = group.As16()
	binary.BigEndian.PutUint32(b[16:], uint32(number))
	return b
}

func readPayload(b []byte) (group netip.Addr, number int) {
	if len(b) < payloadLen {
		return netip.Addr{}, 0
	}
	return netip.AddrFrom16([16]byte(b)).Unmap(), int(binary.BigEndian.Uint32(b[16:]))
}

func udpAddr(a netip.Addr, port uint16) *net.UDPAddr {
	return net.UDPAddrFromAddrPort(netip.AddrPortFrom(a, port))
}

// groupConn is an ipv4.PacketConn or an ipv6.PacketConn.
type groupConn interface {
	JoinGroup(*net.Interface, net.Addr) error
	JoinSourceSpecificGroup(*net.Interface, net.Addr, net.Addr) error
	SetMulticastInterface(*net.Interface) error
}

// socket opens an ordinary UDP socket, with a multicast TTL that crosses routers.
func (n *node) socket(local *net.UDPAddr) (*net.UDPConn, groupConn) {
	var conn net.PacketConn
	var err error
	n.Do(func() {
		conn, err = net.ListenPacket(map[pim.Family]string{pim.IPv4: "udp4", pim.IPv6: "udp6"}[n.family], local.String())
	})
	require.NoError(n.t, err)
	n.t.Cleanup(func() { conn.Close() })
	if n.family == pim.IPv4 {
		c := ipv4.NewPacketConn(conn)
		require.NoError(n.t, c.SetMulticastTTL(16))
		return conn.(*net.UDPConn), c
	}
	c := ipv6.NewPacketConn(conn)
	require.NoError(n.t, c.SetMulticastHopLimit(16))
	return conn.(*net.UDPConn), c
}

// sender sends one flow.
type sender struct {
	*node
	conn          *net.UDPConn
	source, group netip.Addr
	size          int
	pace          time.Duration
	count         atomic.Int64
	stop          func()
}

func (n *node) sender(link string, source, group netip.Addr) *sender {
	conn, options := n.socket(udpAddr(source, 0))
	require.NoError(n.t, options.SetMulticastInterface(n.Interface(link)))
	return &sender{node: n, conn: conn, source: source, group: group, size: 100, pace: pace}
}

func (s *sender) send() {
	_, err := s.conn.WriteToUDP(payload(s.group, int(s.count.Add(1)), s.size), udpAddr(s.group, port))
	assert.NoError(s.t, err)
}

func (s *sender) sent() int { return int(s.count.Load()) }

// stream sends until stop is called, or the test ends.
func (s *sender) stream() *sender {
	ctx, cancel := context.WithCancel(context.Background())
	var wg sync.WaitGroup
	wg.Go(func() {
		for ctx.Err() == nil && s.sent() < streamLen {
			s.send()
			time.Sleep(s.pace)
		}
	})
	s.stop = func() { cancel(); wg.Wait() }
	s.t.Cleanup(s.stop)
	return s
}

// listener is a member of one group.
type listener struct {
	*node
	conn *net.UDPConn

	mu  sync.Mutex
	got map[netip.Addr][]datagram // by source
}

type datagram struct{ number, size int }

// listen joins a group: for one source or, if that is zero, for any.
func (n *node) listen(link string, source, group netip.Addr) *listener {
	conn, options := n.socket(udpAddr(group, port))
	if source.IsValid() {
		require.NoError(n.t, options.JoinSourceSpecificGroup(n.Interface(link), udpAddr(group, 0), udpAddr(source, 0)))
	} else {
		require.NoError(n.t, options.JoinGroup(n.Interface(link), udpAddr(group, 0)))
	}
	l := &listener{node: n, conn: conn, got: map[netip.Addr][]datagram{}}
	go func() {
		buf := make([]byte, 2000)
		for {
			size, from, err := conn.ReadFromUDPAddrPort(buf)
			if err != nil {
				return
			}
			// The socket also gets the groups that others on its host have joined.
			if g, number := readPayload(buf[:size]); g == group {
				l.mu.Lock()
				l.got[from.Addr()] = append(l.got[from.Addr()], datagram{number, size})
				l.mu.Unlock()
			}
		}
	}()
	return l
}

func (l *listener) leave() { require.NoError(l.t, l.conn.Close()) }

// count returns how many packets have come whole whose numbers are in a range.
func (l *listener) count(s *sender, first, last int) (n int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, d := range l.got[s.source] {
		if d.number >= first && d.number <= last && d.size == s.size {
			n++
		}
	}
	return n
}

func (l *listener) awaitPacket(s *sender, number int) {
	l.t.Helper()
	netnstest.Eventually(l.t, fmt.Sprintf("%s gets packet %d to %v", l.name, number, s.group), func() bool {
		return l.count(s, number, number) > 0
	})
}

// awaitMore waits for a run of packets that are yet to be sent.
func (l *listener) awaitMore(s *sender) {
	l.t.Helper()
	next := s.sent() + 1
	netnstest.Eventually(l.t, fmt.Sprintf("%s goes on getting %v", l.name, s.group), func() bool {
		return l.count(s, next, streamLen) >= aWhile
	})
}

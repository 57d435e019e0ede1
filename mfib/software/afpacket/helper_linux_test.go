package afpacket

import (
	"bytes"
	"context"
	"fmt"
	"net"
	"net/netip"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"

	"github.com/pimsm/pimsm/internal/netnstest"
	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/wire"
)

const udpPort = 5000

// chain is a source, a router with links "in" and "out", and a receiver. The
// hosts call their link "e0".
type chain struct {
	t                        *testing.T
	family                   wire.Family
	source, router, receiver *netnstest.Namespace
	plane                    *Plane
	flow                     mfib.Flow
	registers                chan []byte
}

type linkFunc func(a *netnstest.Namespace, aName string, b *netnstest.Namespace, bName string)

func newChain(t *testing.T, family wire.Family, link linkFunc) *chain {
	c := &chain{
		t: t, family: family, source: netnstest.New(t), router: netnstest.New(t), receiver: netnstest.New(t),
		registers: make(chan []byte, 100),
	}
	c.flow = mfib.Flow{Source: c.addr(1, 1), Group: netip.MustParseAddr("239.200.1.1")}
	if family == wire.IPv6 {
		c.flow.Group = netip.MustParseAddr("ff0e::c801:101")
	}
	link(c.source, "e0", c.router, "in")
	link(c.router, "out", c.receiver, "e0")
	c.assign(c.source, "e0", 1, 1)
	c.assign(c.router, "in", 1, 2)
	c.assign(c.router, "out", 2, 2)
	c.assign(c.receiver, "e0", 2, 1)

	c.router.Do(func() { c.plane = open(t, family) })
	c.setInterface("in")
	c.setInterface("out")
	c.route("in", "out")

	served := make(chan error)
	go func() {
		served <- c.plane.Serve(t.Context(), func(reports []mfib.Report) {
			for _, r := range reports {
				if r.Kind == mfib.Register {
					c.registers <- bytes.Clone(r.Packet)
				}
			}
		})
	}()
	t.Cleanup(func() { require.NoError(t, <-served) })
	return c
}

func (c *chain) addr(subnet, host int) netip.Addr {
	if c.family == wire.IPv4 {
		return netip.MustParseAddr(fmt.Sprintf("10.0.%d.%d", subnet, host))
	}
	return netip.MustParseAddr(fmt.Sprintf("fd00:%d::%d", subnet, host))
}

func (c *chain) assign(ns *netnstest.Namespace, link string, subnet, host int) {
	a := c.addr(subnet, host)
	ns.AddAddr(link, netip.PrefixFrom(a, a.BitLen()-8).String())
}

func (c *chain) setInterface(name string) {
	ifi := c.router.Interface(name)
	c.router.Do(func() {
		require.NoError(c.t, c.plane.SetInterface(mfib.Interface{Index: ifi.Index, Name: name, MTU: ifi.MTU}))
	})
}

func (c *chain) route(in, out string) {
	write(c.t, c.plane, mfib.Entry{Flow: c.flow, IIF: c.router.Index(in), OIFs: []int{c.router.Index(out)}})
}

func write(t testing.TB, p *Plane, e mfib.Entry) {
	updates := []mfib.Update{{Entry: e}}
	p.Write(updates)
	require.NoError(t, updates[0].Err)
}

func (c *chain) activity() mfib.Activity {
	flows := []mfib.Activity{{Flow: c.flow}}
	require.NoError(c.t, c.plane.ReadActivity(flows))
	return flows[0]
}

// socket is an ordinary program's UDP socket.
type socket struct {
	*net.UDPConn
	c *chain
}

func (c *chain) sender(ns *netnstest.Namespace, link string) socket {
	ifi, s := ns.Interface(link), socket{c: c}
	ns.Do(func() {
		var err error
		s.UDPConn, err = net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.AddrPortFrom(c.flow.Source, 0)))
		require.NoError(c.t, err)
		c.t.Cleanup(func() { s.Close() })
		if c.family == wire.IPv4 {
			p := ipv4.NewPacketConn(s.UDPConn)
			require.NoError(c.t, p.SetMulticastInterface(ifi))
			require.NoError(c.t, p.SetMulticastTTL(9))
		} else {
			p := ipv6.NewPacketConn(s.UDPConn)
			require.NoError(c.t, p.SetMulticastInterface(ifi))
			require.NoError(c.t, p.SetMulticastHopLimit(9))
		}
	})
	return s
}

func (c *chain) listener(ns *netnstest.Namespace, link string) socket {
	ifi, s := ns.Interface(link), socket{c: c}
	ns.Do(func() {
		var err error
		s.UDPConn, err = net.ListenMulticastUDP("udp", ifi, net.UDPAddrFromAddrPort(netip.AddrPortFrom(c.flow.Group, udpPort)))
		require.NoError(c.t, err)
	})
	c.t.Cleanup(func() { s.Close() })
	return s
}

func (s socket) send(messages ...string) {
	for _, m := range messages {
		_, err := s.WriteToUDPAddrPort([]byte(m), netip.AddrPortFrom(s.c.flow.Group, udpPort))
		require.NoError(s.c.t, err)
	}
}

func (s socket) read(patience time.Duration) (string, error) {
	buf := make([]byte, 1<<16)
	require.NoError(s.c.t, s.SetReadDeadline(time.Now().Add(patience)))
	n, from, err := s.ReadFromUDPAddrPort(buf)
	if err == nil {
		require.Equal(s.c.t, s.c.flow.Source, from.Addr())
	}
	return string(buf[:n]), err
}

// expect reads the next messages. The kernel has checked their checksums.
func (s socket) expect(messages ...string) {
	s.c.t.Helper()
	for _, want := range messages {
		got, err := s.read(netnstest.Timeout)
		require.NoError(s.c.t, err)
		require.Equal(s.c.t, want, got)
	}
}

// awaitPath sends until something arrives, and then empties the path.
func awaitPath(from, to socket) {
	from.c.t.Helper()
	netnstest.Eventually(from.c.t, "a packet gets through", func() bool {
		// Sending fails while a link that has come up has no route yet.
		_, _ = from.WriteToUDPAddrPort([]byte("probe"), netip.AddrPortFrom(from.c.flow.Group, udpPort))
		_, err := to.read(10 * time.Millisecond)
		return err == nil
	})
	from.send("last probe")
	for got := ""; got != "last probe"; {
		var err error
		got, err = to.read(netnstest.Timeout)
		require.NoError(from.c.t, err)
	}
}

func serve(ctx context.Context, p *Plane) <-chan error {
	served := make(chan error, 1)
	go func() { served <- p.Serve(ctx, func([]mfib.Report) {}) }()
	return served
}

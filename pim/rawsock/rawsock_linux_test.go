package rawsock_test

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"os"
	"runtime"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/pimsm/pimsm/internal/inet"
	"github.com/pimsm/pimsm/internal/netnstest"
	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/pim/rawsock"
	"github.com/pimsm/pimsm/wire"
)

var (
	_ pim.InterfaceTransport = (*rawsock.Transport)(nil)
	_ pim.PathMTUTransport   = (*rawsock.Transport)(nil)
	_ pim.InterfaceTransport = (*rawsock.MembershipTransport)(nil)

	addr = netip.MustParseAddr
)

func TestMain(m *testing.M) { os.Exit(netnstest.Main(m)) }

func bothFamilies(t *testing.T, test func(*testing.T, pim.Family)) {
	t.Parallel()
	for _, f := range []pim.Family{pim.IPv4, pim.IPv6} {
		t.Run(f.String(), func(t *testing.T) { t.Parallel(); test(t, f) })
	}
}

func pick(f pim.Family, v4, v6 string) netip.Addr {
	if f == pim.IPv4 {
		return addr(v4)
	}
	return addr(v6)
}

// pair returns two hosts on one link.
func pair(t *testing.T) (a, b *netnstest.Namespace) {
	a, b = netnstest.New(t), netnstest.New(t)
	netnstest.Veth(a, "e0", b, "e0")
	a.AddAddr("e0", "10.0.0.1/24", "10.0.0.11/24", "fd00::1/64", "fe80::1/64", "fe80::11/64")
	b.AddAddr("e0", "10.0.0.2/24", "fd00::2/64", "fe80::2/64")
	return a, b
}

func listen(t *testing.T, n *netnstest.Namespace, f pim.Family) (tr *rawsock.Transport) {
	var err error
	n.Do(func() { tr, err = rawsock.Listen(rawsock.Config{Family: f}) })
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, tr.Close()) })
	return tr
}

// inbox holds what a transport delivers.
type inbox struct {
	t       *testing.T
	packets chan pim.Packet
}

func serve(t *testing.T, tr pim.Transport) inbox {
	in := inbox{t, make(chan pim.Packet, 1000)}
	done := make(chan error)
	go func() {
		done <- tr.Serve(t.Context(), func(packets []pim.Packet) {
			for _, p := range packets {
				p.Payload = slices.Clone(p.Payload)
				in.packets <- p
			}
		})
	}()
	t.Cleanup(func() { assert.NoError(t, <-done) })
	return in
}

func (in inbox) next() pim.Packet {
	in.t.Helper()
	select {
	case p := <-in.packets:
		return p
	case <-time.After(netnstest.Timeout):
		in.t.Fatal("no packet came")
		return pim.Packet{}
	}
}

func send(t *testing.T, tr pim.Transport, packets ...pim.Packet) {
	t.Helper()
	n, err := tr.Send(packets)
	require.NoError(t, err)
	require.Equal(t, len(packets), n)
}

func TestHeaderFieldsTravelBothWays(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f pim.Family) {
		a, b := pair(t)
		from, to := listen(t, a, f), listen(t, b, f)
		require.NoError(t, from.AddInterface(a.Index("e0")))
		require.NoError(t, to.AddInterface(b.Index("e0")))
		echo, in := serve(t, from), serve(t, to)
		out, group := a.Index("e0"), f.AllPIMRouters()
		for _, p := range []pim.Packet{
			{IfIndex: out, Src: pick(f, "10.0.0.1", "fe80::1"), Dst: group, TOS: 0xc0, TTL: 1},
			{IfIndex: out, Src: pick(f, "10.0.0.11", "fe80::11"), Dst: group, TTL: 2},
			{IfIndex: out, Src: pick(f, "10.0.0.99", "fe80::99"), Dst: group, TTL: 1}, // an address that is gone
			{IfIndex: out, Src: pick(f, "10.0.0.1", "fe80::1"), Dst: pick(f, "10.0.0.2", "fe80::2"), TTL: 1},
			{Src: pick(f, "10.0.0.1", "fd00::1"), Dst: pick(f, "10.0.0.2", "fd00::2"), TOS: 0xb9},
		} {
			p.Payload = []byte("no checksum is added")
			send(t, from, p)
			p.IfIndex = b.Index("e0")
			if p.TTL == 0 {
				p.TTL = 64
			}
			assert.Equal(t, p, in.next())
		}
		send(t, to, pim.Packet{IfIndex: b.Index("e0"), Src: pick(f, "10.0.0.2", "fe80::2"), Dst: group, Payload: []byte("answer")})
		assert.Equal(t, "answer", string(echo.next().Payload), "our own multicast must not come back")
	})
}

func TestSendStopsAtThePacketThatFails(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f pim.Family) {
		a, b := pair(t)
		from, to := listen(t, a, f), listen(t, b, f)
		require.NoError(t, to.AddInterface(b.Index("e0")))
		in := serve(t, to)
		packets := make([]pim.Packet, 100)
		for i := range packets {
			packets[i] = pim.Packet{IfIndex: a.Index("e0"), Dst: f.AllPIMRouters(), Payload: []byte{byte(i), 0, 0, 0}}
		}
		packets[40].IfIndex = 9999
		packets[50].Dst = pick(f, "fd00::2", "10.0.0.2")
		n, err := from.Send(packets)
		assert.Equal(t, 40, n)
		assert.ErrorContains(t, err, "rawsock: sending to "+f.AllPIMRouters().String())
		n, err = from.Send(packets[41:])
		assert.Equal(t, 9, n)
		assert.ErrorContains(t, err, "are not "+f.String())
		send(t, from, packets[51:]...)
		seen := map[byte]bool{}
		for range 98 {
			seen[in.next().Payload[0]] = true
		}
		assert.Len(t, seen, 98)
	})
}

func TestMoreInterfacesThanOneSocketMayJoin(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f pim.Family) {
		a, b := netnstest.New(t), netnstest.New(t)
		from, to := listen(t, a, f), listen(t, b, f)
		in := serve(t, to)
		hello := func(name string) pim.Packet {
			return pim.Packet{IfIndex: a.Index(name), Src: pick(f, "10.0.0.1", "fe80::1"), Dst: f.AllPIMRouters(), Payload: []byte(name)}
		}
		for i := range 25 {
			name := fmt.Sprint("link", i)
			netnstest.Veth(a, name, b, name)
			b.AddAddr(name, fmt.Sprintf("10.1.%d.2/24", i))
			require.NoError(t, to.AddInterface(b.Index(name)))
			send(t, from, hello(name))
			assert.Equal(t, b.Index(name), in.next().IfIndex)
		}
		require.NoError(t, to.RemoveInterface(b.Index("link0")))
		send(t, from, hello("link0"), hello("link1"))
		assert.Equal(t, "link1", string(in.next().Payload))

		gone := b.Index("link1")
		b.DeleteLink("link1")
		assert.NoError(t, to.RemoveInterface(gone))
		assert.ErrorIs(t, to.AddInterface(gone), unix.ENODEV)
		assert.ErrorIs(t, to.AddInterface(0), unix.ENODEV)
	})
}

func TestLongPacketsCrossANarrowPath(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f pim.Family) {
		a, r := pair(t)
		b := netnstest.New(t)
		r.Sysctl("net/ipv4/ip_forward", "1")
		r.Sysctl("net/ipv6/conf/all/forwarding", "1")
		netnstest.Veth(r, "e1", b, "e0")
		r.SetMTU("e1", 1300)
		r.AddAddr("e1", "10.0.1.1/24", "fd01::1/64")
		b.AddAddr("e0", "10.0.1.2/24", "fd01::2/64")
		from, in := listen(t, a, f), serve(t, listen(t, b, f))
		p := pim.Packet{Src: pick(f, "10.0.0.1", "fd00::1"), Dst: pick(f, "10.0.1.2", "fd01::2"), Payload: bytes.Repeat([]byte("long"), 1000)}

		assert.Zero(t, from.PathMTU(p.Dst), "no route")
		a.Route("add 0.0.0.0/0 via 10.0.0.2", "add ::/0 via fd00::2")
		assert.Equal(t, 1500, from.PathMTU(p.Dst))
		if f == pim.IPv6 { // routers do not fragment, so the first packet is the probe
			send(t, from, p)
			netnstest.Eventually(t, "the path's MTU is learned", func() bool { return from.PathMTU(p.Dst) == 1300 })
		}
		send(t, from, p)
		assert.Equal(t, p.Payload, in.next().Payload)

		p.Payload = p.Payload[:1400] // fits the first link, so IPv4 needs DF clear
		send(t, from, p)
		assert.Equal(t, p.Payload, in.next().Payload)
	})
}

func TestPathMTUSurvivesRenumbering(t *testing.T) {
	a, _ := pair(t)
	tr := listen(t, a, pim.IPv4)
	assert.Equal(t, 1500, tr.PathMTU(addr("10.0.0.2")))
	a.DeleteAddr("e0", "10.0.0.1/24")
	a.AddAddr("e0", "10.7.0.1/24")
	a.SetMTU("e0", 1400)
	assert.Equal(t, 1400, tr.PathMTU(addr("10.7.0.2")))
}

func TestPacketTooBig(t *testing.T) {
	a, b := pair(t)
	tr, capture := listen(t, a, pim.IPv6), b.Capture()
	packet := func(src string, protocol uint8) []byte {
		h := inet.Header{Src: addr(src), Dst: addr("ff05::1"), TTL: 9, Protocol: protocol}
		return append(inet.AppendHeader(nil, h, 1460), make([]byte, 1460)...)
	}
	assert.Error(t, tr.SendPacketTooBig(a.Index("e0"), []byte{0x60}, 1452))
	require.NoError(t, tr.SendPacketTooBig(a.Index("e0"), packet("ff02::1", inet.ProtoUDP), 1300))
	require.NoError(t, tr.SendPacketTooBig(a.Index("e0"), packet("fd00::2", inet.ProtoICMPv6), 1300))
	big := packet("fd00::2", inet.ProtoUDP)
	require.NoError(t, tr.SendPacketTooBig(a.Index("e0"), big, 1452))

	var got []byte
	netnstest.Eventually(t, "a Packet Too Big", func() bool {
		for _, frame := range capture.Frames() {
			if got = frame.IP; got[6] == inet.ProtoICMPv6 && got[40] == 2 {
				return true
			}
		}
		return false
	})
	require.Len(t, got, 1280)
	assert.EqualValues(t, 1452, binary.BigEndian.Uint32(got[44:]))
	assert.Equal(t, big[:1232], got[48:])
	assert.Zero(t, inet.PseudoHeader(addr("fd00::1"), addr("fd00::2"), inet.ProtoICMPv6, 1240).Add(got[40:]).Checksum())
}

// Packets for a neighbor that does not answer stay charged to the socket.
func TestSendFailsWhenTheBufferIsFull(t *testing.T) {
	a, _ := pair(t)
	a.Sysctl("net/ipv4/neigh/e0/unres_qlen_bytes", "100000000")
	a.Sysctl("net/ipv4/neigh/e0/mcast_solicit", "1000")
	tr := listen(t, a, pim.IPv4)
	packets := slices.Repeat([]pim.Packet{{Dst: addr("10.0.0.77"), Payload: make([]byte, 1400)}}, 20000)
	n, err := tr.Send(packets)
	assert.ErrorIs(t, err, unix.ENOBUFS)
	assert.Positive(t, n)
	n, err = tr.Send(packets)
	assert.ErrorIs(t, err, unix.ENOBUFS)
	assert.Zero(t, n)

	a.Down("e0") // empties the queue
	a.Up("e0")
	send(t, tr, packets[0])
}

func TestOverflowIsCounted(t *testing.T) {
	a, b := pair(t)
	from, to := listen(t, a, pim.IPv4), listen(t, b, pim.IPv4)
	require.NoError(t, to.AddInterface(b.Index("e0")))
	assert.Zero(t, to.Dropped())
	burst := slices.Repeat([]pim.Packet{{IfIndex: a.Index("e0"), Dst: pim.IPv4.AllPIMRouters(), Payload: make([]byte, 1400)}}, 1000)
	for range 15 {
		send(t, from, burst...)
	}
	assert.Positive(t, to.Dropped())
}

// Floods take the socket away from the poller, and what follows them must bring it back.
func TestFloodsAndLoneMessagesArriveInOrder(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f pim.Family) {
		a, b := pair(t)
		from, in := listen(t, a, f), serve(t, listen(t, b, f))
		sent := 0
		sendOne := func() {
			payload := make([]byte, 1000)
			payload[0], payload[4] = 2<<4|byte(wire.TypeJoinPrune), byte(sent)
			send(t, from, pim.Packet{Dst: pick(f, "10.0.0.2", "fd00::2"), Payload: payload})
			sent++
		}
		for received := 0; sent < 100; {
			for range 30 {
				sendOne()
				time.Sleep(2 * time.Millisecond)
			}
			time.Sleep(100 * time.Millisecond)
			for sendOne(); received < sent; received++ {
				require.EqualValues(t, received, in.next().Payload[4])
			}
		}
	})
}

func TestCloseEndsServe(t *testing.T) {
	a, b := pair(t)
	var tr *rawsock.Transport
	var err error
	b.Do(func() { tr, err = rawsock.Listen(rawsock.Config{Family: pim.IPv4}) })
	require.NoError(t, err)
	serving, done := make(chan bool), make(chan error)
	go func() { done <- tr.Serve(t.Context(), func([]pim.Packet) { close(serving) }) }()
	send(t, listen(t, a, pim.IPv4), pim.Packet{Dst: addr("10.0.0.2"), Payload: []byte("hello")})
	<-serving
	require.NoError(t, tr.Close())
	assert.ErrorIs(t, <-done, net.ErrClosed)
}

func TestSendWorksAfterServe(t *testing.T) {
	a, b := pair(t)
	from, in := listen(t, a, pim.IPv4), serve(t, listen(t, b, pim.IPv4))
	ctx, cancel := context.WithTimeout(t.Context(), time.Millisecond)
	defer cancel()
	require.NoError(t, from.Serve(ctx, func([]pim.Packet) {}))
	send(t, from, pim.Packet{Dst: addr("10.0.0.2"), Payload: []byte("goodbye")})
	assert.Equal(t, "goodbye", string(in.next().Payload))

	// A new router may take the transport over.
	in = serve(t, from)
	send(t, listen(t, b, pim.IPv4), pim.Packet{Dst: addr("10.0.0.1"), Payload: []byte("again")})
	assert.Equal(t, "again", string(in.next().Payload))
}

// Any device can be bound to, so this runs on a kernel without VRFs too.
func TestVRF(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f pim.Family) {
		a, b := netnstest.New(t), netnstest.New(t)
		netnstest.Veth(a, "in", b, "in")
		netnstest.Veth(a, "out", b, "out")
		device := "red"
		if !a.VRF(device, 10, "in") {
			device = "in"
		}
		a.WaitRunning("in")
		a.AddAddr("in", "10.0.0.1/24", "fd00::1/64")
		b.AddAddr("in", "10.0.0.2/24", "fd00::2/64")
		a.AddAddr("out", "10.0.1.1/24", "fd01::1/64")
		b.AddAddr("out", "10.0.1.2/24", "fd01::2/64")
		var tr *rawsock.Transport
		var err error
		a.Do(func() { tr, err = rawsock.Listen(rawsock.Config{Family: f, VRF: device}) })
		require.NoError(t, err)
		t.Cleanup(func() { tr.Close() })
		require.NoError(t, tr.AddInterface(a.Index("in")))
		require.NoError(t, tr.AddInterface(a.Index("out")))
		peer := listen(t, b, f)
		require.NoError(t, peer.AddInterface(b.Index("in")))
		in, peerIn := serve(t, tr), serve(t, peer)

		for _, name := range []string{"out", "in"} {
			send(t, peer, pim.Packet{IfIndex: b.Index(name), Dst: f.AllPIMRouters(), Payload: []byte("from " + name)})
		}
		got := in.next()
		assert.Equal(t, "from in", string(got.Payload))
		assert.Equal(t, a.Index("in"), got.IfIndex)
		send(t, tr, pim.Packet{Src: pick(f, "10.0.0.1", "fd00::1"), Dst: pick(f, "10.0.0.2", "fd00::2"), Payload: []byte("unicast")})
		assert.Equal(t, "unicast", string(peerIn.next().Payload))
		send(t, tr, pim.Packet{IfIndex: a.Index("in"), Dst: f.AllPIMRouters(), Payload: []byte("multicast")})
		assert.Equal(t, "multicast", string(peerIn.next().Payload))
	})
}

func TestErrorsSayWhatToDo(t *testing.T) {
	_, err := rawsock.Listen(rawsock.Config{})
	assert.ErrorContains(t, err, "Family must be IPv4 or IPv6")
	netnstest.New(t).Do(func() { _, err = rawsock.Listen(rawsock.Config{Family: pim.IPv4, VRF: "blue"}) })
	assert.EqualError(t, err, `rawsock: cannot use the VRF "blue": no such device`)

	errs := make(chan error, 2)
	go func() {
		runtime.LockOSThread() // for good: the thread loses its capabilities
		var none [2]unix.CapUserData
		assert.NoError(t, unix.Capset(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &none[0]))
		_, err := rawsock.Listen(rawsock.Config{Family: pim.IPv4})
		errs <- err
		_, err = rawsock.ListenMembership(rawsock.Config{Family: pim.IPv6})
		errs <- err
	}()
	for range 2 {
		err := <-errs
		assert.ErrorIs(t, err, os.ErrPermission)
		assert.Regexp(t, `^rawsock: [^\n]*need root or CAP_NET_RAW[^\n]*$`, err)
	}
}

package afpacket

import (
	"context"
	"encoding/binary"
	"fmt"
	"net/netip"
	"os"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/pimsm/pimsm/internal/inet"
	"github.com/pimsm/pimsm/internal/netnstest"
	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/mfib/software"
	"github.com/pimsm/pimsm/wire"
)

func TestUDPCrossesEachKindOfLink(t *testing.T) {
	tunAt := func(name string) linkFunc {
		return func(a *netnstest.Namespace, aName string, b *netnstest.Namespace, bName string) {
			if aName == name || bName == name {
				netnstest.TunPair(a, aName, b, bName)
			} else {
				netnstest.Veth(a, aName, b, bName)
			}
		}
	}
	for name, link := range map[string]linkFunc{
		"veth": netnstest.Veth, "tun": netnstest.TunPair, "tun to veth": tunAt("in"), "veth to tun": tunAt("out"),
	} {
		t.Run(name, func(t *testing.T) {
			bothFamilies(t, func(t *testing.T, family wire.Family) { testUDP(newChain(t, family, link)) })
		})
	}
}

func testUDP(c *chain) {
	from, to := c.sender(c.source, "e0"), c.listener(c.receiver, "e0")
	messages := []string{"", "odd", "even", strings.Repeat("x", 1400), strings.Repeat("fragments", 1000), "end"}
	from.send(messages...)
	to.expect(messages...)
	require.Zero(c.t, c.activity().WrongInterface, "the plane has read its own output")
}

func TestChecksumIsFinishedForRegistering(t *testing.T) {
	bothFamilies(t, func(t *testing.T, family wire.Family) {
		c := newChain(t, family, netnstest.Veth)
		write(t, c.plane, mfib.Entry{Flow: c.flow, IIF: c.router.Index("in"), OIFs: []int{mfib.RegisterTunnel}})
		c.sender(c.source, "e0").send("hello")
		netnstest.Eventually(t, "a Register report", func() bool { return len(c.registers) > 0 })
		p := <-c.registers
		h, _ := inet.Parse(p)
		require.Zero(t, inet.PseudoHeader(h.Src, h.Dst, inet.ProtoUDP, len(p)-h.HeaderLen).Add(p[h.HeaderLen:]).Checksum())
	})
}

func kernelAtLeast(t *testing.T, major, minor int) bool {
	var u unix.Utsname
	require.NoError(t, unix.Uname(&u))
	v := make([]int, 2)
	_, err := fmt.Sscanf(unix.ByteSliceToString(u.Release[:]), "%d.%d", &v[0], &v[1])
	require.NoError(t, err)
	return slices.Compare(v, []int{major, minor}) >= 0
}

func TestUDPBatchIsSplit(t *testing.T) {
	bothFamilies(t, func(t *testing.T, family wire.Family) {
		c := newChain(t, family, netnstest.Veth)
		from, to := c.sender(c.source, "e0"), c.listener(c.receiver, "e0")
		raw, err := from.SyscallConn()
		require.NoError(t, err)
		require.NoError(t, raw.Control(func(fd uintptr) { err = unix.SetsockoptInt(int(fd), unix.SOL_UDP, unix.UDP_SEGMENT, 1001) }))
		require.NoError(t, err)
		var segments []string
		for i := range 40 {
			segments = append(segments, strings.Repeat(string(rune('A'+i)), 1001))
		}
		segments = append(segments, "short")
		from.send("before", strings.Join(segments, ""), "after")

		if !kernelAtLeast(t, 6, 2) {
			to.expect("before", "after")
			require.EqualValues(t, 1, c.plane.Counters().Unreadable)
			return
		}
		to.expect(slices.Concat([]string{"before"}, segments, []string{"after"})...)
		require.EqualValues(t, len(segments)+2, c.activity().Packets)
	})
}

func (c *chain) udp(dst netip.Addr, message string) []byte {
	return inet.AppendUDP(nil, inet.Header{Src: c.flow.Source, Dst: dst, TTL: 9}, 1, udpPort, []byte(message))
}

func TestFilter(t *testing.T) {
	bothFamilies(t, func(t *testing.T, family wire.Family) {
		c := newChain(t, family, netnstest.Veth)
		to, fd := c.listener(c.receiver, "e0"), boundSocket(t, c.source, c.source.Index("e0"), 0)
		multicast, stranger := []byte{1, 0, 0x5e, 0, 0, 1}, []byte{2, 0, 0, 0, 0, 9}
		linkLocal := map[wire.Family]string{wire.IPv4: "224.0.0.251", wire.IPv6: "ff02::fb"}[family]
		frame := func(mac, tags []byte, dst netip.Addr, message string) {
			_, err := unix.Write(fd, slices.Concat(mac, stranger, tags,
				binary.BigEndian.AppendUint16(nil, etherType(family)), c.udp(dst, message), make([]byte, 7)))
			require.NoError(t, err)
		}
		frame(multicast, []byte{0x81, 0, 0, 7}, c.flow.Group, "VLAN 7")
		frame(multicast, []byte{0x88, 0xa8, 0, 7, 0x81, 0, 0, 8}, c.flow.Group, "two tags")
		frame(stranger, nil, c.flow.Group, "for another host")
		frame(multicast, nil, c.addr(9, 9), "unicast")
		frame(multicast, nil, netip.MustParseAddr(linkLocal), "link-local")
		frame(multicast, []byte{0x81, 0, 0xa0, 0}, c.flow.Group, "priority tag")
		frame(c.router.Interface("in").HardwareAddr, nil, c.flow.Group, "to the router's MAC")
		frame(multicast, nil, c.flow.Group, "untagged")
		to.expect("priority tag", "to the router's MAC", "untagged")
		counters := c.plane.Counters()
		require.EqualValues(t, 3, counters.Received-counters.Drops[software.DropMembership], "%+v", counters)
	})
}

func TestEthernetHeader(t *testing.T) {
	bothFamilies(t, func(t *testing.T, family wire.Family) {
		c := newChain(t, family, netnstest.Veth)
		fd := boundSocket(t, c.receiver, c.receiver.Index("e0"), etherType(family))
		c.sender(c.source, "e0").send("hello")
		buf := make([]byte, 2000)
		netnstest.Eventually(t, "the frame", func() bool {
			n, _ := unix.Read(fd, buf)
			return n > 0 && strings.HasSuffix(string(buf[:n]), "hello")
		})
		want := map[wire.Family][]byte{wire.IPv4: {1, 0, 0x5e, 72, 1, 1}, wire.IPv6: {0x33, 0x33, 0xc8, 1, 1, 1}}[family]
		require.Equal(t, append(want, c.router.Interface("out").HardwareAddr...), buf[:12])
	})
}

func TestSourceOnTheRouter(t *testing.T) {
	bothFamilies(t, func(t *testing.T, family wire.Family) {
		c := newChain(t, family, netnstest.Veth)
		c.flow.Source = c.addr(1, 2)
		c.route("in", "out")
		// With a member there, the kernel also loops each packet back.
		local, from, to := c.listener(c.router, "in"), c.sender(c.router, "in"), c.listener(c.receiver, "e0")
		from.send("one", "two", "three")
		to.expect("one", "two", "three")
		local.expect("one", "two", "three")
		require.EqualValues(t, 3, c.activity().Packets)
	})
}

func TestLoopback(t *testing.T) {
	// IPv6 has no multicast route there.
	c := newChain(t, wire.IPv4, netnstest.Veth)
	c.setInterface("lo")
	c.route("in", "lo")
	from, local := c.sender(c.source, "e0"), c.listener(c.router, "lo")
	from.send("one", "two")
	local.expect("one", "two")
	require.Zero(t, c.activity().WrongInterface)

	c.flow.Source = c.addr(3, 1)
	c.assign(c.router, "lo", 3, 1)
	c.route("lo", "out")
	from, to := c.sender(c.router, "lo"), c.listener(c.receiver, "e0")
	from.send("one", "two", "three")
	to.expect("one", "two", "three")
}

func TestReceiverOnTheRouter(t *testing.T) {
	bothFamilies(t, func(t *testing.T, family wire.Family) {
		c := newChain(t, family, netnstest.Veth)
		c.router.Sysctl("net/ipv4/conf/all/rp_filter", "1")
		from, to, local := c.sender(c.source, "e0"), c.listener(c.receiver, "e0"), c.listener(c.router, "out")
		out := c.router.Index("out")
		joined := func() bool {
			c.plane.ports.mu.Lock()
			defer c.plane.ports.mu.Unlock()
			return c.plane.ports.joins.groups[out][c.flow.Group]
		}
		netnstest.Eventually(t, "the plane sees the join", joined)
		messages := []string{"one", strings.Repeat("fragments", 500), "end"}
		from.send(messages...)
		local.expect(messages...)
		to.expect(messages...)

		require.NoError(t, local.Close())
		from.send("leaving")
		netnstest.Eventually(t, "the plane sees the leave", func() bool { return !joined() })
		from.send("left")
		to.expect("leaving", "left")
		require.Zero(t, c.activity().WrongInterface, "the plane has read its own output")
	})
}

func TestLinksGoDownAndVanish(t *testing.T) {
	bothFamilies(t, func(t *testing.T, family wire.Family) {
		c := newChain(t, family, netnstest.Veth)
		from, to := c.sender(c.source, "e0"), c.listener(c.receiver, "e0")
		failed := func(n uint64) {
			from.send("lost")
			netnstest.Eventually(t, "the drop is counted", func() bool { return c.plane.Counters().Drops[software.DropSendFailed] > n })
		}
		c.router.Down("out")
		failed(0)
		c.router.Down("in")
		c.setInterface("in")
		c.router.Up("in")
		c.router.Up("out")
		awaitPath(from, to)

		gone := mfib.Interface{Index: c.router.Index("out"), Name: "out"}
		c.router.DeleteLink("out")
		failed(c.plane.Counters().Drops[software.DropSendFailed])
		c.router.Do(func() {
			require.EqualError(t, c.plane.SetInterface(gone), "afpacket: interface out: bind: no such device")
		})
		require.NoError(t, c.plane.RemoveInterface(gone.Index))

		netnstest.Veth(c.router, "out", c.receiver, "e1")
		c.setInterface("out")
		c.route("in", "out")
		require.NoError(t, to.Close())
		awaitPath(from, c.listener(c.receiver, "e1"))
	})
}

func TestServeAndClose(t *testing.T) {
	var p *Plane
	ns := netnstest.New(t)
	ns.Do(func() {
		p = open(t, wire.IPv4)
		require.ErrorContains(t, p.SetInterface(mfib.Interface{Index: 0}), "out of range")
		require.ErrorContains(t, p.SetInterface(mfib.Interface{Index: 1, MTU: 5}), "MTU")
		require.Empty(t, p.ports.byIndex)
		require.NoError(t, p.SetInterface(mfib.Interface{Index: 1}))
	})
	for range 2 {
		ctx, cancel := context.WithCancel(t.Context())
		served := serve(ctx, p)
		cancel()
		require.NoError(t, <-served)
	}
	served := serve(t.Context(), p)
	require.NoError(t, p.Close())
	require.ErrorIs(t, <-served, os.ErrClosed)
	require.ErrorIs(t, p.SetInterface(mfib.Interface{Index: 1}), os.ErrClosed)
}

func TestNewErrors(t *testing.T) {
	_, err := New(Config{})
	require.ErrorContains(t, err, "Family")

	// Capabilities are a thread's own, and this one ends with its goroutine.
	result := make(chan error)
	go func() {
		runtime.LockOSThread()
		var none [2]unix.CapUserData
		err := unix.Capset(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &none[0])
		if err == nil {
			_, err = New(Config{Family: wire.IPv4})
		}
		result <- err
	}()
	err = <-result
	require.ErrorIs(t, err, os.ErrPermission)
	require.EqualError(t, err, "afpacket: forwarding needs packet sockets: run as root, or with CAP_NET_RAW: operation not permitted")
}

// A virtual machine behind a tap device writes the offload header as it likes.
func FuzzOffload(f *testing.F) {
	for _, flow := range [][2]string{{"192.0.2.1", "239.1.1.1"}, {"2001:db8::1", "ff0e::1"}} {
		c := chain{flow: mfib.Flow{Source: netip.MustParseAddr(flow[0])}}
		p := c.udp(netip.MustParseAddr(flow[1]), "some segments")
		f.Add([]byte{0, 5, 0, 0, 3, 0, 0, 0, 0, 0}, p)
		f.Add([]byte{1, 5, 0, 0, 1, 0, 34, 0, 6, 0}, p)
		f.Add([]byte{1, 0, 0, 0, 0, 0, 2, 0, 255, 255}, p)
	}
	f.Fuzz(func(t *testing.T, header, packet []byte) {
		o := parseOffload(append(slices.Clone(header), make([]byte, offloadLen)...), ethernetLen)
		o.finish(slices.Clone(packet))
		o.split(packet, make([]byte, 50), func(s []byte) {
			h, ok := inet.Parse(s)
			require.True(t, ok)
			require.Len(t, s, h.TotalLen)
		})
	})
}

//go:build guest

package kernel

import (
	"bytes"
	"encoding/binary"
	"net"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/pimsm/pimsm/internal/inet"
	"github.com/pimsm/pimsm/internal/netnstest"
	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/mfib/software"
	"github.com/pimsm/pimsm/wire"
)

// source opens an ordinary UDP socket on a link's far end. It leaves checksums
// to the veth, and with a segment size sends batches.
func (r *rig) source(link string, segmentSize int) (send func(payload []byte)) {
	var conn *net.UDPConn
	var err error
	r.Outside.Do(func() {
		conn, err = net.ListenUDP(either(r, "udp4", "udp6"), &net.UDPAddr{IP: r.flow.Source.AsSlice()})
	})
	require.NoError(r.t, err)
	r.t.Cleanup(func() { conn.Close() })
	raw, err := conn.SyscallConn()
	require.NoError(r.t, err)
	require.NoError(r.t, raw.Control(func(fd uintptr) {
		require.NoError(r.t, unix.SetsockoptInt(int(fd), unix.SOL_UDP, unix.UDP_SEGMENT, segmentSize))
		require.NoError(r.t, unix.SetsockoptInt(int(fd), either(r, unix.SOL_IP, unix.SOL_IPV6),
			either(r, unix.IP_MULTICAST_TTL, unix.IPV6_MULTICAST_HOPS), arrivalTTL))
	}))
	control := linkControl(r.family, r.Outside.Index(link))
	if r.family == wire.IPv4 {
		control = unix.PktInfo4(&unix.Inet4Pktinfo{Ifindex: int32(r.Outside.Index(link)), Spec_dst: r.flow.Source.As4()})
	}
	return func(payload []byte) {
		_, _, err := conn.WriteMsgUDP(payload, control, udpAddr(r.flow.Group))
		require.NoError(r.t, err)
	}
}

// udpPayload checks both checksums.
func udpPayload(t testing.TB, packet []byte) []byte {
	h, ok := inet.Parse(packet)
	require.True(t, ok)
	udp := packet[h.HeaderLen:h.TotalLen]
	assert.Zero(t, inet.PseudoHeader(h.Src, h.Dst, inet.ProtoUDP, len(udp)).Add(udp).Checksum(), "the UDP checksum")
	return udp[8:]
}

func TestRegistersAreFinishedAndSplit(t *testing.T) {
	bothFamilies(t, func(t *testing.T, family wire.Family) {
		r := newRig(t, Config{Family: family})
		r.number()
		r.serve()
		send := r.source("e0", 1000)
		want := [][]byte{{1, 2, 3}, bytes.Repeat([]byte{4}, 1000), bytes.Repeat([]byte{5}, 1000), {6}}
		send(want[0]) // which the kernel holds
		r.awaitReports(mfib.NoEntry, 1)
		r.write(mfib.Entry{IIF: r.a, OIFs: []int{mfib.RegisterTunnel}})
		send(bytes.Join(want[1:], nil))
		for i, report := range r.awaitReports(mfib.Register, len(want)) {
			assert.Equal(t, want[i], udpPayload(t, report.Packet))
			h, _ := inet.Parse(report.Packet)
			assert.EqualValues(t, arrivalTTL, h.TTL)
		}
	})
}

func TestDropsOnTheDetourAreCounted(t *testing.T) {
	bothFamilies(t, func(t *testing.T, family wire.Family) {
		r := newRig(t, Config{Family: family})
		r.write(mfib.Entry{IIF: mfib.RegisterTunnel, OIFs: []int{r.b}})
		spent := packet(r.flow, 0)
		inet.SetTTL(spent, 1)
		require.NoError(t, r.plane.Inject(spent))
		r.send(mfib.RegisterTunnel, 1, 2)
		require.Equal(t, Counters{Detour: software.Counters{
			Received: 3, Sent: 2, Drops: map[software.DropReason]uint64{software.DropTTL: 1},
		}}, r.plane.Counters())
	})
}

func TestKernelDecapsulatesNothing(t *testing.T) {
	bothFamilies(t, func(t *testing.T, family wire.Family) {
		r := newRig(t, Config{Family: family})
		rp := r.number()
		r.write(mfib.Entry{IIF: mfib.RegisterTunnel, OIFs: []int{r.b}})
		listen := func(n *netnstest.Namespace) (conn net.PacketConn) {
			var err error
			n.Do(func() { conn, err = net.ListenPacket(either(r, "ip4:103", "ip6:103"), "") })
			require.NoError(t, err)
			t.Cleanup(func() { conn.Close() })
			return conn
		}
		from, to := listen(r.Outside), listen(r.Router)
		// A Register, with the checksum over its first eight bytes (RFC 7761 §4.9.3).
		register := []byte{0x21, 7: 0}
		sum := either(r, 0, inet.PseudoHeader(r.flow.Source, rp, inet.ProtoPIM, len(register)))
		binary.BigEndian.PutUint16(register[2:], sum.Add(register).Checksum())
		_, err := from.WriteTo(append(register, packet(r.flow, 1)...), &net.IPAddr{IP: rp.AsSlice()})
		require.NoError(t, err)
		require.NoError(t, to.SetReadDeadline(time.Now().Add(netnstest.Timeout)))
		_, _, err = to.ReadFrom(make([]byte, 200))
		require.NoError(t, err)

		r.send(mfib.RegisterTunnel, 2)
		r.expect(r.b, 2)
		activity := []mfib.Activity{{Flow: r.flow}}
		require.NoError(t, r.plane.ReadActivity(activity))
		assert.Equal(t, mfib.Activity{Flow: r.flow, Packets: 1, Bytes: uint64(len(packet(r.flow, 2)))}, activity[0])
	})
}

func TestRPFilter(t *testing.T) {
	t.Parallel()
	for _, c := range []struct{ all, link, log string }{
		{"0", "0", `^$`},
		{"1", "0", `level=WARN msg="strict.* interface=e0 sysctl=net.ipv4.conf.all.rp_filter`},
		{"0", "1", `^\S+ level=WARN msg="strict.* interface=e0 sysctl=net.ipv4.conf.e0.rp_filter\n$`},
		{"2", "1", `^(\S+ level=INFO msg="loose.* sysctl=net.ipv4.conf.all.rp_filter\n){4}$`},
	} {
		r := newRig(t, Config{Family: wire.IPv4}, func(r *rig) {
			r.Router.Sysctl("net/ipv4/conf/all/rp_filter", c.all)
			r.Router.Sysctl("net/ipv4/conf/e0/rp_filter", c.link)
		})
		assert.Regexp(t, c.log, r.log.String())
		r.write(mfib.Entry{IIF: mfib.RegisterTunnel, OIFs: []int{r.b}})
		r.send(mfib.RegisterTunnel, 1) // from a source to which there is no route
		r.expect(r.b, 1)
	}
}

func TestMemberOnTheRouterGetsInjectedPackets(t *testing.T) {
	bothFamilies(t, func(t *testing.T, family wire.Family) {
		r := newRig(t, Config{Family: family})
		r.serve()
		var conn *net.UDPConn
		var err error
		link := r.Router.Interface("e1")
		r.Router.Do(func() { conn, err = net.ListenMulticastUDP(either(r, "udp4", "udp6"), link, udpAddr(r.flow.Group)) })
		require.NoError(t, err)
		defer conn.Close()
		r.write(mfib.Entry{IIF: mfib.RegisterTunnel, OIFs: []int{r.b, r.c}})
		r.send(mfib.RegisterTunnel, 1, 2)
		require.NoError(t, conn.SetReadDeadline(time.Now().Add(netnstest.Timeout)))
		for n := range uint32(2) {
			buf := make([]byte, 4)
			_, err = conn.Read(buf)
			require.NoError(t, err)
			assert.Equal(t, n+1, binary.BigEndian.Uint32(buf))
		}
		r.expect(r.b, 1, 2)
		r.expect(r.c, 1, 2)
	})
}

func TestIPv6DisabledByDefault(t *testing.T) {
	t.Parallel()
	n := netnstest.New(t)
	n.Sysctl("net/ipv6/conf/default/disable_ipv6", "1")
	var p *Plane
	n.Do(func() { p = newPlane(t, Config{Family: wire.IPv6}) })
	netnstest.Eventually(t, "the tun has IPv6", func() bool { return n.LinkLocal(p.tun.name).IsValid() })
}

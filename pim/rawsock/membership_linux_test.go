package rawsock_test

import (
	"bytes"
	"net"
	"net/netip"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/pimsm/pimsm/internal/inet"
	"github.com/pimsm/pimsm/internal/netnstest"
	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/pim/rawsock"
)

func listenMembership(t *testing.T, n *netnstest.Namespace, f pim.Family) (tr *rawsock.MembershipTransport) {
	var err error
	n.Do(func() { tr, err = rawsock.ListenMembership(rawsock.Config{Family: f}) })
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, tr.Close()) })
	require.NoError(t, tr.AddInterface(n.Index("e0")))
	return tr
}

func join(t *testing.T, n *netnstest.Namespace, link string, group netip.Addr) {
	ifi := n.Interface(link)
	n.Do(func() {
		c, err := net.ListenMulticastUDP("udp", ifi, net.UDPAddrFromAddrPort(netip.AddrPortFrom(group, 5000)))
		require.NoError(t, err)
		t.Cleanup(func() { c.Close() })
	})
}

// naming returns the next message that names a group.
func (in inbox) naming(group netip.Addr) pim.Packet {
	in.t.Helper()
	for {
		if p := in.next(); bytes.Contains(p.Payload, group.AsSlice()) {
			return p
		}
	}
}

func TestOldReportsAreHeardOnEveryKindOfLink(t *testing.T) {
	for name, connect := range map[string]func(*netnstest.Namespace, string, *netnstest.Namespace, string){
		"veth": netnstest.Veth, "tun": netnstest.TunPair,
	} {
		t.Run(name, func(t *testing.T) {
			bothFamilies(t, func(t *testing.T, f pim.Family) {
				r, h := netnstest.New(t), netnstest.New(t)
				connect(r, "e0", h, "e0")
				h.AddAddr("e0", "10.0.0.2/24")
				h.Sysctl("net/ipv4/conf/e0/force_igmp_version", "2")
				h.Sysctl("net/ipv6/conf/e0/force_mld_version", "1")
				in := serve(t, listenMembership(t, r, f))
				group := pick(f, "239.1.2.3", "ff05::123")
				join(t, h, "e0", group)

				p := in.naming(group)
				want := pim.Packet{IfIndex: r.Index("e0"), Src: addr("10.0.0.2"), Dst: group, TOS: 0xc0, TTL: 1,
					Payload: []byte{0x16, 0, 0xf8, 0xfa, 239, 1, 2, 3}}
				if f == pim.IPv6 {
					want.Src, want.TOS = h.LinkLocal("e0"), 0
					want.Payload = append([]byte{131, 0, p.Payload[2], p.Payload[3], 0, 0, 0, 0}, group.AsSlice()...)
				}
				assert.Equal(t, want, p)
			})
		})
	}
}

func TestQueriesReachHostsAndThisSystem(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f pim.Family) {
		r, h := pair(t)
		tr, capture := listenMembership(t, r, f), h.Capture()
		in := serve(t, tr)
		for host, group := range map[*netnstest.Namespace]netip.Addr{
			r: pick(f, "239.0.0.1", "ff05::1:1"), h: pick(f, "239.0.0.2", "ff05::1:2"),
		} {
			join(t, host, "e0", group)
			in.naming(group)

			// An IGMPv2 or MLDv1 query for the group. Only a host that hears it
			// sends a report of that version.
			query, report := append([]byte{130, 0, 0, 0, 0, 1, 0, 0}, group.AsSlice()...), byte(131)
			if f == pim.IPv4 {
				query, report = append([]byte{0x11, 1, 0, 0}, group.AsSlice()...), 0x16
				sum := inet.Checksum(query)
				query[2], query[3] = byte(sum>>8), byte(sum)
			}
			send(t, tr, pim.Packet{IfIndex: r.Index("e0"), Src: pick(f, "10.0.0.1", "fe80::1"), Dst: group, TTL: 1, Payload: query})
			for p := in.naming(group); p.Payload[0] != report; p = in.naming(group) {
				require.NotEqual(t, query[0], p.Payload[0], "our own query came back")
			}
		}
		assert.True(t, slices.ContainsFunc(capture.Frames(), func(frame netnstest.Frame) bool {
			if f == pim.IPv4 {
				return bytes.HasPrefix(frame.IP[20:], []byte{0x94, 4, 0, 0, 0x11})
			}
			return frame.IP[6] == 0 && bytes.HasPrefix(frame.IP[40:], []byte{58, 0, 5, 2, 0, 0, 1, 0, 130})
		}), "a query with Router Alert")
	})
}

func TestOnlyGoodPacketsOfAddedLinksAreDelivered(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f pim.Family) {
		r, h := pair(t)
		netnstest.Veth(r, "e1", h, "e1")
		tr := listenMembership(t, r, f)
		require.NoError(t, tr.AddInterface(r.Index("e1")))
		require.NoError(t, tr.RemoveInterface(r.Index("e1")))
		assert.ErrorIs(t, tr.AddInterface(9999), unix.ENODEV)
		in := serve(t, tr)

		var fd int
		var err error
		h.Do(func() { fd, err = unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0) })
		require.NoError(t, err)
		defer unix.Close(fd)
		header := inet.Header{Src: pick(f, "10.0.0.77", "fe80::77"), Dst: pick(f, "239.0.0.1", "ff05::1"), TTL: 1}
		etherType, options := []byte{0x86, 0xdd}, []byte{58, 0, 0, 5, 2, 0, 0, 0}
		if f == pim.IPv4 {
			etherType, options, header.Protocol = []byte{8, 0}, nil, inet.ProtoIGMP
		}
		packet := func(text string) []byte {
			return slices.Concat(inet.AppendHeader(nil, header, len(options)+len(text)), options, []byte(text))
		}
		write := func(link string, firstByte byte, tag, ip []byte) {
			frame := slices.Concat([]byte{firstByte, 0, 0x5e, 0, 0, 1, 2, 0, 0, 0, 0, 1}, tag, etherType, ip)
			require.NoError(t, unix.Sendto(fd, frame, 0, &unix.SockaddrLinklayer{Ifindex: h.Index(link)}))
		}
		write("e1", 1, nil, packet("another link"))
		write("e0", 1, []byte{0x81, 0, 0, 7}, packet("a VLAN"))
		write("e0", 2, nil, packet("another host"))

		short := packet("cut short")
		write("e0", 1, nil, short[:len(short)-1])
		write("e0", 1, nil, packet(""))
		first, second := packet("spoiled"), packet("spoiled")
		if f == pim.IPv4 {
			first[10]++       // the checksum
			second[6] |= 0x20 // More Fragments
			inet.UpdateChecksum(second)
		} else {
			first[41] = 200 // the options' length
			second[43] = 1  // padding in place of Router Alert
		}
		write("e0", 1, nil, first)
		write("e0", 1, nil, second)
		write("e0", 1, []byte{0x81, 0, 0xe0, 0}, append(packet("good"), "padding"...)) // a priority is no VLAN

		p := in.next()
		for p.Src != header.Src {
			p = in.next()
		}
		assert.Equal(t, "good", string(p.Payload))
		netnstest.Eventually(t, "four drops are counted", func() bool { return tr.Dropped() == 4 })
	})
}

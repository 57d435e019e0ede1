package e2e

import (
	"encoding/binary"
	"net/netip"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/pimsm/pimsm/internal/inet"
	"github.com/pimsm/pimsm/internal/netnstest"
	"github.com/pimsm/pimsm/pim"
)

func TestLonePacketArrivesOnce(t *testing.T) {
	bothFamilies(t, func(t *testing.T, n network) {
		c := n.chain()
		c.start()
		l := c.join(n.group(1))
		s := c.source.sender("first", c.sourceAddr(), n.group(1))
		s.send()
		l.awaitPacket(s, 1)
		c.checkDelivery(n.group(2)) // a second copy has had its time
		assert.Equal(t, 1, l.count(s, 1, 1))
	})
}

func TestSourceIsAlsoAMember(t *testing.T) {
	bothFamilies(t, func(_ *testing.T, n network) {
		c := n.chain()
		c.start()
		c.source.listen("first", netip.Addr{}, n.group(1))
		c.rp.awaitOutgoing(netip.Addr{}, n.group(1), "first")
		c.checkDelivery(n.group(1))
	})
}

// The source's LAN has three subnets, and the RP has a route to the source's alone. That
// is the middle one, so it is not the first in whichever order the kernel lists them.
func TestRegistersComeFromTheSourcesSubnet(t *testing.T) {
	bothFamilies(t, func(t *testing.T, n network) {
		const routedNet, thirdNet = 2, 4
		c := n.openChain()
		c.first.number("source", routedNet, c.first.id)
		c.first.number("source", thirdNet, c.first.id)
		c.source.number("first", routedNet, c.source.id)
		c.connectToRP(c.first, upperNet, routedNet)
		c.connectToRP(c.last, lowerNet, receiverNet)
		c.rp.Sysctl("net/ipv4/conf/all/rp_filter", "2")
		first := c.first.tap()
		c.start()

		l := c.join(n.group(1))
		s := c.source.sender("first", address(n.family, routedNet, c.source.id), n.group(1)).stream()
		netnstest.Eventually(t, "a Register", func() bool { return first.registered(s, "rp") > 0 })
		for _, p := range first.sentTo("rp") {
			if h, _ := inet.Parse(p); h.Protocol == inet.ProtoPIM && !h.Dst.IsMulticast() {
				require.Equal(t, address(n.family, routedNet, c.first.id), h.Src)
			}
		}
		l.awaitPacket(s, 1)
		c.first.awaitRegisterStop(s)
		l.awaitMore(s)
	})
}

// A packet that fills the link does not fit it inside a Register.
func TestFullSizePacketsAreRegistered(t *testing.T) {
	bothFamilies(t, func(t *testing.T, n network) {
		c := n.chain()
		first := c.first.tap()
		c.start()
		level, option, size := unix.SOL_IP, unix.IP_MTU_DISCOVER, 1500-20-8
		if n.family == pim.IPv6 {
			level, option, size = unix.SOL_IPV6, unix.IPV6_MTU_DISCOVER, 1500-40-8
		}
		for i, discover := range []int{unix.IP_PMTUDISC_DO, unix.IP_PMTUDISC_DONT} { // with and without DF
			l := c.join(n.group(i))
			s := c.source.sender("first", c.sourceAddr(), n.group(i))
			raw, err := s.conn.SyscallConn()
			require.NoError(t, err)
			require.NoError(t, raw.Control(func(fd uintptr) { require.NoError(t, unix.SetsockoptInt(int(fd), level, option, discover)) }))
			s.size = size
			s.send()
			l.awaitPacket(s, 1)
		}
		if n.family == pim.IPv6 {
			var mtu uint32
			netnstest.Eventually(t, "a Packet Too Big", func() bool {
				for _, p := range first.sentTo("source") {
					if h, _ := inet.Parse(p); h.Protocol == inet.ProtoICMPv6 && p[h.HeaderLen] == 2 && h.Dst == c.sourceAddr() {
						mtu = binary.BigEndian.Uint32(p[h.HeaderLen+4:])
					}
				}
				return mtu != 0
			})
			assert.EqualValues(t, 1500-40-8, mtu, "the link less an IPv6 and a Register header")
		}
		t.Run("tshark", func(t *testing.T) { dissect(t, first) })
	})
}

// A veth leaves the UDP checksum unfinished. Inside a Register nothing marks it
// so, and the receiver drops the packet unless the first hop has finished it.
func TestOffloadedChecksumsSurviveRegisters(t *testing.T) {
	bothFamilies(t, func(t *testing.T, n network) {
		c := n.chain()
		first := c.first.tap()
		c.start("--spt-switch", "never")
		l := c.join(n.group(1))
		s := c.source.sender("first", c.sourceAddr(), n.group(1)).stream()
		l.awaitPacket(s, 1)
		l.awaitMore(s)
		assert.GreaterOrEqual(t, first.registered(s, "rp"), aWhile)
		assert.Zero(t, first.forwarded(s, "rp"))
	})
}

func TestTenThousandUnwantedFlows(t *testing.T) {
	bothFamilies(t, func(t *testing.T, n network) {
		const flows = 10000
		c := n.chain()
		c.start()
		met := time.Now()
		s := c.source.sender("first", c.sourceAddr(), n.group(flows/2))
		// The first round comes all at once. Later ones repeat what a full socket lost.
		netnstest.Eventually(t, "the first hop knows every flow", func() bool {
			known := map[netip.Addr]bool{}
			for _, r := range table[route](c.first, "routes") {
				known[r.Group] = true
			}
			for i := range flows {
				if !known[n.group(i)] {
					_, err := s.conn.WriteToUDP(make([]byte, payloadLen), udpAddr(n.group(i), port))
					require.NoError(t, err)
				}
			}
			return len(known) == flows
		})
		c.first.awaitRegisterStop(s.stream())

		start := time.Now()
		l := c.receiver.listen("last", netip.Addr{}, s.group)
		netnstest.Eventually(t, "the flow arrives", func() bool { return l.count(s, 1, streamLen) > 0 })
		t.Logf("the flow came %v after the join", time.Since(start))
		l.awaitMore(s)

		for _, pair := range [][2]*router{{c.first, c.rp}, {c.rp, c.first}, {c.rp, c.last}, {c.last, c.rp}} {
			least := int64(time.Since(met).Seconds())
			peer, _ := pair[0].neighborOn(pair[1].name)
			assert.GreaterOrEqual(t, peer.Uptime, least, "%s has kept %s", pair[0].name, pair[1].name)
		}
	})
}

package e2e

import (
	"fmt"
	"net/netip"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/pimsm/pimsm/internal/netnstest"
	"github.com/pimsm/pimsm/pim"
)

// In the other tests, the RP's address is the primary one of a transit link.
func TestWhereTheRPAddressIs(t *testing.T) {
	t.Parallel()
	for name, place := range map[string]func(*chain){
		"loopback": func(c *chain) {
			c.rpNet = loopbackNet
			for _, f := range families {
				c.rp.AddAddr("lo", alone(address(f, loopbackNet, c.rpID)))
			}
		},
		"secondary": func(c *chain) {
			c.rpNet, c.rpID = lowerNet, 99
			c.rp.number("last", lowerNet, 99)
		},
	} {
		t.Run(name, func(t *testing.T) {
			bothFamilies(t, func(_ *testing.T, n network) {
				c := n.chain()
				place(c)
				c.start()
				c.checkDelivery(n.group(1))
			})
		})
	}
}

// Each router has one address on all its transit links, and routes name only a
// device.
func TestUnnumberedLinks(t *testing.T) {
	t.Parallel()
	for name, link := range map[string]func(*netnstest.Namespace, string, *netnstest.Namespace, string){
		"veth": netnstest.Veth, "tun": netnstest.TunPair,
	} {
		t.Run(name, func(t *testing.T) {
			bothFamilies(t, func(_ *testing.T, n network) {
				c := n.openChain()
				c.rpNet = loopbackNet
				for r, behind := range map[*router]int{c.first: sourceNet, c.last: receiverNet} {
					link(r.Namespace, "rp", c.rp.Namespace, r.name)
					for _, f := range families {
						own, rp := address(f, loopbackNet, r.id), address(f, loopbackNet, c.rp.id)
						r.AddAddr("rp", fmt.Sprint(own, " peer ", alone(rp)))
						c.rp.AddAddr(r.name, fmt.Sprint(rp, " peer ", alone(own)))
						r.Route("add " + destination(f, everywhere) + " dev rp")
						c.rp.Route("add " + destination(f, behind) + " dev " + r.name)
					}
					// Register-Stops go to the router's address on its other link, for which
					// it answers ARP, but not Neighbor Discovery.
					c.rp.Route(fmt.Sprint("add ", alone(address(pim.IPv6, behind, r.id)), " via ", r.LinkLocal("rp"), " dev ", r.name))
				}
				c.start()
				c.checkDelivery(n.group(1))

				l := c.source.listen("first", netip.Addr{}, n.group(2))
				c.rp.awaitOutgoing(netip.Addr{}, n.group(2), "first")
				back := c.receiver.sender("last", address(n.family, receiverNet, c.receiver.id), n.group(2)).stream()
				l.awaitPacket(back, 1)
				c.last.awaitRegisterStop(back)
				l.awaitMore(back)
			})
		})
	}
}

func TestLinksAppearAndComeBack(t *testing.T) {
	bothFamilies(t, func(t *testing.T, n network) {
		c := n.openChain()
		c.connectToRP(c.first, upperNet, sourceNet)
		c.launch()
		netnstest.Eventually(t, "a warning", func() bool { return strings.Contains(c.last.process.Output(), "missing or down") })
		l := c.receiver.listen("last", netip.Addr{}, n.group(1))
		s := c.source.sender("first", c.sourceAddr(), n.group(1)).stream()

		c.connectToRP(c.last, lowerNet, receiverNet)
		l.awaitMore(s)

		old := c.last.Index("rp")
		c.last.DeleteLink("rp")
		c.connectToRP(c.last, lowerNet, receiverNet)
		assert.NotEqual(t, old, c.last.Index("rp"))
		l.awaitMore(s)
	})
}

// 31 links are more than one socket may join a group on. A 32nd is more than a
// kernel multicast table has room for.
func TestManyLinks(t *testing.T) {
	bothFamilies(t, func(_ *testing.T, n network) {
		hub, far, source := n.router("hub", 1), n.router("far", 2), n.host("source", 10)
		attach(source, hub, sourceNet)
		hub.links = []string{"source"}
		var members []*listener
		addMember := func(r *router, subnet int) {
			h := n.host(fmt.Sprint("h", subnet), 20)
			attach(h, r, subnet)
			members = append(members, h.listen(r.name, netip.Addr{}, n.group(1)))
		}
		for subnet := 100; subnet < 130; subnet++ {
			hub.links = append(hub.links, fmt.Sprint("h", subnet))
		}
		hub.links, far.links = append(hub.links, "far"), []string{"hub", "h200"}
		hub.start(rpFlags(sourceNet, hub.id)...)
		far.start(rpFlags(sourceNet, hub.id)...)
		for subnet := 100; subnet < 129; subnet++ {
			addMember(hub, subnet)
		}
		connect(hub.node, far.node, upperNet)
		far.route(everywhere, hub.node, upperNet)
		addMember(far, 200)

		s := source.sender("hub", address(n.family, sourceNet, source.id), n.group(1)).stream()
		awaitAll := func() {
			next := s.sent() + 1
			for _, l := range members {
				netnstest.Eventually(n.t, l.name+" gets the flow", func() bool { return l.count(s, next, streamLen) >= aWhile })
			}
		}
		awaitAll()
		addMember(hub, 129)
		if *forwarding == "kernel" {
			members = members[:len(members)-1]
			netnstest.Eventually(n.t, "an error that names the limit", func() bool {
				return strings.Contains(hub.process.Output(), "h129: a kernel multicast table has 32 interfaces")
			})
		}
		awaitAll()
	})
}

func TestRPFilter(t *testing.T) {
	t.Parallel()
	for _, mode := range []string{"1", "2"} { // the other tests have 0
		t.Run(mode, func(t *testing.T) {
			t.Parallel()
			n := network{t, pim.IPv4}
			c := n.chain()
			for _, r := range c.routers() {
				r.Sysctl("net/ipv4/conf/all/rp_filter", mode)
			}
			c.start()
			c.checkDelivery(n.group(1))
			warning := regexp.MustCompile(`WARN.*net\.ipv4\.conf\.all\.rp_filter`)
			assert.Equal(t, mode == "1", warning.MatchString(c.rp.process.Output()), "a warning")
		})
	}
}

func TestIPv6Disabled(t *testing.T) {
	t.Parallel()
	n := network{t, pim.IPv4}
	c := n.chain()
	for _, r := range c.routers() {
		r.Sysctl("net/ipv6/conf/all/disable_ipv6", "1")
	}
	c.start()
	c.checkDelivery(n.group(1))
	for _, r := range c.routers() {
		assert.NotRegexp(t, "WARN|ERROR", r.process.Output())
	}
}

func TestProgramsOnTheRouters(t *testing.T) {
	bothFamilies(t, func(_ *testing.T, n network) {
		c := n.chain()
		c.start()
		l := c.last.listen("receiver", netip.Addr{}, n.group(1))
		c.rp.awaitOutgoing(netip.Addr{}, n.group(1), "last")
		s := c.first.sender("source", address(n.family, sourceNet, c.first.id), n.group(1)).stream()
		l.awaitPacket(s, 1)
		c.first.awaitRegisterStop(s)
		l.awaitMore(s)
	})
}

// The killed daemon leaves its control socket behind, and says no goodbye.
func TestRestartAfterAKill(t *testing.T) {
	bothFamilies(t, func(_ *testing.T, n network) {
		c := n.chain()
		c.start()
		l := c.join(n.group(1))
		s := c.source.sender("first", c.sourceAddr(), n.group(1)).stream()
		c.first.awaitRegisterStop(s)
		c.rp.stop(syscall.SIGKILL)
		c.rp.start(rpFlags(c.rpNet, c.rpID)...)
		l.awaitMore(s)
	})
}

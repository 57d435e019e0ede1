//go:build guest

package e2e

import (
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/internal/netnstest"
	"github.com/pimsm/pimsm/pim"
)

// kernelRows returns the kernel's own list of the test family's entries ("cache")
// or interfaces ("vif").
func (r *router) kernelRows(name string) []string {
	var text []byte
	var err error
	prefix := map[pim.Family]string{pim.IPv4: "ip_mr_", pim.IPv6: "ip6_mr_"}[r.family]
	r.Do(func() { text, err = os.ReadFile("/proc/thread-self/net/" + prefix + name) })
	require.NoError(r.t, err)
	return strings.Split(strings.TrimSpace(string(text)), "\n")[1:]
}

// checkSwitch is checkDelivery for a chain with a short link.
func (c *chain) checkSwitch(group netip.Addr) {
	l := c.join(group)
	s := c.source.sender("first", c.sourceAddr(), group).stream()
	defer s.stop()
	l.awaitPacket(s, 1)
	c.first.awaitRegisterStop(s)
	netnstest.Eventually(c.t, "the flow takes the short link alone", func() bool {
		return c.last.entry(s.source, group).Incoming == "first" && slices.Equal(c.first.entry(s.source, group).Outgoing, []string{"last"})
	})
	l.awaitMore(s)
	assert.Equal(c.t, 1, l.count(s, 1, 1), "copies of the first packet")
}

func TestAutoChoosesAPlane(t *testing.T) {
	t.Parallel()
	n := network{t, pim.IPv4}
	expect := func(r *router, choice string) {
		r.plane = "auto"
		r.start()
		for _, f := range families {
			netnstest.Eventually(t, choice, func() bool { return strings.Contains(r.process.Output(), f.String()+" plane="+choice) })
		}
	}
	r := n.router("small", 1)
	r.links = []string{"e0"}
	expect(r, `kernel reason="the kernel routes multicast"`)
	second := r.Start(pimsmd(t), "run", "-i", "e0", "--socket", r.socket+"2")
	assert.Equal(t, 1, second.Wait())
	assert.Regexp(t, "^pimsmd: .*another program owns the multicast routing table: stop it.*\n$", second.Output())

	r = n.router("large", 2)
	for i := range 32 {
		r.links = append(r.links, fmt.Sprint("e", i))
	}
	expect(r, `software reason="the kernel takes 31 interfaces, and 32 are configured"`)
}

func TestKillLeavesNothingStale(t *testing.T) {
	bothFamilies(t, func(t *testing.T, n network) {
		c := n.chain()
		c.start()
		l := c.join(n.group(1))
		s := c.source.sender("first", c.sourceAddr(), n.group(1)).stream()
		c.first.awaitRegisterStop(s)
		for i, r := range c.routers() {
			// One packet leaves an entry behind, which nothing would bring back.
			gone := n.group(2 + i)
			member := c.join(gone)
			once := c.source.sender("first", c.sourceAddr(), gone)
			once.send()
			member.awaitPacket(once, 1)
			require.Greater(t, len(r.kernelRows("cache")), 1)

			r.stop(syscall.SIGKILL)
			assert.Empty(t, r.kernelRows("cache"))
			assert.Empty(t, r.kernelRows("vif"))
			r.start(rpFlags(c.rpNet, c.rpID)...)
			l.awaitMore(s)
			netnstest.Eventually(t, "the kernel has just the daemon's flows", func() bool {
				flows := slices.DeleteFunc(table[route](r, "routes"), func(row route) bool { return !row.Source.IsValid() })
				return len(r.kernelRows("cache")) == len(flows)
			})
			assert.Len(t, r.kernelRows("vif"), 3, r.name)
			meet(c.first, c.rp)
			meet(c.rp, c.last)
		}
	})
}

// Each plane registers to the other, and feeds it on both trees.
func TestMixedPlanes(t *testing.T) {
	bothPlanes(t, func(_ *testing.T, n network, plane string) {
		c := n.triangle()
		other := map[string]string{"kernel": "software", "software": "kernel"}[plane]
		c.first.plane, c.rp.plane, c.last.plane = plane, other, other
		if n.family == pim.IPv6 {
			c.last.plane = plane
		}
		c.start()
		c.checkSwitch(n.group(1))
	})
}

// Programs on every router send and receive, the RP included.
func TestEveryRouterIsAHostToo(t *testing.T) {
	bothPlanes(t, func(t *testing.T, n network, plane string) {
		c := n.chain()
		stub := n.host("stub", 30)
		attach(stub, c.rp, 2)
		c.rp.links = append(c.rp.links, "stub")
		c.first.plane, c.rp.plane, c.last.plane = plane, plane, plane
		c.start()
		hosts := []struct {
			*router
			link   string
			subnet int
		}{{c.first, "source", sourceNet}, {c.rp, "stub", 2}, {c.last, "receiver", receiverNet}}
		var members []*listener
		for _, h := range hosts {
			members = append(members, h.listen(h.link, netip.Addr{}, n.group(1)))
		}
		for _, link := range c.rp.links {
			c.rp.awaitOutgoing(netip.Addr{}, n.group(1), link)
		}
		for _, h := range hosts {
			s := h.sender(h.link, address(n.family, h.subnet, h.id), n.group(1)).stream()
			for _, l := range members {
				l.awaitPacket(s, 1)
			}
			if h.router != c.rp {
				h.awaitRegisterStop(s)
			}
			for _, l := range members {
				l.awaitMore(s)
				assert.Equal(t, 1, l.count(s, 1, 1), "copies at %s of the first packet from %s", l.name, h.name)
			}
			s.stop()
		}
	})
}

//go:build guest

package e2e

import (
	"context"
	"fmt"
	"net/netip"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/internal/netnstest"
	"github.com/pimsm/pimsm/mfib/kernel"
	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/pim/netwatch"
	"github.com/pimsm/pimsm/pim/rawsock"
)

// connectInVRF links the ends of an open chain to the RP, inside a new VRF of the RP's,
// and starts their daemons. The names of the RP's links get a prefix.
func (c *chain) connectInVRF(vrf string, table uint32, prefix string) {
	require.True(c.t, c.rp.VRF(vrf, table))
	for _, side := range []struct {
		*router
		subnet, behind int
	}{{c.first, upperNet, sourceNet}, {c.last, lowerNet, receiverNet}} {
		link := prefix + side.name
		netnstest.Veth(side.Namespace, "rp", c.rp.Namespace, link)
		c.rp.ip("link set " + link + " master " + vrf)
		c.rp.WaitRunning(link)
		side.number("rp", side.subnet, side.id)
		c.rp.number(link, side.subnet, c.rp.id)
		side.route(everywhere, c.rp.node, side.subnet)
		for _, f := range families {
			c.rp.Route(fmt.Sprint("add ", destination(f, side.behind), " table ", table, " via ", address(f, side.subnet, side.id), " dev ", link))
		}
		side.start(rpFlags(c.rpNet, c.rpID)...)
	}
}

// TestDaemonInVRF gives the RP only its VRF's name, from which it must find both the
// unicast and the multicast table.
func TestDaemonInVRF(t *testing.T) {
	bothFamilies(t, func(t *testing.T, n network) {
		c := n.openChain()
		c.connectInVRF("blue", 1000, "")
		c.rp.start(append(rpFlags(c.rpNet, c.rpID), "--config", n.writeLines(t.TempDir(), "pimsmd.toml", `routing.vrf = "blue"`))...)
		meet(c.first, c.rp)
		meet(c.rp, c.last)
		c.checkDelivery(n.group(1))
	})
}

// One machine is the RP of two chains, which have the same addresses and the same
// flow. Its two routers run in this process.
func TestTwoVRFs(t *testing.T) {
	bothFamilies(t, func(t *testing.T, n network) {
		shared := netnstest.NewRouter(t)
		shared.Sysctl("net/ipv4/raw_l3mdev_accept", "0")
		var members []*listener
		var senders []*sender
		for i, vrf := range []string{"red", "blue"} {
			table := uint32(1000 + i)
			c := n.openChain()
			c.rp.Namespace = shared
			c.connectInVRF(vrf, table, vrf)
			rp := c.rp.embed(vrf, table, address(n.family, c.rpNet, c.rpID))
			netnstest.Eventually(t, "neighbors in "+vrf, func() bool { return len(rp.Neighbors()) == 2 && c.first.knows(c.rp) && c.last.knows(c.rp) })

			l := c.receiver.listen("last", netip.Addr{}, n.group(1))
			netnstest.Eventually(t, "a Join in "+vrf, func() bool {
				for range rp.Entries(pim.EntryFilter{}) {
					return true
				}
				return false
			})
			s := c.source.sender("first", c.sourceAddr(), n.group(1))
			s.size += i // which tells the two flows apart
			l.awaitPacket(s.stream(), 1)
			c.first.awaitRegisterStop(s)
			members, senders = append(members, l), append(senders, s)
		}
		for i, l := range members {
			l.awaitMore(senders[i])
			assert.Zero(t, l.count(senders[1-i], 1, streamLen))
		}
	})
}

// embed runs a router on a VRF's links until the test ends.
func (n *node) embed(vrf string, table uint32, rp netip.Addr) (r *pim.Router) {
	t := n.t
	n.Do(func() {
		watcher, err := netwatch.Open(netwatch.Config{VRF: vrf})
		require.NoError(t, err)
		t.Cleanup(func() { watcher.Close() })
		transport, err := rawsock.Listen(rawsock.Config{Family: n.family, VRF: vrf})
		require.NoError(t, err)
		t.Cleanup(func() { transport.Close() })
		plane, err := kernel.New(kernel.Config{Family: n.family, Table: table})
		require.NoError(t, err)
		t.Cleanup(func() { plane.Close() })

		r, err = pim.New(pim.Config{Family: n.family, Transport: transport, Plane: plane, MRIB: watcher, StaticRPs: []pim.StaticRP{{Addr: rp}}})
		require.NoError(t, err)
		for _, l := range watcher.Links() {
			if l.Name != vrf {
				require.NoError(t, r.SetInterface(l, pim.InterfaceConfig{}))
			}
		}
		ctx, cancel := context.WithCancel(context.Background())
		var wg sync.WaitGroup
		wg.Go(func() { assert.NoError(t, r.Run(ctx)) })
		t.Cleanup(func() { cancel(); wg.Wait() })
	})
	return r
}

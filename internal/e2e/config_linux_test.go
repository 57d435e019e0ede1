//go:build guest

package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/internal/netnstest"
)

// TestDaemonInVRF gives the RP only its VRF's name, from which it must find both the
// unicast and the multicast table.
func TestDaemonInVRF(t *testing.T) {
	bothFamilies(t, func(t *testing.T, n network) {
		const table = 1000
		c := n.openChain()
		require.True(t, c.rp.VRF("blue", table))
		for _, side := range []struct {
			*router
			subnet, behind int
		}{{c.first, upperNet, sourceNet}, {c.last, lowerNet, receiverNet}} {
			netnstest.Veth(side.Namespace, "rp", c.rp.Namespace, side.name)
			c.rp.ip("link set " + side.name + " master blue")
			c.rp.WaitRunning(side.name)
			side.number("rp", side.subnet, side.id)
			c.rp.number(side.name, side.subnet, c.rp.id)
			side.route(everywhere, c.rp.node, side.subnet)
			for _, f := range families {
				c.rp.Route(fmt.Sprint("add ", destination(f, side.behind), " table ", table, " via ", address(f, side.subnet, side.id), " dev ", side.name))
			}
			side.start(rpFlags(c.rpNet, c.rpID)...)
		}
		file := filepath.Join(t.TempDir(), "pimsmd.toml")
		require.NoError(t, os.WriteFile(file, []byte(`routing.vrf = "blue"`), 0o600))
		c.rp.start(append(rpFlags(c.rpNet, c.rpID), "--config", file)...)
		meet(c.first, c.rp)
		meet(c.rp, c.last)
		c.checkDelivery(n.group(1))
	})
}

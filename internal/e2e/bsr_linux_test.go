package e2e

import (
	"net/netip"
	"testing"

	"github.com/pimsm/pimsm/internal/netnstest"
)

// TestBootstrap gives the RP's address to one router alone. The others must learn
// it from Bootstraps, on the RFC's timers.
func TestBootstrap(t *testing.T) {
	bothFamilies(t, func(t *testing.T, n network) {
		c := n.chain()
		rp := address(n.family, c.rpNet, c.rpID).String()
		c.first.start()
		c.last.start()
		c.rp.start("--candidate-bsr", rp, "--candidate-rp", rp)

		// The first hop can register the very first packet only once it knows the RP,
		// which shows in its joining a group that the source's host wants.
		c.source.listen("first", netip.Addr{}, n.group(2))
		netnstest.Eventually(t, "the first hop learns the RP", func() bool { return len(c.rp.entry(netip.Addr{}, n.group(2)).Outgoing) > 0 })
		c.checkDelivery(n.group(1))
	})
}

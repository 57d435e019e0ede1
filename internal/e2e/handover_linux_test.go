//go:build guest

package e2e

import (
	"flag"
	"testing"

	"github.com/stretchr/testify/assert"
)

var handOverFlows = flag.Int("handover", 1, "how many flows TestMeasureHandOver sends in each family")

// TestMeasureHandOver logs what new flows of 2,000 packets at 1,000 a second lose
// on their way through Register, Register-Stop and the switch to a short link.
// That depends on the machine's load, so it requires only the first packet.
func TestMeasureHandOver(t *testing.T) {
	for _, f := range families {
		t.Run(f.String(), func(t *testing.T) {
			n := network{t, f}
			c := n.triangle()
			c.start()
			for i := range *handOverFlows {
				l := c.join(n.group(i))
				got, took := c.source.sender("first", c.sourceAddr(), n.group(i)).sendFast(l)
				l.leave()
				t.Logf("at %.0f packets a second: %d duplicated, %d lost %v", fastRate(took), got.duplicated, len(got.lost), got.lost)
				assert.NotContains(t, got.lost, 1)
			}
		})
	}
}

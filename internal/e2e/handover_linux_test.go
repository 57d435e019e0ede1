//go:build guest

package e2e

import (
	"flag"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/internal/netnstest"
)

var handOverFlows = flag.Int("handover", 1, "how many flows TestMeasureHandOver sends in each family")

// TestMeasureHandOver logs what new flows of 2,000 packets at 1,000 a second lose
// on their way through Register, Register-Stop and the switch to a short link.
// That depends on the machine's load, so it requires only the first packet.
func TestMeasureHandOver(t *testing.T) {
	const packets, gap = 2000, time.Millisecond
	for _, f := range families {
		t.Run(f.String(), func(t *testing.T) {
			n := network{t, f}
			c := n.chain()
			connect(c.first.node, c.last.node, shortNet)
			c.addShortLink()
			c.start()
			meet(c.first, c.last)
			for i := range *handOverFlows {
				l := c.join(n.group(i))
				require.NoError(t, l.conn.SetReadBuffer(4<<20))
				s := c.source.sender("first", c.sourceAddr(), n.group(i))
				start := time.Now()
				for next := start; s.sent() < packets; {
					s.send()
					// A sender that has stalled does not catch up in a burst.
					if next = next.Add(gap); time.Since(next) > gap {
						next = time.Now()
					}
					time.Sleep(time.Until(next))
				}
				took := time.Since(start)
				netnstest.Eventually(t, "the flow's end", func() bool { s.send(); return l.count(s, packets+1, streamLen) > 0 })
				l.leave()
				var lost []int
				for number := 1; number <= packets; number++ {
					if l.count(s, number, number) == 0 {
						lost = append(lost, number)
					}
				}
				t.Logf("sent in %v: %d duplicated, %d lost %v", took.Round(time.Millisecond), l.count(s, 1, packets)+len(lost)-packets, len(lost), lost)
				assert.NotContains(t, lost, 1)
			}
		})
	}
}

//go:build !guest

package e2e

import (
	"slices"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
)

// TestHandOverLosesNothing follows fast new flows through Register, Register-Stop and
// the switch to a short link, on the software plane. It does not run beside the other
// tests, whose floods would take the processor. A busy machine slows the senders, so it
// logs the rate that they reached.
func TestHandOverLosesNothing(t *testing.T) {
	const atOnce = 4
	for _, f := range families {
		t.Run(f.String(), func(t *testing.T) {
			t.Parallel()
			n := network{t, f}
			c := n.triangle()
			c.start()
			rates := make([]float64, fastFlows)
			for batch := 0; batch < fastFlows; batch += atOnce {
				var senders [atOnce]*sender
				var members [atOnce]*listener
				for i := range atOnce {
					group := n.group(batch + i)
					senders[i], members[i] = c.source.sender("first", c.sourceAddr(), group), c.join(group)
				}
				var wg sync.WaitGroup
				for i, s := range senders {
					wg.Go(func() {
						got, took := s.sendFast(members[i])
						rates[batch+i] = fastRate(took)
						assert.Zero(t, got, "%v", s.group)
					})
				}
				wg.Wait()
				for i, s := range senders {
					first, last := c.first.entry(s.source, s.group), c.last.entry(s.source, s.group)
					assert.Equal(t, "prune", first.Register, "the Register state of %v", s.group)
					assert.Equal(t, "first", last.Incoming, "the way in of %v", s.group)
					members[i].leave()
				}
			}
			slices.Sort(rates)
			t.Logf("%d flows of %d packets, %d at once, each at %.0f to %.0f packets a second; median %.0f",
				fastFlows, fastPackets, atOnce, rates[0], rates[fastFlows-1], rates[fastFlows/2])
		})
	}
}

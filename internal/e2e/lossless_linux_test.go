//go:build !guest

package e2e

import (
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
)

// TestHandOverLosesNothing follows fast new flows through Register, Register-Stop and
// the switch to a short link, on the software plane. It does not run beside the other
// tests, whose floods would take the processor.
func TestHandOverLosesNothing(t *testing.T) {
	const atOnce = 4
	for _, f := range families {
		t.Run(f.String(), func(t *testing.T) {
			t.Parallel()
			n := network{t, f}
			c := n.triangle()
			c.start()
			meet(c.first, c.last)
			for batch := 0; batch < fastFlows; batch += atOnce {
				members := map[*sender]*listener{}
				for i := range atOnce {
					group := n.group(batch + i)
					members[c.source.sender("first", c.sourceAddr(), group)] = c.join(group)
				}
				var wg sync.WaitGroup
				for s, l := range members {
					wg.Go(func() {
						got, _ := s.sendFast(l)
						assert.Zero(t, got, "%v", s.group)
					})
				}
				wg.Wait()
				for s, l := range members {
					first, last := c.first.entry(s.source, s.group), c.last.entry(s.source, s.group)
					assert.Equal(t, "prune", first.Register, "the Register state of %v", s.group)
					assert.Equal(t, "first", last.Incoming, "the way in of %v", s.group)
					l.leave()
				}
			}
		})
	}
}

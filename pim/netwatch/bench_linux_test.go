package netwatch_test

import (
	"fmt"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/internal/netnstest"
	"github.com/pimsm/pimsm/pim/netwatch"
)

// BenchmarkDump reads 100,000 routes, as a changed link or address makes the
// watcher do.
func BenchmarkDump(b *testing.B) {
	n := netnstest.New(b)
	netnstest.Veth(n, "e0", n, "e1")
	n.AddAddr("e0", "10.0.0.1/24")
	for i := range 100000 {
		n.Route(fmt.Sprintf("add %d.%d.%d.0/24 via 10.0.0.2", 20+i>>16, byte(i>>8), byte(i)))
	}
	n.Do(func() {
		for b.Loop() {
			w, err := netwatch.Open(netwatch.Config{})
			require.NoError(b, err)
			require.NoError(b, w.Close())
		}
	})
}

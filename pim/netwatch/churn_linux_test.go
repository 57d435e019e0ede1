package netwatch_test

import (
	"fmt"
	"math/rand/v2"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/pim/netwatch"
)

// However events and dumps interleave, the watcher ends up with what a fresh
// dump shows.
func TestChurnEndsAsADumpWould(t *testing.T) {
	r := newRig(t).watch(netwatch.Config{})
	random := rand.New(rand.NewPCG(1, 2))
	families := []struct{ prefix, addr, hop string }{
		{"10.9.%d.0/24", "10.9.%d.1", " via 10.0.%d.%d"},
		{"fd09:%d::/32", "fd09:%d::1", " via fd00:%d::%d"},
	}
	const prefixes = 3
	for round := range 40 {
		var done []string
		for range 25 {
			f := families[random.IntN(2)]
			via := func() string { return fmt.Sprintf(f.hop, 1+random.IntN(3), 2+random.IntN(2)) }
			command := []string{"add", "append", "prepend", "replace", "replace", "del", "del", "del"}[random.IntN(8)] +
				" " + fmt.Sprintf(f.prefix, random.IntN(prefixes)) + fmt.Sprint(" metric ", 1+random.IntN(2))
			switch n := random.IntN(4); {
			case n == 0:
				command += " nexthop" + via() + " nexthop" + via()
			case n == 1 || command[:3] != "del":
				command += via()
			}
			if r.TryRoute(command) == nil {
				done = append(done, command)
			}
		}
		r.sync()
		fresh := r.open(netwatch.Config{})
		for _, f := range families {
			for i := range prefixes {
				addr := fmt.Sprintf(f.addr, i)
				require.Equal(t, describe(fresh, addr), describe(r.w, addr), "round %d, %s, after %q", round, addr, done)
			}
		}
	}
}

// The same for a link that is now used by a route, and now by none.
func TestLinkChurnEndsAsADumpWould(t *testing.T) {
	r := newRig(t).watch(netwatch.Config{})
	r.Sysctl("net/ipv6/conf/default/disable_ipv6", "1")
	r.Tun("t0") // whose state, unlike a veth's, does not follow later
	random := rand.New(rand.NewPCG(3, 4))
	for round := range 40 {
		for range 6 {
			switch random.IntN(4) {
			case 0:
				r.Down("t0")
			case 1:
				r.Up("t0")
			case 2:
				r.SetMTU("t0", 1400+random.IntN(2))
			default:
				_ = r.TryRoute("add 10.9.0.0/16 dev t0")
			}
		}
		r.sync()
		fresh := r.open(netwatch.Config{})
		require.Equal(t, describe(fresh, "10.9.0.1"), describe(r.w, "10.9.0.1"), "round %d", round)
		require.Equal(t, fresh.Links(), r.w.Links(), "round %d", round)
	}
}

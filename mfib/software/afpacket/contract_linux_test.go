package afpacket

import (
	"os"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/internal/netnstest"
	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/mfib/internal/vethtest"
	"github.com/pimsm/pimsm/mfib/mfibtest"
	"github.com/pimsm/pimsm/mfib/software"
	"github.com/pimsm/pimsm/wire"
)

func TestMain(m *testing.M) { os.Exit(netnstest.Main(m)) }

func bothFamilies(t *testing.T, test func(*testing.T, wire.Family)) {
	t.Parallel()
	for _, family := range []wire.Family{wire.IPv4, wire.IPv6} {
		t.Run(family.String(), func(t *testing.T) {
			t.Parallel()
			test(t, family)
		})
	}
}

// open returns a plane that is patient with a stalled machine.
func open(t testing.TB, family wire.Family) *Plane {
	p, err := New(Config{Family: family, PathSkew: 4 * time.Second, Limits: software.Limits{HoldTime: time.Minute}})
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, p.Close()) })
	return p
}

func TestContract(t *testing.T) {
	bothFamilies(t, func(t *testing.T, family wire.Family) {
		mfibtest.Run(t, mfibtest.Config{
			Family: family, Holds: 256, Notifies: true, HandsOver: true,
			New: func(t *testing.T) mfibtest.Harness {
				return vethtest.New(t, func() mfib.ForwardingPlane { return open(t, family) })
			},
		})
	})
}

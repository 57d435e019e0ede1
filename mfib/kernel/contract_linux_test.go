//go:build guest

package kernel

import (
	"testing"
	"time"

	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/mfib/internal/vethtest"
	"github.com/pimsm/pimsm/mfib/mfibtest"
	"github.com/pimsm/pimsm/wire"
)

func TestContract(t *testing.T) {
	bothFamilies(t, func(t *testing.T, family wire.Family) {
		mfibtest.Run(t, contract(Config{Family: family, PathSkew: 4 * time.Second}))
	})
}

// The setting works alike in both families.
func TestContractWithPlainHandOver(t *testing.T) {
	t.Parallel()
	mfibtest.Run(t, contract(Config{Family: wire.IPv4, PlainHandOver: true}))
}

func contract(c Config) mfibtest.Config {
	return mfibtest.Config{
		Family: c.Family, Holds: 4, Notifies: true, HandsOver: !c.PlainHandOver,
		New: func(t *testing.T) mfibtest.Harness {
			t.Parallel()
			return vethtest.New(t, func() mfib.ForwardingPlane { return newPlane(t, c) })
		},
	}
}

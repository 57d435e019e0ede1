//go:build guest

package kernel

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/wire"
)

func bothFamilies(t *testing.T, test func(*testing.T, wire.Family)) {
	t.Parallel()
	for _, family := range []wire.Family{wire.IPv4, wire.IPv6} {
		t.Run(family.String(), func(t *testing.T) { t.Parallel(); test(t, family) })
	}
}

func newPlane(t testing.TB, c Config) *Plane {
	p, err := New(c)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, p.Close()) })
	return p
}

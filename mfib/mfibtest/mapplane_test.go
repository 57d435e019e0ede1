package mfibtest_test

import (
	"testing"

	"github.com/pimsm/pimsm/mfib/mfibtest"
	"github.com/pimsm/pimsm/wire"
)

// This is apart from the example, as go doc shows a whole file only if it has no test.
func TestMapPlane(t *testing.T) {
	mfibtest.Run(t, mfibtest.Config{
		Family: wire.IPv6,
		New:    func(*testing.T) mfibtest.Harness { return newMapPlane() },
	})
}

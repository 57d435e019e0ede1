//go:build guest

package e2e

import (
	"os"
	"testing"
)

// In the guest, every test of the package runs on the kernel plane.
func init() {
	*pimsmdFlag, *forwarding = os.Getenv("PIMSMD"), "kernel"
}

func bothPlanes(t *testing.T, test func(t *testing.T, n network, plane string)) {
	t.Parallel()
	for _, plane := range []string{"kernel", "software"} {
		t.Run(plane, func(t *testing.T) {
			bothFamilies(t, func(t *testing.T, n network) { test(t, n, plane) })
		})
	}
}

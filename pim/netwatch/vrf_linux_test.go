//go:build guest

package netwatch_test

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/pim/netwatch"
)

func TestVRF(t *testing.T) {
	r := newRig(t)
	r.Sysctl("net/ipv6/conf/e1/keep_addr_on_down", "1")
	require.True(t, r.VRF("red", 1000, "e1"), "the kernel has no VRFs")
	r.watch(netwatch.Config{VRF: "red"})
	r.Route("add 10.9.0.0/16 via 10.0.1.2 table 1000", "add 10.9.0.0/16 via 10.0.2.2")
	r.expect("10.9.0.1", "e1>10.0.1.2 [1/0]")
	r.expect("10.0.1.1", "local connected e1 [0/0]")
	r.expect("fd00:1::2", "connected e1 [0/0]")
	r.expect("10.0.2.1", "none")
	r.expectLink("e2", "none")

	outside := r.open(netwatch.Config{})
	assert.Equal(t, "e2>10.0.2.2 [1/0]", describe(outside, "10.9.0.1"))
	assert.Equal(t, "none", describe(outside, "10.0.1.1"))
	assert.Len(t, outside.Links(), 3, "lo, e2 and e3")

	r.DeleteLink("red")
	r.expect("10.9.0.1", "none")
	r.expect("10.0.2.1", "none")
	require.True(t, r.VRF("red", 1001, "e2"))
	r.expect("10.0.2.1", "local connected e2 [0/0]")
}

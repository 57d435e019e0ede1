package kernel

import (
	"errors"
	"os"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/internal/netnstest"
	"github.com/pimsm/pimsm/wire"
)

func TestMain(m *testing.M) { os.Exit(netnstest.Main(m)) }

func TestBadConfig(t *testing.T) {
	_, err := New(Config{})
	assert.ErrorContains(t, err, "Config.Family")
	_, err = New(Config{Family: wire.IPv4, PathSkew: -time.Second})
	assert.ErrorContains(t, err, "Config.PathSkew")
}

// What New does depends on the machine, and /proc tells which to expect.
func TestNewOnThisKernel(t *testing.T) {
	for family, c := range map[wire.Family]struct{ file, option string }{
		wire.IPv4: {"/proc/net/ip_mr_vif", "CONFIG_IP_MROUTE"}, wire.IPv6: {"/proc/net/ip6_mr_vif", "CONFIG_IPV6_MROUTE"},
	} {
		netnstest.New(t).Do(func() {
			p, err := New(Config{Family: family})
			if _, missing := os.Stat(c.file); missing != nil {
				require.ErrorIs(t, err, errors.ErrUnsupported)
				require.ErrorContains(t, err, "use a kernel with "+c.option+", or the software plane")
			} else if err != nil {
				require.ErrorContains(t, err, "/dev/net/tun")
			} else {
				require.NoError(t, p.Close())
			}
		})
	}
}

func TestWrongInterfacePacketsAreSubtracted(t *testing.T) {
	for _, c := range []struct {
		sgCounts
		accepted, acceptedBytes uint64
	}{
		{sgCounts{}, 0, 0},
		{sgCounts{packets: 5, bytes: 500}, 5, 500},
		{sgCounts{packets: 5, bytes: 500, wrongIf: 2}, 3, 300},
		{sgCounts{packets: 5, bytes: 500, wrongIf: 5}, 0, 0},
		{sgCounts{packets: 5, bytes: 500, wrongIf: 6}, 0, 0}, // a packet came between the two loads
		{sgCounts{packets: 4e9, bytes: 4e9, wrongIf: 1e9}, 3e9, 3e9},
	} {
		assert.Equal(t, c.accepted, c.sgCounts.accepted(), "%+v", c)
		assert.Equal(t, c.acceptedBytes, c.sgCounts.acceptedBytes(), "%+v", c)
	}
}

func TestOverlapIsDroppedOnce(t *testing.T) {
	m := move{overlap: [][]byte{{1}, {2}, {3}, {4}}} // the kernel dropped 1, and accepted the rest
	for _, n := range []byte{2, 3, 4} {
		assert.True(t, m.repeats([]byte{n}))
	}
	assert.False(t, m.repeats([]byte{4}))

	m.overlap = [][]byte{{1}} // it dropped them all
	assert.False(t, m.repeats([]byte{2}))
	assert.False(t, m.repeats([]byte{1}))
}

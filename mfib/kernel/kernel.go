package kernel

import (
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/mfib/software"
	"github.com/pimsm/pimsm/wire"
)

// MaxInterfaces is the most links of a plane. A kernel table has 32 interfaces,
// and the register tunnel is one.
const MaxInterfaces = 31

// ErrTableInUse means that another program routes multicast in the table.
var ErrTableInUse = errors.New("another program owns the multicast routing table")

// Config sets up a [Plane]. Only Family is required.
type Config struct {
	Family wire.Family
	// Table is the multicast routing table. For a VRF it is the VRF's table. Any
	// other needs rules that lead to it (ip mrule). Zero means the default, and so
	// does 254, the number of the main unicast table.
	Table uint32

	// PathSkew is the largest difference in delay between a flow's old and new
	// path that a hand-over hides. Zero means 500 ms.
	PathSkew time.Duration
	// PlainHandOver ignores [mfib.Entry].NextIIF. Moving flows then stay in the
	// kernel, and lose some packets.
	PlainHandOver bool

	// Logger hears of settings that drop multicast and of packets that could not
	// be sent, at a limited rate.
	Logger *slog.Logger
}

// Counters are a plane's totals since it was made. What the kernel forwards or
// drops by itself is in none of them: see [Plane.ReadActivity].
type Counters struct {
	// Detour counts the packets that have passed through the plane, because they
	// were registered, injected or changing paths.
	Detour software.Counters
	// ReportsLost counts the reports that found one of the plane's queues full, the
	// detour's included.
	ReportsLost uint64
}

var _ mfib.ForwardingPlane = (*Plane)(nil)

// New takes a table in the caller's network namespace, and returns a plane
// without interfaces, which the caller must Close.
//
// The error matches [errors.ErrUnsupported] if the system cannot route
// multicast, [os.ErrPermission] if privilege is missing, or [ErrTableInUse].
func New(c Config) (*Plane, error) {
	if c.Family != wire.IPv4 && c.Family != wire.IPv6 {
		return nil, errors.New("kernel: Config.Family must be IPv4 or IPv6")
	}
	if c.PathSkew == 0 {
		c.PathSkew = 500 * time.Millisecond
	}
	if c.PathSkew < time.Millisecond || c.PathSkew > time.Minute {
		return nil, fmt.Errorf("kernel: Config.PathSkew is %v, not from 1ms to 1m", c.PathSkew)
	}
	p, err := open(c)
	if err != nil {
		return nil, fmt.Errorf("kernel: %w", err)
	}
	return p, nil
}

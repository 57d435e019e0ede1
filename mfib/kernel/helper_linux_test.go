//go:build guest

package kernel

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/internal/inet"
	"github.com/pimsm/pimsm/internal/netnstest"
	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/mfib/internal/vethtest"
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

// rig is a plane with the links a, b, c and d, which are e0 to e3.
type rig struct {
	*vethtest.Harness
	t          testing.TB
	family     wire.Family
	plane      *Plane
	a, b, c, d int
	flow       mfib.Flow
	out        map[int][][]byte
	log        bytes.Buffer // read it only while nothing serves

	mu      sync.Mutex
	reports []mfib.Report
}

// newRig calls prepare, if any, before the plane gets its links.
func newRig(t testing.TB, c Config, prepare ...func(*rig)) *rig {
	r := &rig{t: t, family: c.Family, out: make(map[int][][]byte)}
	c.Logger = slog.New(slog.NewTextHandler(&r.log, nil))
	r.Harness = vethtest.New(t, func() mfib.ForwardingPlane { r.plane = newPlane(t, c); return r.plane })
	for _, f := range prepare {
		f(r)
	}
	links := r.Interfaces()
	for _, link := range links {
		require.NoError(t, r.plane.SetInterface(link)) // from outside its namespace
	}
	r.a, r.b, r.c, r.d, r.flow = links[0].Index, links[1].Index, links[2].Index, links[3].Index, r.nthFlow(0)
	return r
}

// either picks by the rig's family.
func either[T any](r *rig, ipv4, ipv6 T) T {
	if r.family == wire.IPv4 {
		return ipv4
	}
	return ipv6
}

func (r *rig) nthFlow(n int) mfib.Flow {
	x, y, z := byte(n>>16), byte(n>>8), byte(n)
	return mfib.Flow{
		Source: netip.MustParseAddr(either(r, "192.0.2.1", "2001:db8::1")),
		Group:  either(r, netip.AddrFrom4([4]byte{239, x, y, z}), netip.AddrFrom16([16]byte{0xff, 0x0e, 12: 1, x, y, z})),
	}
}

// number puts the source on the far end of link a, and the router on its subnet.
func (r *rig) number() (router netip.Addr) {
	r.Outside.AddAddr("e0", either(r, "192.0.2.1/24", "2001:db8::1/64"))
	r.Router.AddAddr("e0", either(r, "192.0.2.2/24", "2001:db8::2/64"))
	return r.flow.Source.Next()
}

// serve runs Serve until stop is called, or the test ends.
func (r *rig) serve() (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var wg sync.WaitGroup
	wg.Go(func() {
		assert.NoError(r.t, r.plane.Serve(ctx, func(reports []mfib.Report) {
			r.mu.Lock()
			defer r.mu.Unlock()
			for _, report := range reports {
				report.Packet = bytes.Clone(report.Packet)
				r.reports = append(r.reports, report)
			}
		}))
	})
	stop = func() { cancel(); wg.Wait() }
	r.t.Cleanup(stop)
	return stop
}

func (r *rig) reported(kind mfib.ReportKind) []mfib.Report {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(r.reports), func(report mfib.Report) bool { return report.Kind != kind })
}

func (r *rig) awaitReports(kind mfib.ReportKind, n int) []mfib.Report {
	r.t.Helper()
	netnstest.Eventually(r.t, "reports: "+kind.String(), func() bool { return len(r.reported(kind)) >= n })
	return r.reported(kind)
}

// write installs an entry, for the rig's flow unless it names another.
func (r *rig) write(e mfib.Entry) {
	r.t.Helper()
	e.Flow = cmp.Or(e.Flow, r.flow)
	updates := []mfib.Update{{Entry: e}}
	r.plane.Write(updates)
	require.NoError(r.t, updates[0].Err)
}

const (
	udpPort    = 5000
	arrivalTTL = 9
)

// packet returns a UDP packet whose payload is n.
func packet(f mfib.Flow, n int) []byte {
	h := inet.Header{Src: f.Source, Dst: f.Group, TTL: arrivalTTL, ID: uint16(n + 1)}
	return inet.AppendUDP(nil, h, udpPort, udpPort, binary.BigEndian.AppendUint32(nil, uint32(n)))
}

func (r *rig) send(ifIndex int, numbers ...int) {
	for _, n := range numbers {
		if ifIndex == mfib.RegisterTunnel {
			require.NoError(r.t, r.plane.Inject(packet(r.flow, n)))
		} else {
			r.Arrive(ifIndex, packet(r.flow, n))
		}
	}
}

func series(from, to int) (ns []int) {
	for n := from; n < to; n++ {
		ns = append(ns, n)
	}
	return ns
}

// departed returns the numbers of the flow's packets that have left on a link.
func (r *rig) departed(ifIndex int) (numbers []int) {
	r.out[ifIndex] = append(r.out[ifIndex], r.Departed(ifIndex)...)
	for _, p := range r.out[ifIndex] {
		if h, ok := inet.Parse(p); ok && h.Src == r.flow.Source && h.Dst == r.flow.Group {
			numbers = append(numbers, int(binary.BigEndian.Uint32(p[h.TotalLen-4:])))
		}
	}
	return numbers
}

// expect waits for the packets, and then compares, in any order.
func (r *rig) expect(ifIndex int, want ...int) {
	r.t.Helper()
	// The last is not enough: during a move, one path's packets can overtake the other's.
	netnstest.Eventually(r.t, "every packet", func() bool {
		got := slices.Sorted(slices.Values(r.departed(ifIndex)))
		return !slices.ContainsFunc(want, func(n int) bool { _, ok := slices.BinarySearch(got, n); return !ok })
	})
	require.Equal(r.t, want, slices.Sorted(slices.Values(r.departed(ifIndex))))
}

// rows returns the lines of /proc/net/ip_mr_NAME or its IPv6 twin, less the heading.
func (r *rig) rows(name string) []string {
	var text []byte
	var err error
	r.Router.Do(func() { text, err = os.ReadFile("/proc/thread-self/net/" + either(r, "ip_mr_", "ip6_mr_") + name) })
	require.NoError(r.t, err)
	return strings.Split(strings.TrimSpace(string(text)), "\n")[1:]
}

// detoured reports whether a kernel entry has the tun, vif 0, among its outputs.
func (r *rig) detoured() bool {
	return slices.ContainsFunc(r.rows("cache"), func(row string) bool { return strings.Contains(row, " 0:1") })
}

func (r *rig) awaitReturn() {
	r.t.Helper()
	netnstest.Eventually(r.t, "the flow returns to the kernel", func() bool {
		r.plane.mu.Lock()
		defer r.plane.mu.Unlock()
		return !r.detoured()
	})
}

func udpAddr(a netip.Addr) *net.UDPAddr {
	return net.UDPAddrFromAddrPort(netip.AddrPortFrom(a, udpPort))
}

func ip(t testing.TB, n *netnstest.Namespace, command string) {
	t.Helper()
	p := n.Start("ip", strings.Fields(command)...)
	require.Zero(t, p.Wait(), "ip %s: %s", command, p.Output())
}

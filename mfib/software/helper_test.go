package software

import (
	"bytes"
	"encoding/binary"
	"net/netip"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/internal/inet"
	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/wire"
)

var (
	flow4 = mfib.Flow{Source: netip.MustParseAddr("192.0.2.1"), Group: netip.MustParseAddr("239.1.1.1")}
	flow6 = mfib.Flow{Source: netip.MustParseAddr("2001:db8::1"), Group: netip.MustParseAddr("ff0e::1")}
	start = time.Unix(1e9, 0)
)

func bothFamilies(t *testing.T, test func(*testing.T, mfib.Flow)) {
	t.Run("IPv4", func(t *testing.T) { test(t, flow4) })
	t.Run("IPv6", func(t *testing.T) { test(t, flow6) })
}

// rig is a forwarder with interfaces 1 to 5, on a clock that the test moves.
type rig struct {
	*Forwarder
	t    require.TestingT
	time time.Time
	out  map[int][][]byte
}

func newRig(t require.TestingT, flow mfib.Flow, limits Limits) *rig {
	r := &rig{t: t, time: start, out: make(map[int][][]byte)}
	var err error
	r.Forwarder, err = New(Config{
		Family: wire.FamilyOf(flow.Group), Ports: r, Limits: limits,
		Now: func() time.Time { return r.time },
	})
	require.NoError(t, err)
	for i := 1; i <= 5; i++ {
		require.NoError(t, r.SetInterface(mfib.Interface{Index: i}))
	}
	return r
}

func (r *rig) Send(ifIndex int, packets [][]byte) int {
	for _, p := range packets {
		r.out[ifIndex] = append(r.out[ifIndex], bytes.Clone(p))
	}
	return len(packets)
}

func (r *rig) write(e mfib.Entry) {
	u := []mfib.Update{{Entry: e}}
	r.Write(u)
	require.NoError(r.t, u[0].Err)
}

func (r *rig) in(ifIndex int, packets ...[]byte) {
	for _, p := range packets {
		if ifIndex == mfib.RegisterTunnel {
			require.NoError(r.t, r.Inject(p))
		} else {
			r.Receive(ifIndex, [][]byte{bytes.Clone(p)})
		}
	}
}

func (r *rig) drain() (reports []mfib.Report) {
	r.Drain(func(batch []mfib.Report) {
		for _, report := range batch {
			report.Packet = bytes.Clone(report.Packet)
			reports = append(reports, report)
		}
	})
	return reports
}

// runUntil moves the clock from deadline to deadline, as an event loop would.
func (r *rig) runUntil(end time.Time, deliver func([]mfib.Report)) {
	for at := r.Deadline(); !at.IsZero() && !at.After(end); at = r.Deadline() {
		if at.After(r.time) {
			r.time = at
		}
		r.Drain(deliver)
	}
	r.time = end
}

func (r *rig) wait(d time.Duration) (reports []mfib.Report) {
	r.runUntil(r.time.Add(d), func(batch []mfib.Report) { reports = append(reports, batch...) })
	return reports
}

// numbers returns what numbered wrote in the packets that left an interface.
func (r *rig) numbers(ifIndex int) []int {
	var ns []int
	for _, p := range r.out[ifIndex] {
		ns = append(ns, numberOf(p))
	}
	return ns
}

func numberOf(p []byte) int { return int(binary.BigEndian.Uint32(p[len(p)-4:])) }

func header(flow mfib.Flow) inet.Header {
	return inet.Header{Src: flow.Source, Dst: flow.Group, TTL: 9, Protocol: inet.ProtoUDP}
}

func build(h inet.Header, payload []byte) []byte {
	return append(inet.AppendHeader(nil, h, len(payload)), payload...)
}

// numbered returns a UDP packet that differs from its kind only in n.
func numbered(flow mfib.Flow, n int) []byte {
	return build(header(flow), binary.BigEndian.AppendUint32([]byte{0, 1, 0, 2, 0, 12, 0, 0}, uint32(n)))
}

func series(from, to int) []int {
	var ns []int
	for n := from; n < to; n++ {
		ns = append(ns, n)
	}
	return ns
}

func fragments(p []byte, mtu int) (all [][]byte) {
	for offset, more := 0, true; more; more = offset != 0 {
		var f []byte
		f, offset = inet.AppendFragment(nil, p, offset, mtu)
		all = append(all, f)
	}
	return all
}

package software

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/internal/inet"
	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/wire"
)

type drops = map[DropReason]uint64

// sink takes up to room packets of each batch.
type sink struct{ room int }

func (s sink) Send(_ int, packets [][]byte) int { return min(len(packets), s.room) }

func nthFlow(n int) mfib.Flow {
	return mfib.Flow{Source: flow4.Source, Group: netip.AddrFrom4([4]byte{239, 2 + byte(n>>16), byte(n >> 8), byte(n)})}
}

func TestBadConfig(t *testing.T) {
	for want, c := range map[string]Config{
		"Family":           {Ports: sink{}},
		"Ports":            {Family: wire.IPv4},
		"Ports is a nil *": {Family: wire.IPv6, Ports: (*sink)(nil)},
		"Limits.HeldBytes": {Family: wire.IPv4, Ports: sink{}, Limits: Limits{HeldBytes: -1}},
		"Config.PathSkew":  {Family: wire.IPv4, Ports: sink{}, PathSkew: time.Hour},
	} {
		_, err := New(c)
		require.ErrorContains(t, err, want)
	}
}

func TestBadCalls(t *testing.T) {
	r := newRig(t, flow4, Limits{Entries: 1})
	require.ErrorContains(t, r.SetInterface(mfib.Interface{Index: mfib.RegisterTunnel}), "not positive")
	require.ErrorContains(t, r.SetInterface(mfib.Interface{Index: 1, MTU: 67}), "MTU")
	require.ErrorContains(t, r.Inject(numbered(flow6, 1)), "not sound IPv4")
	require.Error(t, r.Inject(nil))

	updates := []mfib.Update{
		{Entry: mfib.Entry{Flow: flow6}},
		{Entry: mfib.Entry{Flow: mfib.Flow{Group: flow4.Group}}},
		{Entry: mfib.Entry{Flow: flow4}},
		{Entry: mfib.Entry{Flow: nthFlow(1)}},
		{Entry: mfib.Entry{Flow: flow4, IIF: 1, OIFs: []int{2}}, Err: context.Canceled},
	}
	r.Write(updates)
	require.ErrorContains(t, updates[0].Err, "not an IPv4 source and group")
	require.ErrorContains(t, updates[1].Err, "not an IPv4 source and group")
	require.NoError(t, updates[2].Err)
	require.ErrorContains(t, updates[3].Err, "Limits.Entries is 1")
	require.NoError(t, updates[4].Err, "a full table still takes changes")
}

func TestWhatIsNeverForwarded(t *testing.T) {
	packet := func(src, dst string, protocol uint8, payload ...byte) []byte {
		return build(inet.Header{Src: netip.MustParseAddr(src), Dst: netip.MustParseAddr(dst), TTL: 9, Protocol: protocol}, payload)
	}
	const udp = inet.ProtoUDP
	badChecksum := numbered(flow4, 1)
	badChecksum[10]++
	for i, tt := range []struct {
		packet []byte
		why    DropReason
	}{
		{badChecksum, DropMalformed},
		{numbered(flow4, 1)[:30], DropMalformed},
		{numbered(flow6, 1)[:50], DropMalformed},
		{packet("192.0.2.1", "224.0.0.251", udp), DropNotRoutable},
		{packet("192.0.2.1", "224.0.0.13", inet.ProtoPIM), DropNotRoutable},
		{packet("192.0.2.1", "192.0.2.2", udp), DropNotRoutable},
		{packet("0.0.0.0", "239.1.1.1", udp), DropNotRoutable},
		{packet("169.254.0.1", "239.1.1.1", udp), DropNotRoutable},
		{packet("127.0.0.1", "239.1.1.1", udp), DropNotRoutable},
		{packet("239.1.1.2", "239.1.1.1", udp), DropNotRoutable},
		{packet("192.0.2.1", "239.1.1.1", inet.ProtoIGMP, 0x16), DropMembership},
		{packet("2001:db8::1", "ff02::d", inet.ProtoPIM), DropNotRoutable},
		{packet("2001:db8::1", "ff01::1", udp), DropNotRoutable},
		{packet("fe80::1", "ff0e::1", udp), DropNotRoutable},
		{packet("::", "ff0e::1", udp), DropNotRoutable},
		{packet("2001:db8::1", "ff0e::1", inet.ProtoICMPv6, 130), DropMembership},
		{packet("2001:db8::1", "ff0e::1", 0, inet.ProtoICMPv6, 0, 5, 2, 0, 0, 1, 0, 131), DropMembership},
	} {
		flow := map[byte]mfib.Flow{4: flow4, 6: flow6}[tt.packet[0]>>4]
		r := newRig(t, flow, Limits{})
		r.in(1, tt.packet)
		require.Empty(t, r.drain(), i)
		r.write(mfib.Entry{Flow: flow, IIF: 1, OIFs: []int{2}})
		r.in(1, tt.packet)
		require.Equal(t, tt.why == DropMalformed, r.Inject(tt.packet) != nil, i)
		require.Equal(t, Counters{Received: 3, Drops: drops{tt.why: 3}}, r.Counters(), i)
	}
}

func TestPingIsForwardedAndPaddingIsNot(t *testing.T) {
	r := newRig(t, flow6, Limits{})
	r.write(mfib.Entry{Flow: flow6, IIF: 1, OIFs: []int{2}})
	h := header(flow6)
	h.Protocol = inet.ProtoICMPv6
	r.in(1, append(build(h, []byte{128, 0}), 0, 0, 0))
	h.TTL--
	require.Equal(t, [][]byte{build(h, []byte{128, 0})}, r.out[2])
}

func TestChecksumAfterDecrement(t *testing.T) {
	// The IDs take the checksum through all its values.
	for id := range 1 << 16 {
		h := header(flow4)
		h.ID = uint16(id)
		p := packet{Header: h, data: build(h, nil)}
		p.decrementTTL()
		if h.TTL--; !slices.Equal(build(h, nil), p.data) {
			t.Fatalf("got %x, want %x", p.data, build(h, nil))
		}
	}
}

func TestDropsAreCounted(t *testing.T) {
	bothFamilies(t, func(t *testing.T, flow mfib.Flow) {
		r := newRig(t, flow, Limits{})
		p, h := numbered(flow, 1), header(flow)
		r.in(9, p)
		r.in(mfib.RegisterTunnel, p)
		r.write(mfib.Entry{Flow: flow, IIF: 1})
		r.in(1, p)
		r.in(2, p)
		r.write(mfib.Entry{Flow: flow, IIF: 1, OIFs: []int{2, 9}})
		h.DontFragment = true
		r.in(1, build(h, make([]byte, 1500)))
		h.TTL = 1
		r.in(1, build(h, nil))
		r.ports = sink{room: 1}
		r.Receive(1, [][]byte{slices.Clone(p), slices.Clone(p), slices.Clone(p)})
		require.Equal(t, Counters{Received: 9, Sent: 1, Drops: drops{
			DropUnknownInterface: 5, DropNoEntry: 1, DropNoOutput: 1, DropWrongInterface: 1, DropTooBig: 1, DropTTL: 1, DropSendFailed: 2,
		}}, r.Counters())
	})
}

func TestLargeBatchOfFragmentsKeepsItsOrder(t *testing.T) {
	r := newRig(t, flow4, Limits{})
	r.write(mfib.Entry{Flow: flow4, IIF: 1, OIFs: []int{2, 3}})
	var batch, want [][]byte
	for n := range 20 {
		h, payload := header(flow4), slices.Repeat([]byte{byte(n)}, 60000)
		batch = append(batch, build(h, payload))
		h.TTL--
		want = append(want, fragments(build(h, payload), 1500)...)
	}
	r.Receive(1, batch)
	require.True(t, slices.EqualFunc(want, r.out[2], slices.Equal))
	require.True(t, slices.EqualFunc(want, r.out[3], slices.Equal))
}

func TestExpiredPacketIsReportedButNotRegistered(t *testing.T) {
	bothFamilies(t, func(t *testing.T, flow mfib.Flow) {
		r := newRig(t, flow, Limits{})
		p := numbered(flow, 1)
		inet.SetTTL(p, 1)
		r.in(1, p)
		require.Equal(t, []mfib.Report{{Kind: mfib.NoEntry, Flow: flow, IfIndex: 1, TTL: 1}}, r.drain())
		r.write(mfib.Entry{Flow: flow, IIF: 1, OIFs: []int{mfib.RegisterTunnel, 2}})
		require.Empty(t, r.drain())
		require.Equal(t, Counters{Received: 1, Drops: drops{DropTTL: 1}}, r.Counters())
	})
}

func TestHeldPacketsAreHandledByTheirEntry(t *testing.T) {
	r := newRig(t, flow4, Limits{HeldPerFlow: 5})
	for n, ifIndex := range []int{1, 3, 1, 4, 1, 1} {
		r.in(ifIndex, numbered(flow4, n))
	}
	require.Len(t, r.drain(), 1)
	require.NoError(t, r.RemoveInterface(4))
	r.write(mfib.Entry{Flow: flow4, IIF: 1, OIFs: []int{2}, Notify: true})
	require.Equal(t, []int{0, 2, 4}, r.numbers(2))
	require.Equal(t, []mfib.Report{
		{Kind: mfib.Arrived, Flow: flow4, IfIndex: 1, TTL: 9},
		{Kind: mfib.WrongInterface, Flow: flow4, IfIndex: 3, TTL: 9},
	}, r.drain())
	require.Equal(t, drops{DropHoldFull: 1, DropWrongInterface: 1, DropUnknownInterface: 1}, r.Counters().Drops)
	require.Zero(t, r.heldBytes)
	require.Zero(t, r.Deadline())
}

func TestUnansweredFlowIsRepeatedAndThenDropped(t *testing.T) {
	r := newRig(t, flow4, Limits{})
	r.in(1, numbered(flow4, 1))
	require.Len(t, r.wait(499*ms), 1)
	require.Len(t, r.wait(ms), 1)
	require.Len(t, r.wait(time.Hour), 2)
	require.Equal(t, drops{DropNoEntry: 1}, r.Counters().Drops)
	require.Zero(t, r.heldBytes)

	r.in(1, numbered(flow4, 2))
	require.Len(t, r.drain(), 1)
	r.write(mfib.Entry{Flow: flow4, IIF: 1, OIFs: []int{2}})
	require.Equal(t, []int{2}, r.numbers(2))
}

func TestHoldLimits(t *testing.T) {
	r := newRig(t, flow4, Limits{UnresolvedFlows: 3, HeldBytes: 2 * (32 + heldOverhead)})
	for n := range 4 {
		r.in(1, numbered(nthFlow(n), n))
	}
	require.Len(t, r.drain(), 3, "a flow is reported even if its packet cannot be kept")
	for n := range 4 {
		r.write(mfib.Entry{Flow: nthFlow(n), IIF: 1, OIFs: []int{2}})
	}
	require.Equal(t, []int{0, 1}, r.numbers(2))
	require.Equal(t, drops{DropHoldFull: 2}, r.Counters().Drops)
}

func TestTenThousandNewFlowsAtOnce(t *testing.T) {
	const flows, wanted = 10000, 9999
	r := newRig(t, flow4, Limits{})
	for n := range flows {
		r.in(1, build(header(nthFlow(n)), make([]byte, 1400)))
	}
	reports := 0
	r.Drain(func(batch []mfib.Report) {
		for _, report := range batch {
			reports++
			e := mfib.Entry{Flow: report.Flow, IIF: 1}
			if e.Flow == nthFlow(wanted) {
				e.OIFs = []int{2}
			}
			r.write(e)
		}
	})
	require.Equal(t, flows, reports)
	require.Equal(t, Counters{Received: flows, Sent: 1, Drops: drops{DropNoOutput: flows - 1}}, r.Counters())
}

func TestWrongInterfaceIsThrottledForEachEntryAndInterface(t *testing.T) {
	r := newRig(t, flow4, Limits{})
	e := mfib.Entry{Flow: flow4, IIF: 1}
	r.write(e)
	r.write(mfib.Entry{Flow: nthFlow(1), IIF: 1})
	burst := func() int {
		for range 3 {
			r.in(2, numbered(flow4, 1), numbered(nthFlow(1), 1))
			r.in(3, numbered(flow4, 1))
		}
		return len(r.drain())
	}
	require.Equal(t, 3, burst())
	r.wait(999 * ms)
	r.write(e)
	require.Equal(t, 0, burst())
	r.wait(ms)
	require.Equal(t, 3, burst())
	e.OIFs = []int{2}
	r.write(e)
	require.Equal(t, 2, burst(), "a new outgoing interface may need an Assert")
}

func TestFloodStarvesNoOtherReport(t *testing.T) {
	r := newRig(t, flow4, Limits{RegisterBytes: 100 * minBuffer, UnresolvedFlows: maxQueued + 1})
	for n := range maxQueued + 1 {
		r.in(1, numbered(nthFlow(1+n), 0))
	}
	registering := mfib.Entry{Flow: flow4, IIF: 1, OIFs: []int{mfib.RegisterTunnel}}
	r.write(registering)
	for n := range 200 {
		r.in(1, numbered(flow4, n))
	}
	registering.Flow, registering.Notify = nthFlow(0), true
	r.write(registering)
	r.in(1, numbered(nthFlow(0), 0))
	r.in(2, numbered(nthFlow(0), 0))
	c := r.Counters()
	require.Equal(t, drops{DropRegisterFull: 125, DropWrongInterface: 1}, c.Drops)
	require.EqualValues(t, 1, c.ReportsLost)

	var kinds []mfib.ReportKind
	for _, report := range r.drain()[:4*batchShare] {
		if report.Flow == nthFlow(0) {
			kinds = append(kinds, report.Kind)
		}
	}
	require.ElementsMatch(t, []mfib.ReportKind{mfib.Register, mfib.Arrived, mfib.WrongInterface}, kinds)
}

func TestWakeAndDeadline(t *testing.T) {
	r, woken := newRig(t, flow4, Limits{}), false
	r.onWake = func() { woken = true }
	r.write(moving(flow4))
	require.Zero(t, r.Deadline())
	r.in(oldIIF, numbered(flow4, 1))

	woken = false
	r.in(newIIF, numbered(flow4, 1))
	require.True(t, woken)
	require.Equal(t, start.Add(skew/5), r.Deadline())

	woken = false
	r.in(shared, numbered(flow4, 1))
	require.True(t, woken)
	require.Equal(t, start, r.Deadline())
	require.True(t, r.Drain(func([]mfib.Report) {}))
	require.False(t, r.Drain(nil))
}

func TestServeKeepsDeadlines(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f, err := New(Config{Family: wire.IPv4, Ports: sink{}})
		require.NoError(t, err)
		require.NoError(t, f.SetInterface(mfib.Interface{Index: 1}))
		ctx, cancel := context.WithTimeout(t.Context(), time.Hour)
		defer cancel()
		began := time.Now()
		time.AfterFunc(time.Second, func() { f.Receive(1, [][]byte{numbered(flow4, 1)}) })
		var times []time.Duration
		require.NoError(t, f.Serve(ctx, func([]mfib.Report) { times = append(times, time.Since(began)) }))
		require.Equal(t, []time.Duration{1000 * ms, 1500 * ms, 2000 * ms, 2500 * ms}, times)
	})
}

// workloads returns, for each way through the forwarder, a function that sends a
// batch of distinct packets along it.
func workloads(t testing.TB, flow mfib.Flow, size int) map[string]func() {
	loads := make(map[string]func())
	for name, e := range map[string]mfib.Entry{
		"forward":         {IIF: 1, OIFs: []int{2, 3}},
		"small MTU":       {IIF: 1, OIFs: []int{4}},
		"register":        {IIF: 1, OIFs: []int{mfib.RegisterTunnel}},
		"inject":          {IIF: mfib.RegisterTunnel, OIFs: []int{2}},
		"wrong interface": {IIF: 2},
		"hand-over":       {IIF: 1, OIFs: []int{3}, NextIIF: 2, NextOIFs: []int{3}},
	} {
		r := newRig(t, flow, Limits{})
		r.ports, e.Flow = sink{room: 1 << 20}, flow
		require.NoError(t, r.SetInterface(mfib.Interface{Index: 4, MTU: size / 2}))
		r.write(e)
		batch, n := make([][]byte, batchShare), 0
		for i := range batch {
			batch[i] = build(header(flow), make([]byte, size))
		}
		loads[name] = func() {
			for _, p := range batch {
				n++
				p[50], p[51], p[52] = byte(n), byte(n>>8), byte(n>>16)
				inet.SetTTL(p, 9)
				if e.IIF == mfib.RegisterTunnel {
					_ = r.Inject(p)
				}
			}
			if e.IIF != mfib.RegisterTunnel {
				r.Receive(1, batch)
			}
			if e.NextIIF != 0 {
				r.Receive(2, batch)
			}
			r.Drain(func([]mfib.Report) {})
			r.time = r.time.Add(10 * ms)
		}
	}
	return loads
}

func TestNoAllocationForEachPacket(t *testing.T) {
	bothFamilies(t, func(t *testing.T, flow mfib.Flow) {
		for name, load := range workloads(t, flow, 200) {
			for range 300 {
				load()
			}
			require.Zero(t, testing.AllocsPerRun(300, load), name)
		}
	})
}

func BenchmarkForwarder(b *testing.B) {
	for _, size := range []int{200, 1400} {
		loads := workloads(b, flow6, size)
		for _, name := range []string{"forward", "register", "inject", "hand-over"} {
			b.Run(fmt.Sprintf("%s/bytes=%d", name, size), func(b *testing.B) {
				b.ReportAllocs()
				for b.Loop() {
					loads[name]()
				}
				b.ReportMetric(float64(b.Elapsed())/float64(b.N*batchShare), "ns/packet")
			})
		}
	}
}

func FuzzReceive(f *testing.F) {
	f.Add(numbered(flow4, 1))
	f.Add(numbered(flow6, 1))
	f.Add(fragments(build(header(flow4), make([]byte, 400)), 200)[1])
	f.Add(build(inet.Header{Src: flow6.Source, Dst: flow6.Group, TTL: 9}, []byte{inet.ProtoUDP, 200, 0, 0, 0, 0, 0, 0}))
	f.Fuzz(func(t *testing.T, p []byte) {
		p = slices.Clone(p)
		if len(p) >= 60 && p[0]>>4 == 4 {
			inet.UpdateChecksum(p)
		}
		for _, flow := range []mfib.Flow{flow4, flow6} {
			r := newRig(t, flow, Limits{})
			require.NoError(t, r.SetInterface(mfib.Interface{Index: shared, MTU: 68}))
			r.in(oldIIF, p)
			r.write(moving(flow))
			r.in(newIIF, p)
			r.wait(time.Minute)
			for _, out := range slices.Concat(r.out[oldOnly], r.out[shared], r.out[nextOnly]) {
				h, ok := inet.Parse(out)
				require.True(t, ok)
				require.Equal(t, flow, mfib.Flow{Source: h.Src, Group: h.Dst})
				require.NotZero(t, h.TTL)
			}
			require.Len(t, r.out[nextOnly], len(r.out[oldOnly]))
			require.Zero(t, r.heldBytes)
		}
	})
}

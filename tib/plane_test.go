package tib_test

import (
	"errors"
	"net/netip"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/fsm"
	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/tib"
)

// The interfaces of a lastHop.
const toSource, toMember, toRP, elsewhere = 1, 2, 3, 4

// lastHop is a TIB with a member of one any-source group, and its host and plane.
type lastHop struct {
	host
	mfib.ForwardingPlane
	t    *testing.T
	tib  *tib.TIB
	now  time.Time
	flow mfib.Flow
	// activity and readErr answer the readings, and written is the last update.
	activity mfib.Activity
	readErr  error
	written  mfib.Update
	// metric is that of the route to the source, and asserts is when each was sent.
	metric  uint32
	asserts []time.Time
}

var rp, towardRP = netip.MustParseAddr("10.9.9.9"), netip.MustParseAddr("10.0.3.2")

func newLastHop(t *testing.T) *lastHop {
	h := &lastHop{t: t, now: time.Unix(1000, 0)}
	h.flow = mfib.Flow{Source: netip.MustParseAddr("192.0.2.1"), Group: netip.MustParseAddr("239.1.1.1")}
	h.tib = newTIB(h, h, h.now)
	for i := toSource; i <= elsewhere; i++ {
		addr := netip.AddrFrom4([4]byte{10, 0, byte(i), 1})
		h.tib.SetInterface(tib.Interface{Index: i, Addr: addr, DR: true, JoinPrunePeriod: time.Minute}, nil)
	}
	h.tib.SetNeighbor(toSource, upstream, nil)
	h.tib.SetNeighbor(toRP, towardRP, nil)
	require.NoError(t, h.tib.SetLocal(toMember, []tib.LocalChange{{Flow: mfib.Flow{Group: h.flow.Group}, State: tib.LocalInclude}}))
	h.run(time.Second)
	return h
}

func (*lastHop) SSM(netip.Addr) bool                            { return false }
func (*lastHop) RP(netip.Addr) netip.Addr                       { return rp }
func (*lastHop) SendJoinPrune(int, netip.Addr, []tib.JoinPrune) {}
func (h *lastHop) Now() time.Time                               { return h.now }
func (h *lastHop) Write(updates []mfib.Update)                  { h.written = updates[len(updates)-1] }

func (h *lastHop) Route(a netip.Addr) tib.Route {
	if a == rp {
		return tib.Route{Paths: []tib.Path{{IfIndex: toRP, NextHop: towardRP}}}
	}
	r := h.host.Route(a)
	r.Metric = h.metric
	return r
}

func (h *lastHop) SendAssert(int, mfib.Flow, fsm.AssertMetric) { h.asserts = append(h.asserts, h.now) }

func (h *lastHop) ReadActivity(all []mfib.Activity) error {
	for i := range all {
		h.activity.Flow = all[i].Flow
		all[i] = h.activity
	}
	return h.readErr
}

func (h *lastHop) report(kind mfib.ReportKind, ifIndex int) {
	h.tib.Report(mfib.Report{Kind: kind, Flow: h.flow, IfIndex: ifIndex})
}

// run fails the test if the deadline stops moving.
func (h *lastHop) run(d time.Duration) {
	end := h.now.Add(d)
	for atOnce := 0; ; atOnce++ {
		require.Less(h.t, atOnce, 1000, "flushes at one instant")
		h.tib.Flush()
		next := h.tib.Deadline()
		if next.IsZero() || next.After(end) {
			break
		}
		if next.After(h.now) {
			h.now, atOnce = next, 0
		}
		h.tib.SetTime(h.now)
	}
	h.now = end
	h.tib.SetTime(end)
}

var errRead = errors.New("cannot read")

func TestTrialEndsWithoutReadings(t *testing.T) {
	h := newLastHop(t)
	h.report(mfib.NoEntry, toRP)
	h.run(time.Second)
	h.report(mfib.WrongInterface, elsewhere)
	h.activity.Packets, h.activity.WrongInterface = 5, 10
	h.run(4 * time.Second)
	require.Equal(t, toSource, h.written.IIF, "two stray copies of each packet start a trial")

	h.readErr = errRead
	h.report(mfib.WrongInterface, toRP)
	h.run(2 * time.Second)
	require.Equal(t, toRP, h.written.IIF)
}

func TestEchoTestEndsOnReportsAlone(t *testing.T) {
	for name, err := range map[string]error{"no counter of strays": nil, "no readings": errRead} {
		t.Run(name, func(t *testing.T) {
			h := newLastHop(t)
			for _, silence := range []time.Duration{300 * time.Second, 0} {
				h.report(mfib.NoEntry, toRP)
				h.run(time.Second)
				h.report(mfib.WrongInterface, toSource)
				h.run(silence)
			}
			require.Equal(t, toSource, h.written.IIF, "a tree that has been silent is tested")

			h.readErr = err
			for range 4 {
				h.run(time.Second)
				h.report(mfib.WrongInterface, toRP)
			}
			require.Equal(t, toRP, h.written.IIF)
		})
	}
}

func TestEntriesOutliveADeferredWrite(t *testing.T) {
	const flows = 40
	h := newLastHop(t)
	h.now = h.now.Add(25 * time.Millisecond) // the slice's time is spent
	for i := range byte(flows) {
		require.True(t, h.tib.AnnounceSource(mfib.Flow{Source: h.flow.Source, Group: netip.AddrFrom4([4]byte{239, 2, 0, i})}))
	}
	h.run(time.Second)
	require.Equal(t, flows, h.tib.Stats().SG)
}

func TestAssertsOfANewMetricAreSpread(t *testing.T) {
	const flows = 2000
	h, rival := newLastHop(t), netip.MustParseAddr("10.0.4.2")
	h.tib.SetNeighbor(elsewhere, rival, nil)
	for i := range flows {
		h.flow.Group = netip.AddrFrom4([4]byte{239, 2, byte(i >> 8), byte(i)})
		require.NoError(t, h.tib.SetLocal(elsewhere, []tib.LocalChange{{Flow: h.flow, State: tib.LocalInclude}}))
		h.report(mfib.NoEntry, toSource)
		h.tib.ReceiveAssert(elsewhere, h.flow, fsm.AssertMetric{Preference: 200, Addr: rival})
	}
	h.run(time.Second)
	require.Len(t, h.asserts, flows)

	h.asserts, h.metric = nil, 5
	h.tib.RoutesChanged(netip.Prefix{})
	h.run(100 * time.Millisecond)
	require.Less(t, len(h.asserts), flows/5)
	h.run(time.Second)
	require.Len(t, h.asserts, flows)
}

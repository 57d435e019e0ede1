package pimtest_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/pim/pimtest"
)

// oneHop puts a probe between a source, on interface 1, and a member of group 1.
func oneHop(n *pimtest.Network, plane pimtest.PlaneKind) (s *pimtest.Host, r *probe, h *pimtest.Host) {
	s, r, h = n.AddHost("S"), addProbe(n, "R", plane), n.AddHost("H")
	n.Connect(s, r)
	n.Connect(r, h)
	h.Join(n.Group(1))
	return s, r, h
}

func TestKernelPlaneHoldsFourPackets(t *testing.T) {
	inBothFamilies(t, func(t *testing.T, n *pimtest.Network) {
		s, r, h := oneHop(n, pimtest.KernelPlane)
		stream := s.Stream(pimtest.Traffic{Group: n.Group(1), Count: 6})
		n.Run(2*time.Millisecond - 1)
		assert.Empty(t, r.reports)
		n.Run(time.Second)
		assert.Equal(t, []mfib.Report{{Kind: mfib.NoEntry, Flow: stream.Flow(), IfIndex: 1}}, r.reports)

		entry := mfib.Entry{Flow: stream.Flow(), IIF: 1, OIFs: []int{2}}
		require.NoError(t, r.install(entry))
		n.Run(time.Second)
		assert.Equal(t, []int{5, 6}, h.Missing(stream))
		assert.Equal(t, []mfib.Entry{entry}, r.ForwardingEntries())

		activity := []mfib.Activity{{Flow: stream.Flow()}}
		require.NoError(t, r.env.Plane.ReadActivity(activity))
		assert.Equal(t, mfib.Activity{Flow: stream.Flow(), Packets: 4, Bytes: 400}, activity[0])
	})
}

func TestKernelPlaneThrottlesReports(t *testing.T) {
	n := newNetwork(t, pimtest.Config{})
	s, r, h := oneHop(n, pimtest.KernelPlane)
	stream := s.Stream(pimtest.Traffic{Group: n.Group(1), Interval: 100 * time.Millisecond})
	n.Run(25 * time.Second)
	assert.Len(t, r.reports, 3, "no entry, at 0, 10 and 20 s")

	r.reports = nil
	require.NoError(t, r.install(mfib.Entry{Flow: stream.Flow(), IIF: 2, NextIIF: 1, NextOIFs: []int{2}}))
	n.Run(10 * time.Second)
	require.Len(t, r.reports, 4)
	assert.Equal(t, mfib.WrongInterface, r.reports[3].Kind)
	assert.Zero(t, h.Received(stream).Received)
}

func TestNotifyByPlaneKind(t *testing.T) {
	for kind, want := range map[pimtest.PlaneKind]int{pimtest.SoftwarePlane: 1, pimtest.KernelPlane: 0, pimtest.KernelPlaneWithNotify: 1} {
		n := newNetwork(t, pimtest.Config{})
		s, r, _ := oneHop(n, kind)
		stream := s.Stream(pimtest.Traffic{Group: n.Group(1), Count: 3})
		require.NoError(t, r.install(mfib.Entry{Flow: stream.Flow(), IIF: 1, Notify: true}))
		n.Run(time.Second)
		assert.Len(t, r.reports, want, "kind %d", kind)
	}
}

func TestRegisterTunnel(t *testing.T) {
	for _, kind := range []pimtest.PlaneKind{pimtest.SoftwarePlane, pimtest.KernelPlane} {
		inBothFamilies(t, func(t *testing.T, n *pimtest.Network) {
			s, r, h := oneHop(n, kind)
			var ttl uint8
			h.OnReceive(func(p pimtest.Packet) { ttl = p.TTL })
			stream := s.Send(n.Group(1))
			require.NoError(t, r.install(mfib.Entry{Flow: stream.Flow(), IIF: 1, OIFs: []int{mfib.RegisterTunnel}}))
			n.Run(time.Second)
			require.Len(t, r.reports, 1)

			require.NoError(t, r.env.Plane.Inject(r.reports[0].Packet))
			require.NoError(t, r.install(mfib.Entry{Flow: stream.Flow(), IIF: mfib.RegisterTunnel, OIFs: []int{2}}))
			require.NoError(t, r.env.Plane.Inject(r.reports[0].Packet))
			n.Run(time.Second)
			assert.True(t, h.Received(stream).Exact())
			assert.EqualValues(t, 63, ttl)
		})
	}
}

func TestKernelPlaneInterfaceLimit(t *testing.T) {
	n := pimtest.NewNetwork(pimtest.Config{})
	r := addProbe(n, "R", pimtest.KernelPlane)
	for k := range 31 {
		n.AddLAN(fmt.Sprint("lan", k), r)
	}
	require.NoError(t, n.Err())
	n.AddLAN("extra", r)
	assert.ErrorContains(t, n.Err(), "room for 31 interfaces")
}

func TestPlaneFaults(t *testing.T) {
	n := newNetwork(t, pimtest.Config{})
	s, r, _ := oneHop(n, pimtest.SoftwarePlane)
	entry := mfib.Entry{Flow: mfib.Flow{Source: s.Addr(), Group: n.Group(1)}, IIF: 1, OIFs: []int{mfib.RegisterTunnel}}
	r.SetPlaneFaults(pimtest.PlaneFaults{WriteFailure: 1})
	require.ErrorIs(t, r.install(entry), pimtest.ErrWriteFailed)
	assert.Empty(t, r.ForwardingEntries())

	r.SetPlaneFaults(pimtest.PlaneFaults{ReportLoss: 0.5, ReportDelay: time.Minute})
	require.NoError(t, r.install(entry))
	s.Stream(pimtest.Traffic{Group: n.Group(1), Count: 200})
	n.Run(2 * time.Millisecond)
	assert.Empty(t, r.reports)
	n.Run(time.Minute)
	assert.InDelta(t, 100, len(r.reports), 30)
	var numbers []int
	for _, report := range r.reports {
		numbers = append(numbers, pimtest.Packet{From: s.Interface(1), Data: report.Packet}.Number())
	}
	assert.IsIncreasing(t, numbers)
}

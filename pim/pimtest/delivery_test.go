package pimtest_test

import (
	"bytes"
	"errors"
	"math"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/pim/pimtest"
)

func TestUnicastIsFragmentedAndReassembled(t *testing.T) {
	inBothFamilies(t, func(t *testing.T, n *pimtest.Network) {
		a, b, c := addProbe(n, "A", 0), addProbe(n, "B", 0), addProbe(n, "C", 0)
		n.Connect(a, b).SetDelay(5 * time.Millisecond)
		narrow := n.Connect(b, c).SetMTU(1280).SetFaults(pimtest.LinkFaults{Jitter: time.Millisecond})
		n.Run(0)
		assert.Equal(t, 1280, a.env.Transport.(pim.PathMTUTransport).PathMTU(c.Addr()))

		capture := n.Capture()
		packet := pim.Packet{Src: a.Addr(), Dst: c.Addr(), TOS: 0xb9, Payload: bytes.Repeat([]byte("0123456789a"), 400)}
		require.NoError(t, a.send(packet))
		n.Run(6*time.Millisecond - 1)
		assert.Empty(t, c.packets)
		n.Run(time.Millisecond + 1)
		packet.IfIndex, packet.TTL = 1, 63
		assert.Equal(t, []pim.Packet{packet}, c.packets)
		assert.Empty(t, b.packets)
		assert.GreaterOrEqual(t, len(capture.Packets().On(narrow)), 4)

		n.SetDrop(func(p pimtest.Packet, _ *pimtest.Interface) bool { return len(p.Data) < 1200 })
		require.NoError(t, a.send(pim.Packet{Src: a.Addr(), Dst: c.Addr(), Payload: packet.Payload}))
		n.Run(time.Second)
		assert.Len(t, c.packets, 1, "a packet that lacks a fragment is lost")
	})
}

func TestUnicastOnALANReachesOneNode(t *testing.T) {
	inBothFamilies(t, func(t *testing.T, n *pimtest.Network) {
		a, b, c := addProbe(n, "A", 0), addProbe(n, "B", 0), addProbe(n, "C", 0)
		lan := n.AddLAN("lan", a, b, c)
		n.Run(0)
		require.NoError(t, a.send(pim.Packet{IfIndex: 1, Src: a.On(lan).PrimaryAddr(), Dst: c.On(lan).PrimaryAddr()}))
		require.NoError(t, a.send(pim.Packet{Src: a.Addr(), Dst: c.Addr()}))
		require.NoError(t, a.send(pim.Packet{Src: a.Addr(), Dst: a.Addr()}))
		n.Run(time.Second)
		assert.Equal(t, []int{1, 0, 2}, []int{len(a.packets), len(b.packets), len(c.packets)})
	})
}

func TestOversizeLinkLocalPacketIsAnError(t *testing.T) {
	n := pimtest.NewNetwork(pimtest.Config{})
	a, b := addProbe(n, "A", 0), addProbe(n, "B", 0)
	l := n.Connect(a, b)
	packet := pim.Packet{IfIndex: 1, Src: a.On(l).Addr(), Dst: pim.IPv4.AllPIMRouters(), Payload: make([]byte, 1480)}
	require.NoError(t, a.send(packet))
	require.NoError(t, n.Err())
	packet.Payload = append(packet.Payload, 0)
	require.ErrorIs(t, a.send(packet), pimtest.ErrTooBig)
	require.ErrorIs(t, n.Err(), pimtest.ErrTooBig)
	n.Run(time.Second)
	assert.Len(t, b.packets, 1)
}

// hostPair is two hosts on a LAN, of which the second has joined group 1.
func hostPair(n *pimtest.Network) (s, h *pimtest.Host, lan *pimtest.Link) {
	s, h = n.AddHost("S"), n.AddHost("H")
	lan = n.AddLAN("lan", s, h)
	h.Join(n.Group(1))
	n.Run(time.Minute)
	return s, h, lan
}

func TestLinkFaults(t *testing.T) {
	n := newNetwork(t, pimtest.Config{})
	s, h, lan := hostPair(n)
	var order []int
	h.OnReceive(func(p pimtest.Packet) { order = append(order, p.Number()) })
	try := func(f pimtest.LinkFaults) pimtest.Tally {
		order = nil
		lan.SetFaults(f)
		stream := s.Stream(pimtest.Traffic{Group: n.Group(1), Count: 1000})
		n.Run(time.Second)
		return h.Received(stream)
	}

	assert.True(t, try(pimtest.LinkFaults{}).Exact())
	assert.True(t, slices.IsSorted(order))
	assert.True(t, try(pimtest.LinkFaults{Jitter: time.Millisecond}).Exact())
	assert.False(t, slices.IsSorted(order))
	lossy := try(pimtest.LinkFaults{Loss: 0.3})
	assert.InDelta(t, 300, lossy.Lost, 60)
	assert.Zero(t, lossy.Duplicated)
	noisy := try(pimtest.LinkFaults{Duplication: 0.3})
	assert.InDelta(t, 300, noisy.Duplicated, 60)
	assert.Zero(t, noisy.Lost)

	flow := mfib.Flow{Source: s.Addr(), Group: n.Group(1)}
	assert.Equal(t, 4000, lan.Count(flow))
	assert.Equal(t, []mfib.Flow{flow}, lan.Flows())
	n.ResetCounts()
	assert.Empty(t, lan.Flows())
}

func TestOutages(t *testing.T) {
	n := newNetwork(t, pimtest.Config{})
	s, h, lan := hostPair(n)
	s.Join(n.Group(1))
	crosses := func(from, to *pimtest.Host) bool {
		stream := from.Send(n.Group(1))
		n.Run(time.Second)
		return to.Received(stream).Exact()
	}
	for name, tc := range map[string]struct {
		set  func(broken bool)
		back bool
	}{
		"link":      {func(b bool) { lan.SetUp(!b) }, false},
		"interface": {func(b bool) { h.On(lan).SetUp(!b) }, false},
		"mute":      {s.On(lan).SetMute, true},
		"deaf":      {h.On(lan).SetDeaf, true},
	} {
		tc.set(true)
		assert.False(t, crosses(s, h), name)
		assert.Equal(t, tc.back, crosses(h, s), name)
		tc.set(false)
		assert.True(t, crosses(s, h), name)
	}

	old := h.On(lan)
	old.Detach()
	assert.False(t, crosses(s, h))
	again := lan.Attach(h)
	assert.True(t, crosses(s, h))
	assert.Equal(t, old.Index()+1, again.Index())
	assert.Equal(t, old.Addr().Next(), again.Addr())
}

func TestTally(t *testing.T) {
	inBothFamilies(t, func(t *testing.T, n *pimtest.Network) {
		s, h, lan := hostPair(n)
		n.SetDrop(func(p pimtest.Packet, _ *pimtest.Interface) bool { return p.Number() == 2 || p.Number() == 5 })
		stream := s.Stream(pimtest.Traffic{Group: n.Group(1), Size: 4000})
		n.Run(4500 * time.Millisecond)
		stream.Stop()
		n.Run(time.Minute)
		assert.Equal(t, "3 of 5 packets, 2 lost, 0 duplicated", h.Received(stream).String())
		assert.Equal(t, []int{2, 5}, h.Missing(stream))
		assert.Equal(t, 5, lan.Count(stream.Flow()))

		capture := n.Capture()
		lan.SetFaults(pimtest.LinkFaults{Duplication: 1})
		equal := s.Stream(pimtest.Traffic{Group: n.Group(1), Count: 2, Payload: []byte("same")})
		n.Run(time.Second)
		assert.Equal(t, pimtest.Tally{Sent: 2, Received: 2, Duplicated: 2}, h.Received(equal))
		assert.Equal(t, capture.Packets()[0].Data, capture.Packets()[1].Data)
	})
}

func TestForwardingAllocatesNothing(t *testing.T) {
	n := newNetwork(t, pimtest.Config{})
	s, r, h := n.AddHost("S"), addProbe(n, "R", pimtest.SoftwarePlane), n.AddHost("H")
	n.Connect(s, r)
	n.Connect(r, h)
	h.Join(n.Group(1))
	stream := s.Stream(pimtest.Traffic{Group: n.Group(1), Interval: 10 * time.Millisecond})
	require.NoError(t, r.install(mfib.Entry{Flow: stream.Flow(), IIF: 1, OIFs: []int{2}}))
	n.Run(time.Minute + 5*time.Millisecond)
	assert.Zero(t, testing.AllocsPerRun(20, func() { n.Run(time.Second) }))
	assert.True(t, h.Received(stream).Exact())
}

func TestStopAndCrash(t *testing.T) {
	n := newNetwork(t, pimtest.Config{})
	a, b, _, d := diamond(n)
	fired := false
	old := b.env
	old.Clock.AfterFunc(time.Minute, func() { fired = true })

	a.changed = nil
	b.Restart()
	n.Run(time.Hour)
	assert.Empty(t, a.changed)
	assert.False(t, fired)
	assert.Zero(t, b.closed)
	assert.Len(t, b.links, 2)
	_, err := old.Transport.Send([]pim.Packet{{Src: b.Addr(), Dst: a.Addr()}})
	require.Error(t, err)

	b.Stop()
	assert.Equal(t, 1, b.closed)
	assert.False(t, b.Running())
	assert.Equal(t, []string{"C"}, nextHops(n, a, d.Addr()))
	b.Start()
	assert.Equal(t, []string{"B", "C"}, nextHops(n, a, d.Addr()))
}

func TestRunUntil(t *testing.T) {
	n := newNetwork(t, pimtest.Config{})
	done := false
	n.Clock().AfterFunc(3*time.Second, func() { done = true })
	assert.False(t, n.RunUntil(time.Second, func() bool { return done }))
	assert.True(t, n.RunUntil(time.Hour, func() bool { return done }))
	assert.Equal(t, 3*time.Second, n.Clock().Elapsed())
}

func TestRunaway(t *testing.T) {
	n := pimtest.NewNetwork(pimtest.Config{})
	n.SetMaxInFlight(1000)
	var timer pim.Timer
	timer = n.Clock().AfterFunc(0, func() { timer.Reset(0) })
	n.Run(time.Second)
	require.ErrorIs(t, n.Err(), pimtest.ErrRunaway)

	// Two routers forward each way between two LANs, so packets double at each hop.
	n = pimtest.NewNetwork(pimtest.Config{})
	n.SetMaxInFlight(1000)
	s, _, left := hostPair(n)
	right := n.AddLAN("right")
	flow := mfib.Flow{Source: s.Addr(), Group: n.Group(1)}
	for k, name := range []string{"A", "B", "C", "D"} {
		r := addProbe(n, name, 0)
		left.Attach(r)
		right.Attach(r)
		require.NoError(t, r.install(mfib.Entry{Flow: flow, IIF: 1 + k%2, OIFs: []int{2 - k%2}}))
	}
	s.Send(flow.Group)
	n.Run(time.Second)
	require.ErrorIs(t, n.Err(), pimtest.ErrRunaway)
}

func TestMistakesAreErrors(t *testing.T) {
	v6 := netip.MustParseAddr("2001:db8::1")
	type world struct {
		n *pimtest.Network
		r *probe
		h *pimtest.Host
		l *pimtest.Link
	}
	for want, mistake := range map[string]func(w world){
		"name \"H\" is empty or taken":   func(w world) { w.n.AddNeighbor("H") },
		"name \"R-H\" is empty or taken": func(w world) { w.n.AddLAN("R-H") },
		"has both its ends":              func(w world) { w.l.Attach(w.n.AddHost("G")) },
		"host H is on R-H already":       func(w world) { w.n.AddLAN("lan", w.h) },
		"another network":                func(w world) { w.n.AddLAN("lan", pimtest.NewNetwork(pimtest.Config{}).AddHost("G")) },
		"MTU 67":                         func(w world) { w.l.SetMTU(67) },
		"cost 0":                         func(w world) { w.l.SetCost(0) },
		"negative delay":                 func(w world) { w.l.SetDelay(-1) },
		"R-H: faults out of range":       func(w world) { w.l.SetFaults(pimtest.LinkFaults{Loss: math.NaN()}) },
		"plane faults out of range":      func(w world) { w.r.SetPlaneFaults(pimtest.PlaneFaults{ReportLoss: 5}) },
		"not an IPv4 unicast address":    func(w world) { w.r.AddAddr(v6) },
		"a host has no loopback":         func(w world) { w.h.AddAddr(w.r.Addr()) },
		"not an IPv4 group":              func(w world) { w.h.Join(w.r.Addr()) },
		"not an IPv4 source":             func(w world) { w.h.Join(w.n.Group(1), v6) },
		"of version 4":                   func(w world) { w.h.SetVersion(4) },
		"packet size 31":                 func(w world) { w.h.Stream(pimtest.Traffic{Group: w.n.Group(1), Size: 31}) },
		"G has no address":               func(w world) { w.n.AddHost("G").Send(w.n.Group(1)) },
		"X is not on R-H":                func(w world) { w.n.AddNeighbor("X").StartHellos(w.l, nil) },
		"shares no link":                 func(w world) { w.r.Via(w.n.AddNeighbor("X")) },
		"R: routetable":                  func(w world) { w.r.SetRoute(netip.Prefix{}, pim.Route{}) },
		"unknown plane kind":             func(w world) { w.n.Connect(w.r, addProbe(w.n, "Q", 9)) },
		"inside Run":                     func(w world) { w.n.Clock().AfterFunc(0, func() { w.n.Run(0) }) },
		"no address left": func(w world) {
			for range 253 {
				w.h.On(w.l).Renumber()
			}
		},
		"Q: refused": func(w world) {
			w.n.AddRouterWith("Q", pimtest.RouterConfig{Stack: func(pimtest.Env) (pimtest.Stack, error) { return nil, errors.New("refused") }})
		},
	} {
		n := pimtest.NewNetwork(pimtest.Config{})
		w := world{n: n, r: addProbe(n, "R", 0), h: n.AddHost("H")}
		w.l = n.Connect(w.r, w.h)
		require.NoError(t, n.Err())
		mistake(w)
		n.Run(time.Second)
		assert.ErrorContains(t, n.Err(), want)
	}
}

func TestAFullLinkLosesPackets(t *testing.T) {
	n := pimtest.NewNetwork(pimtest.Config{OnError: func(err error) { t.Error(err) }})
	source, receiver := n.AddHost("S"), n.AddHost("H")
	link := n.Connect(source, receiver)
	receiver.Join(n.Group(1))
	n.Run(time.Minute)
	for capacity, want := range map[int]int{3: 3, 0: 10} {
		link.SetCapacity(capacity)
		burst := source.Stream(pimtest.Traffic{Group: n.Group(1), Count: 10})
		n.Run(time.Second)
		require.Equal(t, pimtest.Tally{Sent: 10, Received: want, Lost: 10 - want}, receiver.Received(burst))
	}
}

package pimtest_test

import (
	"fmt"
	"log/slog"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/pim/pimtest"
	"github.com/pimsm/pimsm/pim/querier"
	"github.com/pimsm/pimsm/wire"
)

func TestDeliveryOnEveryPlane(t *testing.T) {
	for _, f := range families {
		for _, plane := range []pimtest.PlaneKind{pimtest.SoftwarePlane, pimtest.KernelPlane, pimtest.KernelPlaneWithNotify} {
			n := newNetwork(t, pimtest.Config{Family: f, Router: pimtest.RouterConfig{Plane: plane}})
			s, first, rp, last, h := n.AddHost("S"), n.AddRouter("First"), n.AddRouter("RP"), n.AddRouter("Last"), n.AddHost("H")
			n.Connect(s, first)
			n.Connect(first, rp)
			n.Connect(rp, last)
			n.Connect(last, h)
			n.SetRP(rp.Addr())
			h.Join(n.Group(1))
			n.Run(10 * time.Second)
			stream := s.Send(n.Group(1))
			n.Run(time.Second)
			assert.True(t, h.Received(stream).Exact(), "%v, plane %d: %v", f, plane, h.Received(stream))
			e, _ := last.ForwardingEntry(stream.Flow())
			assert.Equal(t, []int{last.To(h).Index()}, e.OIFs)
		}
	}
}

func TestOnlyStopSaysGoodbye(t *testing.T) {
	inBothFamilies(t, func(t *testing.T, n *pimtest.Network) {
		a, b := n.AddRouter("A"), n.AddRouter("B")
		n.Connect(a, b)
		neighborsAfter := func(d time.Duration) int {
			n.Run(d)
			return len(a.PIM().Neighbors())
		}
		require.Equal(t, 1, neighborsAfter(time.Minute))
		b.Stop()
		assert.Nil(t, b.PIM())
		assert.Equal(t, 0, neighborsAfter(time.Second))
		b.Start()
		assert.Equal(t, 1, neighborsAfter(time.Minute))
		b.Crash()
		assert.Equal(t, 1, neighborsAfter(time.Minute))
		assert.Equal(t, 0, neighborsAfter(time.Minute))
	})
}

func TestSettingsOutlastARestart(t *testing.T) {
	var log strings.Builder
	n := newNetwork(t, pimtest.Config{Logger: slog.New(slog.NewTextHandler(&log, nil))})
	var calls []string
	r := n.AddRouterWith("R", pimtest.RouterConfig{
		NoQuerier: true,
		Configure: func(r *pimtest.Router, c *pim.Config) {
			c.Logger.Info("configured")
			calls = append(calls, fmt.Sprint("configure ", r, " ", len(c.StaticRPs)))
		},
		ConfigureInterface: func(i *pimtest.Interface, _ *pim.InterfaceConfig) { calls = append(calls, i.String()) },
		OnStart:            func(r *pimtest.Router) { calls = append(calls, fmt.Sprint("start ", len(r.PIM().Interfaces()))) },
	})
	x := n.AddNeighbor("X")
	l := n.Connect(r, x)
	n.SetRP(x.Addr())
	n.Run(time.Minute)
	r.Restart()
	assert.Equal(t, []string{"configure R 0", "start 0", "R@R-X", "configure R 1", "R@R-X", "start 1"}, calls)
	assert.Contains(t, log.String(), "time=2000-01-01T00:01:00.000Z level=INFO msg=configured router=R")
	assert.Nil(t, r.Querier())

	r.SetInterfaceConfig(l, pim.InterfaceConfig{DRPriority: new(uint32(7))})
	r.Restart()
	x.Heard().Take()
	n.Run(10 * time.Second)
	hellos := pimtest.Messages[*wire.Hello](x.Heard().Packets())
	require.NotEmpty(t, hellos)
	assert.EqualValues(t, 7, hellos[0].DRPriority)
}

func TestInterfaceSettingsReachAnyStack(t *testing.T) {
	n := newNetwork(t, pimtest.Config{})
	var router *pim.Router
	r := n.AddRouterWith("R", pimtest.RouterConfig{
		Stack: func(env pimtest.Env) (_ pimtest.Stack, err error) {
			router, err = pim.New(env.Config())
			return router, err
		},
		ConfigureInterface: func(_ *pimtest.Interface, c *pim.InterfaceConfig) { c.Passive = true },
		QuerierInterface:   querier.InterfaceConfig{Version: 2},
	})
	r.SetInterfaceConfig(n.AddLAN("lan", r), pim.InterfaceConfig{DRPriority: new(uint32(7))})
	require.Len(t, router.Interfaces(), 1)
	assert.EqualValues(t, 7, router.Interfaces()[0].DRPriority)
	assert.True(t, router.Interfaces()[0].Passive)
	assert.Equal(t, 2, r.Querier().Interfaces()[0].Version)
}

func TestRefusedInterfaceComesUpWithBetterSettings(t *testing.T) {
	n := pimtest.NewNetwork(pimtest.Config{})
	r := n.AddRouter("R")
	l := n.AddLAN("lan", r).SetUp(false)
	r.SetInterfaceConfig(l, pim.InterfaceConfig{Timers: pim.LinkTimers{HelloPeriod: -time.Second}})
	l.SetUp(true)
	require.Error(t, n.Err())
	require.Empty(t, r.PIM().Interfaces())

	r.SetInterfaceConfig(l, pim.InterfaceConfig{})
	assert.Len(t, r.PIM().Interfaces(), 1)
	assert.Len(t, r.Querier().Interfaces(), 1)
	l.SetUp(false)
	assert.Empty(t, r.PIM().Interfaces())
}

// reflector has its own membership protocol and forwarding plane: it counts the
// one's messages, and sends data from each interface out of the other.
type reflector struct {
	probe
	memberships int
}

func (r *reflector) HandleMembership(packets []pim.Packet) { r.memberships += len(packets) }

func (r *reflector) HandleData(ifIndex int, packet []byte) {
	r.env.Ports.Send(3-ifIndex, [][]byte{packet})
}

func TestStackWithItsOwnPlaneAndMembership(t *testing.T) {
	inBothFamilies(t, func(t *testing.T, n *pimtest.Network) {
		stack := new(reflector)
		r := n.AddRouterWith("R", pimtest.RouterConfig{Stack: func(env pimtest.Env) (pimtest.Stack, error) {
			stack.env, stack.links = env, make(map[int]pim.Link)
			return stack, nil
		}})
		s, h := n.AddHost("S"), n.AddHost("H")
		n.Connect(s, r)
		n.Connect(r, h)
		h.Join(n.Group(1))
		stream := s.Send(n.Group(1))
		n.Run(time.Minute)
		assert.True(t, h.Received(stream).Exact())
		assert.Equal(t, 2, stack.memberships)
		assert.Empty(t, stack.reports)
	})
}

// BenchmarkNetwork builds 30 routers in a random mesh, and runs ten minutes of
// three streams to five receivers, with a link failing in each minute.
func BenchmarkNetwork(b *testing.B) {
	b.ReportAllocs()
	for b.Loop() {
		random := rand.New(rand.NewPCG(1, 1))
		n := newNetwork(b, pimtest.Config{})
		var routers []*pimtest.Router
		for k := range 30 {
			r := n.AddRouter(fmt.Sprint("R", k))
			for range min(k, 2) {
				n.Connect(r, routers[random.IntN(k)])
			}
			routers = append(routers, r)
		}
		links := n.Links()
		n.SetRP(routers[0].Addr())
		var flow mfib.Flow
		for k := range 8 {
			h := n.AddHost(fmt.Sprint("H", k))
			n.Connect(h, routers[random.IntN(len(routers))])
			if k < 3 {
				flow = h.Stream(pimtest.Traffic{Group: n.Group(1)}).Flow()
			} else {
				h.Join(n.Group(1))
			}
		}
		for range 10 {
			l := links[random.IntN(len(links))].SetUp(false)
			n.Run(30 * time.Second)
			l.SetUp(true)
			n.Run(30 * time.Second)
		}
		require.Greater(b, n.Links()[len(links)+7].Count(flow), 500)
	}
}

func TestALinkWithoutPIMKeepsItsRoutes(t *testing.T) {
	n := pimtest.NewNetwork(pimtest.Config{OnError: func(err error) { t.Error(err) }})
	a, b := n.AddRouter("A"), n.AddRouter("B")
	link := n.Connect(a, b)
	n.Run(10 * time.Second)
	a.On(link).SetPIM(false)
	a.Restart()
	n.Run(10 * time.Second)
	require.Empty(t, a.PIM().Interfaces())
	require.Empty(t, b.PIM().Neighbors())
	_, routed := a.Route(b.Addr())
	require.True(t, routed)

	a.On(link).SetPIM(true)
	n.Run(10 * time.Second)
	require.Len(t, b.PIM().Neighbors(), 1)
}

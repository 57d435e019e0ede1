package pim_test

import (
	"context"
	"encoding/json"
	"errors"
	"net/netip"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/pim/routetable"
	"github.com/pimsm/pimsm/wire"
)

// fakeHost is a transport, and with fakePlane a plane, that record what they are
// given and fail on demand.
type fakeHost struct {
	packets chan []pim.Packet
	reports chan []mfib.Report
	routes  routetable.Table

	mu                                  sync.Mutex
	sent                                []wire.Message
	entries                             map[mfib.Flow]bool
	planeIfaces, transportIfaces        map[int]bool
	sendErr, addErr, planeErr, serveErr error
}

type fakePlane struct{ *fakeHost }

var (
	upstreamLink   = pim.Link{Index: 1, Name: "up", Addrs: []netip.Prefix{netip.MustParsePrefix("10.0.1.1/24")}}
	downstreamLink = pim.Link{Index: 2, Name: "down", Addrs: []netip.Prefix{netip.MustParsePrefix("10.0.2.1/24")}}
	upstreamRouter = netip.MustParseAddr("10.0.1.2")
	aFlow          = mfib.Flow{Source: netip.MustParseAddr("192.0.2.1"), Group: netip.MustParseAddr("239.1.1.1")}
	errBroken      = errors.New("broken")
)

func newFakeHost() *fakeHost {
	return &fakeHost{
		packets: make(chan []pim.Packet), reports: make(chan []mfib.Report),
		entries: map[mfib.Flow]bool{}, planeIfaces: map[int]bool{}, transportIfaces: map[int]bool{},
	}
}

func (h *fakeHost) config() pim.Config {
	return pim.Config{Family: pim.IPv4, Transport: h, Plane: fakePlane{h}, MRIB: &h.routes}
}

// start returns a router with two links, whose routes all lead to one neighbor.
func (h *fakeHost) start(t *testing.T, c pim.Config) *pim.Router {
	r, err := pim.New(c)
	require.NoError(t, err)
	t.Cleanup(func() { r.Close() })
	h.routes.OnRoutes(r.RoutesChanged)
	require.NoError(t, h.routes.Set(netip.MustParsePrefix("0.0.0.0/0"), pim.Route{Paths: []pim.Path{{IfIndex: 1, NextHop: upstreamRouter}}}))
	require.NoError(t, r.SetInterface(upstreamLink, pim.InterfaceConfig{}))
	require.NoError(t, r.SetInterface(downstreamLink, pim.InterfaceConfig{}))
	r.HandlePackets(from(t, 1, upstreamRouter, pim.IPv4.AllPIMRouters(), &wire.Hello{}))
	return r
}

func (h *fakeHost) locked(f func()) {
	h.mu.Lock()
	defer h.mu.Unlock()
	f()
}

func (h *fakeHost) Send(packets []pim.Packet) (n int, err error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for i, p := range packets {
		m, err := new(wire.Decoder).Decode(slices.Clone(p.Payload), p.Src, p.Dst)
		if err = errors.Join(err, h.sendErr); err != nil {
			return i, err
		}
		h.sent = append(h.sent, m)
	}
	return len(packets), nil
}

func serve[T any](ctx context.Context, batches <-chan []T, deliver func([]T)) error {
	for {
		select {
		case <-ctx.Done():
			return nil
		case b := <-batches:
			deliver(b)
		}
	}
}

func (h *fakeHost) Serve(ctx context.Context, deliver func([]pim.Packet)) error {
	if h.serveErr != nil {
		return h.serveErr
	}
	return serve(ctx, h.packets, deliver)
}

func (h *fakeHost) AddInterface(index int) error {
	if h.addErr == nil {
		h.locked(func() { h.transportIfaces[index] = true })
	}
	return h.addErr
}

func (h *fakeHost) RemoveInterface(index int) error {
	h.locked(func() { delete(h.transportIfaces, index) })
	return nil
}

func (p fakePlane) SetInterface(i mfib.Interface) error {
	p.locked(func() { p.planeIfaces[i.Index] = true })
	return nil
}

func (p fakePlane) RemoveInterface(index int) error {
	p.locked(func() { delete(p.planeIfaces, index) })
	return nil
}

func (p fakePlane) Write(updates []mfib.Update) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for i, u := range updates {
		switch {
		case p.planeErr != nil:
			updates[i].Err = p.planeErr
		case u.Delete:
			delete(p.entries, u.Flow)
		default:
			p.entries[u.Flow] = true
		}
	}
}

func (p fakePlane) ReadActivity([]mfib.Activity) (err error) {
	p.locked(func() { err = p.planeErr })
	return err
}

func (fakePlane) Inject([]byte) error { return nil }

func (p fakePlane) Serve(ctx context.Context, deliver func([]mfib.Report)) error {
	return serve(ctx, p.reports, deliver)
}

func (h *fakeHost) installed() (n int) {
	h.locked(func() { n = len(h.entries) })
	return n
}

func TestNewRejectsBadConfig(t *testing.T) {
	v6, unicast := netip.MustParseAddr("2001:db8::1"), netip.MustParsePrefix("10.0.0.0/8")
	for want, edit := range map[string]func(*pim.Config){
		"Family":                 func(c *pim.Config) { c.Family = 0 },
		"Transport is required":  func(c *pim.Config) { c.Transport = nil },
		"Plane is required":      func(c *pim.Config) { c.Plane = nil },
		"MRIB is required":       func(c *pim.Config) { c.MRIB = nil },
		"from 1ms":               func(c *pim.Config) { c.Timers.KeepalivePeriod = -1 },
		"not 30ns":               func(c *pim.Config) { c.Timers.HelloPeriod = 30 },
		"HelloHoldtime":          func(c *pim.Config) { c.Timers.HelloHoldtime = time.Second },
		"JoinPruneHoldtime":      func(c *pim.Config) { c.Timers.JoinPruneHoldtime = time.Minute },
		"PropagationDelay":       func(c *pim.Config) { c.Timers.PropagationDelay = time.Millisecond },
		"OverrideInterval must":  func(c *pim.Config) { c.Timers.OverrideInterval = time.Hour },
		"AssertOverrideInterval": func(c *pim.Config) { c.Timers.AssertTime = time.Second },
		"under half":             func(c *pim.Config) { c.Timers.RegisterProbeTime = 30 * time.Second }, // §4.11
		"Limits.Entries":         func(c *pim.Config) { c.Limits.Entries = -1 },
		"SSMRanges":              func(c *pim.Config) { c.Policy.SSMRanges = []netip.Prefix{unicast} },
		"Policy.SPT: 10.0.0.0/8": func(c *pim.Config) { c.Policy.SPT = []pim.SPTRule{{Groups: unicast}} },
		"more than one": func(c *pim.Config) {
			c.Policy.SPT = []pim.SPTRule{{RP: pim.SPTSwitch{Never: true, AboveBitsPerSecond: 1}}}
		},
		"RegisterSource": func(c *pim.Config) { c.Policy.RegisterSource = v6 },
		"static RP":      func(c *pim.Config) { c.StaticRPs = []pim.StaticRP{{Addr: v6}} },
		"no members":     func(c *pim.Config) { c.AnycastRPs = []pim.AnycastRP{{Addr: aFlow.Source}} },
		"not a routable": func(c *pim.Config) { c.AnycastRPs = []pim.AnycastRP{{Addr: aFlow.Source, Members: []netip.Addr{v6}}} },
		"of its own": func(c *pim.Config) {
			c.AnycastRPs = []pim.AnycastRP{{Addr: aFlow.Source, Members: []netip.Addr{aFlow.Source}}}
		},
	} {
		c := newFakeHost().config()
		edit(&c)
		_, err := pim.New(c)
		assert.ErrorContains(t, err, want)
	}
}

func TestMethodsRejectBadInput(t *testing.T) {
	h := newFakeHost()
	r := h.start(t, h.config())
	v6 := netip.MustParseAddr("2001:db8::1")
	before := r.Interfaces()
	for want, err := range map[string]error{
		"out of range":             r.SetInterface(pim.Link{}, pim.InterfaceConfig{}),
		"MTU of 20":                r.SetInterface(pim.Link{Index: 1, MTU: 20}, pim.InterfaceConfig{}),
		"not an interface address": r.SetInterface(pim.Link{Index: 1, Addrs: []netip.Prefix{only(aFlow.Group)}}, pim.InterfaceConfig{}),
		"StaticNeighbor":           r.SetInterface(upstreamLink, pim.InterfaceConfig{StaticNeighbor: v6}),
		"need Policy.StarStarRP":   r.SetInterface(upstreamLink, pim.InterfaceConfig{External: true}),
		"Boundary":                 r.SetInterface(upstreamLink, pim.InterfaceConfig{Boundary: []netip.Prefix{{}}}),
		"(30s), on up":             r.SetInterface(upstreamLink, pim.InterfaceConfig{Timers: pim.LinkTimers{HelloHoldtime: time.Second}}),
		"no such interface: 7":     r.RemoveNeighbor(7, upstreamRouter),
		"no such interface: 8":     r.Join(8, aFlow.Group),
		"routable IPv4 group":      r.Join(2, aFlow.Source),
		"needs a source":           r.Join(2, netip.MustParseAddr("232.1.1.1")),
		"routable IPv4 source":     r.Join(2, aFlow.Group, aFlow.Group),
		"not an IPv4 address":      r.SetMembership(pim.Membership{IfIndex: 2, Group: aFlow.Group, Sources: []netip.Addr{v6}}),
		"not the RP":               r.AnnounceSource(aFlow),
		"routable IPv4 flow":       r.AnnounceSource(mfib.Flow{}),
		"neighbor's address":       r.RemoveNeighbor(1, netip.Addr{}),
		"from 1ms":                 r.SetTimers(pim.Timers{AssertTime: -1}),
		"negative":                 r.SetLimits(pim.Limits{Flows: -1}),
		"RegisterSource":           r.SetPolicy(pim.Policy{RegisterSource: v6}),
	} {
		assert.ErrorContains(t, err, want)
	}
	require.NoError(t, r.RemoveInterface(7))
	r.HandleReports([]mfib.Report{{Kind: 99, Flow: aFlow, IfIndex: 1}})
	require.EqualValues(t, 1, r.Counters().Drops[pim.DropUnsupported])
	require.Equal(t, before, r.Interfaces())
	require.Zero(t, r.Counters().Tables)

	h.addErr = errBroken
	require.ErrorIs(t, r.SetInterface(pim.Link{Index: 3}, pim.InterfaceConfig{}), errBroken)
	require.Len(t, r.Interfaces(), 2)
	require.Len(t, h.planeIfaces, 2, "the plane keeps an interface that the transport refused")
}

func TestABorderRouterKeepsStarStarRP(t *testing.T) {
	h := newFakeHost()
	c := h.config()
	c.Policy.StarStarRP = true
	r := h.start(t, c)
	require.NoError(t, r.SetInterface(downstreamLink, pim.InterfaceConfig{External: true}))
	require.ErrorContains(t, r.SetPolicy(pim.Policy{}), "must stay on while down is External")
}

func TestRunSaysGoodbyeAndCleansUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		h := newFakeHost()
		r := h.start(t, h.config())
		events := r.Subscribe(100)
		ctx, cancel := context.WithCancel(t.Context())
		result := make(chan error)
		go func() { result <- r.Run(ctx) }()
		h.reports <- []mfib.Report{{Kind: mfib.NoEntry, Flow: aFlow, IfIndex: 1}}
		synctest.Wait()
		require.Equal(t, 1, h.installed())
		require.ErrorContains(t, r.Run(ctx), "called before")

		h.locked(func() { h.sent = nil })
		cancel()
		require.NoError(t, <-result)
		require.Len(t, h.sent, 2)
		for _, m := range h.sent {
			require.True(t, m.(*wire.Hello).HasHoldtime)
			require.Zero(t, m.(*wire.Hello).Holdtime)
		}
		require.Empty(t, h.entries)
		require.Empty(t, h.planeIfaces)
		require.Empty(t, h.transportIfaces)
		require.Equal(t, pim.EventNeighborDown, (<-events.Events()).Kind)
		for range len(events.Events()) {
			<-events.Events()
		}
		_, open := <-events.Events()
		require.False(t, open)

		time.Sleep(time.Hour)
		require.Len(t, h.sent, 2)
		require.ErrorIs(t, r.Join(2, aFlow.Group), pim.ErrClosed)
		require.ErrorIs(t, r.Run(ctx), pim.ErrClosed)
		require.NoError(t, r.Close())
	})
}

func TestRunEndsWhenTheTransportFails(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		h := newFakeHost()
		h.serveErr = errBroken
		require.ErrorIs(t, h.start(t, h.config()).Run(t.Context()), errBroken)
	})
}

func TestSendErrorsAreCountedAndNotFatal(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		h := newFakeHost()
		r := h.start(t, h.config())
		time.Sleep(10 * time.Second)
		h.locked(func() { h.sendErr = errBroken })
		require.NoError(t, r.Join(2, aFlow.Group, aFlow.Source))
		require.EqualValues(t, 1, r.Counters().SendErrors)
		h.locked(func() { h.sendErr = nil })
		time.Sleep(61 * time.Second)
		require.EqualValues(t, 1, r.Counters().Sent[wire.TypeJoinPrune])
	})
}

func TestFailedWritesAreShownAndRetried(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		h := newFakeHost()
		r := h.start(t, h.config())
		for installed, change := range []func() error{
			func() error { return r.Join(2, aFlow.Group, aFlow.Source) },
			func() error { return r.Leave(2, aFlow.Group) },
		} {
			h.locked(func() { h.planeErr = errBroken })
			require.NoError(t, change())
			time.Sleep(30 * time.Second)
			e, _ := r.Entry(aFlow)
			require.ErrorIs(t, e.WriteErr, errBroken)
			require.Equal(t, 1, r.Counters().Tables.Failing)
			require.Equal(t, installed, h.installed())

			h.locked(func() { h.planeErr = nil })
			time.Sleep(9 * time.Second)
			require.Zero(t, r.Counters().Tables.Failing)
			require.Equal(t, 1-installed, h.installed())
		}
		require.Zero(t, r.Counters().Tables)
	})
}

func TestAFlowOutlivesAPlaneThatCannotBeRead(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		h := newFakeHost()
		r := h.start(t, h.config())
		r.HandleReports([]mfib.Report{{Kind: mfib.NoEntry, Flow: aFlow, IfIndex: 1}})
		h.locked(func() { h.planeErr = errBroken })
		time.Sleep(time.Hour)
		e, _ := r.Entry(aFlow)
		require.NotNil(t, e.Forwarding)
		h.locked(func() { h.planeErr = nil })
		time.Sleep(time.Minute)
		require.Zero(t, h.installed())
	})
}

func TestASlowSubscriberLosesEventsAndStallsNothing(t *testing.T) {
	h := newFakeHost()
	r := h.start(t, h.config())
	s := r.Subscribe(2)
	sources := addrsAfter(aFlow.Source, 10)
	require.NoError(t, r.Join(2, aFlow.Group, sources...))
	require.Equal(t, 10, h.installed())
	require.EqualValues(t, 8, s.Missed())
	e := <-s.Events()
	require.Equal(t, pim.Event{
		Time: e.Time, Kind: pim.EventUpstreamJoined, IfIndex: 1, Addr: upstreamRouter,
		Flow: mfib.Flow{Source: sources[0], Group: aFlow.Group},
	}, e)
	s.Close()
	s.Close()
}

// lockedMRIB is a host whose one lock guards both look-ups and changes.
type lockedMRIB struct {
	sync.Mutex
	route pim.Route
}

func (m *lockedMRIB) Lookup(netip.Addr) (pim.Route, bool) {
	m.Lock()
	defer m.Unlock()
	return m.route, true
}

func TestRoutesChangedFromInsideTheHostsLock(t *testing.T) {
	h, mrib := newFakeHost(), &lockedMRIB{}
	c := h.config()
	c.MRIB = mrib
	r := h.start(t, c)
	events := r.Subscribe(10)

	mrib.Lock()
	joined := make(chan error)
	go func() { joined <- r.Join(2, aFlow.Group, aFlow.Source) }() // holds the router's lock, and waits for ours
	for range 100_000 {
		r.RoutesChanged(only(upstreamRouter))
	}
	mrib.Unlock()
	require.NoError(t, <-joined)

	mrib.Lock()
	mrib.route = pim.Route{Paths: []pim.Path{{IfIndex: 1, NextHop: upstreamRouter}}}
	r.RoutesChanged(only(aFlow.Source))
	mrib.Unlock()
	require.Equal(t, pim.EventUpstreamJoined, (<-events.Events()).Kind)
}

func TestEntriesWalksInOrderWhileTheTableChanges(t *testing.T) {
	h := newFakeHost()
	r := h.start(t, h.config())
	sources := addrsAfter(aFlow.Source, 2000)
	require.NoError(t, r.Join(2, aFlow.Group, sources...))
	require.NoError(t, r.Join(2, aFlow.Group.Next()))

	var seen []netip.Addr
	for e := range r.Entries(pim.EntryFilter{Groups: only(aFlow.Group)}) {
		if seen = append(seen, e.Source); len(seen) == 100 {
			require.NoError(t, r.Join(2, aFlow.Group, sources[100:]...))
		}
	}
	require.Equal(t, sources, seen)

	found := slices.Collect(r.Entries(pim.EntryFilter{Sources: only(sources[1500])}))
	require.Len(t, found, 2)
	require.Equal(t, mfib.Flow{Source: sources[1500], Group: aFlow.Group}, found[0].Flow)
	require.Equal(t, mfib.Flow{Group: aFlow.Group.Next()}, found[1].Flow)
}

func TestSnapshotsReadWell(t *testing.T) {
	h := newFakeHost()
	r := h.start(t, h.config())
	require.NoError(t, r.Join(2, aFlow.Group, aFlow.Source))
	e, _ := r.Entry(aFlow)
	require.Equal(t, "(192.0.2.1,239.1.1.1) Joined through 10.0.1.2 on 1, forwarded from 1 to [2]", e.String())
	text, err := json.Marshal(struct {
		pim.Entry
		pim.Counters
	}{e, r.Counters()})
	require.NoError(t, err)
	for _, want := range []string{`"Kind":"(S,G)"`, `"Upstream":"Joined"`, `"Local":"Include"`, `"Join/Prune":1`} {
		require.Contains(t, string(text), want)
	}
}

func TestOriginsAreMerged(t *testing.T) {
	h := newFakeHost()
	r := h.start(t, h.config())
	s := addrsAfter(aFlow.Source, 3)
	report := func(origin string, exclude bool, sources ...netip.Addr) (local []string) {
		require.NoError(t, r.SetMembership(pim.Membership{IfIndex: 2, Group: aFlow.Group, Origin: origin, Exclude: exclude, Sources: sources}))
		for e := range r.Entries(pim.EntryFilter{}) {
			for _, l := range e.Links {
				local = append(local, e.Flow.String()+" "+l.Local.String())
			}
		}
		return local
	}
	const all, g = "(*,239.1.1.1) Include", ",239.1.1.1) "
	require.Equal(t, []string{all, "(192.0.2.2" + g + "Exclude", "(192.0.2.3" + g + "Exclude"}, report("a", true, s[0], s[1]))
	require.Equal(t, []string{all, "(192.0.2.3" + g + "Exclude"}, report("b", true, s[1], s[2]))
	require.Equal(t, []string{all, "(192.0.2.3" + g + "Include"}, report("c", false, s[1]))
	require.Equal(t, []string{all, "(192.0.2.3" + g + "Include", "(192.0.2.4" + g + "Exclude"}, report("a", false))
	require.Equal(t, []string{"(192.0.2.3" + g + "Include"}, report("b", false))
	require.Empty(t, report("c", false))
}

// synctest fails the test if any goroutine is left behind.
func TestConcurrentUseDuringTrafficAndShutdown(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		h := newFakeHost()
		r := h.start(t, h.config())
		ctx, cancel := context.WithCancel(t.Context())
		hello := from(t, 1, upstreamRouter, pim.IPv4.AllPIMRouters(), &wire.Hello{})
		groups := addrsAfter(aFlow.Group, 8)
		third := pim.Link{Index: 3, Addrs: []netip.Prefix{netip.MustParsePrefix("10.0.3.1/24")}}
		calls := []func(g netip.Addr) error{
			func(g netip.Addr) error { return errors.Join(r.Join(2, g), r.Join(2, g, aFlow.Source), r.Leave(2, g)) },
			func(netip.Addr) error {
				return errors.Join(r.SetInterface(third, pim.InterfaceConfig{}), r.RemoveInterface(3))
			},
			func(g netip.Addr) error { return r.SetStaticRPs([]pim.StaticRP{{Addr: aFlow.Source, Groups: only(g)}}) },
			func(netip.Addr) error {
				return errors.Join(r.SetPolicy(pim.Policy{}), r.SetLimits(pim.Limits{}), r.SetTimers(pim.Timers{}))
			},
			func(netip.Addr) error { return r.RemoveNeighbor(1, upstreamRouter) },
			func(g netip.Addr) error {
				return h.routes.Set(only(aFlow.Source), pim.Route{Metric: uint32(g.As4()[3]), Paths: []pim.Path{{IfIndex: 1}}})
			},
			func(g netip.Addr) error {
				select {
				case h.packets <- hello:
				case h.reports <- []mfib.Report{{Kind: mfib.NoEntry, Flow: mfib.Flow{Source: aFlow.Source, Group: g}, IfIndex: 1}}:
				case <-ctx.Done():
				}
				return nil
			},
			func(g netip.Addr) error {
				defer r.Subscribe(1).Close()
				_, _, _, _, _ = r.Counters(), r.Neighbors(), r.Interfaces(), r.Zones(), slices.Collect(r.Entries(pim.EntryFilter{}))
				_, err := r.Explain(mfib.Flow{Group: g})
				return err
			},
		}
		var wg sync.WaitGroup
		wg.Go(func() { assert.NoError(t, r.Run(ctx)) })
		for _, call := range calls {
			wg.Go(func() {
				for i := range 300 {
					if err := call(groups[i%len(groups)]); !errors.Is(err, pim.ErrClosed) {
						assert.NoError(t, err)
					}
					time.Sleep(time.Second)
				}
			})
		}
		time.Sleep(250 * time.Second)
		assert.NotZero(t, r.Counters().Reports)
		cancel()
		wg.Wait()
		require.Empty(t, h.entries)
	})
}

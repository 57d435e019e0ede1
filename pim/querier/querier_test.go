package querier_test

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/pim/pimtest"
	"github.com/pimsm/pimsm/pim/querier"
)

// faulty is an InterfaceTransport that fails on request.
type faulty struct {
	calls                       []string
	down                        int // the interface on which sending fails
	addErr, removeErr, serveErr error
	incoming                    chan pim.Packet
}

func (f *faulty) use(c *querier.Config) { c.Transport = f }

func (f *faulty) Send(packets []pim.Packet) (int, error) {
	for n, p := range packets {
		if p.IfIndex == f.down {
			return n, errors.New("link is down")
		}
		f.calls = append(f.calls, fmt.Sprint("send ", p.IfIndex))
	}
	return len(packets), nil
}

func (f *faulty) Serve(ctx context.Context, deliver func([]pim.Packet)) error {
	for f.serveErr == nil {
		select {
		case p := <-f.incoming:
			deliver([]pim.Packet{p})
		case <-ctx.Done():
			return nil
		}
	}
	return f.serveErr
}

func (f *faulty) AddInterface(index int) error {
	f.calls = append(f.calls, fmt.Sprint("add ", index))
	return f.addErr
}

func (f *faulty) RemoveInterface(index int) error {
	f.calls = append(f.calls, fmt.Sprint("remove ", index))
	return f.removeErr
}

func TestNewRefusesBadConfig(t *testing.T) {
	for want, c := range map[string]querier.Config{
		"Family":                           {Transport: &faulty{}},
		"Transport":                        {Family: pim.IPv6},
		"Config.Transport is a nil *":      {Family: pim.IPv4, Transport: (*faulty)(nil)},
		"Config.Sink is a nil *pim.Router": {Family: pim.IPv4, Transport: &faulty{}, Sink: (*pim.Router)(nil)},
		"Config.Clock is a nil *":          {Family: pim.IPv4, Transport: &faulty{}, Clock: (*pimtest.Clock)(nil)},
		"SSM range":                        {Family: pim.IPv4, Transport: &faulty{}, Policy: querier.Policy{SSMRanges: []netip.Prefix{{}}}},
	} {
		_, err := querier.New(c)
		require.ErrorContains(t, err, want)
	}
}

func TestNewRefusesARouterOfTheOtherFamily(t *testing.T) {
	both(t, func(t *testing.T, family pim.Family) {
		router := pimtest.NewNetwork(pimtest.Config{Family: family}).AddRouter("R").PIM()
		_, err := querier.New(querier.Config{Family: pim.IPv4 + pim.IPv6 - family, Transport: &faulty{}, Sink: router})
		require.ErrorContains(t, err, "Config.Sink serves "+family.String())
	})
}

func TestSetInterfaceRefusesBadConfig(t *testing.T) {
	run(t, defaults, func(r *rig) {
		before := r.state()
		for want, c := range map[string]querier.InterfaceConfig{
			": Version is":               {Version: r.newest + 1},
			"Version is -1":              {Version: -1},
			"MinVersion":                 {Version: r.older, MinVersion: r.newest},
			"Limits.Groups is":           {Limits: querier.Limits{Groups: -1}},
			"Limits.Sources is":          {Limits: querier.Limits{Sources: -1}},
			"Limits.SourcesPerGroup is":  {Limits: querier.Limits{SourcesPerGroup: -1}},
			"Robustness":                 timers(querier.Timers{Robustness: 256}),
			": QueryInterval is 500ms":   timers(querier.Timers{QueryInterval: 500 * ms}),
			": QueryInterval is 9h":      timers(querier.Timers{QueryInterval: 9 * time.Hour}),
			"is not less than":           timers(querier.Timers{QueryResponseInterval: 125 * sec}),
			"QueryResponseInterval is":   {Version: r.older, Timers: querier.Timers{QueryResponseInterval: pick(r, 26*sec, 66*sec)}},
			"StartupQueryInterval":       timers(querier.Timers{StartupQueryInterval: -1}),
			"StartupQueryCount":          timers(querier.Timers{StartupQueryCount: -1}),
			"LastMemberQueryInterval is": timers(querier.Timers{LastMemberQueryInterval: pick(r, 99*ms, ms/2)}),
			"LastMemberQueryCount":       timers(querier.Timers{LastMemberQueryCount: 256}),
		} {
			require.ErrorContains(r, r.SetInterface(r.link, c), want)
		}
		require.ErrorContains(r, r.SetInterface(pim.Link{}, defaults), "index must be")
		require.EqualError(r, r.SetInterface(pim.Link{Index: 1, Name: "e0", MTU: -1}, defaults),
			`querier: interface "e0" (index 1): the MTU is negative`)
		require.Equal(r, []querier.InterfaceState{before}, r.Interfaces())
	})
}

func TestTransportCalls(t *testing.T) {
	f := &faulty{down: 2}
	r := newRig(t, pim.IPv4, f.use)
	for _, r.link.Index = range []int{1, 2, 3, 3} {
		r.configure(defaults)
	}
	r.wait(32 * sec)
	require.Equal(t, []string{"add 1", "send 1", "add 2", "add 3", "send 3", "send 1", "send 3"}, f.calls)
	c := r.Counters()
	require.Equal(t, [2]uint64{4, 2}, [2]uint64{c.QueriesSent, c.SendErrors})
	require.Equal(t, 2, r.logged("link is down"))

	f.calls, f.addErr, f.removeErr = nil, errors.New("cannot add"), errors.New("cannot remove")
	require.ErrorIs(t, r.SetInterface(pim.Link{Index: 4}, defaults), f.addErr)
	require.ErrorIs(t, r.RemoveInterface(1), f.removeErr)
	require.NoError(t, r.RemoveInterface(1))
	require.ErrorIs(t, r.Close(), f.removeErr)
	require.Equal(t, []string{"add 4", "remove 1", "remove 2", "remove 3"}, f.calls)
}

func TestRemoveInterface(t *testing.T) {
	run(t, defaults, func(r *rig) {
		r.exclude()
		r.report(toIn)
		r.sent = nil
		require.NoError(r, r.RemoveInterface(1))
		r.wait(time.Hour)
		require.Equal(r, []pim.Membership{{IfIndex: 1, Group: r.group, Origin: pick(r, "igmp", "mld")}}, r.told)
		require.Empty(r, r.sent)
		require.Empty(r, r.Interfaces())
		_, pending := r.clock.Next()
		require.False(r, pending)
	})
}

func TestClose(t *testing.T) {
	run(t, defaults, func(r *rig) {
		r.include()
		require.NoError(r, r.Close())
		require.NoError(r, r.Close())
		_, pending := r.clock.Next()
		require.False(r, pending)
		r.report(toEx)
		r.wantTold("INCLUDE[]")
		require.ErrorIs(r, r.SetInterface(r.link, defaults), pim.ErrClosed)
		require.ErrorIs(r, r.Run(t.Context()), pim.ErrClosed)
		require.Empty(r, r.Members())
		require.EqualValues(r, 1, r.Counters().ReportsReceived)
	})
}

// quitter is a transport whose Serve returns at once.
type quitter struct{ pim.Transport }

func (quitter) Serve(context.Context, func([]pim.Packet)) error { return nil }

func TestRun(t *testing.T) {
	for _, end := range []string{"cancel", "Close"} {
		t.Run(end, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				f := &faulty{incoming: make(chan pim.Packet)}
				r := newRig(t, pim.IPv6, f.use, func(c *querier.Config) { c.Clock = nil })
				r.configure(defaults)
				ctx, cancel := context.WithCancel(t.Context())
				defer cancel()
				done := make(chan error)
				go func() { done <- r.Run(ctx) }()
				f.incoming <- seal(r.oldReport(r.group))
				require.ErrorContains(t, r.Run(ctx), "twice")
				time.Sleep(200 * sec)
				require.EqualValues(t, 3, r.Counters().QueriesSent)
				if end == "cancel" {
					cancel()
				} else {
					require.NoError(t, r.Close())
				}
				require.NoError(t, <-done)
				r.wantTold("EXCLUDE[]", "INCLUDE[]")
			})
		})
	}
	t.Run("transport fails", func(t *testing.T) {
		f := &faulty{serveErr: errors.New("socket closed")}
		r := newRig(t, pim.IPv4, f.use)
		require.ErrorIs(t, r.Run(t.Context()), f.serveErr)
		require.ErrorIs(t, r.SetPolicy(querier.Policy{}), pim.ErrClosed)
	})
	t.Run("transport returns early", func(t *testing.T) {
		both(t, func(t *testing.T, family pim.Family) {
			r := newRig(t, family, func(c *querier.Config) { c.Transport = quitter{c.Transport} })
			require.EqualError(t, r.Run(t.Context()), "querier: transport: Serve returned before its context ended")
			require.ErrorIs(t, r.SetPolicy(querier.Policy{}), pim.ErrClosed)
		})
	})
	t.Run("transport returns the context's error", func(t *testing.T) {
		ctx, cancel := context.WithCancel(t.Context())
		cancel()
		require.NoError(t, newRig(t, pim.IPv4, (&faulty{serveErr: ctx.Err()}).use).Run(ctx))
	})
}

func TestSnapshots(t *testing.T) {
	both(t, func(t *testing.T, f pim.Family) {
		r := newRig(t, f)
		start := r.clock.Now()
		for _, r.link.Index = range []int{7, 1} {
			r.configure(defaults)
			r.hear(r.reportOf(r.record(toEx, r.group.Next(), 2), r.record(allow, r.group, 2)))
		}
		r.wait(10 * sec)
		p := r.reportOf(r.record(allow, r.group, 1))
		p.Src = r.node(host + 1)
		r.hear(p)
		r.report(block, 9) // asks for nothing, so is not the last reporter

		members := r.Members()
		require.Len(t, members, 4)
		require.Equal(t, []querier.Member{{
			IfIndex: 1, Group: r.group, Version: r.newest, LastReporter: r.node(host + 1),
			Sources: []querier.Source{
				{Addr: r.source(1), Expires: start.Add(280 * sec)},
				{Addr: r.source(2), Expires: start.Add(gmi)},
			},
			Since: start, Expires: start.Add(280 * sec),
		}, {
			IfIndex: 1, Group: r.group.Next(), Exclude: true, Version: r.newest, LastReporter: r.node(host),
			Sources: []querier.Source{{Addr: r.source(2), Blocked: true}},
			Since:   start, Expires: start.Add(gmi),
		}}, members[:2])

		require.Equal(t, 7, r.Interfaces()[1].Index)
		link := r.link
		link.MTU = 1500
		r.state().Addrs[0] = netip.Prefix{} // a copy
		require.Equal(t, querier.InterfaceState{
			Link: link, Addr: r.node(self),
			Config: querier.InterfaceConfig{
				Version: r.newest, MinVersion: 1,
				Timers: querier.Timers{
					Robustness: 2, QueryInterval: 125 * sec, QueryResponseInterval: 10 * sec,
					StartupQueryInterval: 31250 * ms, StartupQueryCount: 2,
					LastMemberQueryInterval: sec, LastMemberQueryCount: 2,
				},
				Limits: querier.Limits{Groups: 131072, Sources: 1048576, SourcesPerGroup: 4096},
			},
			Querier: r.node(self), IsQuerier: true, NextQuery: start.Add(31250 * ms),
			Version: r.newest, Robustness: 2, QueryInterval: 125 * sec, Groups: 2, Sources: 3,
		}, r.state())
	})
}

// For the race detector. Whatever the order, the sink is left with nothing.
func TestConcurrentUse(t *testing.T) {
	r := started(t, pim.IPv4, defaults)
	r.report(toEx)
	closedOrNil := func(err error) { assert.True(t, err == nil || errors.Is(err, pim.ErrClosed), err) }
	var wg sync.WaitGroup
	for _, f := range []func(int){
		func(n int) { r.report(1+n%6, n%5+1) },
		func(int) { r.wait(sec) },
		func(int) { r.Members(); r.Interfaces(); r.Counters() },
		func(int) { closedOrNil(r.SetPolicy(querier.Policy{})) },
		func(n int) { closedOrNil(r.SetInterface(r.link, querier.InterfaceConfig{Version: 1 + n%3})) },
		func(n int) {
			if closedOrNil(r.RemoveInterface(n % 50)); n == 190 {
				assert.NoError(t, r.Close())
			}
		},
	} {
		wg.Go(func() {
			for n := range 200 {
				f(n)
			}
		})
	}
	wg.Wait()
	r.told = r.told[len(r.told)-1:]
	r.wantTold("INCLUDE[]")
}

// A router takes a new name on an old index for another link, without members.
func TestMembersAreToldAgainAfterARename(t *testing.T) {
	run(t, defaults, func(r *rig) {
		r.report(isEx)
		r.wantTold("EXCLUDE[]")
		r.link.Name = "e1"
		r.configure(defaults)
		r.wantGeneral(0)
		r.wantTold()
		r.report(isEx)
		r.report(isEx)
		r.wantTold("EXCLUDE[]")
	})
}

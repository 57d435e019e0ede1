package netwatch_test

import (
	"bytes"
	"context"
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/internal/netnstest"
	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/pim/netwatch"
)

func TestMain(m *testing.M) { os.Exit(netnstest.Main(m)) }

// rig is a router with the links e1 (10.0.1.1, fd00:1::1) to e3, and a watcher.
type rig struct {
	*netnstest.Namespace
	t     *testing.T
	peer  *netnstest.Namespace
	w     *netwatch.Watcher
	marks int

	mu      sync.Mutex
	changed []netip.Prefix
	links   []pim.Link
}

func newRig(t *testing.T) *rig {
	t.Parallel()
	r := &rig{Namespace: netnstest.NewRouter(t), t: t, peer: netnstest.New(t)}
	for i := 1; i <= 3; i++ {
		name := fmt.Sprint("e", i)
		netnstest.Veth(r.Namespace, name, r.peer, name)
		r.AddAddr(name, fmt.Sprintf("10.0.%d.1/24", i), fmt.Sprintf("fd00:%d::1/64", i))
	}
	return r
}

func (r *rig) open(c netwatch.Config) *netwatch.Watcher {
	var w *netwatch.Watcher
	var err error
	r.Do(func() { w, err = netwatch.Open(c) })
	require.NoError(r.t, err)
	r.t.Cleanup(func() { assert.NoError(r.t, w.Close()) })
	return w
}

// run makes w the watcher under test.
func (r *rig) run(w *netwatch.Watcher) (stop func()) {
	r.w = w
	w.OnRoutes(func(p ...netip.Prefix) {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.changed = append(r.changed, p...)
	})
	w.OnLinks(func(links []pim.Link) {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.links = links
	})
	ctx, cancel := context.WithCancel(r.t.Context())
	var wg sync.WaitGroup
	wg.Go(func() { assert.NoError(r.t, w.Run(ctx)) })
	stop = func() { cancel(); wg.Wait() }
	r.t.Cleanup(stop)
	return stop
}

func (r *rig) watch(c netwatch.Config) *rig { r.run(r.open(c)); return r }

// describe puts an answer into words.
func describe(w *netwatch.Watcher, addr string) string {
	route, ok := w.Lookup(netip.MustParseAddr(addr))
	if !ok {
		return "none"
	}
	var words []string
	if route.Local {
		words = append(words, "local")
	}
	if route.Connected {
		words = append(words, "connected")
	}
	links := w.Links()
	for _, p := range route.Paths {
		word := "?"
		if i := slices.IndexFunc(links, func(l pim.Link) bool { return l.Index == p.IfIndex }); i >= 0 {
			word = links[i].Name
		}
		if p.NextHop.IsValid() {
			word += ">" + p.NextHop.String()
		}
		words = append(words, word)
	}
	return fmt.Sprintf("%s [%d/%d]", strings.Join(words, " "), route.Preference, route.Metric)
}

func (r *rig) await(want string, get func() string) {
	r.t.Helper()
	for deadline := time.Now().Add(netnstest.Timeout); get() != want; time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			require.Equal(r.t, want, get())
		}
	}
}

func (r *rig) expect(addr, want string) {
	r.t.Helper()
	r.await(want, func() string { return describe(r.w, addr) })
}

// expectLink waits for what OnLinks says of a link.
func (r *rig) expectLink(name, want string) {
	r.t.Helper()
	r.await(want, func() string {
		r.mu.Lock()
		defer r.mu.Unlock()
		for _, l := range r.links {
			if l.Name == name {
				return fmt.Sprint(l.MTU, " ", l.PointToPoint, " ", l.Addrs)
			}
		}
		return "none"
	})
}

// sync waits until the watcher has shown every earlier change, and returns the
// prefixes that it has reported since the last call.
func (r *rig) sync() (changed []string) {
	r.t.Helper()
	for range 2 { // the second mark comes in a later batch than all before the first
		r.marks++
		mark := netip.PrefixFrom(netip.AddrFrom4([4]byte{127, 1, byte(r.marks >> 8), byte(r.marks)}), 32)
		r.Route("add local " + mark.String() + " dev lo table 255")
		netnstest.Eventually(r.t, "the mark is reported", func() bool {
			r.mu.Lock()
			defer r.mu.Unlock()
			return slices.Contains(r.changed, mark)
		})
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, p := range r.changed {
		if !p.Addr().IsLoopback() {
			changed = append(changed, p.String())
		}
	}
	r.changed = nil
	slices.Sort(changed)
	return slices.Compact(changed)
}

func TestLinksComeAndGo(t *testing.T) {
	r := newRig(t).watch(netwatch.Config{})
	r.expectLink("lo", "65536 false []")
	r.Sysctl("net/ipv6/conf/default/disable_ipv6", "1")
	netnstest.Veth(r.Namespace, "new", r.peer, "new")
	r.expectLink("new", "1500 false []")
	r.AddAddr("new", "10.1.0.1/24", "10.1.0.2/24", "10.2.0.1/16", "10.3.0.1 peer 10.4.0.0/24")
	r.SetMTU("new", 1400)
	const want = "1400 false [10.1.0.1/24 10.2.0.1/16 10.3.0.1/32 10.1.0.2/24]"
	r.expectLink("new", want)
	r.peer.Down("new")
	r.expectLink("new", "none")
	r.peer.Up("new")
	r.expectLink("new", want)

	r.DeleteLink("new")
	netnstest.Veth(r.Namespace, "new", r.peer, "new")
	r.expectLink("new", "1500 false []")
	assert.True(t, slices.ContainsFunc(r.w.Links(), func(l pim.Link) bool { return l.Index == r.Index("new") }))
}

func TestIPv6Addresses(t *testing.T) {
	r := newRig(t).watch(netwatch.Config{})
	first := r.LinkLocal("e1")
	r.Sysctl("net/ipv6/conf/e1/accept_dad", "1")
	r.Sysctl("net/ipv6/conf/e1/dad_transmits", "1000")
	r.peer.AddAddr("e1", "fd00:1::d/64")
	r.AddTentativeAddr("e1", "fd00:1::7/64")
	r.AddTentativeAddr("e1", "fd00:1::d/64") // a duplicate
	r.AddAddr("e1", "fe80::1/64", "fd00:9::1/64")
	r.expectLink("e1", fmt.Sprintf("1500 false [10.0.1.1/24 fd00:1::1/64 fd00:9::1/64 %v/64 fe80::1/64]", first))
	r.expect("fd00:1::7", "connected e1 [0/0]")
}

func TestPointToPoint(t *testing.T) {
	r := newRig(t).watch(netwatch.Config{})
	r.Tun("t0")
	r.AddAddr("t0", "10.0.1.1 peer 10.5.0.2/32", "fd00:5::1 peer fd00:5::2/128")
	r.Route("add 10.6.0.0/16 dev t0")
	r.expectLink("t0", fmt.Sprintf("1500 true [10.0.1.1/32 fd00:5::1/128 %v/64]", r.LinkLocal("t0")))
	r.expect("10.5.0.2", "connected t0 [0/0]")
	r.expect("fd00:5::2", "connected t0 [0/0]")
	r.expect("10.6.0.1", "t0 [1/0]")
	r.expect("10.0.1.1", "local connected e1 t0 [0/0]")
}

func TestKindsOfRoute(t *testing.T) {
	r := newRig(t).watch(netwatch.Config{})
	r.AddAddr("lo", "10.255.0.1/32", "fd00:ff::1/128")
	r.AddAddr("e1", "10.0.1.9/24")
	r.Route(
		"add 0.0.0.0/0 via 10.0.3.2 metric 9",
		"add ::/0 via fe80::3 dev e3",
		"add 10.1.0.0/16 nexthop via 10.0.2.2 nexthop via 10.0.1.2 proto 188 metric 20",
		"add fd01::/16 nexthop via fd00:2::2 nexthop via fe80::2 dev e1 proto 186",
		"add 10.2.0.0/16 via fe80::2 dev e1",
		"add 10.3.0.0/16 nexthop via fe80::2 dev e1 nexthop via 10.0.2.2",
		"add 10.4.0.0/16 via 192.0.2.1 dev e2 onlink proto 77",
		"add 10.5.0.0/16 dev e2",
		"add fd05::/16 dev e2",
		"add 10.0.1.128/25 dev e1 metric 5",
		"add blackhole 10.6.0.0/16", "add unreachable 10.7.0.0/16", "add prohibit 10.8.0.0/16", "add throw 10.9.0.0/16",
		"add blackhole fd06::/16", "add unreachable fd07::/16",
		"add 10.10.0.0/16 via 10.0.1.2 tos 0x10",
		"add 10.10.0.0/16 via 10.0.1.2 table 1000",
		"add local 10.11.0.0/16 dev lo table 255",
		"add 10.255.0.0/16 via 10.0.1.2",
	)
	r.sync()
	for _, w := range []*netwatch.Watcher{r.w, r.open(netwatch.Config{})} { // by events, and by a dump
		for addr, want := range map[string]string{
			"10.0.1.2":   "connected e1 [0/0]",
			"fd00:1::2":  "connected e1 [0/0]",
			"10.0.1.200": "connected e1 [0/0]",
			"10.0.1.1":   "local connected e1 [0/0]",
			"10.0.1.9":   "local connected e1 [0/0]",
			"fd00:1::1":  "local connected e1 [0/0]",
			"10.255.0.1": "local connected lo [0/0]",
			"fd00:ff::1": "local connected lo [0/0]",
			"10.11.1.1":  "local connected lo [0/0]",
			"10.1.0.1":   "e1>10.0.1.2 e2>10.0.2.2 [110/20]",
			"fd01::1":    "e1>fe80::2 e2>fd00:2::2 [20/1024]",
			"10.2.0.1":   "e1>fe80::2 [1/0]",
			"10.3.0.1":   "e1>fe80::2 e2>10.0.2.2 [1/0]",
			"10.4.0.1":   "e2>192.0.2.1 [255/0]",
			"10.5.0.1":   "e2 [1/0]",
			"fd05::1":    "e2 [1/1024]",
			"10.6.0.1":   "none", "10.7.0.1": "none", "10.8.0.1": "none", "10.9.0.1": "none",
			"fd06::1": "none", "fd07::1": "none",
			"10.10.0.1": "e3>10.0.3.2 [1/9]",
			"fd10::1":   "e3>fe80::3 [1/1024]",
		} {
			assert.Equal(t, want, describe(w, addr), addr)
		}
	}
}

func TestLowestLiveMetricWins(t *testing.T) {
	for _, c := range []struct{ wide, prefix, addr, hop string }{
		{"0.0.0.0/0", "10.9.0.0/16", "10.9.0.1", "10.0.%d.2"},
		{"::/0", "fd09::/16", "fd09::1", "fd00:%d::2"},
	} {
		t.Run(c.addr, func(t *testing.T) {
			r := newRig(t).watch(netwatch.Config{})
			via := func(i int) string { return fmt.Sprintf(" via "+c.hop, i) }
			path := func(i int) string { return fmt.Sprintf("e%d>"+c.hop+" ", i, i) }
			r.Route("add "+c.wide+via(3)+" metric 1", "add "+c.prefix+via(2)+" metric 20", "add "+c.prefix+via(1)+" metric 10")
			r.expect(c.addr, path(1)+"[1/10]")
			r.sync()
			r.Route("add "+c.prefix+via(3)+" metric 30", "del "+c.prefix+" metric 30")
			r.SetMTU("e3", 1400)
			assert.Empty(t, r.sync(), "no answer changed")

			r.peer.Down("e1")
			r.expect(c.addr, path(2)+"[1/20]")
			assert.Contains(t, r.sync(), c.prefix)
			r.peer.Down("e2")
			r.expect(c.addr, path(3)+"[1/1]")
			r.peer.Up("e1")
			r.peer.Up("e2")
			r.expect(c.addr, path(1)+"[1/10]")

			r.Route("replace " + c.prefix + " metric 10 nexthop" + via(1) + " nexthop" + via(3))
			r.expect(c.addr, path(1)+path(3)+"[1/10]")
			r.Down("e1")
			r.expect(c.addr, path(3)+"[1/10]")
			r.sync()
			r.Route("del " + c.prefix + " metric 10")
			r.expect(c.addr, path(2)+"[1/20]")
			assert.Equal(t, []string{c.prefix}, r.sync())
		})
	}
}

func TestRoutesOfOneMetric(t *testing.T) {
	r := newRig(t).watch(netwatch.Config{})
	for _, step := range [][3]string{
		{"add 10.9.0.0/16 via 10.0.1.2", "10.9.0.1", "e1>10.0.1.2 [1/0]"},
		{"append 10.9.0.0/16 via 10.0.2.2", "10.9.0.1", "e1>10.0.1.2 [1/0]"},
		{"prepend 10.9.0.0/16 via 10.0.3.2", "10.9.0.1", "e3>10.0.3.2 [1/0]"},
		{"del 10.9.0.0/16 via 10.0.1.2", "10.9.0.1", "e3>10.0.3.2 [1/0]"},
		{"del 10.9.0.0/16 via 10.0.3.2", "10.9.0.1", "e2>10.0.2.2 [1/0]"},
		{"add fd09::/16 via fd00:1::2", "fd09::1", "e1>fd00:1::2 [1/1024]"},
		{"append fd09::/16 via fd00:2::2", "fd09::1", "e1>fd00:1::2 e2>fd00:2::2 [1/1024]"},
		{"del fd09::/16 via fd00:1::2", "fd09::1", "e2>fd00:2::2 [1/1024]"},
		{"del fd09::/16", "fd09::1", "none"},
	} {
		r.Route(step[0])
		r.sync()
		assert.Equal(t, step[2], describe(r.w, step[1]), step[0])
	}
}

func TestRoutesThatGoSilently(t *testing.T) {
	r := newRig(t)
	r.AddAddr("lo", "10.255.0.1/32")
	_ = r.TrySysctl("net/ipv6/route/skip_notify_on_dev_down", "1") // only real root has it
	r.Route("add 10.1.0.0/16 via 10.0.1.2", "add fd01::/16 via fd00:1::2", "add 10.2.0.0/16 via 10.0.2.2",
		"add 10.3.0.0/16 via 10.0.3.2 src 10.255.0.1", "add 10.4.0.0/16 nexthop via 10.0.2.2 nexthop via 10.0.3.2")
	w := r.open(netwatch.Config{})
	assert.Equal(t, "e1>10.0.1.2 [1/0]", describe(w, "10.1.0.1"))
	r.Down("e1") // and up again before the watcher looks
	r.Up("e1")
	r.run(w)
	r.expect("10.1.0.1", "none")
	r.expect("fd01::1", "none")
	r.expect("10.0.1.2", "connected e1 [0/0]")

	r.DeleteAddr("e2", "10.0.2.1/24")
	r.expect("10.2.0.1", "none")
	r.expect("10.4.0.1", "e3>10.0.3.2 [1/0]")
	r.AddAddr("e2", "10.0.2.1/24")
	r.expect("10.4.0.1", "e2>10.0.2.2 e3>10.0.3.2 [1/0]")
	r.DeleteAddr("lo", "10.255.0.1/32")
	r.expect("10.3.0.1", "none")
}

func TestUnusedLinksCostNoDump(t *testing.T) {
	r := &rig{Namespace: netnstest.NewRouter(t), t: t, peer: netnstest.New(t)}
	w, dumps := r.open(netwatch.Config{}), map[any]bool{}
	w.OnRoutes(func(...netip.Prefix) {
		r.mu.Lock()
		defer r.mu.Unlock()
		dumps[w.LastDump()] = true
	})
	stop := r.run(w)
	r.sync()

	netnstest.Veth(r.Namespace, "port", r.peer, "port")
	r.SetMTU("port", 1400)
	r.expectLink("port", fmt.Sprintf("1400 false [%v/64]", r.LinkLocal("port")))
	r.DeleteLink("port")
	r.expectLink("port", "none")
	r.sync()
	stop()
	assert.Len(t, dumps, 1)
}

func TestRoutesThatGoSilentlyWithAnUnnumberedLink(t *testing.T) {
	for _, how := range []string{"dev u0", "nhid 1"} {
		t.Run(how, func(t *testing.T) {
			r := newRig(t)
			netnstest.Veth(r.Namespace, "u0", r.peer, "u0")
			if how == "nhid 1" {
				r.Nexthop("add id 1 via fe80::2 dev u0")
			}
			r.Route("add 10.1.0.0/16 " + how)
			w := r.open(netwatch.Config{})
			assert.Contains(t, describe(w, "10.1.0.1"), "u0")
			r.Down("u0") // and up again before the watcher looks
			r.Up("u0")
			r.WaitRunning("u0")
			r.run(w)
			r.sync()
			assert.Equal(t, "none", describe(w, "10.1.0.1"))
		})
	}
}

func TestARouteEventOlderThanTheLinksThatWereRead(t *testing.T) {
	r := newRig(t)
	r.Sysctl("net/ipv6/conf/default/disable_ipv6", "1")
	r.Sysctl("net/ipv4/conf/default/ignore_routes_with_linkdown", "1")
	r.Tun("other")
	netnstest.Veth(r.Namespace, "u0", r.peer, "u0")
	r.peer.Down("u0")
	var w *netwatch.Watcher
	netnstest.Eventually(t, "u0 loses its carrier", func() bool {
		w = r.open(netwatch.Config{})
		return !slices.ContainsFunc(w.Links(), func(l pim.Link) bool { return l.Name == "u0" })
	})

	r.SetMTU("other", 1400)
	require.NoError(t, w.Step(func() {
		r.Route("add 10.1.0.0/16 dev u0") // which its event calls dead
		r.peer.Up("u0")
		r.WaitRunning("u0")
	}))
	r.run(w)
	r.sync()
	assert.Contains(t, describe(w, "10.1.0.1"), "u0")
}

func TestNexthopObjects(t *testing.T) {
	for _, compat := range []string{"0", "1"} {
		t.Run("nexthop_compat_mode="+compat, func(t *testing.T) {
			r := newRig(t).watch(netwatch.Config{})
			r.Sysctl("net/ipv4/nexthop_compat_mode", compat)
			r.Nexthop("add id 1 via 10.0.1.2 dev e1", "add id 2 via fe80::2 dev e2", "add id 3 blackhole", "add id 10 group 2/1")
			r.Route("add 10.0.0.0/8 via 10.0.3.2", "add 10.1.0.0/16 nhid 10", "add 10.3.0.0/16 nhid 3", "add fd02::/16 nhid 2")
			r.expect("10.1.0.1", "e1>10.0.1.2 e2>fe80::2 [1/0]")
			r.expect("fd02::1", "e2>fe80::2 [1/1024]")
			r.expect("10.3.0.1", "none")

			r.Nexthop("replace id 1 via 10.0.1.7 dev e1")
			r.expect("10.1.0.1", "e1>10.0.1.7 e2>fe80::2 [1/0]")
			r.Nexthop("replace id 3 via 10.0.1.3 dev e1")
			r.expect("10.3.0.1", "e1>10.0.1.3 [1/0]")
			r.Down("e2")
			r.expect("10.1.0.1", "e1>10.0.1.7 [1/0]")
			r.expect("fd02::1", "none")
			r.Nexthop("del id 1")
			r.expect("10.1.0.1", "e3>10.0.3.2 [1/0]")
		})
	}
}

func TestAnotherTableAndPreference(t *testing.T) {
	r := newRig(t).watch(netwatch.Config{Table: 1000, Preference: func(protocol uint8) uint32 { return 1000 + uint32(protocol) }})
	r.Route("add 10.8.0.0/16 via 10.0.2.2", "add 10.9.0.0/16 via 10.0.1.2 table 1000", "add fd09::/16 via fd00:1::2 table 1000 proto 4")
	r.expect("10.9.0.1", "e1>10.0.1.2 [1003/0]")
	r.expect("fd09::1", "e1>fd00:1::2 [1004/1024]")
	r.expect("10.8.0.1", "none")
	r.expect("10.0.2.1", "local connected e2 [0/0]")
	assert.Equal(t, "e1>10.0.1.2 [1/0]", describe(r.open(netwatch.Config{Table: 1000}), "10.9.0.1"))
}

func TestUnknownVRF(t *testing.T) {
	r := newRig(t)
	var err error
	r.Do(func() { _, err = netwatch.Open(netwatch.Config{VRF: "e1"}) })
	require.EqualError(t, err, `netwatch: there is no VRF named "e1"`)
}

func TestOverflowLosesNothing(t *testing.T) {
	r := newRig(t)
	r.Route("add 10.9.0.0/16 via 10.0.1.2", "add fd09::/16 via fd00:1::2")
	var log bytes.Buffer
	w := r.open(netwatch.Config{Logger: slog.New(slog.NewTextHandler(&log, nil))})
	require.NoError(t, w.ShrinkEventBuffer())
	for i := range 100 {
		r.Route(fmt.Sprintf("add 10.8.%d.0/24 via 10.0.1.2 table 7", i))
	}
	r.Route("replace 10.9.0.0/16 via 10.0.2.2", "del fd09::/16")
	stop := r.run(w)
	r.expect("10.9.0.1", "e2>10.0.2.2 [1/0]")
	assert.Equal(t, []string{"10.9.0.0/16", "fd09::/16"}, r.sync())
	stop()
	assert.Contains(t, log.String(), "netlink events were lost")
}

func TestLookupAllocatesNothing(t *testing.T) {
	r := &rig{Namespace: netnstest.New(t), t: t}
	w, a := r.open(netwatch.Config{}), netip.MustParseAddr("10.0.0.1")
	assert.Zero(t, testing.AllocsPerRun(1000, func() { w.Lookup(a) }))
}

func TestAnIPv6RouteForMappedAddressesIsNoIPv4Route(t *testing.T) {
	r := newRig(t)
	r.Route("add 0.0.0.0/0 via 10.0.1.2")
	r.Route("add unreachable ::ffff:0:0/96")
	r.watch(netwatch.Config{})
	r.Route("add unreachable ::ffff:192.0.2.0/120")
	r.sync()
	r.expect("192.0.2.1", "e1>10.0.1.2 [1/0]")
}

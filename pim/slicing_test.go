package pim_test

import (
	"context"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/internal/inet"
	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/wire"
)

const (
	// slowFlows take four seconds at slowStep each, which is past a Hello's holdtime.
	slowFlows = 4000
	slowStep  = time.Millisecond
	// helloLateness is the most by which a Hello may be late. A Join/Prune message is
	// never split, and a Hello may wait for two of 180 sources each.
	helloLateness = 400 * time.Millisecond

	// The router's links: two toward the sources, and one toward the receivers.
	slowUp, slowOtherUp, slowDown = 1, 2, 3
)

// busyClock is a clock with one timer, whose time also passes while the router waits for
// a slow part of the embedding program.
type busyClock struct {
	now, due time.Time // due is zero while the timer is stopped
	ring     func()
}

func (c *busyClock) Now() time.Time { return c.now }

func (c *busyClock) AfterFunc(d time.Duration, f func()) pim.Timer {
	c.ring = f
	c.Reset(d)
	return c
}

func (c *busyClock) Reset(d time.Duration) bool {
	c.due = c.now.Add(d)
	return true
}

func (c *busyClock) Stop() bool {
	c.due = time.Time{}
	return true
}

func (c *busyClock) spend(each time.Duration, n int) { c.now = c.now.Add(each * time.Duration(n)) }

func (c *busyClock) run(d time.Duration) {
	end := c.now.Add(d)
	for c.now.Before(end) {
		if c.due.IsZero() || c.due.After(end) {
			c.now = end
			return
		}
		c.spend(max(c.due.Sub(c.now), 0), 1)
		c.Stop()
		c.ring()
	}
}

// slowRig is a router with a Hello period of a second, and its transport and MRIB.
type slowRig struct {
	*pim.Router
	t      *testing.T
	family pim.Family
	clock  busyClock
	// cost is the time that each part takes for one entry, packet or look-up.
	cost     struct{ write, delete, read, inject, lookup, send time.Duration }
	writeErr error
	upstream int // the link to which all routes lead

	lastHello  time.Time
	longestGap time.Duration
	sent       map[wire.Type]int
	incoming   map[mfib.Flow]int // the plane's entries
	read       map[mfib.Flow]bool
	injected   int
}

// slowPlane is the rig as a forwarding plane.
type slowPlane struct{ *slowRig }

func (r *slowRig) Send(packets []pim.Packet) (int, error) {
	for _, p := range packets {
		r.clock.spend(r.cost.send, 1)
		kind, _ := wire.TypeOf(p.Payload)
		r.sent[kind]++
		if kind == wire.TypeHello && p.IfIndex == slowDown {
			r.noteGap()
			r.lastHello = r.clock.now
		}
	}
	return len(packets), nil
}

func (r *slowRig) noteGap() { r.longestGap = max(r.longestGap, r.clock.now.Sub(r.lastHello)) }

func (*slowRig) Serve(context.Context, func([]pim.Packet)) error { return nil }

func (r *slowRig) Lookup(netip.Addr) (pim.Route, bool) {
	r.clock.spend(r.cost.lookup, 1)
	return pim.Route{Paths: []pim.Path{{IfIndex: r.upstream, NextHop: r.onLink(r.upstream, 2)}}}, true
}

func (slowPlane) SetInterface(mfib.Interface) error                { return nil }
func (slowPlane) RemoveInterface(int) error                        { return nil }
func (slowPlane) Serve(context.Context, func([]mfib.Report)) error { return nil }

func (p slowPlane) Write(updates []mfib.Update) {
	for i := range updates {
		u := &updates[i]
		if u.Delete {
			p.clock.spend(p.cost.delete, 1)
		} else {
			p.clock.spend(p.cost.write, 1)
		}
		switch u.Err = p.writeErr; {
		case u.Err != nil:
		case u.Delete:
			delete(p.incoming, u.Flow)
		default:
			p.incoming[u.Flow] = u.IIF
		}
	}
}

func (p slowPlane) ReadActivity(flows []mfib.Activity) error {
	p.clock.spend(p.cost.read, len(flows))
	for i := range flows {
		p.read[flows[i].Flow] = true
	}
	return nil
}

func (p slowPlane) Inject([]byte) error {
	p.clock.spend(p.cost.inject, 1)
	p.injected++
	return nil
}

// addr returns an address of the rig's family, with n added to its last two bytes.
func (r *slowRig) addr(v4, v6 string, n int) netip.Addr {
	b := netip.MustParseAddr(map[pim.Family]string{pim.IPv4: v4, pim.IPv6: v6}[r.family]).AsSlice()
	b[len(b)-2], b[len(b)-1] = byte(n>>8), byte(n)
	a, _ := netip.AddrFromSlice(b)
	return a
}

// onLink returns an address on a link. The router's is 1, and its neighbor's 2.
func (r *slowRig) onLink(link, node int) netip.Addr {
	return r.addr("10.0.0.0", "fe80::", link<<8|node)
}
func (r *slowRig) rp() netip.Addr    { return r.addr("10.1.0.0", "fd01::", 1) }
func (r *slowRig) group() netip.Addr { return r.addr("239.1.0.0", "ff0e::", 1) }

func (r *slowRig) sources() (sources []netip.Addr) {
	for i := range slowFlows {
		sources = append(sources, r.addr("10.9.0.0", "fd09::", 1+i))
	}
	return sources
}

func (r *slowRig) packet(link int, src, dst netip.Addr, m wire.Message) pim.Packet {
	b, err := wire.Append(nil, m, src, dst)
	require.NoError(r.t, err)
	return pim.Packet{IfIndex: link, Src: src, Dst: dst, Payload: b}
}

func (r *slowRig) fromNeighbor(link int, m wire.Message) pim.Packet {
	return r.packet(link, r.onLink(link, 2), r.family.AllPIMRouters(), m)
}

// withSlowRig runs a test, and then checks that the Hellos have kept their period.
func withSlowRig(t *testing.T, test func(*slowRig)) {
	inBothFamilies(t, func(t *testing.T, family pim.Family) {
		r := &slowRig{
			t: t, family: family, clock: busyClock{now: time.Unix(1e9, 0)}, upstream: slowUp,
			sent: map[wire.Type]int{}, incoming: map[mfib.Flow]int{}, read: map[mfib.Flow]bool{},
		}
		r.lastHello = r.clock.now
		config := pim.Config{
			Family: family, Transport: r, Plane: slowPlane{r}, MRIB: r, Clock: &r.clock, Rand: rand.NewPCG(1, 2),
			StaticRPs: []pim.StaticRP{{Addr: r.rp()}},
		}
		config.Timers.HelloPeriod, config.Timers.TriggeredHelloDelay = time.Second, time.Second
		var err error
		r.Router, err = pim.New(config)
		require.NoError(t, err)
		for link := slowUp; link <= slowDown; link++ {
			addrs := []netip.Prefix{netip.PrefixFrom(r.onLink(link, 1), r.rp().BitLen()-8)}
			if link == slowUp {
				addrs = append(addrs, only(r.rp()))
			}
			require.NoError(t, r.SetInterface(pim.Link{Index: link, Addrs: addrs}, pim.InterfaceConfig{}))
			// Priority 0 leaves the router the DR.
			r.HandlePackets([]pim.Packet{r.fromNeighbor(link, &wire.Hello{HasHoldtime: true, Holdtime: wire.HoldForever, HasDRPriority: true})})
		}
		r.clock.run(2500 * time.Millisecond)

		test(r)
		r.noteGap()
		assert.LessOrEqual(t, r.longestGap, time.Second+helloLateness, "the longest time between Hellos")
	})
}

// settle leaves the router time for any of the jobs here.
func (r *slowRig) settle() { r.clock.run(15 * time.Second) }

// sendSets has the downstream neighbor send full messages about all sources, in one batch.
func (r *slowRig) sendSets(set func([]wire.Source) wire.GroupSet) {
	var packets []pim.Packet
	for part := range slices.Chunk(r.sources(), map[pim.Family]int{pim.IPv4: 180, pim.IPv6: 69}[r.family]) {
		var list []wire.Source
		for _, s := range part {
			list = append(list, wire.Source{Addr: s})
		}
		m := &wire.JoinPrune{Upstream: r.onLink(slowDown, 1), Holdtime: 210, Groups: []wire.GroupSet{set(list)}}
		packets = append(packets, r.fromNeighbor(slowDown, m))
	}
	r.HandlePackets(packets)
	r.settle()
}

func (r *slowRig) join() {
	r.sendSets(func(s []wire.Source) wire.GroupSet { return wire.GroupSet{Group: only(r.group()), Joins: s} })
}

func (r *slowRig) prune() {
	r.sendSets(func(s []wire.Source) wire.GroupSet { return wire.GroupSet{Group: only(r.group()), Prunes: s} })
}

func (r *slowRig) joinLocally() {
	require.NoError(r.t, r.Join(slowDown, r.group(), r.sources()...))
	r.settle()
}

func (r *slowRig) reportNewFlows() {
	var reports []mfib.Report
	for _, s := range r.sources() {
		reports = append(reports, mfib.Report{Kind: mfib.NoEntry, Flow: mfib.Flow{Source: s, Group: r.group()}, IfIndex: slowUp, TTL: 9})
	}
	r.HandleReports(reports)
	r.settle()
}

func (r *slowRig) reroute() {
	r.upstream = slowOtherUp
	r.RoutesChanged(netip.Prefix{})
	r.settle()
}

// registerAll has a DR send the router, which is the RP, a packet from every source.
func (r *slowRig) registerAll() {
	var packets []pim.Packet
	for _, s := range r.sources() {
		data := inet.AppendUDP(nil, inet.Header{Src: s, Dst: r.group(), TTL: 9}, 1, 1, nil)
		packets = append(packets, r.packet(slowUp, r.addr("10.2.0.0", "fd02::", 1), r.rp(), &wire.Register{Packet: data}))
	}
	r.HandlePackets(packets)
	r.settle()
}

// wantEntries checks that the plane has every flow, coming from the present upstream link.
func (r *slowRig) wantEntries() {
	r.t.Helper()
	right := 0
	for _, s := range r.sources() {
		if r.incoming[mfib.Flow{Source: s, Group: r.group()}] == r.upstream {
			right++
		}
	}
	assert.Equal(r.t, slowFlows, right, "entries in the plane")
}

// slowJobs are the ways in which many flows can begin at once.
var slowJobs = map[string]func(*slowRig){
	"Joins":   (*slowRig).join,
	"members": (*slowRig).joinLocally,
	"data":    (*slowRig).reportNewFlows,
}

func TestSlowWritesDelayNoHello(t *testing.T) {
	for name, begin := range slowJobs {
		t.Run(name, func(t *testing.T) {
			withSlowRig(t, func(r *slowRig) {
				r.cost.write = slowStep
				begin(r)
				r.wantEntries()
			})
		})
	}
}

func TestSlowLookupsDelayNoHello(t *testing.T) {
	for name, begin := range slowJobs {
		t.Run(name, func(t *testing.T) {
			withSlowRig(t, func(r *slowRig) {
				r.cost.lookup = slowStep
				begin(r)
				r.wantEntries()
			})
		})
	}
}

func TestSlowDeletesDelayNoHello(t *testing.T) {
	for name, end := range map[string]func(*slowRig){
		"Prunes": (*slowRig).prune,
		"expiry": func(r *slowRig) { r.clock.run(210 * time.Second) },
	} {
		t.Run(name, func(t *testing.T) {
			withSlowRig(t, func(r *slowRig) {
				r.cost.delete = slowStep
				r.join()
				r.wantEntries()
				end(r)
				assert.Zero(r.t, len(r.incoming), "entries in the plane")
			})
		})
	}
}

func TestSlowActivityReadsDelayNoHello(t *testing.T) {
	withSlowRig(t, func(r *slowRig) {
		r.cost.read = slowStep
		r.reportNewFlows()
		r.clock.run(time.Minute)
		assert.Equal(r.t, slowFlows, len(r.read), "flows whose activity was read")
	})
}

func TestSlowInjectsDelayNoHello(t *testing.T) {
	withSlowRig(t, func(r *slowRig) {
		r.cost.inject = slowStep
		require.NoError(r.t, r.Join(slowDown, r.group()))
		r.registerAll()
		assert.Equal(r.t, slowFlows, r.injected)
	})
}

func TestSlowRouteChangeDelaysNoHello(t *testing.T) {
	for name, turnSlow := range map[string]func(*slowRig){
		"look-ups":               func(r *slowRig) { r.cost.lookup = slowStep },
		"a plane that was quick": func(r *slowRig) { r.cost.write = slowStep },
	} {
		t.Run(name, func(t *testing.T) {
			withSlowRig(t, func(r *slowRig) {
				r.join()
				turnSlow(r)
				r.reroute()
				r.wantEntries()
			})
		})
	}
}

func TestSlowSendsDelayNoHello(t *testing.T) {
	withSlowRig(t, func(r *slowRig) {
		r.cost.send = slowStep
		r.registerAll() // No receiver wants them.
		assert.Equal(r.t, slowFlows, r.sent[wire.TypeRegisterStop])
		r.join()
		r.reroute()
		r.wantEntries()
	})
}

func TestFailingWritesDelayNoHello(t *testing.T) {
	withSlowRig(t, func(r *slowRig) {
		r.cost.write, r.cost.delete, r.writeErr = slowStep, slowStep, errBroken
		r.join()
		r.writeErr = nil
		r.settle()
		r.wantEntries()

		r.writeErr = errBroken
		r.prune()
		r.writeErr = nil
		r.settle()
		assert.Zero(r.t, len(r.incoming), "entries in the plane")
	})
}

//go:build guest

package e2e

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"os"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/net/ipv4"
	"golang.org/x/sys/unix"

	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/wire"
)

// besideFRR runs a benchmark for pimsmd and then for FRR. Each run takes seconds and
// measures itself, so there is no time per operation.
func besideFRR(b *testing.B, run func(*testing.B, network, brand)) {
	for _, which := range []brand{ours, frrBrand} {
		b.Run(string(which), func(b *testing.B) {
			run(b, network{b, pim.IPv4}, which)
			b.ReportMetric(0, "ns/op")
		})
	}
}

// BenchmarkBesideFRRJoins10k measures the work of passing joins on and installing them.
func BenchmarkBesideFRRJoins10k(b *testing.B) {
	besideFRR(b, func(b *testing.B, n network, which brand) {
		const total = 10_000
		r := n.joinRig(which, 30*time.Second)
		before := r.cpu()
		r.sendJoins(total)
		n.await("all are passed on", func() bool { return r.passedOn() == total })
		messages := r.messages
		n.await("all are installed", func() bool { return len(r.kernelRows("cache")) == total })
		b.ReportMetric((r.cpu() - before).Seconds(), "CPU-s")
		b.ReportMetric(float64(messages), "messages")
	})
}

// BenchmarkBesideFRRJoins100k measures what is left of a flood of joins, once no more
// are passed on. Hellos come often, so that a neighbor can be lost in that time.
func BenchmarkBesideFRRJoins100k(b *testing.B) {
	besideFRR(b, func(b *testing.B, n network, which brand) {
		const total, quiet = 100_000, 10 * time.Second
		r := n.joinRig(which, 3*time.Second)
		before, start := r.resident(), time.Now()
		r.sendJoins(total)
		sending := time.Since(start)
		passed := 0
		for changed := time.Now(); passed < total && time.Since(changed) < quiet; time.Sleep(250 * time.Millisecond) {
			if now := r.passedOn(); now > passed {
				passed, changed = now, time.Now()
			}
		}
		installed := len(r.kernelRows("cache"))
		if which == ours && passed == total {
			n.await("all are installed", func() bool { installed = len(r.kernelRows("cache")); return installed == total })
		}
		grown, lost := r.resident()-before, 0
		for _, addr := range []netip.Addr{r.above.addr, r.below.addr} {
			if elapsed := time.Since(start); r.neighborUptime(addr) < elapsed {
				lost++
			}
		}
		b.ReportMetric(total/sending.Seconds(), "offered/s")
		b.ReportMetric(float64(passed), "passed-on")
		b.ReportMetric(float64(installed), "installed")
		b.ReportMetric(float64(lost), "neighbors-lost")
		b.ReportMetric(float64(grown)/float64(installed), "resident-B/entry")
	})
}

// BenchmarkBesideFRRNewFlows counts what new flows lose on their way through
// Register, Register-Stop and the switch to a short link, in three routers of a brand.
func BenchmarkBesideFRRNewFlows(b *testing.B) {
	besideFRR(b, func(b *testing.B, n network, which brand) {
		c := n.triangle().mix([3]brand{which, which, which})
		for _, s := range []*speaker{c.first, c.rp, c.last} {
			s.defaultTimers = true
			s.launch() // with no transcript, which would slow them
		}
		c.acquaint()
		var lost, duplicated, firstLost int
		var sending time.Duration
		for i := range fastFlows {
			l := c.receiver.listen("last", netip.Addr{}, n.group(i))
			n.await("the RP has the Join", func() bool {
				if which == ours {
					return len(c.rp.entry(netip.Addr{}, n.group(i)).Outgoing) > 0
				}
				return c.rp.frr().row("show ip pim join", "*", n.group(i), "JOIN") != nil
			})
			got, took := c.source.sender("first", c.sourceAddr(), n.group(i)).sendFast(l)
			l.leave()
			lost, duplicated, sending = lost+len(got.lost), duplicated+got.duplicated, sending+took
			if len(got.lost) > 0 && got.lost[0] == 1 {
				firstLost++
			}
		}
		b.ReportMetric(fastFlows*fastPackets/sending.Seconds(), "offered/s")
		b.ReportMetric(float64(lost), "lost")
		b.ReportMetric(float64(duplicated), "duplicated")
		b.ReportMetric(float64(firstLost), "first-lost")
	})
}

// joinRig is a router between two scripted neighbors. The source is behind one.
type joinRig struct {
	*speaker
	above, below *script
	heard        *transcript
	read         int // remarks
	groups       map[netip.Addr]bool
	messages     int
}

func (n network) joinRig(which brand, helloPeriod time.Duration) *joinRig {
	above, below := n.router("above", 1), n.router("below", 3)
	r := &joinRig{speaker: newSpeaker(n.router("middle", 2), which, settings{defaultTimers: true}), groups: map[netip.Addr]bool{}}
	connect(above.node, r.node, upperNet)
	connect(below.node, r.node, lowerNet)
	r.route(sourceNet, above.node, upperNet)
	r.links = []string{"above", "below"}
	r.launch()
	r.heard = above.transcribe()
	r.above, r.below = above.script("middle", upperNet, helloPeriod), below.script("middle", lowerNet, helloPeriod)
	// Uptimes are in whole seconds, and so must start a little before a measurement.
	n.await("both are neighbors", func() bool {
		uptime := min(r.neighborUptime(r.above.addr), r.neighborUptime(r.below.addr))
		if uptime == 0 { // the router may not have been listening yet
			r.above.hello()
			r.below.hello()
		}
		return uptime >= 3*time.Second
	})
	return r
}

// sendJoins joins one source in each of many groups, at 6,400 a second.
func (r *joinRig) sendJoins(total int) {
	const perMessage, gap = 64, 10 * time.Millisecond
	source := []wire.Source{{Addr: address(r.family, sourceNet, 10)}}
	m := &wire.JoinPrune{Upstream: r.addrOn(lowerNet), Holdtime: 1000}
	next := time.Now()
	for i := 1; i <= total; i++ {
		group := netip.AddrFrom4([4]byte{232, 1 + byte(i>>16), byte(i >> 8), byte(i)})
		m.Groups = append(m.Groups, wire.GroupSet{Group: netip.PrefixFrom(group, 32), Joins: source})
		if len(m.Groups) == perMessage || i == total {
			r.below.send(m)
			m.Groups, next = m.Groups[:0], next.Add(gap)
			time.Sleep(time.Until(next))
		}
	}
}

// passedOn returns how many groups the router has joined upstream.
func (r *joinRig) passedOn() int {
	remarks := r.heard.all()
	for _, m := range said[*wire.JoinPrune](remarks[r.read:], r.addrOn(upperNet)) {
		r.messages++
		for _, set := range m.Groups {
			if len(set.Joins) > 0 {
				r.groups[set.Group.Addr()] = true
			}
		}
	}
	r.read = len(remarks)
	return len(r.groups)
}

// neighborUptime is zero for a router that is no neighbor.
func (r *joinRig) neighborUptime(addr netip.Addr) time.Duration {
	if r.brand == ours {
		row, _ := r.neighborRow(addr)
		return time.Duration(row.Uptime) * time.Second
	}
	var h, m, s int
	if row := r.frr().row("show ip pim neighbor", addr); row != nil {
		_, err := fmt.Sscanf(row[2], "%d:%d:%d", &h, &m, &s)
		require.NoError(r.t, err)
	}
	return time.Duration(h*3600+m*60+s) * time.Second
}

// pids returns the router's processes, by asking who is behind its sockets.
func (r *joinRig) pids() (pids []int) {
	sockets := []string{r.socket}
	if r.brand == frrBrand {
		sockets = []string{r.frr().vtyPath("zebra"), r.frr().vtyPath("pimd")}
	}
	for _, path := range sockets {
		fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
		require.NoError(r.t, err)
		require.NoError(r.t, unix.Connect(fd, &unix.SockaddrUnix{Name: path}))
		peer, err := unix.GetsockoptUcred(fd, unix.SOL_SOCKET, unix.SO_PEERCRED)
		require.NoError(r.t, err)
		require.NoError(r.t, unix.Close(fd))
		pids = append(pids, int(peer.Pid))
	}
	return pids
}

// cpu returns the time that the router has run, in user space and in the kernel.
func (r *joinRig) cpu() (total time.Duration) {
	for _, pid := range r.pids() {
		var used unix.Timespec
		require.NoError(r.t, unix.ClockGettime(int32(^pid<<3|2), &used)) // as clock_getcpuclockid(3) gives
		total += time.Duration(used.Nano())
	}
	return total
}

// resident returns the router's resident memory in bytes.
func (r *joinRig) resident() (total int) {
	for _, pid := range r.pids() {
		text, err := os.ReadFile(fmt.Sprintf("/proc/%d/statm", pid))
		require.NoError(r.t, err)
		var size, pages int
		_, err = fmt.Sscan(string(text), &size, &pages)
		require.NoError(r.t, err)
		total += pages * os.Getpagesize()
	}
	return total
}

// script is a neighbor that says Hello, and otherwise only what it is given.
type script struct {
	t    testing.TB
	addr netip.Addr
	conn net.PacketConn
	// period is that of its Hellos.
	period time.Duration
}

func (n *node) script(link string, subnet int, helloPeriod time.Duration) *script {
	s := &script{t: n.t, addr: address(n.family, subnet, n.id), period: helloPeriod}
	var err error
	n.Do(func() { s.conn, err = net.ListenPacket(fmt.Sprint("ip4:", wire.Protocol), s.addr.String()) })
	require.NoError(n.t, err)
	require.NoError(n.t, ipv4.NewPacketConn(s.conn).SetMulticastInterface(n.Interface(link)))
	ctx, cancel := context.WithCancel(context.Background())
	var wg sync.WaitGroup
	wg.Go(func() {
		for ctx.Err() == nil {
			s.hello()
			select {
			case <-ctx.Done():
			case <-time.After(helloPeriod):
			}
		}
	})
	n.t.Cleanup(func() { cancel(); wg.Wait(); s.conn.Close() })
	return s
}

func (s *script) hello() {
	s.send(&wire.Hello{HasHoldtime: true, Holdtime: wire.HoldtimeOf(s.period * 7 / 2), HasGenerationID: true, GenerationID: 1})
}

func (s *script) send(m wire.Message) {
	to := pim.IPv4.AllPIMRouters()
	b, err := wire.Append(nil, m, s.addr, to)
	if assert.NoError(s.t, err) {
		_, err = s.conn.WriteTo(b, &net.IPAddr{IP: to.AsSlice()})
		assert.NoError(s.t, err)
	}
}

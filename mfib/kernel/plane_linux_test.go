//go:build guest

package kernel

import (
	"fmt"
	"net"
	"net/netip"
	"os"
	"runtime"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/pimsm/pimsm/internal/netnstest"
	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/wire"
)

func TestOneOwnerAndNothingLeft(t *testing.T) {
	bothFamilies(t, func(t *testing.T, family wire.Family) {
		r := newRig(t, Config{Family: family})
		r.write(mfib.Entry{IIF: r.a, OIFs: []int{r.b}})
		require.Len(t, r.rows("vif"), 5)
		require.Len(t, r.rows("cache"), 1)
		r.Router.Do(func() {
			for _, table := range []uint32{0, unix.RT_TABLE_MAIN} {
				_, err := New(Config{Family: family, Table: table})
				assert.ErrorIs(t, err, ErrTableInUse)
				assert.ErrorContains(t, err, "stop it")
			}
		})

		served := make(chan error)
		go func() { served <- r.plane.Serve(t.Context(), func([]mfib.Report) {}) }()
		require.NoError(t, r.plane.Close())
		assert.ErrorIs(t, <-served, os.ErrClosed)
		assert.Empty(t, r.rows("vif"))
		assert.Empty(t, r.rows("cache"))
		r.Router.Do(func() {
			links, err := net.Interfaces()
			require.NoError(t, err)
			assert.NotContains(t, fmt.Sprint(links), "pimsm")
			newPlane(t, Config{Family: family})
		})

		updates := []mfib.Update{{Entry: mfib.Entry{Flow: r.flow}}}
		r.plane.Write(updates)
		for _, err := range []error{
			updates[0].Err, r.plane.SetInterface(r.Interfaces()[0]), r.plane.RemoveInterface(r.a),
			r.plane.ReadActivity(nil), r.plane.Inject(packet(r.flow, 0)),
		} {
			assert.ErrorIs(t, err, os.ErrClosed)
		}
	})
}

func TestMissingPrivilege(t *testing.T) {
	bothFamilies(t, func(t *testing.T, family wire.Family) {
		n := netnstest.New(t)
		for name, capability := range map[string]int{"CAP_NET_RAW": unix.CAP_NET_RAW, "CAP_NET_ADMIN": unix.CAP_NET_ADMIN} {
			failed := make(chan error)
			go func() {
				runtime.LockOSThread() // for good: the thread loses a capability
				n.Do(func() {
					header, caps := unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, [2]unix.CapUserData{}
					assert.NoError(t, unix.Capget(&header, &caps[0]))
					caps[0].Effective &^= 1 << capability
					assert.NoError(t, unix.Capset(&header, &caps[0]))
					_, err := New(Config{Family: family})
					failed <- err
				})
			}()
			err := <-failed
			assert.ErrorIs(t, err, os.ErrPermission)
			assert.ErrorContains(t, err, "run as root, or with "+name)
		}
	})
}

func TestBadInput(t *testing.T) {
	bothFamilies(t, func(t *testing.T, family wire.Family) {
		r := newRig(t, Config{Family: family})
		for index, want := range map[int]string{0: "out of range", 9999: "there is no link", r.plane.tun.index: "register tunnel"} {
			assert.ErrorContains(t, r.plane.SetInterface(mfib.Interface{Index: index}), want)
		}
		if family == wire.IPv6 {
			assert.ErrorContains(t, r.plane.SetInterface(mfib.Interface{Index: 1<<16 + r.a}), "65535")
		}
		assert.Error(t, r.plane.SetInterface(mfib.Interface{Index: 1, MTU: 10}))
		assert.Len(t, r.rows("vif"), 5)

		other := netip.MustParseAddr(either(r, "2001:db8::1", "192.0.2.1"))
		updates := []mfib.Update{
			{}, {Entry: mfib.Entry{Flow: mfib.Flow{Source: family.Unspecified(), Group: r.flow.Group}}},
			{Entry: mfib.Entry{Flow: mfib.Flow{Source: other, Group: r.flow.Group}}},
			{Entry: mfib.Entry{Flow: mfib.Flow{Source: r.flow.Source, Group: r.flow.Source}}},
			{Entry: mfib.Entry{Flow: r.flow, IIF: r.a}, Err: os.ErrInvalid},
		}
		r.plane.Write(updates)
		for _, u := range updates[:4] {
			assert.ErrorContains(t, u.Err, "not a routable")
			assert.NoError(t, r.plane.ReadActivity([]mfib.Activity{{Flow: u.Flow}}))
		}
		assert.NoError(t, updates[4].Err)
		assert.Len(t, r.rows("cache"), 1)
		assert.Error(t, r.plane.Inject([]byte{0x45}))
	})
}

func TestInterfaceLimit(t *testing.T) {
	bothFamilies(t, func(t *testing.T, family wire.Family) {
		r := newRig(t, Config{Family: family})
		var extra []mfib.Interface
		for i := range 14 {
			x, y := fmt.Sprint("x", i), fmt.Sprint("y", i)
			netnstest.Veth(r.Router, x, r.Router, y)
			extra = append(extra, mfib.Interface{Index: r.Router.Index(x), Name: x}, mfib.Interface{Index: r.Router.Index(y), Name: y})
		}
		for _, link := range extra[:27] {
			require.NoError(t, r.plane.SetInterface(link))
		}
		assert.EqualError(t, r.plane.SetInterface(extra[27]), "kernel: interface y13: a kernel multicast table has 32 interfaces, "+
			"31 links and the register tunnel: use the software plane, or spread the links over VRFs")
		require.NoError(t, r.plane.SetInterface(extra[0]), "a change needs no room")

		// Link b takes the highest vif.
		require.NoError(t, r.plane.RemoveInterface(r.b))
		require.NoError(t, r.plane.SetInterface(extra[27]))
		require.NoError(t, r.plane.RemoveInterface(extra[26].Index))
		require.NoError(t, r.plane.SetInterface(r.Interfaces()[1]))
		r.write(mfib.Entry{IIF: r.a, OIFs: []int{r.b}})
		r.send(r.a, 1)
		r.expect(r.b, 1)
	})
}

func TestLinksVanish(t *testing.T) {
	bothFamilies(t, func(t *testing.T, family wire.Family) {
		r := newRig(t, Config{Family: family})
		r.write(mfib.Entry{IIF: r.a, OIFs: []int{r.b, r.c, r.d}})
		r.Router.DeleteLink("e1")
		r.send(r.a, 1)
		r.expect(r.c, 1)
		r.write(mfib.Entry{IIF: r.a, OIFs: []int{r.b, r.c, r.d}})
		assert.ErrorContains(t, r.plane.SetInterface(r.Interfaces()[1]), "there is no link")

		ip(t, r.Router, fmt.Sprint("link add e1 index ", r.b, " type veth"))
		require.NoError(t, r.plane.SetInterface(r.Interfaces()[1]))
		assert.Len(t, r.rows("vif"), 5)
		r.Router.DeleteLink("e1")
		require.NoError(t, r.plane.RemoveInterface(r.b))
		require.NoError(t, r.plane.RemoveInterface(r.b))

		// A link that is set next does not inherit the entries of one that was removed.
		require.NoError(t, r.plane.RemoveInterface(r.d))
		require.NoError(t, r.plane.SetInterface(r.Interfaces()[3]))
		r.send(r.a, 2)
		r.expect(r.c, 1, 2)
		r.expect(r.d, 1)

		r.Router.DeleteLink(r.plane.tun.name)
		assert.ErrorContains(t, r.plane.Serve(t.Context(), func([]mfib.Report) {}), "has been deleted")
	})
}

func TestTableByRule(t *testing.T) {
	bothFamilies(t, func(t *testing.T, family wire.Family) {
		r := newRig(t, Config{Family: family, Table: 1000})
		r.Router.Do(func() { newPlane(t, Config{Family: family}) })
		ip(t, r.Router, either(r, "-4", "-6")+" mrule add iif e0 lookup 1000")
		r.serve()
		r.send(r.a, 1)
		assert.Equal(t, mfib.Report{Kind: mfib.NoEntry, Flow: r.flow, IfIndex: r.a}, r.awaitReports(mfib.NoEntry, 1)[0])
		r.write(mfib.Entry{IIF: r.a, OIFs: []int{r.b}})
		r.expect(r.b, 1)
		assert.Empty(t, r.rows("cache"), "the default table")
	})
}

func TestNotifyCopiesOnlyUntilItsReport(t *testing.T) {
	bothFamilies(t, func(t *testing.T, family wire.Family) {
		r := newRig(t, Config{Family: family})
		r.write(mfib.Entry{IIF: r.a, OIFs: []int{r.c}, Notify: true})
		require.True(t, r.detoured())
		r.send(r.a, 1, 2, 3)
		r.expect(r.c, 1, 2, 3)
		// Those packets wait in the tun, and must not pass for ones from link b.
		r.write(mfib.Entry{IIF: r.b, OIFs: []int{r.c}, Notify: true})
		r.serve()
		arrived := mfib.Report{Kind: mfib.Arrived, Flow: r.flow, IfIndex: r.a, TTL: arrivalTTL}
		require.Equal(t, []mfib.Report{arrived}, r.awaitReports(mfib.Arrived, 1))
		require.True(t, r.detoured())

		r.send(r.b, 4, 5)
		arrived.IfIndex = r.b
		assert.Equal(t, []mfib.Report{arrived}, r.awaitReports(mfib.Arrived, 2)[1:])
		assert.False(t, r.detoured())
		r.expect(r.c, 1, 2, 3, 4, 5)
	})
}

func (r *rig) manyUpdates(n int, notify bool) []mfib.Update {
	updates := make([]mfib.Update, n)
	for i := range updates {
		updates[i].Entry = mfib.Entry{Flow: r.nthFlow(i), IIF: r.a, OIFs: []int{r.b}, Notify: notify}
	}
	return updates
}

func TestOrdinaryEntriesAllocateNothing(t *testing.T) {
	for _, family := range []wire.Family{wire.IPv4, wire.IPv6} {
		r := newRig(t, Config{Family: family})
		updates, flows := r.manyUpdates(10, false), []mfib.Activity{{Flow: r.flow}}
		assert.Zero(t, testing.AllocsPerRun(100, func() {
			r.plane.Write(updates)
			_ = r.plane.ReadActivity(flows)
		}))
		assert.Len(t, r.rows("cache"), 10)
	}
}

// An operation is 10,000 new entries, or a reading of them all.
func BenchmarkTable(b *testing.B) {
	const flows = 10000
	for _, family := range []wire.Family{wire.IPv4, wire.IPv6} {
		r := newRig(b, Config{Family: family})
		deletes, activity := make([]mfib.Update, flows), make([]mfib.Activity, flows)
		for i := range deletes {
			deletes[i].Flow, deletes[i].Delete, activity[i].Flow = r.nthFlow(i), true, r.nthFlow(i)
		}
		measure := func(name string, before, work func()) {
			b.Run(family.String()+"/"+name, func(b *testing.B) {
				var cpu time.Duration
				for b.Loop() {
					b.StopTimer()
					before()
					b.StartTimer()
					start := cpuTime(b)
					work()
					cpu += cpuTime(b) - start
				}
				b.ReportMetric(cpu.Seconds()*1000/float64(b.N), "cpu-ms/op")
			})
		}
		for _, notify := range []bool{false, true} {
			updates := r.manyUpdates(flows, notify)
			measure(fmt.Sprint("write/notify=", notify), func() { r.plane.Write(deletes) }, func() { r.plane.Write(updates) })
			require.NoError(b, updates[flows-1].Err)
		}
		measure("read", func() {}, func() { require.NoError(b, r.plane.ReadActivity(activity)) })
	}
}

func cpuTime(t testing.TB) time.Duration {
	var now unix.Timespec
	require.NoError(t, unix.ClockGettime(unix.CLOCK_PROCESS_CPUTIME_ID, &now))
	return time.Duration(now.Nano())
}

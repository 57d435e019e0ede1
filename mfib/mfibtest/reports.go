package mfibtest

import (
	"slices"
	"time"

	"github.com/pimsm/pimsm/mfib"
)

func noEntry(r *router) {
	held := series(0, min(r.Holds, 50))
	r.send(r.b, series(0, max(len(held), 1))...)
	r.expectReport(r.b, mfib.NoEntry)
	r.expect(nil)
	r.write(mfib.Entry{Flow: r.flow, IIF: r.b, OIFs: []int{r.c}})
	if r.Holds > 0 {
		r.await("the held packets", func() bool { return len(r.departed(r.c, r.flow)) >= len(held) })
		r.send(r.b, 100)
		r.expect(outputs{r.c: append(held, 100)})
		r.expectBytes("the held packet", r.departed(r.c, r.flow)[0], packet(r.flow, arrivalTTL-1, 0))
	}
}

// persist keeps sending until a kind of report has come twice.
func (r *router) persist(ifIndex int, kind mfib.ReportKind) {
	r.t.Helper()
	r.await("a second report while the condition lasts: "+kind.String(), func() bool {
		r.send(ifIndex, 0)
		return len(r.reported(r.flow, kind)) >= 2
	})
}

func noEntryRepeats(r *router) { r.persist(r.a, mfib.NoEntry) }

func writeFromDeliver(r *router) {
	answer := func(report mfib.Report) {
		if report.Kind == mfib.NoEntry && report.Flow == r.flow {
			// An error shows below, as a flow that is not forwarded.
			r.plane.Write([]mfib.Update{{Entry: mfib.Entry{Flow: r.flow, IIF: r.a, OIFs: []int{mfib.RegisterTunnel, r.b}}}})
			_ = r.plane.ReadActivity([]mfib.Activity{{Flow: r.flow}})
		}
	}
	r.mu.Lock()
	r.onReport = answer
	r.mu.Unlock()
	r.send(r.a, 0)
	r.await("the flow to be forwarded and registered", func() bool {
		if r.Holds == 0 {
			r.send(r.a, 0)
		}
		return len(r.departed(r.b, r.flow)) > 0 && len(r.reported(r.flow, mfib.Register)) > 0
	})
}

func wrongInterface(r *router) {
	// An outgoing interface is where Asserts happen; any other may set the SPT bit.
	for i, wrong := range []int{r.b, r.c} {
		r.flow = r.nthFlow(1, 1+i)
		r.write(mfib.Entry{Flow: r.flow, IIF: r.a, OIFs: []int{r.b, r.d}})
		r.await("a report: wrong interface", func() bool {
			r.send(wrong, 0)
			return len(r.reported(r.flow, mfib.WrongInterface)) > 0
		})
		r.expectReport(wrong, mfib.WrongInterface)
		r.expect(nil)
	}
	r.persist(r.c, mfib.WrongInterface)
	r.expectNoReport(mfib.NoEntry)
}

func notify(r *router) {
	e := mfib.Entry{Flow: r.flow, IIF: r.a, OIFs: []int{r.b}, Notify: true}
	r.write(e)
	r.send(r.c, 0)
	r.settle()
	r.expectNoReport(mfib.Arrived)
	r.send(r.a, 1, 2)
	r.expect(outputs{r.b: {1, 2}})
	if !r.Notifies {
		return
	}
	r.expectReport(r.a, mfib.Arrived)
	r.write(e)
	before := len(r.reported(r.flow, mfib.Arrived))
	r.send(r.a, 3)
	r.await("an Arrived report after asking again", func() bool { return len(r.reported(r.flow, mfib.Arrived)) > before })
}

func register(r *router) {
	r.write(mfib.Entry{Flow: r.flow, IIF: r.a, OIFs: []int{mfib.RegisterTunnel, r.b}})
	sizes := []int{packetSize, 1500, 60, packetSize}
	for n, size := range sizes {
		r.arrive(r.a, udp(header(r.flow, arrivalTTL), size, n))
	}
	r.expect(outputs{r.b: series(0, len(sizes))})
	r.expectReport(r.a, mfib.Register)
	r.write(mfib.Entry{Flow: r.flow, IIF: r.a, OIFs: []int{r.b}})
	r.send(r.a, 9)
	r.settle()
	reports := r.reported(r.flow, mfib.Register)
	if len(reports) != len(sizes) {
		r.t.Fatalf("%d Register reports, want %d", len(reports), len(sizes))
	}
	for n, size := range sizes {
		r.expectBytes("the packet to register", reports[n].Packet, udp(header(r.flow, arrivalTTL), size, n))
	}
}

func inject(r *router) {
	r.send(mfib.RegisterTunnel, 1)
	r.settle()
	r.write(mfib.Entry{Flow: r.flow, IIF: r.a, OIFs: []int{r.b}})
	r.send(mfib.RegisterTunnel, 2)
	r.expect(nil)
	r.expectNoReport(mfib.NoEntry, mfib.WrongInterface)

	r.write(mfib.Entry{Flow: r.flow, IIF: mfib.RegisterTunnel, OIFs: []int{r.b, r.c}})
	r.arrive(mfib.RegisterTunnel, packet(r.flow, 1, 3))
	r.send(mfib.RegisterTunnel, 4, 5)
	r.send(r.a, 6)
	r.expect(outputs{r.b: {4, 5}, r.c: {4, 5}})
	r.expectBytes("the injected packet", r.departed(r.b, r.flow)[0], packet(r.flow, arrivalTTL-1, 4))
}

// handOver moves the flow from old to link b. Link c is served by both paths, and
// d by the new one alone.
func handOver(r *router, old int) {
	moved := mfib.Entry{Flow: r.flow, IIF: r.b, OIFs: []int{r.c, r.d}}
	r.write(mfib.Entry{Flow: r.flow, IIF: old, OIFs: []int{r.c}, NextIIF: moved.IIF, NextOIFs: moved.OIFs})
	r.send(old, 0, 1, 2)
	r.expect(outputs{r.c: {0, 1, 2}})
	r.expectNoReport(mfib.Arrived, mfib.WrongInterface)

	if !r.HandsOver {
		r.await("a report of the new path", func() bool {
			r.send(r.b, 3)
			return len(r.reported(r.flow, mfib.WrongInterface, mfib.Arrived)) > 0
		})
		r.expectReport(r.b, mfib.WrongInterface, mfib.Arrived)
		r.settle()
		r.write(moved)
		r.send(old, 4)
		r.send(r.b, 5)
		r.expect(outputs{r.c: {0, 1, 2, 5}, r.d: {5}})
		return
	}

	// The new path is the faster at first.
	r.send(r.b, 5, 6, 7)
	r.settle()
	r.send(old, 3, 4, 5, 6, 7)
	n := 8
	r.await("an Arrived report", func() bool {
		r.send(old, n)
		r.send(r.b, n)
		n++
		time.Sleep(5 * time.Millisecond)
		return len(r.reported(r.flow, mfib.Arrived)) > 0
	})
	r.expectReport(r.b, mfib.Arrived)
	// At the rewrite, it is the slower.
	r.send(old, n, n+1)
	r.settle()
	r.write(moved)
	r.send(old, n+100)
	r.send(r.b, n, n+1, n+2, n+2)
	r.expectInAnyOrder(outputs{
		r.c: slices.Concat(series(0, n+3), []int{n + 2}),
		r.d: slices.Concat(series(5, n+3), []int{n + 2}),
	})
}

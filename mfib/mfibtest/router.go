package mfibtest

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"net/netip"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/pimsm/pimsm/internal/inet"
	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/wire"
)

// router drives a plane as a PIM router would, and records what comes of it.
type router struct {
	Config
	t          testing.TB
	harness    Harness
	plane      mfib.ForwardingPlane
	a, b, c, d int       // the links
	flow       mfib.Flow // the one that most clauses use
	links      []int     // those that are set
	out        map[int][][]byte
	markers    int

	mu       sync.Mutex // the router's lock: held around every call of the plane
	reports  []mfib.Report
	onReport func(mfib.Report)
}

const arrivalTTL = 9

func check(t testing.TB, c Config, h Harness, clause func(*router)) {
	c.Timeout = cmp.Or(c.Timeout, time.Minute)
	links := h.Interfaces()
	r := &router{
		Config: c, t: t, harness: h, plane: h.Plane(), out: make(map[int][][]byte),
		a: links[0].Index, b: links[1].Index, c: links[2].Index, d: links[3].Index,
	}
	r.flow = r.nthFlow(1, 1)

	ctx, cancel := context.WithCancel(context.Background())
	served := make(chan error, 1)
	go func() { served <- r.plane.Serve(ctx, r.deliver) }()
	defer func() {
		if len(served) > 0 {
			t.Errorf("Serve returned before its context ended")
		}
		cancel()
		select {
		case err := <-served:
			if err != nil {
				t.Errorf("Serve: %v", err)
			}
		case <-time.After(c.Timeout):
			t.Errorf("Serve did not return when its context ended")
		}
	}()
	for _, link := range links {
		r.setInterface(link)
	}
	clause(r)
}

func (r *router) deliver(reports []mfib.Report) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, report := range reports {
		report.Packet = bytes.Clone(report.Packet)
		r.reports = append(r.reports, report)
		if r.onReport != nil {
			r.onReport(report)
		}
	}
}

// call runs one of the plane's methods, which must succeed.
func (r *router) call(what string, method func() error) {
	r.t.Helper()
	r.mu.Lock()
	defer r.mu.Unlock()
	if err := method(); err != nil {
		r.t.Fatalf("%s: %v", what, err)
	}
}

func (r *router) setInterface(link mfib.Interface) {
	r.t.Helper()
	r.call("SetInterface", func() error { return r.plane.SetInterface(link) })
	if !slices.Contains(r.links, link.Index) {
		r.links = append(r.links, link.Index)
		slices.Sort(r.links)
	}
}

func (r *router) write(e mfib.Entry) {
	r.t.Helper()
	r.update(mfib.Update{Entry: e})
}

// update writes, and then reuses the slices, as the router does.
func (r *router) update(updates ...mfib.Update) {
	r.t.Helper()
	for i := range updates {
		updates[i].OIFs, updates[i].NextOIFs = slices.Clone(updates[i].OIFs), slices.Clone(updates[i].NextOIFs)
	}
	r.call("Write", func() error {
		r.plane.Write(updates)
		for _, u := range updates {
			clear(u.OIFs)
			clear(u.NextOIFs)
			if u.Err != nil {
				return u.Err
			}
		}
		return nil
	})
}

func (r *router) nthFlow(source byte, group int) mfib.Flow {
	if r.Family == wire.IPv4 {
		return mfib.Flow{
			Source: netip.AddrFrom4([4]byte{192, 0, 2, source}),
			Group:  netip.AddrFrom4([4]byte{239, 129, byte(group >> 8), byte(group)}),
		}
	}
	return mfib.Flow{
		Source: netip.AddrFrom16([16]byte{0x20, 0x01, 0x0d, 0xb8, 15: source}),
		Group:  netip.AddrFrom16([16]byte{0xff, 0x0e, 13: 1, 14: byte(group >> 8), 15: byte(group)}),
	}
}

// udp returns a packet of the given size, with sound checksums, that ends in n.
func udp(h inet.Header, size, n int) []byte {
	h.ID = uint16(n + 1)
	payload := make([]byte, size-len(inet.AppendUDP(nil, h, 0, 0, nil)))
	binary.BigEndian.PutUint32(payload[len(payload)-4:], uint32(n))
	return inet.AppendUDP(nil, h, 5000, 5000, payload)
}

const packetSize = 100

func header(flow mfib.Flow, ttl uint8) inet.Header {
	return inet.Header{Src: flow.Source, Dst: flow.Group, TTL: ttl, TOS: 0xb9}
}

func packet(flow mfib.Flow, ttl uint8, n int) []byte { return udp(header(flow, ttl), packetSize, n) }

func numberOf(p []byte) int { return int(binary.BigEndian.Uint32(p[len(p)-4:])) }

func series(from, to int) []int {
	var ns []int
	for n := from; n < to; n++ {
		ns = append(ns, n)
	}
	return ns
}

// arrive hands in a packet on a link or the register tunnel.
func (r *router) arrive(ifIndex int, p []byte) {
	r.t.Helper()
	if ifIndex != mfib.RegisterTunnel {
		r.harness.Arrive(ifIndex, p)
		return
	}
	r.call("Inject", func() error { return r.plane.Inject(p) })
	clear(p)
}

// send hands in numbered packets of the usual flow.
func (r *router) send(ifIndex int, numbers ...int) {
	r.t.Helper()
	for _, n := range numbers {
		r.arrive(ifIndex, packet(r.flow, arrivalTTL, n))
	}
}

func (r *router) await(what string, done func() bool) {
	r.t.Helper()
	deadline := time.Now().Add(r.Timeout)
	for pause := 100 * time.Microsecond; !done(); pause = min(2*pause, 20*time.Millisecond) {
		if time.Now().After(deadline) {
			r.t.Fatalf("waited %v in vain for %s", r.Timeout, what)
		}
		time.Sleep(pause)
	}
}

// departed returns all of a flow's packets that have left on a link.
func (r *router) departed(ifIndex int, flow mfib.Flow) (packets [][]byte) {
	r.out[ifIndex] = append(r.out[ifIndex], r.harness.Departed(ifIndex)...)
	for _, p := range r.out[ifIndex] {
		if h, ok := inet.Parse(p); ok && h.Src == flow.Source && h.Dst == flow.Group {
			packets = append(packets, p[:h.TotalLen])
		}
	}
	return packets
}

// reported returns all of a flow's reports of the given kinds.
func (r *router) reported(flow mfib.Flow, kinds ...mfib.ReportKind) (reports []mfib.Report) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, report := range r.reports {
		if report.Flow == flow && slices.Contains(kinds, report.Kind) {
			reports = append(reports, report)
		}
	}
	return reports
}

// settle returns once the plane has dealt with all that has arrived. It follows
// each input with a marker packet to every output and to the router.
func (r *router) settle() {
	r.t.Helper()
	for _, in := range append([]int{mfib.RegisterTunnel}, r.links...) {
		r.markers++
		marker := mfib.Entry{Flow: r.nthFlow(200, r.markers), IIF: in}
		marker.OIFs = slices.DeleteFunc(append([]int{mfib.RegisterTunnel}, r.links...), func(i int) bool { return i == in })
		r.write(marker)
		r.arrive(in, packet(marker.Flow, arrivalTTL, 0))
		for _, oif := range marker.OIFs {
			r.await("a packet that has an entry to be forwarded, or reported as Register", func() bool {
				if oif == mfib.RegisterTunnel {
					return len(r.reported(marker.Flow, mfib.Register)) > 0
				}
				return len(r.departed(oif, marker.Flow)) > 0
			})
		}
		r.update(mfib.Update{Entry: mfib.Entry{Flow: marker.Flow}, Delete: true})
	}
}

// outputs are the numbers of the packets that leave each link.
type outputs map[int][]int

// expect checks all that the usual flow has put out so far, on every link.
func (r *router) expect(want outputs) {
	r.t.Helper()
	r.compare(want, func([]int) {})
}

func (r *router) expectInAnyOrder(want outputs) {
	r.t.Helper()
	r.compare(want, slices.Sort)
}

func (r *router) compare(want outputs, arrange func([]int)) {
	r.t.Helper()
	r.settle()
	for i, link := range []int{r.a, r.b, r.c, r.d} {
		var got []int
		for _, p := range r.departed(link, r.flow) {
			got = append(got, numberOf(p))
		}
		if arrange(got); !slices.Equal(got, want[link]) {
			r.t.Fatalf("Interfaces()[%d] put out packets %v, want %v", i, got, want[link])
		}
	}
}

// expectReport waits for the usual flow's first report of some kinds, and checks it.
func (r *router) expectReport(ifIndex int, kinds ...mfib.ReportKind) {
	r.t.Helper()
	r.await("a report: "+kinds[0].String(), func() bool { return len(r.reported(r.flow, kinds...)) > 0 })
	got := r.reported(r.flow, kinds...)[0]
	if got.IfIndex != ifIndex || got.TTL != 0 && got.TTL != arrivalTTL {
		r.t.Fatalf("%v report has interface %d and TTL %d, want %d and %d", got.Kind, got.IfIndex, got.TTL, ifIndex, arrivalTTL)
	}
}

func (r *router) expectNoReport(kinds ...mfib.ReportKind) {
	r.t.Helper()
	if got := r.reported(r.flow, kinds...); len(got) > 0 {
		r.t.Fatalf("%v has an unexpected report: %v", r.flow, got[0].Kind)
	}
}

func (r *router) expectBytes(what string, got, want []byte) {
	r.t.Helper()
	if !bytes.Equal(got, want) {
		r.t.Fatalf("%s is\n%x, want\n%x", what, got, want)
	}
}

package faultsim

import (
	"fmt"
	"time"

	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/pim/pimtest"
)

// HandOver runs one seed of a new flow over point-to-point links with unequal
// delays, on the software plane. Each receiver has joined beforehand, and must get
// each packet once while the flow leaves the register tunnel and the shared tree.
func HandOver(seed uint64, record bool) *Report {
	d := newDice(seed)
	w := newWorld(pimtest.Config{Seed: seed, Family: pick(d, pim.IPv4, pim.IPv6)})
	finish := w.record(record)
	w.uses("family: " + w.Family().String())

	first, rp, lasts := drawPaths(w, d)
	source, group := w.addHost("S"), w.Group(1)
	w.Connect(source, first)
	w.SetRP(rp.Addr())
	w.SetName(group, "G")
	w.tell("the RP is %s", rp)
	for i, r := range lasts {
		h := w.addHost(fmt.Sprint("H", i+1))
		w.Connect(r, h)
		h.Join(group)
	}
	w.Run(d.between(15*time.Second, 80*time.Second))

	p := &probe{Flow: mfib.Flow{Source: source.Addr(), Group: group}, from: source}
	w.Run(drawFlow(w, d, p) + flightTime)
	w.checkDelivery(p)
	w.auditRouters()

	// It counts only if the flow did move.
	for _, r := range lasts {
		if e, _ := r.PIM().Entry(p.Flow); !e.SPTbit {
			w.fail(problem{invariantDelivery, p.Flow, r.String() + " is not on the shortest-path tree"})
		}
	}
	if !w.failed() {
		w.addSender(source, group, time.Second).start()
		w.probe(5 * time.Second)
	}
	if record && !w.failed() {
		w.depict(p.Flow)
	}
	return finish()
}

func (w *world) connect(a, b *pimtest.Router, delay time.Duration) *pimtest.Link {
	l := w.Connect(a, b).SetDelay(delay)
	w.totalDelay += delay
	w.tell("%s takes %v", l, delay)
	return l
}

// drawPaths builds the routers, and returns the first hop, the RP and the last hops.
func drawPaths(w *world, d dice) (first, rp *pimtest.Router, lasts []*pimtest.Router) {
	add := func() *pimtest.Router {
		w.report.Routers++
		return w.AddRouter(fmt.Sprint("R", w.report.Routers))
	}
	connect := func(a, b *pimtest.Router) (*pimtest.Link, time.Duration) {
		delay := d.between(100*time.Microsecond, pick(d, 2*time.Millisecond, 20*time.Millisecond, 60*time.Millisecond))
		return w.connect(a, b, delay), delay
	}
	extend := func(from *pimtest.Router) (to *pimtest.Router, total time.Duration) {
		for range d.from(1, 3) {
			to = add()
			_, delay := connect(from, to)
			from, total = to, total+delay
		}
		return to, total
	}

	shape := pick(d, "chain", "triangle", "triangle", "random graph", "random graph")
	w.uses("topology: " + shape)
	first = add()
	if shape != "random graph" {
		rp, toRP := extend(first)
		last, fromRP := extend(rp)
		if shape == "triangle" {
			delay, slower := d.between(0, toRP+fromRP), "shared tree"
			if d.percent(50) {
				delay, slower = toRP+fromRP+d.between(0, 100*time.Millisecond), "shortest-path tree"
			}
			w.uses("slower in a triangle: " + slower)
			w.connect(first, last, delay)
		}
		return first, rp, []*pimtest.Router{last}
	}
	for range d.from(3, 9) {
		parent := pick(d, w.Routers()...)
		connect(parent, add())
	}
	for range d.from(1, 5) {
		ends := some(d, 2, w.Routers())
		l, _ := connect(ends[0], ends[1])
		for _, i := range l.Interfaces() {
			i.SetCost(d.from(1, 3))
		}
	}
	return first, pick(d, w.Routers()...), some(d, d.from(1, 3), w.Routers())
}

// drawFlow starts the traffic, and returns how long it takes.
func drawFlow(w *world, d dice, p *probe) time.Duration {
	const lasts = 6 * time.Second
	interval := pick(d, 2*time.Millisecond, 10*time.Millisecond, 30*time.Millisecond, 200*time.Millisecond)
	send := func(every time.Duration, count int, payload []byte) {
		p.streams = append(p.streams, p.from.Stream(pimtest.Traffic{Group: p.Group, Interval: every, Count: count, Payload: payload}))
	}
	same, count := []byte("the same again"), int(lasts/interval)
	var kind string
	switch d.IntN(7) {
	case 0:
		kind = "identical, among numbered ones"
		send(interval, count, nil)
		send(interval*3/2, count*2/3, same)
	case 1:
		kind = "each sent up to four times"
		for at := time.Duration(0); at < lasts; at += 4 * interval {
			copies := d.from(1, 4)
			w.Clock().AfterFunc(at, func() { send(interval, copies, same) })
		}
	case 2:
		kind = "all identical, unevenly paced"
		linkOf(p.from).SetFaults(pimtest.LinkFaults{Jitter: interval})
		send(interval, count, same)
	case 3:
		kind = "all identical, evenly paced"
		p.blurred = int(2 * w.totalDelay / interval)
		send(interval, count, same)
	default:
		kind = "numbered"
		send(interval, count, nil)
	}
	w.uses("packets: " + kind)
	w.tell("packets: %s, every %v", kind, interval)
	return lasts
}

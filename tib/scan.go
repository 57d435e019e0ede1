package tib

import (
	"net/netip"
	"slices"

	"github.com/pimsm/pimsm/internal/btree"
	"github.com/pimsm/pimsm/wire"
)

// scan is a range of keys that is yet to be looked at.
type scan struct{ first, last btree.Key }

// maxScans bounds a queue of scans. Beyond it, one scan of everything is cheaper.
const maxScans = 1 << 16

// addScan queues s. all is the scan of everything, which makes others needless.
func addScan(queue []scan, s, all scan) []scan {
	n := len(queue)
	switch {
	case n > 0 && (queue[n-1] == s || queue[n-1] == all):
		return queue
	case s == all || n >= maxScans:
		// A scan under way goes on, or constant changes would starve its far end.
		return append(queue[:min(n, 1)], all)
	}
	return append(queue, s)
}

// runScans passes values to f until over says so, and returns what is left to do.
// An empty range counts as one value.
func runScans[V any](tree *btree.Tree[V], queue []scan, over func(done int) bool, f func(V)) []scan {
	for done, stopped := 0, false; len(queue) > 0 && !stopped; {
		s, before := &queue[0], done
		tree.Ascend(s.first, s.last, func(k btree.Key, v V) bool {
			if stopped = over(done); stopped {
				s.first = k
				return false
			}
			done++
			f(v)
			return true
		})
		if !stopped {
			queue, done = queue[1:], max(done, before+1)
			stopped = over(done)
		}
	}
	if len(queue) == 0 {
		return nil
	}
	return queue
}

func (t *TIB) otherFamily(p netip.Prefix) bool {
	return p.IsValid() && wire.FamilyOf(p.Addr()) != t.family
}

// RoutesChanged has the sources and RPs in a prefix looked up again. The zero
// prefix stands for all.
func (t *TIB) RoutesChanged(p netip.Prefix) {
	if t.otherFamily(p) || t.roots.Len() == 0 {
		return
	}
	first, last := bounds(p)
	t.routeScans = addScan(t.routeScans,
		scan{t.rootKey(first), t.rootKey(last)}, scan{last: t.rootKey(lastAddr())})
}

// rerouting is the entries whose route has changed, and which are yet to join the
// backlog. One source or RP may have millions.
type rerouting struct {
	next  *entry // and those after it in its root's list
	roots []*root
}

func (r *rerouting) done() bool { return r.next == nil && len(r.roots) == 0 }

func (t *TIB) scanRoutes() {
	w := &t.rerouting
	if w.done() { // or a flapping route could queue its root without end
		t.routeScans = runScans(t.roots, t.routeScans, t.sliceOver, func(r *root) {
			if route := t.host.Route(r.addr.netip()); !route.equal(r.route) {
				r.route, w.roots = t.routes.share(route), append(w.roots, r)
			}
		})
	}
	for budget := flushBudget; budget > 0 && !w.done(); budget-- {
		if w.next == nil {
			w.next, w.roots[0], w.roots = w.roots[0].entries, nil, w.roots[1:]
		}
		if e := w.next; e != nil {
			w.next = e.next
			if e.shunsSourceTree() {
				e.extra.echoTimer = t.now // the source's tree may work by the new route
			}
			t.enqueue(e)
		}
	}
}

// GroupsChanged has the host asked again about the groups in a prefix, and their
// entries derived afresh. The zero prefix stands for all.
func (t *TIB) GroupsChanged(p netip.Prefix) {
	if t.otherFamily(p) || t.entries.Len() == 0 {
		return
	}
	t.groupScans = addScan(t.groupScans, t.groupScan(p), t.groupScan(netip.Prefix{}))
}

func (t *TIB) groupScan(p netip.Prefix) scan {
	first, last := bounds(p)
	return scan{t.entryKey(first, addr{}), t.entryKey(last, lastAddr())}
}

func (t *TIB) scanGroups() {
	for done := 0; len(t.groupScans) > 0 && !t.sliceOver(done); done += leastWork {
		t.scanSomeGroups()
	}
	if len(t.groupScans) == 0 {
		t.probedRPs = nil
	}
}

// scanSomeGroups takes the next few entries. It collects them first, because
// settling an entry can add and remove others.
func (t *TIB) scanSomeGroups() {
	enough := func(done int) bool { return done >= leastWork }
	t.groupScans = runScans(t.entries, t.groupScans, enough, func(e *entry) { t.scanned = append(t.scanned, e) })
	for _, e := range t.scanned {
		t.remap(e)
	}
	for _, e := range t.scanned {
		if t.probedRPs != nil {
			t.probe(e)
		}
		t.settle(e)
	}
	t.settleTouched()
	t.scanned = slices.Delete(t.scanned, 0, len(t.scanned))
}

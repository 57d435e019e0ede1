// Package routetable is a unicast routing table in memory, for a host that has
// no [pim.MRIB] of its own.
//
//	var routes routetable.Table
//	router, err := pim.New(pim.Config{MRIB: &routes, ...})
//	routes.OnRoutes(router.RoutesChanged)
package routetable

import (
	"fmt"
	"net/netip"
	"slices"
	"sync"

	"github.com/gaissmai/bart"

	"github.com/pimsm/pimsm/internal/inet"
	"github.com/pimsm/pimsm/pim"
)

// Table holds one route for each prefix, of both families, and answers with the
// longest match. It is safe for concurrent use. The zero value is empty.
//
// A route that has no paths and is not Local makes its prefix unreachable, even
// where a shorter prefix covers it.
//
// Zones are ignored, and an IPv4-mapped address or prefix stands for the IPv4 one.
// So a host that copies an IPv6 routing table must leave out ::ffff:0:0/96.
type Table struct {
	mu        sync.RWMutex
	routes    bart.Table[pim.Route]
	listeners []func(...netip.Prefix)
}

// OnRoutes adds a function to be told which prefixes were added, changed or
// deleted, usually [pim.Router.RoutesChanged]. It is called on the goroutine
// that made the change, once Lookup shows it, with no lock held. It must not
// change the slice.
func (t *Table) OnRoutes(f func(prefixes ...netip.Prefix)) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.listeners = append(t.listeners, f)
}

// Lookup implements [pim.MRIB]. The caller must not change the route's paths.
func (t *Table) Lookup(addr netip.Addr) (pim.Route, bool) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	r, _ := t.routes.Lookup(inet.Plain(addr))
	if len(r.Paths) == 0 && !r.Local {
		return pim.Route{}, false
	}
	return r, true
}

// Set adds or replaces the route for a prefix, whose host bits are ignored. It
// copies the paths.
func (t *Table) Set(prefix netip.Prefix, r pim.Route) error {
	if err := check(prefix, r); err != nil {
		return err
	}
	t.change(func() []netip.Prefix { return t.set(nil, inet.PlainPrefix(prefix), r) })
	return nil
}

// Delete removes the routes for exactly these prefixes, where there are any.
func (t *Table) Delete(prefixes ...netip.Prefix) {
	t.change(func() (changed []netip.Prefix) {
		for _, p := range prefixes {
			p = inet.PlainPrefix(p)
			if _, ok := t.routes.Get(p); ok {
				t.routes.Delete(p)
				changed = append(changed, p)
			}
		}
		return changed
	})
}

// Replace makes routes the whole table in one step, and reports only the
// difference. On an error it changes nothing.
func (t *Table) Replace(routes map[netip.Prefix]pim.Route) error {
	masked := make(map[netip.Prefix]pim.Route, len(routes))
	for p, r := range routes {
		if err := check(p, r); err != nil {
			return err
		}
		p = inet.PlainPrefix(p)
		if _, twice := masked[p]; twice {
			return fmt.Errorf("routetable: two routes for %v", p)
		}
		masked[p] = r
	}
	t.change(func() (changed []netip.Prefix) {
		for p := range t.routes.All() {
			if _, ok := masked[p]; !ok {
				changed = append(changed, p)
			}
		}
		for _, p := range changed {
			t.routes.Delete(p)
		}
		for p, r := range masked {
			changed = t.set(changed, p, r)
		}
		return changed
	})
	return nil
}

// change runs edit under the lock, and reports the prefixes that it returns.
func (t *Table) change(edit func() []netip.Prefix) {
	t.mu.Lock()
	changed := edit()
	listeners := t.listeners
	t.mu.Unlock()
	if len(changed) == 0 {
		return
	}
	slices.SortFunc(changed, netip.Prefix.Compare)
	for _, f := range listeners {
		f(changed...)
	}
}

// set stores a route, and appends its prefix to changed if that is news. Stored
// paths are never written again, so Lookup can hand them out.
func (t *Table) set(changed []netip.Prefix, p netip.Prefix, r pim.Route) []netip.Prefix {
	if old, ok := t.routes.Get(p); ok && equal(old, r) {
		return changed
	}
	r.Paths = slices.Clone(r.Paths)
	t.routes.Insert(p, r)
	return append(changed, p)
}

func equal(a, b pim.Route) bool {
	return a.Preference == b.Preference && a.Metric == b.Metric &&
		a.Connected == b.Connected && a.Local == b.Local && slices.Equal(a.Paths, b.Paths)
}

func check(p netip.Prefix, r pim.Route) error {
	if !p.IsValid() {
		return fmt.Errorf("routetable: %v", p)
	}
	if !inet.PlainPrefix(p).IsValid() {
		return fmt.Errorf("routetable: %v is IPv4-mapped, but has no IPv4 prefix's length", p)
	}
	for _, path := range r.Paths {
		if path.IfIndex <= 0 {
			return fmt.Errorf("routetable: a path to %v has the interface index %d", p, path.IfIndex)
		}
	}
	return nil
}

package pim

import (
	"net/netip"
	"sync"
	"time"

	"github.com/pimsm/pimsm/internal/inet"
	"github.com/pimsm/pimsm/wire"
)

// maxChangedRoutes is how many prefixes are noted before all count as changed.
const maxChangedRoutes = 1 << 16

// alarm is the router's one clock timer, with the route changes that are waiting
// for it. Its lock is never held across a call that could take the host's, so
// the host can report changes from anywhere.
type alarm struct {
	clock Clock
	ring  func()

	mu      sync.Mutex
	timer   Timer
	at      time.Time // zero if not set
	routes  []netip.Prefix
	stopped bool
}

// set moves the alarm, or for the zero time cancels it.
func (a *alarm) set(at time.Time) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if len(a.routes) > 0 {
		at = a.clock.Now()
	}
	a.move(at)
}

func (a *alarm) move(at time.Time) {
	if a.stopped || at.Equal(a.at) {
		return
	}
	a.at = at
	if at.IsZero() {
		a.timer.Stop()
		return
	}
	if d := max(at.Sub(a.clock.Now()), 0); a.timer == nil {
		a.timer = a.clock.AfterFunc(d, a.ring)
	} else {
		a.timer.Reset(d)
	}
}

// rang notes that the timer may be spent, so that the next set is carried out
// even for the same time.
func (a *alarm) rang() {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.at = time.Time{}
}

func (a *alarm) stop() {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.timer != nil {
		a.timer.Stop()
	}
	a.stopped, a.routes = true, nil
}

func (a *alarm) routesChanged(family Family, prefixes []netip.Prefix) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.stopped {
		return
	}
	waiting := len(a.routes) > 0
	for _, p := range prefixes {
		switch p = inet.PlainPrefix(p); {
		case len(a.routes) == maxChangedRoutes:
			a.routes = append(a.routes[:0], netip.Prefix{})
		case !p.IsValid() || wire.FamilyOf(p.Addr()) == family:
			a.routes = append(a.routes, p)
		}
	}
	if !waiting && len(a.routes) > 0 {
		a.move(a.clock.Now())
	}
}

func (a *alarm) takeRoutes() []netip.Prefix {
	a.mu.Lock()
	defer a.mu.Unlock()
	routes := a.routes
	a.routes = nil
	return routes
}

package netwatch

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/pim/routetable"
)

// follower applies the kernel's events to a Watcher.
//
// A route event is applied alone where its meaning is sure. But when a link, an
// address or a next-hop object goes, the kernel removes and marks routes without
// a word, so then everything is read again and the difference is shown. Which
// routes go depends on the family, on sysctls and on the kernel's version, so
// only a link that no route can depend on is exempt. Events that come during a
// dump are applied after it, though it may have shown them already.
type follower struct {
	Config
	w    *Watcher
	conn *conn

	links  linkState
	routes *routeState

	// What the events of this batch have left to do.
	changed     map[routeKey]struct{}
	touched     map[int]bool // links that have changed, if only for a moment
	staleLinks  bool
	staleRoutes bool

	// ahead has the links whose state a dump may have shown before their events.
	// A route event that was queued by then can describe their old state.
	ahead map[int]bool

	// An IPv6 dump can skip routes if others are deleted while it runs. So while
	// the events from that time are read, recheck is how soon to dump again.
	recheck time.Duration
	due     time.Time // of the next dump, or zero
}

// retryDelay is the least time before a dump is repeated without a new reason.
const retryDelay = time.Second

func open(c Config, w *Watcher) (source, error) {
	conn, err := dial()
	if err != nil {
		return nil, fmt.Errorf("netwatch: %w", err)
	}
	f := &follower{Config: c, w: w, conn: conn, touched: map[int]bool{}, ahead: map[int]bool{}}
	err = f.resync()
	if _, found := f.links.vrf(c.VRF); err == nil && c.VRF != "" && !found {
		err = fmt.Errorf("there is no VRF named %q", c.VRF)
	}
	if err != nil {
		_ = conn.close()
		return nil, fmt.Errorf("netwatch: %w", err)
	}
	return f, nil
}

func (f *follower) close() error { return f.conn.close() }

func (f *follower) run(ctx context.Context) error {
	for ctx.Err() == nil {
		more, err := f.conn.read(f.handle)
		if errors.Is(err, errOverflow) {
			f.Logger.Warn("netlink events were lost; reading links and routes again")
			f.staleRoutes = true
		} else if err != nil {
			return fmt.Errorf("netwatch: %w", err)
		}
		dumped := f.settle(more)
		if !more && !dumped {
			if err := f.conn.wait(ctx, f.due); err != nil {
				return fmt.Errorf("netwatch: %w", err)
			}
		}
	}
	return nil
}

func (f *follower) handle(m syscall.NetlinkMessage) {
	switch m.Header.Type {
	case unix.RTM_NEWLINK:
		// The event itself is compared, as a link may be down and up again before a
		// dump could show it.
		if l, ok := decodeLink(m.Data); ok && l != f.links.links[l.index] {
			f.touched[l.index] = true
		}
	case unix.RTM_DELLINK:
		if l, ok := decodeLink(m.Data); ok {
			f.touched[l.index] = true
		}
	case unix.RTM_DELADDR:
		if a, ok := decodeAddress(m.Data); ok && !a.routed() {
			f.touched[a.index] = true
		} else {
			f.staleRoutes = true
		}
	case unix.RTM_NEWADDR: // often just a new lifetime
		f.staleLinks = true
	case unix.RTM_NEWNEXTHOP, unix.RTM_DELNEXTHOP:
		id, n := decodeNexthop(m.Data)
		if _, known := f.routes.nexthops[id]; known && !f.staleRoutes {
			f.staleRoutes = f.routes.inUse(id)
		}
		if f.routes.nexthops[id] = n; m.Header.Type == unix.RTM_DELNEXTHOP {
			delete(f.routes.nexthops, id)
		}
	case unix.RTM_NEWROUTE, unix.RTM_DELROUTE:
		f.handleRoute(m)
	}
}

func (f *follower) handleRoute(m syscall.NetlinkMessage) {
	key, r, ok := decodeRoute(m.Data)
	deleted := m.Header.Type == unix.RTM_DELROUTE
	if deleted && key.prefix.Addr().Is6() && key.table == f.routes.table && f.recheck != 0 && f.due.IsZero() {
		f.due = time.Now().Add(f.recheck)
	}
	if !ok || !f.routes.follows(key, r) {
		return
	}
	if deleted {
		ok = f.routes.remove(key, r)
	} else {
		ok = f.routes.add(key, r, m.Header.Flags)
	}
	f.changed[key] = struct{}{}
	f.staleRoutes = f.staleRoutes || !ok
}

// settle shows the effect of a batch of events, and reports whether that took a
// full dump. more says that the batch has left events in the queue.
func (f *follower) settle(more bool) (dumped bool) {
	stale := f.staleRoutes || !f.due.IsZero() && !time.Now().Before(f.due) ||
		len(f.ahead) > 0 && len(f.changed) > 0 && f.routes.usesAny(f.ahead)
	if !more {
		f.recheck = 0
		clear(f.ahead)
	}
	reread := f.staleLinks || len(f.touched) > 0
	if reread && !stale {
		stale = !f.rereadLinks()
	}
	f.staleLinks, f.staleRoutes = false, false
	clear(f.touched)
	if !stale {
		f.showChanged()
		if reread {
			f.w.setLinks(f.links.running(f.VRF))
		}
		return false
	}
	if err := f.resync(); err != nil {
		f.Logger.Warn("reading links and routes failed; will try again", "error", err)
		f.due = time.Now().Add(retryDelay)
		return false
	}
	return true
}

// rereadLinks reads the links alone. It fails if what has happened to them may
// have changed a route.
func (f *follower) rereadLinks() bool {
	links, err := readLinks(f.conn)
	if err != nil {
		return false
	}
	f.links.markDifferences(links, f.touched)
	for index := range f.touched {
		if f.links.routed(index) || links.routed(index) {
			return false
		}
	}
	if len(f.touched) > 0 && f.routes.usesAny(f.touched) {
		return false
	}
	f.links = links
	maps.Copy(f.ahead, f.touched)
	return true
}

// resync reads everything, and shows what differs.
func (f *follower) resync() error {
	if err := f.conn.discard(); err != nil {
		return err
	}
	start := time.Now()
	// Links come first: the kernel sends a link or address event before it has
	// flushed the routes, and this dump waits for the lock that it holds until then.
	links, err := readLinks(f.conn)
	if err != nil {
		return fmt.Errorf("reading links: %w", err)
	}
	table, localTable := uint32(unix.RT_TABLE_MAIN), uint32(unix.RT_TABLE_LOCAL)
	if f.VRF != "" {
		device, _ := links.vrf(f.VRF) // no route is in table 0
		table, localTable = device.vrfTable, device.vrfTable
	}
	routes, err := readRoutes(f.conn, cmp.Or(f.Table, table), localTable)
	if err != nil {
		return fmt.Errorf("reading routes: %w", err)
	}
	f.links, f.routes, f.changed = links, routes, map[routeKey]struct{}{}
	clear(f.ahead)
	f.due, f.recheck = time.Time{}, max(retryDelay, 10*time.Since(start))

	for _, v := range f.views() {
		answers := map[netip.Prefix]pim.Route{}
		for key := range routes.routes {
			if key.table != v.id {
				continue
			}
			if r, ok := routes.answer(key, v.local, links, f.Preference); ok {
				answers[key.prefix] = r
			}
		}
		if err := v.table.Replace(answers); err != nil {
			return err
		}
	}
	f.w.setLinks(links.running(f.VRF))
	return nil
}

func (f *follower) showChanged() {
	for key := range f.changed {
		for _, v := range f.views() {
			if key.table != v.id {
				continue
			}
			if r, ok := f.routes.answer(key, v.local, f.links, f.Preference); !ok {
				v.table.Delete(key.prefix)
			} else if err := v.table.Set(key.prefix, r); err != nil {
				f.Logger.Warn("a route was ignored", "error", err)
			}
		}
	}
	clear(f.changed)
}

// view is one of the Watcher's tables, with the kernel's that it shows.
type view struct {
	table *routetable.Table
	id    uint32
	local bool
}

func (f *follower) views() [2]view {
	return [2]view{{&f.w.local, f.routes.localTable, true}, {&f.w.routes, f.routes.table, false}}
}

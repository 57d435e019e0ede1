// Package netwatch follows the links, addresses and unicast routes of Linux over
// netlink, for a host that leaves routing to the kernel. It needs no privilege.
//
//	w, err := netwatch.Open(netwatch.Config{})
//	router, err := pim.New(pim.Config{MRIB: w, ...})
//	w.OnRoutes(router.RoutesChanged)
//	w.OnLinks(func(links []pim.Link) { /* SetInterface, RemoveInterface */ })
//	err = w.Run(ctx)
//
// A changed route costs little at any table size. A changed link or address
// makes the watcher read the whole table again, as the kernel then removes routes
// without a word. That is spared for a link that no route uses and that has no
// address but IPv6 link-local ones, such as a container's port on a bridge.
//
// One watcher serves both families. It stays in the network namespace of the
// thread that opened it. On other systems, Open fails with
// [errors.ErrUnsupported].
package netwatch

import (
	"context"
	"log/slog"
	"net/netip"
	"slices"
	"sync"

	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/pim/routetable"
)

// Config says what to follow. The zero value is the main table, and the links
// that are in no VRF.
type Config struct {
	// VRF names a VRF device, whose links and table are followed instead. It must
	// exist at first, and may then go and come back.
	VRF string
	// Table is the one routing table that answers for all but the router's own
	// addresses, so it needs the connected routes too. Policy rules play no part.
	// Zero means the VRF's table, or the main one.
	Table uint32
	// Preference gives the Assert preference of the routes of a protocol, numbered
	// as in /etc/iproute2/rt_protos. Nil means [DefaultPreference]. Connected
	// routes always have preference and metric 0.
	Preference func(protocol uint8) uint32
	// Logger is told of overflows and failed reads. Nil is silent.
	Logger *slog.Logger
}

// DefaultPreference returns the usual administrative distance of a protocol's
// routes: kernel 0; static, DHCP and router advertisements 1; BGP 20; EIGRP 90;
// Babel 100; OSPF 110; IS-IS 115; RIP 120; and any other 255.
func DefaultPreference(protocol uint8) uint32 {
	switch protocol {
	case 2: // kernel
		return 0
	case 3, 4, 9, 16, 196: // boot (as "ip route add" gives), static, ra, dhcp, FRR's static
		return 1
	case 186:
		return 20
	case 192:
		return 90
	case 42:
		return 100
	case 188:
		return 110
	case 187:
		return 115
	case 189, 190: // RIP, and FRR's RIPng
		return 120
	}
	return 255
}

// Watcher is a copy of the kernel's state. It is a [pim.MRIB], and is safe for
// concurrent use.
type Watcher struct {
	source source
	// The kernel too looks for its own addresses first.
	local, routes routetable.Table

	mu      sync.Mutex
	links   []pim.Link
	onLinks []func([]pim.Link)
}

// source keeps a Watcher up to date.
type source interface {
	run(context.Context) error
	close() error
}

// Open reads the present state. [Watcher.Run] keeps it fresh, and misses nothing
// that happens in between.
func Open(c Config) (*Watcher, error) {
	if c.Preference == nil {
		c.Preference = DefaultPreference
	}
	if c.Logger == nil {
		c.Logger = slog.New(slog.DiscardHandler)
	}
	w := &Watcher{}
	var err error
	if w.source, err = open(c, w); err != nil {
		return nil, err
	}
	return w, nil
}

// Run follows changes until ctx ends, and then returns nil. Call it once, and
// Close afterwards. The functions given to OnLinks and OnRoutes run on its
// goroutine.
func (w *Watcher) Run(ctx context.Context) error {
	w.announceLinks()
	if err := w.source.run(ctx); ctx.Err() == nil {
		return err
	}
	return nil
}

// Close closes the netlink sockets.
func (w *Watcher) Close() error { return w.source.close() }

// Lookup implements [pim.MRIB], and allocates nothing.
//
// Of a prefix's routes it takes the one of lowest metric that has a live path. A
// path over a link that has lost its carrier is not live, although the kernel by
// default goes on using it. Blackhole, unreachable, prohibit and throw routes
// mean no route. Routes that depend on TOS or on the source are ignored. An
// address of the router's own is Local, and also Connected to its link.
func (w *Watcher) Lookup(addr netip.Addr) (pim.Route, bool) {
	if r, ok := w.local.Lookup(addr); ok {
		return r, true
	}
	return w.routes.Lookup(addr)
}

// OnRoutes adds a function to be told of the prefixes whose answer has changed,
// usually [pim.Router.RoutesChanged].
func (w *Watcher) OnRoutes(f func(prefixes ...netip.Prefix)) {
	w.local.OnRoutes(f)
	w.routes.OnRoutes(f)
}

// Links returns the links that are up and running, by index. Primary addresses
// come first, and older before newer. Tentative, duplicate and host-scope
// addresses are left out. An address with a peer is listed alone, as a /32 or
// /128, and the peer is Connected in Lookup.
func (w *Watcher) Links() []pim.Link {
	w.mu.Lock()
	defer w.mu.Unlock()
	links := slices.Clone(w.links)
	for i := range links {
		links[i].Addrs = slices.Clone(links[i].Addrs)
	}
	return links
}

// OnLinks adds a function to be given all of [Watcher.Links] when Run starts, and
// again after each change, once Lookup shows what that did to the routes.
func (w *Watcher) OnLinks(f func(links []pim.Link)) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.onLinks = append(w.onLinks, f)
}

func (w *Watcher) announceLinks() {
	w.mu.Lock()
	listeners := w.onLinks
	w.mu.Unlock()
	for _, f := range listeners {
		f(w.Links())
	}
}

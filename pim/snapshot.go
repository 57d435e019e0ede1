package pim

import (
	"cmp"
	"iter"
	"net/netip"
	"slices"
	"time"

	"github.com/pimsm/pimsm/internal/inet"
	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/tib"
	"github.com/pimsm/pimsm/wire"
)

// InterfaceState is a copy of what a router knows of one interface.
type InterfaceState struct {
	Link
	// Addr is the primary address. The interface is idle while it is zero.
	Addr    netip.Addr
	Passive bool

	// DR is the link's Designated Router, which is Addr if that is this router.
	DR           netip.Addr
	DRPriority   uint32
	GenerationID uint32
	Neighbors    int
	NextHello    time.Time

	// Timers are the interface's own, with the defaults filled in. The three after
	// it are what the link's routers have settled on (§4.3.3).
	Timers                    LinkTimers
	EffectivePropagationDelay time.Duration
	EffectiveOverrideInterval time.Duration
	SuppressionEnabled        bool
}

// Interfaces returns the interfaces, by index.
func (r *Router) Interfaces() []InterfaceState {
	r.mu.Lock()
	defer r.mu.Unlock()
	var states []InterfaceState
	for _, ifc := range r.sortedIfaces() {
		s := InterfaceState{
			Link: ifc.link, Addr: ifc.addr, Passive: ifc.passive(),
			DR: ifc.dr, DRPriority: ifc.drPriority(), GenerationID: ifc.generationID,
			Neighbors: len(ifc.neighbors), NextHello: r.epoch.Clock(ifc.helloTimer.Deadline()),
			Timers:                    ifc.timers,
			EffectivePropagationDelay: ifc.shared.PropagationDelay,
			EffectiveOverrideInterval: ifc.shared.OverrideInterval,
			SuppressionEnabled:        ifc.shared.SuppressionEnabled,
		}
		s.Addrs = slices.Clone(s.Addrs)
		states = append(states, s)
	}
	return states
}

// Neighbor is a copy of what a router knows of another on one of its links.
type Neighbor struct {
	IfIndex int
	Addr    netip.Addr
	// DR says that it is the link's Designated Router.
	DR bool
	// Since is when it was first heard, or last restarted. Expires is zero if it
	// never times out.
	Since, Expires time.Time
	// Hello is its last, less unknown options and any secondary addresses that
	// another neighbor has listed since.
	Hello wire.Hello
}

// Neighbors returns the neighbors, by interface and address.
func (r *Router) Neighbors() []Neighbor {
	r.mu.Lock()
	defer r.mu.Unlock()
	var list []Neighbor
	for _, ifc := range r.sortedIfaces() {
		for _, n := range ifc.neighbors {
			hello := n.hello
			hello.Addresses = slices.Clone(hello.Addresses)
			list = append(list, Neighbor{
				IfIndex: ifc.link.Index, Addr: n.addr, DR: n.addr == ifc.dr, Hello: hello,
				Since: r.epoch.Clock(n.since), Expires: r.epoch.Clock(n.liveness.Deadline()),
			})
		}
	}
	return list
}

// Entry is a copy of the state of one tree, with the plane's counters for it.
type Entry struct {
	tib.State
	// These are as in [mfib.Activity], and zero if the plane has none.
	Packets, Bytes, WrongInterface uint64
}

// EntryFilter chooses entries. A zero prefix matches all, and an entry without a
// source matches any Sources. A prefix of an impossible length matches nothing.
type EntryFilter struct {
	Groups, Sources netip.Prefix
}

// Entries walks the (*,*,RP) entries, and then each group's (*,G) and (S,G), in
// the order of their addresses.
//
// It copies a few hundred at a time, and holds no lock while it yields, so the
// loop may be slow and may call the router. An entry that exists throughout the
// walk is seen exactly once.
func (r *Router) Entries(f EntryFilter) iter.Seq[Entry] {
	return func(yield func(Entry) bool) {
		groups, sources := inet.PlainPrefix(f.Groups), inet.PlainPrefix(f.Sources)
		if f.Groups.Addr().IsValid() && !groups.IsValid() || f.Sources.Addr().IsValid() && !sources.IsValid() {
			return
		}
		r.mu.Lock()
		cursor := r.tib.Walk(groups, sources)
		r.mu.Unlock()
		var states []tib.State
		for !cursor.Done() {
			r.mu.Lock()
			states = r.tib.AppendStates(states[:0], &cursor)
			entries := r.withActivity(states...)
			r.mu.Unlock()
			for _, e := range entries {
				if !yield(e) {
					return
				}
			}
		}
	}
}

// Entry returns the state for one flow, or for (*,G) if it has no source.
func (r *Router) Entry(f mfib.Flow) (Entry, bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if s, ok := r.tib.State(plainFlow(f)); ok {
		return r.withActivity(s)[0], true
	}
	return Entry{}, false
}

func (r *Router) withActivity(states ...tib.State) []Entry {
	entries := make([]Entry, len(states))
	var activity []mfib.Activity
	for i, s := range states {
		if entries[i].State = s; s.Forwarding != nil {
			activity = append(activity, mfib.Activity{Flow: s.Flow})
		}
	}
	if len(activity) == 0 {
		return entries
	}
	if err := r.plane.ReadActivity(activity); err != nil {
		r.counters.planeErrors++
		return entries
	}
	for i := range entries {
		if e := &entries[i]; e.Forwarding != nil {
			e.Packets, e.Bytes, e.WrongInterface = activity[0].Packets, activity[0].Bytes, activity[0].WrongInterface
			e.TTL = cmp.Or(activity[0].TTL, e.TTL)
			activity = activity[1:]
		}
	}
	return entries
}

// RPF returns the way that Joins take towards a source, before any Assert. The
// group chooses among equal-cost paths, and may be zero.
func (r *Router) RPF(f mfib.Flow) tib.RPF {
	r.mu.Lock()
	defer r.mu.Unlock()
	f = plainFlow(f)
	return r.tib.RPF(f.Source, f.Group, false)
}

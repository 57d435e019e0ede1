package pim

import (
	"log/slog"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/tib"
)

// Event is a change in a router's state. Fields that do not apply are zero.
type Event struct {
	Time time.Time
	Kind EventKind
	// Flow has no source for (*,G). For (*,*,RP) it has no group, and the RP as its
	// source.
	Flow    mfib.Flow
	IfIndex int
	// Addr is the neighbor, DR, BSR, RP or Assert winner that the kind speaks of.
	// Downstream events have none: that state is the interface's.
	Addr netip.Addr
	// Zone is the admin-scope zone concerned.
	Zone netip.Prefix
	// Reason says, for people, why a neighbor is down or the plane failed.
	Reason string
}

// String returns one line for people, without the time.
func (e Event) String() string {
	s := string(e.Kind)
	if e.Flow != (mfib.Flow{}) {
		s += " " + e.Flow.String()
	}
	if e.Addr.IsValid() {
		s += " " + e.Addr.String()
	}
	if e.IfIndex != 0 {
		s += " on " + strconv.Itoa(e.IfIndex)
	}
	if e.Reason != "" {
		s += ": " + e.Reason
	}
	return s
}

// EventKind says what an [Event] is. Later versions may add kinds.
type EventKind string

// Events about routers.
const (
	EventNeighborUp        EventKind = "neighbor_up"
	EventNeighborRestarted EventKind = "neighbor_restarted"
	EventNeighborDown      EventKind = "neighbor_down"
	EventDRChanged         EventKind = "dr_changed"
	// EventRPsChanged is any change of the group-to-RP mappings.
	EventRPsChanged EventKind = "rps_changed"
	// EventBSRChanged is a zone's new BSR, or with no Addr its loss.
	EventBSRChanged EventKind = "bsr_changed"
)

// Events about trees.
const (
	// An interface has begun or ceased to have Join state.
	EventDownstreamJoined = EventKind(tib.DownstreamJoined)
	EventDownstreamPruned = EventKind(tib.DownstreamPruned)
	// This router has joined through a new neighbor, or has left the tree.
	EventUpstreamJoined = EventKind(tib.UpstreamJoined)
	EventUpstreamPruned = EventKind(tib.UpstreamPruned)
	// A flow has arrived on its shortest-path tree.
	EventSPTbitSet = EventKind(tib.SPTbitSet)
	// A DR has begun or ceased to send a flow's packets to the RP.
	EventRegisterStarted = EventKind(tib.RegisterStarted)
	EventRegisterStopped = EventKind(tib.RegisterStopped)

	EventAssertWon   = EventKind(tib.AssertWon)
	EventAssertLost  = EventKind(tib.AssertLost)
	EventAssertEnded = EventKind(tib.AssertEnded)

	// A source of this domain has begun or ceased to send: one that a DR, Addr, has
	// registered with this RP, or one for which this router is the DR. At an RP,
	// these are the sources for MSDP to announce.
	EventSourceActive   = EventKind(tib.SourceActive)
	EventSourceInactive = EventKind(tib.SourceInactive)

	// The plane has failed. The router tries again.
	EventWriteFailed = EventKind(tib.WriteFailed)
	EventReadFailed  = EventKind(tib.ReadFailed)
)

// Subscription is a stream of a router's events.
type Subscription struct {
	router *Router
	events chan Event
	missed atomic.Uint64
}

// Subscribe returns the events from now on. The router never waits for a reader:
// an event that finds the buffer full is lost, and counted.
func (r *Router) Subscribe(buffer int) *Subscription {
	s := &Subscription{router: r, events: make(chan Event, min(max(buffer, 1), 1<<20))}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.closed {
		close(s.events)
	} else {
		r.subscriptions = append(r.subscriptions, s)
	}
	return s
}

// Events returns the channel, which is closed with the subscription or the router.
func (s *Subscription) Events() <-chan Event { return s.events }

// Missed returns how many events have been lost. A reader that mirrors the
// router's state must take a new snapshot when it grows.
func (s *Subscription) Missed() uint64 { return s.missed.Load() }

// Close ends the subscription. Further calls do nothing.
func (s *Subscription) Close() {
	r := s.router
	r.mu.Lock()
	defer r.mu.Unlock()
	if i := slices.Index(r.subscriptions, s); i >= 0 {
		r.subscriptions = slices.Delete(r.subscriptions, i, i+1)
		close(s.events)
	}
}

func (r *Router) publish(e Event) {
	if len(r.subscriptions) > 0 {
		e.Time = r.epoch.Clock(r.now)
	}
	for _, s := range r.subscriptions {
		select {
		case s.events <- e:
		default:
			s.missed.Add(1)
		}
	}

	level := slog.LevelDebug
	switch {
	case e.Kind == EventWriteFailed || e.Kind == EventReadFailed:
		level = slog.LevelWarn
	case e.Flow == mfib.Flow{}:
		level = slog.LevelInfo
	}
	if !r.log.Enabled(level) {
		return
	}
	attrs := []slog.Attr{r.ifaceAttr(e.IfIndex), addrAttr("address", e.Addr)}
	if e.Flow != (mfib.Flow{}) {
		attrs = append(attrs, slog.String("flow", e.Flow.String()))
	}
	if e.Zone.IsValid() {
		attrs = append(attrs, slog.String("zone", e.Zone.String()))
	}
	if e.Reason != "" {
		attrs = append(attrs, slog.String("reason", e.Reason))
	}
	r.log.Log(r.now, level, strings.ReplaceAll(string(e.Kind), "_", " "), attrs...)
}

// ifaceAttr and addrAttr return the empty attribute, which is not logged, for a
// zero value.
func (r *Router) ifaceAttr(index int) slog.Attr {
	if ifc := r.ifaces[index]; ifc != nil {
		return slog.String("interface", ifc.link.Name)
	} else if index > 0 {
		return slog.Int("interface", index)
	}
	return slog.Attr{}
}

func addrAttr(key string, a netip.Addr) slog.Attr {
	if !a.IsValid() {
		return slog.Attr{}
	}
	return slog.String(key, a.String())
}

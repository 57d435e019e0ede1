package pim

import (
	"log/slog"
	"maps"
	"net/netip"

	"github.com/pimsm/pimsm/tib"
	"github.com/pimsm/pimsm/wire"
)

// DropReason is why a message, a part of one or a report was not acted on, or why
// a message was not sent. Later versions may add reasons.
type DropReason string

// Reasons in the message itself.
const (
	DropMalformed        DropReason = "malformed"
	DropChecksum         DropReason = "bad_checksum"
	DropUnsupported      DropReason = "unsupported"       // another version, type or encoding
	DropWrongDestination DropReason = "wrong_destination" // not the one that its type goes to
	DropBadEntry         DropReason = "bad_entry"         // a Join or Prune of no sparse-mode kind
	DropBadAddress                  = DropReason(tib.RefusedAddress)
	DropTTL              DropReason = "ttl_expired" // a packet that was to be registered
)

// Reasons in the router's state.
const (
	DropNoInterface     DropReason = "no_interface"      // PIM does not run where it came in
	DropOwnAddress      DropReason = "own_address"       // it claims to be from this router
	DropNotNeighbor     DropReason = "not_neighbor"      // its sender has sent no Hello
	DropNotRP           DropReason = "not_rp"            // a Register for another RP's group
	DropNoSourceAddress DropReason = "no_source_address" // no routable address to send from
	// DropWrongRP is a Join(*,G) that names, or a Register-Stop that comes from,
	// another router than RP(G).
	DropWrongRP = DropReason(tib.RefusedWrongRP)
)

// Reasons in the policy.
const (
	DropNeighborFilter DropReason = "neighbor_filter"
	DropJoinFilter     DropReason = "join_filter"
	DropRegisterFilter DropReason = "register_filter"
	DropBoundary                  = DropReason(tib.RefusedBoundary)
	DropSSMRange                  = DropReason(tib.RefusedSSM)
	DropStarStarRPOff             = DropReason(tib.RefusedStarStarRP)
)

// Reasons in the [Limits].
const (
	DropNeighborLimit    DropReason = "neighbor_limit"
	DropSecondaryLimit   DropReason = "secondary_limit"
	DropEntryLimit                  = DropReason(tib.RefusedEntryLimit)
	DropFlowLimit                   = DropReason(tib.RefusedFlowLimit)
	DropQueueLimit       DropReason = "queue_limit"
	DropAssertRate       DropReason = "assert_rate"
	DropRegisterStopRate DropReason = "register_stop_rate"
)

// Counters are a router's totals since [New], and the present sizes of its tables.
// The maps hold only what has occurred.
type Counters struct {
	// Received counts the messages that could be decoded, and Sent those that the
	// transport took.
	Received, Sent map[wire.Type]uint64
	Drops          map[DropReason]uint64
	// Reports counts the plane's reports.
	Reports uint64
	// SendErrors and PlaneErrors count the failures of the transport and the plane.
	SendErrors, PlaneErrors uint64

	Tables tib.Stats
	// QueuedJoinPrunes is how many Joins and Prunes wait to be sent.
	QueuedJoinPrunes int
}

type counters struct {
	received, sent                   [256]uint64 // by wire.Type
	dropped                          map[DropReason]uint64
	reports, sendErrors, planeErrors uint64
}

// Counters returns a copy of the counters.
func (r *Router) Counters() Counters {
	r.mu.Lock()
	defer r.mu.Unlock()
	c := &r.counters
	return Counters{
		Received: byType(&c.received), Sent: byType(&c.sent), Drops: maps.Clone(c.dropped),
		Reports: c.reports, SendErrors: c.sendErrors, PlaneErrors: c.planeErrors,
		Tables: r.tib.Stats(), QueuedJoinPrunes: r.joins.queued,
	}
}

func byType(counts *[256]uint64) map[wire.Type]uint64 {
	m := make(map[wire.Type]uint64)
	for t, n := range counts {
		if n > 0 {
			m[wire.Type(t)] = n
		}
	}
	return m
}

// drop counts and logs. about is the sender, or else the address concerned.
func (r *Router) drop(why DropReason, ifIndex int, about netip.Addr) {
	r.counters.dropped[why]++
	level := slog.LevelWarn
	switch why {
	case DropNoInterface, DropNotNeighbor, DropTTL, DropStarStarRPOff,
		DropNeighborFilter, DropJoinFilter, DropRegisterFilter, DropBoundary,
		DropBootstrapNotRPF, DropBootstrapNotStarting, DropBootstrapNotPreferred, DropNotBSR, DropBSRBorder, DropBSRFilter:
		level = slog.LevelDebug // these are no sign of a fault
	}
	if r.log.Enabled(level) {
		r.log.Log(r.now, level, "dropped: "+string(why), r.ifaceAttr(ifIndex), addrAttr("address", about))
	}
}

package software

import "maps"

// Counters are a forwarder's totals since it was made.
type Counters struct {
	// Received counts the packets given to Receive and Inject.
	Received uint64
	// Sent counts the copies and fragments that left through Ports.
	Sent uint64
	// Drops has an element for each reason that has occurred.
	Drops map[DropReason]uint64
	// ReportsLost counts the reports, other than Register, that found their queue
	// full. A later packet raises each again.
	ReportsLost uint64
}

// DropReason says why a packet, or one copy of it, went no further. Its value
// suits a metric's label. Later versions may add reasons.
type DropReason string

// The reasons for a drop.
const (
	DropMalformed        DropReason = "malformed"             // not a sound IP packet of the forwarder's family
	DropNotRoutable      DropReason = "not_routable"          // the group or the source may not leave its link
	DropMembership       DropReason = "membership_message"    // IGMP or MLD, which is sent to the group that it speaks of
	DropUnknownInterface DropReason = "unknown_interface"     // from or to an interface that is not set
	DropNoEntry          DropReason = "no_entry"              // no entry came in time, or none was there for Inject
	DropHoldFull         DropReason = "hold_queue_full"       // no room to wait for an entry
	DropWrongInterface   DropReason = "wrong_interface"       // not from the entry's incoming interface
	DropNoOutput         DropReason = "no_outgoing_interface" // the entry has no outgoing interface
	DropTTL              DropReason = "ttl_expired"           // the TTL or hop limit ran out
	DropDuplicate        DropReason = "duplicate"             // the other path of a hand-over brought it first, or it is looping
	DropTooBig           DropReason = "too_big"               // over an outgoing MTU, and not to be fragmented
	DropRegisterFull     DropReason = "register_queue_full"   // the router is behind with Register reports
	DropSendFailed       DropReason = "send_failed"           // Ports did not take it
)

// dropCounts is Counters.Drops without a map look-up for each packet.
type dropCounts struct {
	malformed, notRoutable, membership, unknownInterface uint64
	noEntry, holdFull, wrongInterface, noOutput, ttl     uint64
	duplicate, tooBig, registerFull, sendFailed          uint64
}

// Counters returns the totals so far.
func (f *Forwarder) Counters() Counters {
	f.mu.Lock()
	defer f.mu.Unlock()
	c, d := f.counters, &f.dropped
	c.Drops = map[DropReason]uint64{
		DropMalformed:        d.malformed,
		DropNotRoutable:      d.notRoutable,
		DropMembership:       d.membership,
		DropUnknownInterface: d.unknownInterface,
		DropNoEntry:          d.noEntry,
		DropHoldFull:         d.holdFull,
		DropWrongInterface:   d.wrongInterface,
		DropNoOutput:         d.noOutput,
		DropTTL:              d.ttl,
		DropDuplicate:        d.duplicate,
		DropTooBig:           d.tooBig,
		DropRegisterFull:     d.registerFull,
		DropSendFailed:       d.sendFailed,
	}
	maps.DeleteFunc(c.Drops, func(_ DropReason, n uint64) bool { return n == 0 })
	return c
}

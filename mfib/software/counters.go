package software

import "strconv"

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

// DropReason says why a packet, or one copy of it, went no further.
type DropReason uint8

// The reasons for a drop.
const (
	DropMalformed        DropReason = iota + 1 // not a sound IP packet of the forwarder's family
	DropNotRoutable                            // the group or the source may not leave its link
	DropMembership                             // IGMP or MLD, which is sent to the group that it speaks of
	DropUnknownInterface                       // from or to an interface that is not set
	DropNoEntry                                // no entry came in time, or none was there for Inject
	DropHoldFull                               // no room to wait for an entry
	DropWrongInterface                         // not from the entry's incoming interface
	DropNoOutput                               // the entry has no outgoing interface
	DropTTL                                    // the TTL or hop limit ran out
	DropDuplicate                              // the other path of a hand-over brought it first
	DropTooBig                                 // over an outgoing MTU, and not to be fragmented
	DropRegisterFull                           // the router is behind with Register reports
	DropSendFailed                             // Ports did not take it
	dropReasons
)

// String returns the reason as a label, such as "no_entry".
func (r DropReason) String() string {
	if r == 0 || r >= dropReasons {
		return "drop reason " + strconv.Itoa(int(r))
	}
	return [dropReasons]string{
		DropMalformed:        "malformed",
		DropNotRoutable:      "not_routable",
		DropMembership:       "membership_message",
		DropUnknownInterface: "unknown_interface",
		DropNoEntry:          "no_entry",
		DropHoldFull:         "hold_queue_full",
		DropWrongInterface:   "wrong_interface",
		DropNoOutput:         "no_outgoing_interface",
		DropTTL:              "ttl_expired",
		DropDuplicate:        "duplicate",
		DropTooBig:           "too_big",
		DropRegisterFull:     "register_queue_full",
		DropSendFailed:       "send_failed",
	}[r]
}

// MarshalText returns the same.
func (r DropReason) MarshalText() ([]byte, error) { return []byte(r.String()), nil }

// Counters returns the totals so far.
func (f *Forwarder) Counters() Counters {
	f.mu.Lock()
	defer f.mu.Unlock()
	c := f.counters
	c.Drops = make(map[DropReason]uint64)
	for r, n := range f.dropped {
		if n > 0 {
			c.Drops[DropReason(r)] = n
		}
	}
	return c
}

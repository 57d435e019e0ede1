package querier

import (
	"log/slog"
	"maps"
	"net/netip"
)

// Counters are totals since [New].
type Counters struct {
	// These count the messages that passed the checks on a whole message. Leaves
	// are IGMPv2 Leave and MLDv1 Done messages.
	QueriesReceived, ReportsReceived, LeavesReceived uint64

	QueriesSent uint64
	// SendErrors counts the queries that could not be sent.
	SendErrors uint64
	// SinkErrors counts the times that the sink refused a filter.
	SinkErrors uint64
	// Drops has the reasons that have occurred.
	Drops map[DropReason]uint64
}

// DropReason says why input was ignored. Its value suits a metric's label. Later
// versions may add reasons.
type DropReason string

// Reasons to drop a message.
const (
	DropNoInterface      DropReason = "no_interface"      // arrived on an interface that is not in use
	DropMalformed        DropReason = "malformed"         // cannot be decoded
	DropChecksum         DropReason = "bad_checksum"      // damaged
	DropUnsupported      DropReason = "unsupported"       // not a query, report or leave
	DropTTL              DropReason = "bad_ttl"           // TTL or hop limit above 1
	DropSource           DropReason = "bad_source"        // from an address that may not send it
	DropOffLink          DropReason = "off_link"          // a report from outside the link's subnets
	DropWrongDestination DropReason = "wrong_destination" // to neither its group nor this router
	DropVersion          DropReason = "version"           // older than MinVersion, or a leave on an IGMPv1 link
)

// Reasons to drop one record, or one source of it. The rest is used.
const (
	DropRecordType   DropReason = "unknown_record_type" // none of the six
	DropGroup        DropReason = "bad_group"           // not a group that can be reported or queried
	DropRecordSource DropReason = "bad_record_source"   // a source that cannot send to the group
	DropSSM          DropReason = "ssm"                 // exclude mode or an older version, in an SSM range
	DropOlderHost    DropReason = "older_host"          // a leave or block that an older member could not contest
	DropFiltered     DropReason = "filtered"            // refused by Policy.AllowMember
	DropGroupLimit   DropReason = "group_limit"         // at Limits.Groups
	DropSourceLimit  DropReason = "source_limit"        // at Limits.Sources or Limits.SourcesPerGroup
)

// Counters returns the current totals.
func (q *Querier) Counters() Counters {
	q.mu.Lock()
	defer q.mu.Unlock()
	c := q.core.counters
	c.Drops = maps.Clone(c.Drops)
	return c
}

// drop counts and logs ignored input. The group may be zero.
func (c *core) drop(ifc *iface, reason DropReason, from, group netip.Addr) {
	c.counters.Drops[reason]++
	level := slog.LevelWarn
	switch {
	// These happen on healthy links.
	case reason == DropUnsupported, reason == DropRecordType, reason == DropOlderHost, reason == DropFiltered,
		reason == DropSource && from.IsUnspecified():
		level = slog.LevelDebug
	}
	if !c.log.Enabled(level) {
		return
	}
	attrs := []slog.Attr{slog.Any("from", from)}
	if group.IsValid() {
		attrs = append(attrs, slog.Any("group", group))
	}
	// With the reason in the message, each has a rate limit of its own.
	c.logOn(ifc, level, "membership input dropped: "+string(reason), attrs...)
}

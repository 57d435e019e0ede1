// Package querier is the router side of IGMP and MLD. It learns which groups
// and sources the hosts on each link want, and tells a [Sink], usually a
// [pim.Router].
//
// It speaks IGMPv3 (RFC 9776) and MLDv2 (RFC 9777), serves hosts and routers of
// IGMPv1, IGMPv2 (RFC 2236) and MLDv1 (RFC 2710), and applies the rules for
// Source-Specific Multicast (RFC 4604). One machine serves both protocols, under
// IGMP's names: MLD's listener is a member here, and its multicast address a
// group.
//
// # Where the RFCs leave a choice
//
//   - Robustness and Query Interval are adopted only from a router that beats
//     this one in the election, and only until this one takes over. A router that
//     starts up and loses cannot undo the querier's configuration.
//   - Another router's specific query lowers timers to the Last Member Query
//     Count times the query's own Max Response Time, in every version.
//   - Specific queries that have begun are finished after a lost election, since
//     their timers are already lowered.
//   - An older IGMP General Query makes the interface query in that version
//     (RFC 9776 §6.6.2), until none has come for the Other Querier Present
//     Interval, or its sender queries in a newer version. So a takeover is in the
//     newest version. An older router that has lost the election is silent, and
//     cannot be told from one that has gone: where one stays, set
//     [InterfaceConfig.Version]. MLDv1 is spoken only where it is configured
//     (RFC 9777 §8.3.1).
//   - Hosts name no sources for a while after an older General Query, and do not
//     say when that is over. So the querier sends a General Query 261 s after the
//     last older one, and in IGMP again after 351 s (RFC 3376 §8.12, RFC 9776
//     §8.12, with the default intervals).
//   - An interface that queries in an older version still accepts newer reports.
//     What it cannot ask about is left to time out.
//   - An IGMPv2 Leave or MLDv1 Done counts as TO_IN({}) even for a group that no
//     older host has lately reported.
//   - In exclude mode the RFCs' state does not show which sources a host has named.
//     For a [NamedSourceSink] the querier follows that beside it, and sends no other
//     queries for it. A source is named from the ALLOW, IS_IN or TO_IN of a host in
//     include mode, until the Last Member Query Time after the last such host's leave
//     or a query that none answers, or until the Group Membership Interval is over.
//     Two hosts are known by address for each source. A further host's leave that
//     brings on no query, such as a change to exclude mode, is left to time out.
//   - A query from 0.0.0.0, as snooping switches send, is dropped.
//
// A [pim.Packet] does not show the Router Alert option. Dropping MLD messages
// that lack it (RFC 9777 §7.4, §7.6) is left to the transport.
package querier

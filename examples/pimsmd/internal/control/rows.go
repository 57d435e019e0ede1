// Package control is the protocol of pimsmd's control socket, with both its ends.
//
// The socket speaks HTTP. An answer is one JSON object a line, so that neither end
// has to hold a whole table. The objects are also what --json prints, so a field
// that has been released keeps its name and its meaning for good.
package control

import (
	"net/netip"
	"strings"
	"time"
	"unicode"
)

// Word turns one of the library's names into the form that values have in JSON
// and in metrics: "Join/Prune" becomes "join_prune", and "IPv4" "ipv4".
func Word(name string) string {
	parts := strings.FieldsFunc(name, func(r rune) bool { return !unicode.IsLetter(r) && !unicode.IsDigit(r) })
	return strings.ToLower(strings.Join(parts, "_"))
}

// Tree names the state that a row is about. (*,G) has no source. (*,*,RP) has no
// group either.
type Tree struct {
	Source netip.Addr `json:"source,omitzero"`
	Group  netip.Addr `json:"group,omitzero"`
	RP     netip.Addr `json:"rp,omitzero"`
}

// Interface is a link in one family. One that is configured but down has no family.
type Interface struct {
	Interface string `json:"interface"`
	Family    string `json:"family,omitempty"`
	State     string `json:"state"` // up, passive, no_address, failed or down
	Error     string `json:"error,omitempty"`

	Address    netip.Addr `json:"address,omitzero"`
	MTU        int        `json:"mtu,omitempty"`
	Neighbors  int        `json:"neighbors"`
	DR         netip.Addr `json:"dr_address,omitzero"`
	DRPriority *uint32    `json:"dr_priority,omitempty"`

	HelloPeriod     float64 `json:"hello_period_seconds,omitempty"`
	JoinPrunePeriod float64 `json:"join_prune_period_seconds,omitempty"`
	// These are what the link's routers have agreed on (RFC 7761 §4.3.3).
	EffectivePropagationDelay float64 `json:"effective_propagation_delay_seconds,omitempty"`
	EffectiveOverrideInterval float64 `json:"effective_override_interval_seconds,omitempty"`
	SuppressionEnabled        bool    `json:"suppression_enabled"`

	Querier        netip.Addr `json:"querier_address,omitzero"`
	QuerierVersion int        `json:"querier_version,omitempty"`
	MemberGroups   int        `json:"member_groups"`
}

// Neighbor is a PIM router on a link.
type Neighbor struct {
	Interface   string       `json:"interface"`
	Address     netip.Addr   `json:"address"`
	Uptime      int64        `json:"uptime_seconds"`
	Expires     *int64       `json:"expires_seconds,omitempty"`
	DRPriority  *uint32      `json:"dr_priority,omitempty"`
	DR          bool         `json:"dr"`
	Secondaries []netip.Addr `json:"secondary_addresses,omitempty"`
}

// Route is a multicast route.
type Route struct {
	Tree
	// Incoming is where packets are accepted, and Upstream the neighbor there.
	Incoming string     `json:"incoming,omitempty"`
	Upstream netip.Addr `json:"upstream,omitzero"`
	Outgoing []string   `json:"outgoing"`

	Joined         bool   `json:"joined"`
	SPT            bool   `json:"spt"`
	SSM            bool   `json:"ssm"`
	RPTPruned      bool   `json:"rpt_pruned"`
	Register       string `json:"register,omitempty"` // at the DR: join, join_pending or prune
	Packets        uint64 `json:"packets"`
	Bytes          uint64 `json:"bytes"`
	WrongInterface uint64 `json:"wrong_interface_packets"`
	Uptime         int64  `json:"uptime_seconds"`
	Keepalive      *int64 `json:"keepalive_seconds,omitempty"`
	// Error is why the forwarding plane does not have the route.
	Error string `json:"error,omitempty"`
}

// Join is what the routers on a link have asked of this one.
type Join struct {
	Interface string `json:"interface"`
	Tree
	// RPT says that it is about the shared tree. With a source, that is (S,G,rpt).
	RPT     bool   `json:"rpt"`
	State   string `json:"state"` // join, prune_pending or prune
	Expires *int64 `json:"expires_seconds,omitempty"`
}

// Assert is the outcome of an Assert on a link. The metric is the winner's.
type Assert struct {
	Interface string `json:"interface"`
	Tree
	State      string     `json:"state"` // winner or loser
	Winner     netip.Addr `json:"winner"`
	RPT        bool       `json:"rpt"`
	Preference uint32     `json:"preference"`
	Metric     uint32     `json:"metric"`
	Expires    *int64     `json:"expires_seconds,omitempty"`
}

// Member is what the hosts on a link, or the config, want of a group.
type Member struct {
	Interface string     `json:"interface"`
	Group     netip.Addr `json:"group"`
	Mode      string     `json:"mode"` // include or exclude
	// Sources are the wanted ones, or in exclude mode the blocked ones.
	Sources  []netip.Addr `json:"sources"`
	Origin   string       `json:"origin"` // igmp, mld or static
	Version  int          `json:"version,omitempty"`
	Reporter netip.Addr   `json:"reporter,omitzero"`
	Uptime   *int64       `json:"uptime_seconds,omitempty"`
	Expires  *int64       `json:"expires_seconds,omitempty"`
	Refused  bool         `json:"refused"`
}

// Mapping is an RP for a range of groups.
type Mapping struct {
	Groups   netip.Prefix `json:"groups"`
	RP       netip.Addr   `json:"rp"`
	Origin   string       `json:"origin"` // static, bsr or embedded
	Local    bool         `json:"local"`
	Override bool         `json:"override"`
	Bidir    bool         `json:"bidir"`

	Zone           netip.Prefix `json:"zone,omitzero"`
	Priority       *uint8       `json:"priority,omitempty"`
	HashMaskLength *uint8       `json:"hash_mask_length,omitempty"`
	Expires        *int64       `json:"expires_seconds,omitempty"`
}

// Zone is the Bootstrap state of the global zone or an admin-scope zone.
type Zone struct {
	Family   string       `json:"family"`
	Zone     netip.Prefix `json:"zone,omitzero"`
	Boundary bool         `json:"boundary"`
	State    string       `json:"state"`
	BSR      netip.Addr   `json:"bsr,omitzero"`
	Priority *uint8       `json:"priority,omitempty"`
	Timer    *int64       `json:"timer_seconds,omitempty"`

	NextAdvertisement *int64    `json:"next_advertisement_seconds,omitempty"`
	RPSet             []Mapping `json:"rp_set"`
	Candidates        []Mapping `json:"candidates"`
}

// RPF is the way to a source or an RP.
type RPF struct {
	Address    netip.Addr `json:"address"`
	State      string     `json:"state"` // neighbor, connected, local, no_neighbor, no_pim or no_route
	Interface  string     `json:"interface,omitempty"`
	Neighbor   netip.Addr `json:"neighbor,omitzero"`
	NextHop    netip.Addr `json:"next_hop,omitzero"`
	Paths      int        `json:"paths"`
	Preference *uint32    `json:"preference,omitempty"`
	Metric     *uint32    `json:"metric,omitempty"`
}

// Counter is one sample of a metric, whose name lacks the "pimsmd_" here.
type Counter struct {
	Family string            `json:"family"`
	Name   string            `json:"name"`
	Labels map[string]string `json:"labels,omitempty"`
	Value  uint64            `json:"value"`
}

// Event is a change in the router's state.
type Event struct {
	Time   time.Time `json:"time"`
	Family string    `json:"family"`
	Kind   string    `json:"kind"`
	Tree
	Interface string       `json:"interface,omitempty"`
	Address   netip.Addr   `json:"address,omitzero"`
	Zone      netip.Prefix `json:"zone,omitzero"`
	Reason    string       `json:"reason,omitempty"`
	// Count is how many events a slow reader has lost, if Kind is events_missed.
	Count uint64 `json:"count,omitempty"`
}

// Explanation is what the router does with a flow.
type Explanation struct {
	Source  netip.Addr `json:"source,omitzero"`
	Group   netip.Addr `json:"group"`
	Verdict string     `json:"verdict"`
	Lines   []string   `json:"lines"`
}

// Reload is the outcome of reading the config file again.
type Reload struct {
	File          string   `json:"file"`
	Changed       []string `json:"changed"`
	RestartNeeded []string `json:"restart_needed"`
	// Errors are what the system has refused. The daemon goes on trying.
	Errors []string `json:"errors"`
}

package querier

import (
	"net/netip"
	"time"

	"github.com/pimsm/pimsm/internal/timer"
	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/wire/gmp"
	"github.com/pimsm/pimsm/wire/igmp"
	"github.com/pimsm/pimsm/wire/mld"
)

// version counts as IGMP does. MLDv1 behaves as v2, and MLDv2 as v3.
type version int

const (
	v1 version = 1 + iota
	v2
	v3
)

// olderTimers run while a host or querier of v1, or of v2, is present.
type olderTimers [2]timer.Time

func (t *olderTimers) set(v version, deadline timer.Time) { t[v-v1] = deadline }

// oldest returns the compatibility mode (RFC 9776 §7.3.2).
func (t *olderTimers) oldest(now timer.Time) version {
	for i, deadline := range t {
		if deadline > now {
			return v1 + version(i)
		}
	}
	return v3
}

// protocol is what differs between IGMP and MLD.
type protocol struct {
	family pim.Family
	name   string
	first  version // the one that the protocol numbers 1

	allSystems netip.Addr
	// routerGroups are those that a router's interface has joined: all systems,
	// all routers, all PIM routers, and the group for v3 reports.
	routerGroups [4]netip.Addr

	// responseUnit and maxResponse are the range of the Max Resp Code.
	responseUnit time.Duration
	maxResponse  [v3 + 1]time.Duration

	decode          func(b []byte, src, dst netip.Addr) (gmp.Message, error)
	encode          func(b []byte, m gmp.Message, src, dst netip.Addr) ([]byte, error)
	maxQuerySources func(mtu int) int
}

func newProtocol(f pim.Family) protocol {
	if f == pim.IPv4 {
		group := func(n byte) netip.Addr { return netip.AddrFrom4([4]byte{224, 0, 0, n}) }
		const unit = 100 * time.Millisecond
		return protocol{
			family: f, name: "igmp", first: v1,
			allSystems:   group(1),
			routerGroups: [...]netip.Addr{group(1), group(2), f.AllPIMRouters(), group(22)},
			responseUnit: unit,
			// IGMPv1 sends no such time, so nothing narrows its range.
			maxResponse: [...]time.Duration{v1: 31744 * unit, v2: 255 * unit, v3: 31744 * unit},
			decode:      new(igmp.Decoder).Decode, encode: igmp.Append, maxQuerySources: igmp.MaxQuerySources,
		}
	}
	group := func(n byte) netip.Addr { return netip.AddrFrom16([16]byte{0: 0xff, 1: 0x02, 15: n}) }
	const unit = time.Millisecond
	return protocol{
		family: f, name: "mld", first: v2,
		allSystems:   group(1),
		routerGroups: [...]netip.Addr{group(1), group(2), f.AllPIMRouters(), group(0x16)},
		responseUnit: unit,
		maxResponse:  [...]time.Duration{v2: 65535 * unit, v3: 8387584 * unit},
		decode:       new(mld.Decoder).Decode, encode: mld.Append, maxQuerySources: mld.MaxQuerySources,
	}
}

// version converts from the protocol's own numbering, and number to it.
func (p *protocol) version(number int) version { return p.first + version(number-1) }
func (p *protocol) number(v version) int       { return int(v-p.first) + 1 }

// isReportable reports whether hosts send reports for g. They send none for all
// systems (RFC 9776 §5), nor for IPv6 scopes 0 and 1 (RFC 9777 §6).
func (p *protocol) isReportable(g netip.Addr) bool {
	return g.IsMulticast() && !g.Is4In6() && g != p.allSystems && (g.Is4() || g.As16()[1]&0x0f > 1)
}

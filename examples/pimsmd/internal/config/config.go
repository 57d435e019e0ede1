// Package config reads pimsmd's config file into the library's own types.
//
// The file is stored data: a key that has been released keeps its name, its type
// and its meaning for good.
package config

import (
	"log/slog"
	"net/netip"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/pimsm/pimsm/bsr"
	"github.com/pimsm/pimsm/mfib/software"
	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/pim/netwatch"
	"github.com/pimsm/pimsm/pim/querier"
	"github.com/pimsm/pimsm/wire"
)

// Config is all that an operator chooses. Its lists hold both families.
type Config struct {
	LogLevel slog.Level
	Startup

	Timers     pim.Timers // the link timers are in each interface
	Limits     pim.Limits
	Policy     Policy
	StaticRPs  []pim.StaticRP
	AnycastRPs []pim.AnycastRP
	BSR        bsr.Config
	Interfaces []Interface
}

// Startup is the part of a config that a reload cannot change.
type Startup struct {
	LogFormat     string
	MetricsListen netip.AddrPort
	Routing       Routing
	Forwarding    Forwarding
}

// Routing says which unicast routes lead to sources and RPs.
type Routing struct {
	Families    []pim.Family
	VRF         string
	Table       uint32
	Preferences map[uint8]uint32 // for Asserts, by the route's protocol
}

// Forwarding chooses and tunes the forwarding plane.
type Forwarding struct {
	Plane         string
	PathSkew      time.Duration
	Table         uint32
	PlainHandOver bool
	Software      software.Limits
}

// Policy is a [pim.Policy] as data, so that two can be compared.
type Policy struct {
	SSMRanges              []netip.Prefix
	SPT                    []pim.SPTRule
	RegisterSources        []netip.Addr
	StarStarRP, EmbeddedRP bool

	Registers, Mappings, CandidateRPs Filter
}

// Interface holds the settings of some links, which need not exist yet.
type Interface struct {
	Names    []string // or patterns
	Enabled  bool
	Families []pim.Family

	PIM             pim.InterfaceConfig
	StaticNeighbors []netip.Addr
	IGMP, MLD       Querier
	StaticMembers   map[netip.Addr][]netip.Addr // the sources of each group
	Filters         LinkFilters
}

// Querier is how IGMP or MLD runs on a link.
type Querier struct {
	Enabled bool
	querier.InterfaceConfig
}

// LinkFilters are the filters of one link.
type LinkFilters struct{ Neighbors, Joins, Members, Bootstraps Filter }

var bothFamilies = []pim.Family{pim.IPv4, pim.IPv6}

// Link returns the settings of a link, or nil if it is not to be used.
func (c *Config) Link(name string) *Interface {
	if i := c.match(name); i != nil && i.Enabled {
		return i
	}
	return nil
}

func (c *Config) match(link string) *Interface {
	for n, i := range c.Interfaces {
		if slices.ContainsFunc(i.Names, func(name string) bool { return matches(name, link) }) {
			return &c.Interfaces[n]
		}
	}
	return nil
}

// matches reports whether a name or a pattern stands for a link. No pattern takes
// the loopback or a register tunnel.
func matches(name, link string) bool {
	if !isPattern(name) {
		return name == link
	}
	if slices.ContainsFunc([]string{"pimsm4-", "pimsm6-", "pimreg", "pim6reg"}, func(p string) bool { return strings.HasPrefix(link, p) }) {
		return false
	}
	ok, _ := path.Match(name, link)
	return ok && link != "lo"
}

func isPattern(name string) bool { return strings.ContainsAny(name, "*?[") }

// Unmatched returns the names and patterns of enabled interfaces that stand for
// none of some links.
func (c *Config) Unmatched(links []pim.Link) (names []string) {
	for _, i := range c.Interfaces {
		for _, name := range i.Names {
			if i.Enabled && !slices.ContainsFunc(links, func(l pim.Link) bool { return matches(name, l.Name) }) {
				names = append(names, name)
			}
		}
	}
	return names
}

// Preference returns the Assert preference of a protocol's routes.
func (r Routing) Preference(protocol uint8) uint32 {
	if p, ok := r.Preferences[protocol]; ok {
		return p
	}
	return netwatch.DefaultPreference(protocol)
}

func only[T any](f pim.Family, all []T, addr func(T) netip.Addr) (some []T) {
	for _, x := range all {
		if wire.FamilyOf(addr(x)) == f {
			some = append(some, x)
		}
	}
	return some
}

func addrOf(f pim.Family, addrs []netip.Addr) netip.Addr {
	if i := slices.IndexFunc(addrs, func(a netip.Addr) bool { return wire.FamilyOf(a) == f }); i >= 0 {
		return addrs[i]
	}
	return netip.Addr{}
}

// StaticRPsOf returns one family's static RPs.
func (c *Config) StaticRPsOf(f pim.Family) []pim.StaticRP {
	return only(f, c.StaticRPs, func(rp pim.StaticRP) netip.Addr { return rp.Addr })
}

// AnycastRPsOf returns one family's Anycast-RP sets.
func (c *Config) AnycastRPsOf(f pim.Family) []pim.AnycastRP {
	return only(f, c.AnycastRPs, func(rp pim.AnycastRP) netip.Addr { return rp.Addr })
}

// BSROf returns one family's part in the Bootstrap mechanism.
func (c *Config) BSROf(f pim.Family) bsr.Config {
	b := c.BSR
	b.CandidateBSRs = only(f, b.CandidateBSRs, func(c bsr.CandidateBSR) netip.Addr { return c.Addr })
	b.CandidateRPs = only(f, b.CandidateRPs, func(c bsr.CandidateRP) netip.Addr { return c.Addr })
	return b
}

// PIMOf returns the link's PIM settings in one family.
func (i *Interface) PIMOf(f pim.Family) pim.InterfaceConfig {
	c := i.PIM
	c.StaticNeighbor = addrOf(f, i.StaticNeighbors)
	return c
}

// QuerierOf returns the link's IGMP or MLD settings.
func (i *Interface) QuerierOf(f pim.Family) Querier {
	if f == pim.IPv4 {
		return i.IGMP
	}
	return i.MLD
}

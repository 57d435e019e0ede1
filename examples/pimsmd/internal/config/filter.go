package config

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/pim/querier"
)

// Filter is a prefix list. The first rule that matches decides, and what none
// matches is denied. A nil filter permits everything.
type Filter []rule

type rule struct {
	permit bool
	// prefixes has one element for each of the filter's fields. Zero matches all.
	prefixes [3]netip.Prefix
}

// permits takes the values of the filter's fields, in order. One that the request
// lacks is zero, and matches no prefix.
func (f Filter) permits(values ...netip.Prefix) bool {
rules:
	for _, r := range f {
		for i, v := range values {
			if p := r.prefixes[i]; p.IsValid() && (v.Bits() < p.Bits() || !p.Contains(v.Addr())) {
				continue rules
			}
		}
		return r.permit
	}
	return f == nil
}

func single(a netip.Addr) netip.Prefix { return netip.PrefixFrom(a, a.BitLen()) }

// filter parses rules such as "deny group 239.1.0.0/16 source 10.0.0.0/8". The name
// of the first field may be left out.
func filter(fields ...string) parser[Filter] {
	rules := list(fromText(`"permit any"`, func(text string) (rule, error) { return parseRule(text, fields) }))
	return func(v any) (Filter, error) { return rules(v) }
}

func parseRule(text string, fields []string) (r rule, err error) {
	words := strings.Fields(strings.ToLower(text))
	if len(words) < 2 || words[0] != "permit" && words[0] != "deny" {
		return r, fmt.Errorf(`%q is no rule; write "permit" or "deny", and then a prefix or "any"`, text)
	}
	r.permit, words = words[0] == "permit", words[1:]
	if words[0] == "any" || strings.ContainsAny(words[0], ".:") {
		words = slices.Insert(words, 0, fields[0])
	}
	var seen []string
	var family netip.Addr
	for pair := range slices.Chunk(words, 2) {
		field, parse := pair[0], parseUnicastPrefix
		if field == "group" || field == "zone" {
			parse = parseGroups
		}
		i := slices.Index(fields, field)
		switch {
		case i < 0:
			return r, fmt.Errorf("%q: this filter cannot match on %q; use %s", text, field, oneOf(fields))
		case len(pair) < 2:
			return r, fmt.Errorf("%q: put a prefix after %q", text, field)
		case slices.Contains(seen, field):
			return r, fmt.Errorf("%q: %s is given twice; write a rule for each", text, field)
		}
		if seen = append(seen, field); pair[1] == "any" {
			continue
		}
		if r.prefixes[i], err = parse(pair[1]); err != nil {
			return r, fmt.Errorf("%s %w", field, err)
		}
		if family.IsValid() && family.Is4() != r.prefixes[i].Addr().Is4() {
			return r, fmt.Errorf("%q mixes IPv4 and IPv6, so nothing can match it; write a rule for each", text)
		}
		family = r.prefixes[i].Addr()
	}
	return r, nil
}

// The fields of each filter, in the order in which the functions below pass them.
var (
	neighborFilter    = filter("neighbor")
	joinFilter        = filter("group", "source", "neighbor")
	memberFilter      = filter("group", "source")
	bootstrapFilter   = filter("bsr", "zone")
	registerFilter    = filter("group", "source", "dr")
	mappingFilter     = filter("group", "rp")
	candidateRPFilter = filter("group", "rp", "sender")
)

// Router returns the policy for one family's router. The router calls link, often,
// for the filters of an interface.
func (p Policy) Router(f pim.Family, link func(ifIndex int) LinkFilters) pim.Policy {
	return pim.Policy{
		SSMRanges: p.SSMRanges, SPT: p.SPT, RegisterSource: addrOf(f, p.RegisterSources),
		StarStarRP: p.StarStarRP, DisableEmbeddedRP: !p.EmbeddedRP,

		AllowNeighbor: func(ifIndex int, addr netip.Addr) bool {
			return link(ifIndex).Neighbors.permits(single(addr))
		},
		AllowJoin: func(ifIndex int, neighbor netip.Addr, flow mfib.Flow) bool {
			joins := link(ifIndex).Joins
			if !flow.Group.IsValid() {
				flow.Source = netip.Addr{} // that of (*,*,RP) is the RP
			}
			return joins == nil || joins.permits(single(flow.Group), single(flow.Source), single(neighbor))
		},
		AllowBootstrap: func(ifIndex int, bsr netip.Addr, zone netip.Prefix) bool {
			return link(ifIndex).Bootstraps.permits(single(bsr), zone)
		},
		AllowRegister: func(dr netip.Addr, flow mfib.Flow) bool {
			return p.Registers.permits(single(flow.Group), single(flow.Source), single(dr))
		},
		AllowMapping: func(rp netip.Addr, groups netip.Prefix) bool {
			return p.Mappings.permits(groups, single(rp))
		},
		AllowCandidateRP: func(sender, rp netip.Addr, groups netip.Prefix) bool {
			return p.CandidateRPs.permits(groups, single(rp), single(sender))
		},
	}
}

// Querier returns the policy for a querier.
func (p Policy) Querier(link func(ifIndex int) LinkFilters) querier.Policy {
	return querier.Policy{
		SSMRanges: p.SSMRanges,
		AllowMember: func(ifIndex int, f mfib.Flow) bool {
			return link(ifIndex).Members.permits(single(f.Group), single(f.Source))
		},
	}
}

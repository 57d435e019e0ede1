package scenario

import (
	"net/netip"
	"slices"
	"strings"

	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/wire"
)

// The kinds of term.
const (
	kindHello        = "Hello"
	kindJoin         = "Join"
	kindPrune        = "Prune"
	kindAssert       = "Assert"
	kindAssertCancel = "AssertCancel"
	kindRegister     = "Register"
	kindNullRegister = "Null-Register"
	kindRegisterStop = "Register-Stop"
	kindBootstrap    = "Bootstrap"
	kindCandidateRP  = "C-RP-Adv"
	kindData         = "Data"
	kindFragment     = "Fragment"
	kindTooBig       = "Packet-Too-Big"
	kindReport       = "Report"
)

var kinds = []string{
	kindHello, kindJoin, kindPrune, kindAssert, kindAssertCancel, kindRegister, kindNullRegister,
	kindRegisterStop, kindBootstrap, kindCandidateRP, kindData, kindFragment, kindTooBig, kindReport,
}

// tree is (S,G), (S,G,rpt), (*,G) with no source, or (*,*,RP) with no group and
// the RP as its source.
type tree struct {
	source, group netip.Addr
	rpt           bool
}

// term is a message or a Join/Prune entry in the RFC's notation, as Join(*,G).
type term struct {
	kind string
	tree
}

func (r *run) tree(text string) tree {
	inner, opened := strings.CutPrefix(text, "(")
	inner, closed := strings.CutSuffix(inner, ")")
	switch p := strings.Split(inner, ","); {
	case !opened || !closed:
	case len(p) == 2 && p[0] == "*":
		return tree{group: r.addr(p[1])}
	case len(p) == 2, len(p) == 3 && p[2] == "rpt":
		return tree{r.addr(p[0]), r.addr(p[1]), len(p) == 3}
	case len(p) == 3 && p[0] == "*" && p[1] == "*":
		return tree{source: r.addr(p[2])}
	}
	failf("%q is not (S,G), (*,G), (S,G,rpt) or (*,*,RP)", text)
	return tree{}
}

func (r *run) flow(text string) mfib.Flow {
	t := r.tree(text)
	return mfib.Flow{Source: t.source, Group: t.group}
}

// terms takes the rest of a statement's words, of which there must be one.
func (r *run) terms(st *statement) []term {
	var terms []term
	for _, text := range append([]string{st.next("a message")}, st.rest()...) {
		kind, _, hasTree := strings.Cut(text, "(")
		if !slices.Contains(kinds, kind) {
			failf("%q is not one of %v", kind, kinds)
		}
		t := term{kind: kind}
		if hasTree {
			t.tree = r.tree(text[len(kind):])
		}
		terms = append(terms, t)
	}
	return terms
}

// eachTerm passes add the terms of a message, with the RP that a (*,G) entry names.
func eachTerm(m wire.Message, add func(kind string, t tree, rp netip.Addr)) {
	var noRP netip.Addr
	flow := func(source, group netip.Addr, wildcard bool) tree {
		if wildcard || source.IsUnspecified() {
			return tree{group: group}
		}
		return tree{source: source, group: group}
	}
	switch m := m.(type) {
	case *wire.Hello:
		add(kindHello, tree{}, noRP)
	case *wire.Bootstrap:
		add(kindBootstrap, tree{}, noRP)
	case *wire.CandidateRPAdv:
		add(kindCandidateRP, tree{}, noRP)
	case *wire.RegisterStop:
		add(kindRegisterStop, flow(m.Source, m.Group, false), noRP)
	case *wire.Register:
		kind := kindRegister
		if m.Null {
			kind = kindNullRegister
		}
		add(kind, flow(m.Source, m.Group, false), noRP)
	case *wire.Assert:
		if m.RPT && m.Preference == wire.InfinitePreference && m.Metric == wire.InfiniteMetric {
			add(kindAssertCancel, flow(m.Source, m.Group, false), noRP)
		} else {
			add(kindAssert, flow(m.Source, m.Group, m.RPT), noRP)
		}
	case *wire.JoinPrune:
		for _, set := range m.Groups {
			for i, s := range slices.Concat(set.Joins, set.Prunes) {
				kind := kindJoin
				if i >= len(set.Joins) {
					kind = kindPrune
				}
				switch {
				case !set.Group.IsSingleIP():
					add(kind, tree{source: s.Addr}, noRP)
				case s.Flags == wire.WC|wire.RPT:
					add(kind, tree{group: set.Group.Addr()}, s.Addr)
				default:
					add(kind, tree{s.Addr, set.Group.Addr(), s.Flags == wire.RPT}, noRP)
				}
			}
		}
	}
}

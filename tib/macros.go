package tib

import (
	"math"

	"github.com/pimsm/pimsm/fsm"
)

// view is an entry with all that it inherits from. Its methods are the RFC's
// macros, with the (*,*,RP) terms of RFC 4601. They read the machines' present
// states, so a view holds until links are added or routes change.
//
// The RFC writes macros as sets of interfaces. Here each is a question about one
// interface: (+) is ||, and (-) is && !.
type view struct {
	// The entry and its ancestors. Those that do not exist are nil.
	sg, star, starRP *entry
	toS, toRP        hop
	// rows are the interfaces on which any of the three has state.
	rows   []row
	noLink *link
}

// row is the state on one interface I. No field is nil.
type row struct {
	ifc              *iface
	sg, star, starRP *link
}

// look fills in the main view. Only one is in use at a time.
func (t *TIB) look(e *entry) *view { return t.fill(&t.main, e) }

func (t *TIB) fill(v *view, e *entry) *view {
	v.sg, v.star, v.starRP, v.noLink = nil, nil, nil, &t.noLink
	for a := e; a != nil; a = a.parent {
		switch {
		case a.kind() == SG:
			v.sg = a
		case a.kind() == StarG && !e.is(ssm): // §4.8.1
			v.star = a
		case a.kind() == StarStarRP && t.settings.StarStarRP && !e.is(ssm):
			v.starRP = a
		}
	}
	v.toS, v.toRP = t.resolve(v.sg), t.resolve(v.star)
	if e.kind() == StarStarRP {
		v.toRP = t.resolve(e)
	}

	v.rows = v.rows[:0]
	sg, star, starRP := linksOf(v.sg), linksOf(v.star), linksOf(v.starRP)
	for len(sg)+len(star)+len(starRP) > 0 {
		index := min(firstIndex(sg), firstIndex(star), firstIndex(starRP))
		var r row
		r.sg, r.star, r.starRP = v.take(&r, &sg, index), v.take(&r, &star, index), v.take(&r, &starRP, index)
		if r.ifc != nil && r.ifc.carries(e.group) {
			v.rows = append(v.rows, r)
		}
	}
	return v
}

func linksOf(e *entry) []link {
	if e == nil {
		return nil
	}
	return e.links
}

func firstIndex(links []link) int {
	if len(links) == 0 {
		return math.MaxInt
	}
	return links[0].ifc.Index
}

// take removes the first of links if it is on the interface with that index.
func (v *view) take(r *row, links *[]link, index int) *link {
	if len(*links) == 0 || (*links)[0].ifc.Index != index {
		return v.noLink
	}
	l := &(*links)[0]
	*links = (*links)[1:]
	if l.ifc.gone {
		return v.noLink
	}
	r.ifc = l.ifc
	return l
}

// on returns the row for any interface.
func (v *view) on(ifc *iface) *row {
	for i := range v.rows {
		if v.rows[i].ifc == ifc {
			return &v.rows[i]
		}
	}
	// A row without state is in no set, so it can stand among the others.
	v.rows = append(v.rows, row{ifc, v.noLink, v.noLink, v.noLink})
	return &v.rows[len(v.rows)-1]
}

// nonNull reports whether a set has any interface in it.
func (v *view) nonNull(set func(*view, *row) bool) bool {
	for i := range v.rows {
		if set(v, &v.rows[i]) {
			return true
		}
	}
	return false
}

// §4.1.5: state summarization.

// joinsStarStarRP counts a border router's wildcard receiver as a Join.
func (*view) joinsStarStarRP(i *row) bool {
	return i.starRP.join.Joined() || i.starRP.local == LocalInclude
}

func (v *view) immediateOlistStarG(i *row) bool {
	return (i.star.join.Joined() || v.pimIncludeStarG(i)) && !v.lostAssertStarG(i)
}

func (v *view) immediateOlistSG(i *row) bool {
	return (i.sg.join.Joined() || v.pimIncludeSG(i)) && !v.lostAssertSG(i)
}

// sharedOlist is inherited_olist(S,G,rpt) before (S,G) Asserts are taken out. It
// recurs in CouldAssert(S,G,I) and AssertTrackingDesired(S,G,I).
func (v *view) sharedOlist(i *row) bool {
	return ((v.joinsStarStarRP(i) || i.star.join.Joined()) && !i.sg.rpt.Pruned() ||
		v.pimIncludeStarG(i) && !v.pimExcludeSG(i)) &&
		!v.lostAssertStarG(i)
}

func (v *view) inheritedOlistRPT(i *row) bool {
	return v.sharedOlist(i) && !v.lostAssertRPT(i)
}

func (v *view) inheritedOlist(i *row) bool {
	return (v.inheritedOlistRPT(i) || i.sg.join.Joined() || v.pimIncludeSG(i)) && !v.lostAssertSG(i)
}

func (v *view) pimIncludeStarG(i *row) bool {
	return i.star.local == LocalInclude && v.servesStarG(i)
}

func (v *view) pimIncludeSG(i *row) bool {
	return i.sg.local == LocalInclude &&
		(i.ifc.DR && !v.lostAssertSG(i) || i.sg.assert == fsm.AssertWinner)
}

func (v *view) pimExcludeSG(i *row) bool {
	return i.sg.local == LocalExclude && v.servesStarG(i)
}

// servesStarG is the condition that pim_include(*,G) and pim_exclude(S,G) share.
func (v *view) servesStarG(i *row) bool {
	return i.ifc.DR && !v.lostAssertStarG(i) || i.star.assert == fsm.AssertWinner
}

// assertWinner returns who beat e on an interface, or nil.
func assertWinner(e *entry, ifc *iface) *neighbor {
	if l := e.link(ifc); l != nil && l.assert == fsm.AssertLoser {
		return l.winner
	}
	return nil
}

// rpfStarG is RPF'(*,G).
func (v *view) rpfStarG() *neighbor {
	if w := assertWinner(v.star, v.toRP.ifc); w != nil {
		return w
	}
	return v.toRP.nbr
}

// rpfRPT is RPF'(S,G,rpt).
func (v *view) rpfRPT() *neighbor {
	if w := assertWinner(v.sg, v.toRP.ifc); w != nil {
		return w
	}
	return v.rpfStarG()
}

// rpfSG is RPF'(S,G).
func (v *view) rpfSG() *neighbor {
	if w := assertWinner(v.sg, v.toS.ifc); w != nil {
		return w
	}
	return v.toS.nbr
}

// §4.2: data.

// localReceivers is the set in CheckSwitchToSpt(S,G). A border router may act as
// if its wildcard receiver were one (RFC 4601 §A.2).
func (v *view) localReceivers(i *row) bool {
	return v.pimIncludeStarG(i) && !v.pimExcludeSG(i) || v.pimIncludeSG(i) || i.starRP.local == LocalInclude
}

// completesSPT is the condition of Update_SPTbit(S,G,iif) for a packet on
// RPF_interface(S).
func (v *view) completesSPT() bool {
	return v.toS.ifc != nil && v.joinDesiredSG() &&
		(v.toS.connected ||
			v.toS.ifc != v.toRP.ifc ||
			!v.nonNull((*view).inheritedOlistRPT) ||
			v.rpfSG() == v.rpfStarG() && v.rpfSG() != nil ||
			assertWinner(v.sg, v.toS.ifc) != nil)
}

// starved reports whether interfaces wait for the SPTbit, and it for an Assert.
// None comes if only one router forwards onto the RPF interface.
func (v *view) starved() bool {
	return !v.sg.is(sptBit) && v.toS.ifc != nil && v.rpfSG() != nil && !v.completesSPT() && !v.sg.shunsSourceTree() &&
		v.nonNull((*view).needsSourceTree)
}

// needsSourceTree is the interfaces that want the source, and that the shared tree
// does not serve.
func (v *view) needsSourceTree(i *row) bool {
	return i.ifc != v.toS.ifc && v.immediateOlistSG(i) && !v.inheritedOlistRPT(i)
}

// §4.4.1: registering.

// firstHop is CouldRegister(S,G) without its Keepalive Timer. No other router
// knows a source that is here only by origin, so it needs no DR.
func (v *view) firstHop() bool {
	return v.toS.connected && !v.sg.is(ssm) &&
		(v.toS.ifc.DR || v.sg.extra != nil && v.sg.extra.origin == v.toS.ifc)
}

// §4.5.4 to §4.5.7: sending Joins and Prunes.

func (v *view) joinDesiredStarStarRP() bool {
	return v.starRP != nil && v.nonNull((*view).joinsStarStarRP)
}

// joinDesiredStarG has one term more than the macro in RFC 4601 §4.5.6: its
// §4.5.10 has a router join (*,G) in order to keep a source pruned off (*,*,RP).
func (v *view) joinDesiredStarG() bool {
	return v.star != nil && (v.nonNull((*view).immediateOlistStarG) ||
		v.joinDesiredStarStarRP() && (assertWinner(v.star, v.toRP.ifc) != nil ||
			v.star.extra != nil && v.star.extra.pruned > 0))
}

// joinDesiredSG counts the register tunnel, which is in both olists while it is
// joined (§4.4.1).
func (v *view) joinDesiredSG() bool {
	if v.sg.shunsSourceTree() && !v.toS.connected {
		return false
	}
	return v.sg.registering() || v.nonNull((*view).immediateOlistSG) ||
		v.sg.keepaliveRunning() && v.nonNull((*view).inheritedOlist)
}

func (v *view) rptJoinDesired() bool {
	return v.joinDesiredStarG() || v.joinDesiredStarStarRP()
}

func (v *view) pruneDesired() bool {
	return v.rptJoinDesired() &&
		(!v.nonNull((*view).inheritedOlistRPT) || v.sg.is(sptBit) && v.rpfStarG() != v.rpfSG() && !v.needsBothTrees())
}

// needsBothTrees goes beyond the RFC. While no Assert has shown that the source's
// tree delivers, the one forwarder on the RPF interface may be the shared tree's.
func (v *view) needsBothTrees() bool {
	return v.sg.extra != nil && v.sg.extra.soleForwarder && v.toS.ifc == v.toRP.ifc &&
		assertWinner(v.sg, v.toS.ifc) == nil && v.nonNull((*view).inheritedOlistRPT)
}

// prunedInCompound reports whether a Join(*,G) carries Prune(S,G,rpt) (§4.5.6).
func (v *view) prunedInCompound() bool {
	if v.sg.is(sptBit) {
		return v.rpfStarG() != v.rpfSG() && !v.needsBothTrees()
	}
	return !v.nonNull((*view).inheritedOlistRPT) || v.rpfStarG() != v.rpfRPT()
}

// §4.6: Asserts.

func (v *view) couldAssertSG(i *row) bool {
	return v.sg.is(sptBit) && v.toS.ifc != i.ifc &&
		(v.sharedOlist(i) || i.sg.join.Joined() || v.pimIncludeSG(i))
}

func (v *view) assertTrackingDesiredSG(i *row) bool {
	return v.sharedOlist(i) || i.sg.join.Joined() ||
		i.sg.local == LocalInclude && (i.ifc.DR || i.sg.assert == fsm.AssertWinner) ||
		v.toS.ifc == i.ifc && v.joinDesiredSG() ||
		v.toRP.ifc == i.ifc && v.joinDesiredStarG() && !v.sg.is(sptBit)
}

func (v *view) couldAssertStarG(i *row) bool {
	return (v.joinsStarStarRP(i) || i.star.join.Joined() || v.pimIncludeStarG(i)) && v.toRP.ifc != i.ifc
}

func (v *view) assertTrackingDesiredStarG(i *row) bool {
	return v.couldAssertStarG(i) ||
		i.star.local == LocalInclude && (i.ifc.DR || i.star.assert == fsm.AssertWinner) ||
		v.toRP.ifc == i.ifc && v.rptJoinDesired()
}

// myAssertMetric is my_assert_metric(S,G,I), or (*,G,I) in the view of a (*,G).
func (v *view) myAssertMetric(i *row) fsm.AssertMetric {
	switch {
	case v.sg != nil && v.couldAssertSG(i):
		return v.sg.assertMetric(i.ifc)
	case v.star != nil && v.couldAssertStarG(i):
		return v.star.assertMetric(i.ifc)
	}
	return fsm.InfiniteAssertMetric()
}

func (v *view) lostAssertRPT(i *row) bool {
	return i.sg.assert == fsm.AssertLoser &&
		v.toRP.ifc != i.ifc && (v.toS.ifc != i.ifc || !v.sg.is(sptBit))
}

func (v *view) lostAssertSG(i *row) bool {
	return i.sg.assert == fsm.AssertLoser &&
		v.toS.ifc != i.ifc && i.sg.winnerMetric.Better(v.sg.assertMetric(i.ifc))
}

func (v *view) lostAssertStarG(i *row) bool {
	return i.star.assert == fsm.AssertLoser && v.toRP.ifc != i.ifc
}

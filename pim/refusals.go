package pim

import (
	"fmt"
	"time"

	"github.com/pimsm/pimsm/internal/timer"
	"github.com/pimsm/pimsm/mfib"
)

// refusals are the last requests that a filter or a limit turned away. They leave
// no state, so this is all that Explain has to go by.
type refusals struct {
	ring [256]refusal
	next uint8
}

type refusal struct {
	flow    mfib.Flow
	why     DropReason
	ifIndex int
	at      timer.Time
}

// refusalMemory outlasts the periods at which Joins and reports are repeated.
const refusalMemory = 5 * time.Minute

// The reasons for [Router.MembershipRefused]. Whoever refuses counts them.
const (
	DropMemberFilter DropReason = "member_filter"
	DropMemberLimit  DropReason = "member_limit"
)

// refuse is drop for a request that names a flow.
func (r *Router) refuse(why DropReason, ifIndex int, f mfib.Flow) {
	r.drop(why, ifIndex, f.Group)
	if why != DropBadAddress && why != DropSSMRange && why != DropStarStarRPOff {
		r.refusals.note(refusal{f, why, ifIndex, r.now})
	}
}

// MembershipRefused notes that IGMP or MLD has turned away a member, so that
// [Router.Explain] can say so. The flow has no source if the member wanted all.
func (r *Router) MembershipRefused(ifIndex int, f mfib.Flow, why DropReason) {
	if !r.enter() {
		return
	}
	defer r.leave()
	r.refusals.note(refusal{plainFlow(f), why, ifIndex, r.now})
}

func (rs *refusals) note(r refusal) {
	if last := &rs.ring[rs.next-1]; last.flow == r.flow {
		*last = r // a stream of packets must not push out the others
		return
	}
	rs.ring[rs.next] = r
	rs.next++
}

// find returns the latest refusal that bears on a flow.
func (rs *refusals) find(f mfib.Flow, now timer.Time) (refusal, bool) {
	for back := range len(rs.ring) {
		r := rs.ring[rs.next-1-uint8(back)]
		anySource := !r.flow.Source.IsValid() || !f.Source.IsValid()
		if r.flow.Group == f.Group && (anySource || r.flow.Source == f.Source) && now.Sub(r.at) < refusalMemory {
			return r, true
		}
	}
	return refusal{}, false
}

func (r refusal) verdict() Verdict {
	switch r.why {
	case DropEntryLimit, DropFlowLimit, DropMemberLimit:
		return VerdictLimit
	case DropWrongRP:
		return VerdictNoRP
	}
	return VerdictFiltered
}

func (r refusal) describe(q *inquiry) string {
	var what string
	switch r.why {
	case DropEntryLimit:
		what = fmt.Sprintf("the limit of %d entries was reached", q.r.limits.Entries)
	case DropFlowLimit:
		what = fmt.Sprintf("the limit of %d flows was reached", q.r.limits.Flows)
	case DropMemberLimit:
		what = "the limit on members was reached"
	case DropMemberFilter:
		what = "the member filter does not allow it"
	case DropJoinFilter:
		what = "the Join filter does not allow it"
	case DropRegisterFilter:
		what = "the Register filter does not allow it"
	case DropWrongRP:
		what = "a Join named an RP that this router does not have for the group"
	case DropBoundary:
		what = "the group may not cross the interface"
	default:
		what = string(r.why)
	}
	where := ""
	if r.ifIndex != 0 {
		where = " on " + q.name(r.ifIndex)
	}
	return fmt.Sprintf("%v was refused%s %v ago: %s.", r.flow, where, q.r.now.Sub(r.at).Round(time.Second), what)
}

package tib

import (
	"slices"

	"github.com/pimsm/pimsm/fsm"
	"github.com/pimsm/pimsm/internal/timer"
)

// link is an entry's state on one interface. The zero value is NoInfo.
type link struct {
	ifc         *iface
	expiryTimer timer.Time
	*rare       // nil until one of its fields is needed

	join   fsm.Downstream
	rpt    fsm.DownstreamRPT
	assert fsm.Assert
	local  Local
}

// rare is the part of a link that a plain Join does not need.
type rare struct {
	prunePendingTimer    timer.Time
	rptExpiryTimer       timer.Time
	rptPrunePendingTimer timer.Time

	assertTimer timer.Time
	assertSent  timer.Time
	// winnerMetric is the winner's last Assert, which may be this router's own.
	winnerMetric fsm.AssertMetric
	// For a loser: who won, and whether this was the RPF interface.
	winner      *neighbor
	wasUpstream bool
	// nextHopLost is the route whose next hop was heard to lose to the winner.
	nextHopLost *Route
	// sustains says that the loser keeps the winner forwarding (sustain.go).
	sustains bool

	// While heldTimer runs, a Join(*,G) waits for heldRP to become RP(G).
	heldTimer timer.Time
	heldRP    addr
}

func (l *link) needRare() *rare {
	if l.rare == nil {
		l.rare = new(rare)
	}
	return l.rare
}

func (l *link) holdsJoin() bool { return l.rare != nil && l.heldTimer != 0 }

// noInfo reports whether the link has none of the RFC's state.
func (l *link) noInfo() bool {
	return l.join == fsm.DownstreamNoInfo && l.rpt == fsm.RPTNoInfo &&
		l.assert == fsm.AssertNoInfo && l.local == LocalNoInfo
}

func (e *entry) searchLink(index int) (int, bool) {
	lo, hi := 0, len(e.links)
	for lo < hi {
		if mid := int(uint(lo+hi) >> 1); e.links[mid].ifc.Index < index {
			lo = mid + 1
		} else {
			hi = mid
		}
	}
	return lo, lo < len(e.links) && e.links[lo].ifc.Index == index
}

// link returns e's state on an interface, or nil. e and ifc may be nil.
func (e *entry) link(ifc *iface) *link {
	if e == nil || ifc == nil {
		return nil
	}
	if i, ok := e.searchLink(ifc.Index); ok && e.links[i].ifc == ifc {
		return &e.links[i]
	}
	return nil
}

// needLink adds the link if it is missing, which moves e's other links. An entry
// must be touched for a link that stays NoInfo to go again.
func (e *entry) needLink(ifc *iface) *link {
	i, ok := e.searchLink(ifc.Index)
	switch {
	case len(e.links) == 0:
		e.links = e.links[:1] // trimLinks has cleared it
		e.links[0].ifc = ifc
	case !ok:
		e.links = slices.Insert(e.links, i, link{ifc: ifc})
		e.first[0] = link{} // two links are too many for it
	case e.links[i].ifc != ifc:
		e.links[i] = link{ifc: ifc} // the index was that of a removed interface
	}
	return &e.links[i]
}

// trimLinks drops the links that hold nothing, or whose interface is gone.
func (e *entry) trimLinks() {
	kept := 0
	for i := range e.links {
		if l := &e.links[i]; (!l.noInfo() || l.holdsJoin()) && !l.ifc.gone {
			if kept != i {
				e.links[kept] = *l
			}
			kept++
		}
	}
	if kept < len(e.links) {
		clear(e.links[kept:])
		e.links = e.links[:kept]
	}
}

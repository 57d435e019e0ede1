package tib

import (
	"time"

	"github.com/pimsm/pimsm/fsm"
	"github.com/pimsm/pimsm/internal/btree"
	"github.com/pimsm/pimsm/internal/timer"
	"github.com/pimsm/pimsm/mfib"
)

// entry is the state of one tree: (*,*,RP), (*,G), or (S,G) with its (S,G,rpt).
// There may be millions, so what few of them need is in extra.
type entry struct {
	group addr
	// root is where the tree leads: S, or the RP. It is nil for a group that has
	// no RP. prev and next link the entries that share it.
	root       *root
	prev, next *entry
	// parent is the (*,G) of an (S,G), and the (*,*,RP(G)) of a (*,G), if any.
	parent *entry

	links []link // by interface index
	// first is room for one link, which spares most entries an allocation.
	first [1]link
	extra *extra

	// timer expires with the earliest of the entry's deadlines, or before.
	timer     timer.Timer[*entry]
	joinTimer timer.Time
	// neighbor is the RPF' that was last used.
	neighbor *neighbor
	// digest stands for the forwarding entry that was last written.
	digest uint64

	created  uint32 // seconds
	upstream fsm.Upstream
	// rpt is, in a (*,G), the state of those sources that have no entry.
	rpt fsm.UpstreamRPT
	flags
}

type flags uint16

const (
	starG flags = 1 << iota
	starStarRP

	sptBit
	ssm        // the group is in an SSM range
	byAssert   // neighbor won an Assert
	rptDiffers // RPF'(S,G,rpt) != RPF'(*,G)
	rpChanged  // since the last Join(*,G)
	madeByData // counts against MaxFlows
	stranded   // there is no upstream neighbor to get packets from

	installed // the plane has, or may have, an entry
	notifying // with Notify set
	sptSide   // whose IIF is RPF_interface(S)

	inTouched
	inBacklog
	inPolls
	removed
)

func (f flags) is(g flags) bool { return f&g != 0 }

func (f *flags) set(g flags, on bool) {
	*f &^= g
	if on {
		*f |= g
	}
}

// extra is the state that comes with data, or with a shared LAN.
type extra struct {
	// pruned counts the sources of a (*,G) that are in Pruned(S,G,rpt).
	pruned int
	// yieldUntil is set while the entry asserts with the worst metric, because it won
	// and then got no data. The rest is for (S,G) alone.
	yieldUntil timer.Time

	keepaliveTimer    timer.Time
	overrideTimer     timer.Time
	registerStopTimer timer.Time
	// keepTimer keeps an entry whose only state is that it is pruned off (*,*,RP).
	keepTimer timer.Time
	// assertCanceled is when a router that beat this one last gave up.
	assertCanceled timer.Time

	register   fsm.Register
	registerTo addr
	// At the RP: PMBR(S,G), and whether the DR has been told to stop.
	pmbr      addr
	pmbrHeard timer.Time
	stopped   bool
	// active says that SourceActive has been emitted.
	active bool
	// expected is when [TIB.ExpectSource] last told of the source, if that is yet to be acted on.
	expected timer.Time
	// expectedAsAnycast says that this is for an anycast RP alone. Any other gets the
	// Registers again if it only does not stop them.
	expectedAsAnycast bool
	// origin is where a source is that the MRIB places on no interface.
	origin *iface

	// lastData is zero once the flow has been idle for Keepalive_Period.
	lastData timer.Time
	// lastNative is when a packet last came down the source's tree.
	lastNative timer.Time
	// soleForwarder says that the SPTbit was set without knowing which of two upstream
	// routers on one LAN sends the packets.
	soleForwarder bool
	// patience is the longest silence that a tree on probation is allowed.
	patience  time.Duration
	echoTimer timer.Time
	echo      echoTest
	ttl       uint8 // of the last packet reported
	// wrongIIF is where a packet last failed the RPF check, and wrongAt is when.
	wrongIIF int32
	wrongAt  timer.Time
	meter

	writeErr error
	retryAt  timer.Time
	backoff  time.Duration
}

// Timer makes an entry a [timer.Owner].
func (e *entry) Timer() *timer.Timer[*entry] { return &e.timer }

func (e *entry) kind() Kind {
	switch {
	case e.is(starG):
		return StarG
	case e.is(starStarRP):
		return StarStarRP
	}
	return SG
}

func (e *entry) needExtra() *extra {
	if e.extra == nil {
		e.extra = new(extra)
	}
	return e.extra
}

func (e *entry) keepaliveRunning() bool { return e.extra != nil && e.extra.keepaliveTimer != 0 }
func (e *entry) hasData() bool          { return e.extra != nil && e.extra.lastData != 0 }
func (e *entry) registering() bool      { return e.extra != nil && e.extra.register == fsm.RegisterJoin }

// source is the second half of the entry's key.
func (e *entry) source() addr {
	if e.kind() == StarG {
		return addr{}
	}
	return e.root.addr
}

func (e *entry) flow() mfib.Flow {
	return mfib.Flow{Source: e.source().netip(), Group: e.group.netip()}
}

// get returns an entry by its key, or nil.
func (t *TIB) get(group, source addr) *entry { return t.entries.Get(t.entryKey(group, source)) }

// need returns an entry by its key, making it if the limit allows. A new entry
// is touched, and so goes again unless the event gives it state.
func (t *TIB) need(group, source addr) *entry {
	if e := t.get(group, source); e != nil {
		return e
	}
	if t.entries.Len() >= t.settings.MaxEntries {
		t.host.Refused(mfib.Flow{Source: source.netip(), Group: group.netip()}, RefusedEntryLimit)
		return nil
	}
	e := t.create(group, source)
	t.touch(e)
	return e
}

// needFlow is need for the events that any host can cause by sending.
func (t *TIB) needFlow(f mfib.Flow) *entry {
	if !t.isGroup(f.Group) || !t.isSource(f.Source) {
		t.host.Refused(f, RefusedAddress)
		return nil
	}
	group, source := addrOf(f.Group), addrOf(f.Source)
	if e := t.get(group, source); e != nil {
		return e
	}
	if t.stats.Flows >= t.settings.MaxFlows {
		t.host.Refused(f, RefusedFlowLimit)
		return nil
	}
	e := t.need(group, source)
	if e != nil {
		e.flags |= madeByData
		t.stats.Flows++
	}
	return e
}

func (t *TIB) create(group, source addr) *entry {
	e := &entry{group: group, created: uint32(t.now / timer.Time(time.Second))}
	e.links = e.first[:0]
	switch {
	case group == addr{}:
		e.flags = starStarRP
	case source == addr{}:
		e.flags = starG
	}
	t.entries.Set(t.entryKey(group, source), e)
	*t.count(e.kind())++
	t.setRoot(e, source)
	if e.kind() == SG && t.stats.StarG > 0 {
		e.parent = t.get(group, addr{})
	}
	t.remap(e)
	t.eachChild(e, func(c *entry) { c.parent = e })

	// A source without an entry is NotPruned while its group is joined (§4.5.7).
	if p := e.parent; p != nil && (p.upstream == fsm.Joined || p.rpt == fsm.NotPruned) {
		e.rpt = fsm.NotPruned
	}
	return e
}

func (t *TIB) count(k Kind) *int {
	switch k {
	case StarStarRP:
		return &t.stats.StarStarRP
	case StarG:
		return &t.stats.StarG
	}
	return &t.stats.SG
}

// remap asks the host about e's group.
func (t *TIB) remap(e *entry) {
	if e.kind() == StarStarRP {
		if !t.settings.StarStarRP {
			t.dropSharedJoins(e)
		}
		return
	}
	isSSM := t.host.SSM(e.group.netip())
	if isSSM != e.is(ssm) {
		e.set(ssm, isSSM)
		e.set(sptBit, false)
		t.dropSharedJoins(e)
	}
	if e.kind() == SG {
		// The way to (*,*,RP(G)) is through (*,G).
		if t.settings.StarStarRP && !isSSM && e.parent == nil {
			t.enqueue(t.create(e.group, addr{}))
		}
		return
	}
	var rp addr
	if !isSSM {
		if a := t.host.RP(e.group.netip()); t.isSource(a) {
			rp = addrOf(a)
		}
	}
	if t.setRoot(e, rp) {
		e.flags |= rpChanged
		e.parent = nil
		if e.root != nil && t.stats.StarStarRP > 0 {
			e.parent = t.get(addr{}, e.root.addr)
		}
		t.releaseHeldJoins(e)
	}
}

// eachChild calls f, which must not add or remove entries, for those that
// inherit from e.
func (t *TIB) eachChild(e *entry, f func(*entry)) {
	switch e.kind() {
	case StarStarRP:
		for c := e.root.entries; c != nil; c = c.next {
			if c.kind() == StarG {
				f(c)
			}
		}
	case StarG:
		t.eachSource(e.group, func(c *entry) bool { f(c); return true })
	}
}

// eachSource calls f for a group's (S,G) entries, lowest source first, until it
// returns false. f must not add or remove entries.
func (t *TIB) eachSource(group addr, f func(*entry) bool) {
	t.entries.Ascend(t.entryKey(group, addr{lo: 1}), t.entryKey(group, lastAddr()),
		func(_ btree.Key, e *entry) bool { return f(e) })
}

func (t *TIB) hasSources(group addr) (found bool) {
	t.eachSource(group, func(*entry) bool { found = true; return false })
	return found
}

// unused reports whether all of e's machines are in their initial states.
func (t *TIB) unused(e *entry) bool {
	if len(e.links) > 0 || e.upstream == fsm.Joined || e.is(installed) {
		return false
	}
	if e.is(inBacklog) && e.hasData() {
		return false // its first write waits for a later slice
	}
	if e.kind() == StarG && t.settings.StarStarRP && !e.is(ssm) {
		return !t.hasSources(e.group)
	}
	return e.extra == nil || e.extra.overrideTimer == 0 && e.extra.keepTimer == 0
}

func (t *TIB) remove(e *entry) {
	t.eachChild(e, func(c *entry) {
		if c.kind() == SG {
			t.setRPT(c, fsm.RPTNotJoined)
			if c.extra != nil && c.extra.overrideTimer != 0 {
				c.extra.overrideTimer = 0
				t.enqueue(c)
			}
		}
		c.parent = nil
	})
	t.entries.Delete(t.entryKey(e.group, e.source()))
	t.timers.Stop(e)
	*t.count(e.kind())--
	if e.is(madeByData) {
		t.stats.Flows--
	}
	if e.kind() == SG && e.parent != nil {
		t.setRPT(e, fsm.RPTNotJoined)
		if len(e.parent.links) == 0 && !t.hasSources(e.group) {
			t.enqueue(e.parent)
		}
	}
	t.setRoot(e, addr{})
	e.flags |= removed
}

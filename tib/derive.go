package tib

import "github.com/pimsm/pimsm/fsm"

// touch marks an entry whose state the present event has changed.
func (t *TIB) touch(e *entry) {
	if !e.is(inTouched) {
		e.flags |= inTouched
		t.touched = append(t.touched, e)
	}
}

// settleTouched ends every event.
func (t *TIB) settleTouched() {
	for i, e := range t.touched {
		t.touched[i] = nil
		e.flags &^= inTouched
		t.settle(e)
	}
	t.touched = t.touched[:0]
}

// enqueue marks an entry whose macros may have changed through something that it
// inherits, or shares with many.
func (t *TIB) enqueue(e *entry) {
	if !e.is(inBacklog) {
		e.flags |= inBacklog
		t.backlog = append(t.backlog, e)
	}
}

func (t *TIB) workOffBacklog() {
	done := 0
	for ; done < len(t.backlog) && !t.sliceOver(done); done++ {
		e := t.backlog[done]
		t.backlog[done] = nil
		e.flags &^= inBacklog
		t.settle(e)
	}
	switch {
	case done < len(t.backlog):
		t.backlog = t.backlog[done:]
	case cap(t.backlog) > flushBudget:
		t.backlog = nil
	default:
		t.backlog = t.backlog[:0]
	}
}

// settle brings everything that follows from an entry's state into line with it:
// its machines, its forwarding entry, its heirs, its timer and its existence.
func (t *TIB) settle(e *entry) {
	if e.is(removed) {
		return
	}
	v := t.derive(e)
	if e.kind() == SG {
		v = t.assertAhead(v)
		t.program(v)
	} else {
		t.eachChild(e, t.enqueue)
	}
	e.trimLinks()
	if t.unused(e) {
		t.remove(e)
	} else {
		t.arm(e)
	}
}

// derive raises the events that the RFC defines by a macro's changing. It
// compares each macro with the state of its machine, which stands for the value
// that the macro had before.
func (t *TIB) derive(e *entry) *view {
	v := t.look(e)
	if e.kind() == SG {
		t.adoptSource(v)
		t.reviewSuspicion(v)
		t.deriveRegister(v)
	}
	t.endYield(e)
	// Asserts feed JoinDesired, which feeds the SPTbit, which feeds CouldAssert.
	// The loop ends because an assert machine can only stay as it is here, or fall
	// back to NoInfo.
	for again := true; again; {
		t.deriveStranded(v, e)
		spt := e.is(sptBit)
		again = t.deriveAsserts(v, e)
		if !again {
			t.deriveUpstream(v, e)
			again = e.is(sptBit) != spt
		}
	}
	switch e.kind() {
	case SG:
		t.deriveRPT(v)
	case StarG:
		e.rpt = fsm.RPTNotJoined
		if v.rptJoinDesired() {
			e.rpt = fsm.NotPruned
		}
	}
	return v
}

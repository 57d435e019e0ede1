package tib

import (
	"net/netip"

	"github.com/pimsm/pimsm/fsm"
	"github.com/pimsm/pimsm/internal/timer"
	"github.com/pimsm/pimsm/mfib"
)

// Report takes a report from the plane. For a packet that is to be registered it
// returns the tunnel and true.
func (t *TIB) Report(r mfib.Report) (Tunnel, bool) {
	ifc := t.ifaces[r.IfIndex]
	if ifc == nil && r.IfIndex != mfib.RegisterTunnel {
		return Tunnel{}, false
	}
	e := t.needFlow(r.Flow)
	if e == nil {
		return Tunnel{}, false
	}
	x := e.needExtra()
	if r.TTL != 0 {
		x.ttl = r.TTL
	}
	switch r.Kind {
	case mfib.NoEntry:
		e.digest = 0 // whatever was written, the plane may not have it
	case mfib.Arrived:
		e.digest = 0 // Notify is spent
	case mfib.WrongInterface:
		t.strayReported(x, r.IfIndex)
		t.catchUp(e)
	}
	if h := t.resolve(e); !e.hasData() && ifc != nil && h.ifc != ifc && mayOriginate(e, h, ifc) {
		x.origin = ifc
	}
	t.dataArrived(e, r.IfIndex, t.now)
	t.settleTouched()
	if r.Kind != mfib.Register || !e.registering() {
		return Tunnel{}, false
	}
	tunnel := t.tunnel(e)
	return tunnel, tunnel.IfIndex == r.IfIndex // §6.2
}

// dataArrived is "On receipt of data from S to G on interface iif" (§4.2), for a
// packet that the plane dealt with at some earlier time.
func (t *TIB) dataArrived(e *entry, iif int, at timer.Time) {
	t.sawData(e, at)
	t.touch(e)
	v := t.look(e)
	fromS := iif == v.toS.index()
	if fromS {
		e.extra.lastNative = max(e.extra.lastNative, at)
	}

	if fromS && v.toS.connected {
		t.restartKeepalive(e, at)
		if v.firstHop() {
			t.sourceActive(e, netip.Addr{})
		}
		v = t.derive(e)
	}
	if fromS && e.upstream == fsm.Joined && v.nonNull((*view).inheritedOlist) {
		t.restartKeepalive(e, at)
	}
	if fromS && v.completesSPT() {
		if t.mayBeEcho(v) {
			return
		}
		t.setSPTbit(e, v.toS.ifc)
	}

	switch ifc := t.ifaces[iif]; {
	case fromS && e.is(sptBit):
	case iif == v.toRP.index() && !e.is(sptBit):
		t.doubtSourceTree(e.extra)
		t.checkSwitchToSPT(v, at)
	case ifc != nil:
		if !fromS {
			e.extra.wrongIIF, e.extra.wrongAt = int32(iif), at
		}
		if i := v.on(ifc); e.is(sptBit) && v.inheritedOlist(i) {
			t.assertOnData(e, ifc, e.source().netip())
		} else if !e.is(sptBit) && v.inheritedOlistRPT(i) {
			t.assertOnData(v.star, ifc, e.source().netip())
		}
	}
}

func (t *TIB) sawData(e *entry, at timer.Time) {
	x := e.needExtra()
	x.lastData = max(x.lastData, at)
}

func (t *TIB) restartKeepalive(e *entry, at timer.Time) {
	e.extra.keepaliveTimer = max(e.extra.keepaliveTimer, at.Add(t.settings.KeepalivePeriod))
}

func (t *TIB) setSPTbit(e *entry, ifc *iface) {
	if !e.is(sptBit) {
		e.flags |= sptBit
		x := e.needExtra()
		if x.trial {
			x.lastTrial = 0 // only a trial that fails has a cost, and holds up the next
		}
		x.lastNative, x.trial, x.soleForwarder = t.now, false, false
		t.endEchoTest(x)
		t.emit(SPTbitSet, e, ifc.Index, netip.Addr{})
	}
}

// checkSwitchToSPT is CheckSwitchToSpt(S,G) (§4.2.1).
func (t *TIB) checkSwitchToSPT(v *view, at timer.Time) {
	if t.lastHopChoice(v) == SPTNow {
		t.restartKeepalive(v.sg, at)
	}
}

func (t *TIB) lastHopChoice(v *view) SPTChoice {
	if !v.nonNull((*view).localReceivers) {
		return SPTNever
	}
	return t.switchToSPT(v.sg, false, true)
}

func (t *TIB) switchToSPT(e *entry, atRP, wanted bool) SPTChoice {
	q := SPTQuery{Flow: e.flow(), AtRP: atRP, Wanted: wanted}
	if e.extra != nil {
		q.BitsPerSecond = e.extra.bitsPerSecond
	}
	return t.host.SwitchToSPT(q)
}

// forwarding is the rules of §4.2 worked out ahead, for the next packet.
type forwarding struct {
	mfib.Entry
	// sptSide says that IIF is RPF_interface(S), and measure that the switch to
	// or from the SPT waits for the plane's counters.
	sptSide, measure bool
	// starved says that receivers wait for that switch.
	starved bool
}

// forward derives the forwarding entry. It appends the outgoing interfaces to
// oifs, and returns that too.
func (t *TIB) forward(v *view, oifs []int) (f forwarding, _ []int) {
	e := v.sg
	f.Flow = e.flow()
	fromS, fromRP := v.toS.index(), v.toRP.index()
	completes := !e.is(sptBit) && v.completesSPT()

	switch {
	case e.is(sptBit), e.is(ssm), v.toS.connected, fromRP == 0:
		f.sptSide = true
	case completes:
		// With nothing to lose on the shared tree, the first packet need not be lost
		// to a hand-over either.
		f.sptSide = fromS == fromRP || !v.nonNull((*view).inheritedOlistRPT) ||
			e.testingEcho() ||
			e.extra != nil && (v.toRP.atRP && e.extra.stopped || e.extra.trial)
	}

	if !f.sptSide {
		f.IIF = fromRP
		f.OIFs, oifs = v.appendOlist(oifs, (*view).inheritedOlistRPT, fromRP, false)
		if completes {
			f.NextIIF = fromS
			f.NextOIFs, oifs = v.appendOlist(oifs, (*view).inheritedOlist, fromS, false)
		}
		if !e.keepaliveRunning() {
			choice := t.lastHopChoice(v)
			f.Notify = choice == SPTNow || fromS == fromRP && v.startsKeepalive()
			f.measure = choice == SPTLater || v.toRP.atRP && t.switchToSPT(e, true, true) == SPTLater
		}
		f.starved = fromS == fromRP && v.starved()
		return f, oifs
	}

	f.IIF = fromS
	f.measure = e.is(sptBit) && !e.is(ssm) && !v.toS.connected &&
		(e.neighbor == nil || e.extra != nil && e.extra.echo == echoProbation)
	// A connected source's first packet starts the Keepalive Timer, and is itself
	// forwarded and registered on the strength of that (§4.4.1).
	first := v.toS.connected && !e.is(ssm) && !e.keepaliveRunning()
	if fromS != 0 && (e.is(sptBit) || completes || first) {
		register := e.registering() || first && v.firstHop() && t.host.RegisterTo(f.Group).IsValid()
		f.OIFs, oifs = v.appendOlist(oifs, (*view).inheritedOlist, fromS, register)
		f.Notify = !e.is(ssm) && (first || completes && !e.testingEcho() || !e.keepaliveRunning() && v.startsKeepalive())
	}
	return f, oifs
}

// startsKeepalive reports whether a packet on RPF_interface(S) would restart the
// Keepalive Timer of a source that is not connected.
func (v *view) startsKeepalive() bool {
	return v.sg.upstream == fsm.Joined && v.nonNull((*view).inheritedOlist)
}

// appendOlist appends a set less iif to b, and returns it both alone and with b.
func (v *view) appendOlist(b []int, set func(*view, *row) bool, iif int, register bool) (olist, all []int) {
	start := len(b)
	if register {
		b = append(b, mfib.RegisterTunnel)
	}
	for n := range v.rows {
		if i := &v.rows[n]; i.ifc.Index != iif && set(v, i) {
			b = append(b, i.ifc.Index)
		}
	}
	if len(b) == start {
		return nil, b
	}
	return b[start:len(b):len(b)], b
}

package tib

import (
	"net/netip"

	"github.com/pimsm/pimsm/fsm"
	"github.com/pimsm/pimsm/internal/deviation"
	"github.com/pimsm/pimsm/mfib"
)

// deriveRegister feeds CouldRegister and RP(G) to the machine of §4.4.1.
func (t *TIB) deriveRegister(v *view) {
	e, x := v.sg, v.sg.extra
	if x == nil {
		return
	}
	var to addr
	if x.keepaliveTimer != 0 && v.firstHop() {
		to = addrOf(t.host.RegisterTo(e.group.netip()))
	}
	switch {
	case to == addr{}:
		t.stepRegister(e, fsm.CouldRegisterFalse)
		x.registerTo = to
	case x.register == fsm.RegisterNoInfo:
		x.registerTo = to
		t.stepRegister(e, fsm.CouldRegisterTrue)
	case to != x.registerTo:
		x.registerTo = to
		t.stepRegister(e, fsm.RPChanged)
	}
}

// stepRegister has no tunnel to add or remove: the forwarding entry is derived
// from the state.
func (t *TIB) stepRegister(e *entry, event fsm.Event) {
	x := e.extra
	var do fsm.Actions
	x.register, do = x.register.Next(event)
	if do.Has(fsm.AddRegisterTunnel) || do.Has(fsm.UpdateRegisterTunnel) {
		t.emit(RegisterStarted, e, 0, x.registerTo.netip())
	}
	if do.Has(fsm.RemoveRegisterTunnel) {
		t.emit(RegisterStopped, e, 0, x.registerTo.netip())
	}
	switch s := &t.settings; {
	case do.Has(fsm.CancelRegisterStopTimer):
		x.registerStopTimer = 0
	case do.Has(fsm.SetProbeTimer):
		x.registerStopTimer = t.now.Add(s.RegisterProbeTime)
	case do.Has(fsm.SetSuppressionTimer):
		half := s.RegisterSuppressionTime / 2
		x.registerStopTimer = t.now.Add(max(t.between(half, 3*half)-s.RegisterProbeTime, 0))
	}
	if do.Has(fsm.SendNullRegister) {
		t.host.SendNullRegister(e.flow(), t.tunnel(e))
	}
}

func (t *TIB) tunnel(e *entry) Tunnel {
	ifc := t.resolve(e).ifc
	return Tunnel{RP: e.extra.registerTo.netip(), IfIndex: ifc.index(), Border: ifc != nil && ifc.External}
}

// ReceiveRegisterStop takes a Register-Stop from the group's RP. With no source
// it stops all of the group's present sources.
func (t *TIB) ReceiveRegisterStop(f mfib.Flow) {
	if !f.Group.IsValid() || !t.isKey(f) {
		t.host.Refused(f, RefusedAddress)
		return
	}
	stop := func(e *entry) bool {
		if e != nil && e.extra != nil && e.extra.register != fsm.RegisterNoInfo {
			if e.registering() && t.host.Route(e.extra.registerTo.netip()).Local && t.deviations.On(deviation.AnycastJoinsWhenCutOff) {
				t.host.SendNullRegister(e.flow(), t.tunnel(e)) // one anycast peer has cut off the others
			}
			t.stepRegister(e, fsm.RegisterStopReceived)
			t.touch(e)
		}
		return true
	}
	if f.Source.IsValid() {
		stop(t.get(addrOf(f.Group), addrOf(f.Source)))
	} else {
		t.eachSource(addrOf(f.Group), stop)
	}
	t.settleTouched()
}

// Register is a Register message that has reached its group's RP.
type Register struct {
	Flow mfib.Flow
	// From is the DR.
	From         netip.Addr
	Null, Border bool
}

// ReceiveRegister follows §4.4.2 from where the router knows that it is the RP.
// It returns whether to send a Register-Stop, and whether to inject the packet,
// for which the plane is then ready.
func (t *TIB) ReceiveRegister(r Register) (stop, forward bool) {
	e := t.needFlow(r.Flow)
	if e == nil {
		return true, false
	}
	x := e.needExtra()
	if r.Border && t.settings.StarStarRP { // RFC 4601 §4.4.2
		// The Keepalive Timer would end a silent PMBR's turn, but runs only on the SPT.
		silent := x.keepaliveTimer == 0 && t.now.Sub(x.pmbrHeard) > t.settings.RPKeepalivePeriod &&
			t.deviations.On(deviation.SilentPMBRLosesTurn)
		if x.pmbr != (addr{}) && x.pmbr != addrOf(r.From) && !silent {
			return true, false
		}
		x.pmbr, x.pmbrHeard = addrOf(r.From), t.now
	}
	t.catchUp(e)
	t.sawData(e, t.now)
	t.sourceActive(e, r.From)

	v := t.look(e)
	wanted := v.nonNull((*view).inheritedOlist)
	byPolicy := t.switchToSPT(e, true, wanted) == SPTNow
	desired := e.is(sptBit) || byPolicy
	stop = e.is(sptBit) || byPolicy && !wanted
	if !byPolicy && !v.firstHop() && t.host.RegisterTo(r.Flow.Group).IsValid() && t.deviations.On(deviation.AnycastJoinsWhenCutOff) {
		// Any one router of an Anycast-RP set can stop the Registers for all. One that
		// would stay on the tunnel must then join the source, but it stops none itself:
		// a peer with the same policy may not know to join.
		desired, stop = desired || r.Null, false
	}
	// A first hop's timer follows the source alone. Two that are also Anycast-RPs
	// would otherwise keep each other probing for ever.
	if desired && (!v.firstHop() || !t.deviations.On(deviation.FirstHopIgnoresRegisters)) {
		period := t.settings.KeepalivePeriod
		if stop {
			period = max(period, t.settings.RPKeepalivePeriod) // erratum 5342
		}
		x.keepaliveTimer = t.now.Add(period)
	}
	x.stopped = stop
	t.reviewExpected(x, r, desired)
	if !r.Null {
		t.doubtSourceTree(x)
	}
	if forward = !e.is(sptBit) && !r.Null; forward {
		t.checkSwitchToSPT(v, t.now)
	}
	t.touch(e)
	t.settleTouched()
	t.write()
	return stop, forward && !e.is(sptSide)
}

// AnnounceSource tells an RP of a source in another domain, as MSDP does. For
// Keepalive_Period it then joins the source's tree while the group has receivers.
// It reports whether the source was taken.
func (t *TIB) AnnounceSource(f mfib.Flow) bool {
	e := t.needFlow(f)
	if e == nil {
		return false
	}
	t.sawData(e, t.now)
	t.restartKeepalive(e, t.now)
	if !e.extra.active {
		e.extra.stopped = true // no Registers will come
	}
	t.touch(e)
	t.settleTouched()
	return true
}

// sourceActive announces a source of this domain: one that is registered to us
// by dr, or is on one of our own links.
func (t *TIB) sourceActive(e *entry, dr netip.Addr) {
	if !e.extra.active {
		e.extra.active = true
		t.emit(SourceActive, e, 0, dr)
	}
}

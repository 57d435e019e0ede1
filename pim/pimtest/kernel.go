package pimtest

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/pimsm/pimsm/internal/inet"
	"github.com/pimsm/pimsm/mfib"
)

const (
	kernelInterfaces       = 31 // and the register interface
	kernelHeldPackets      = 4
	kernelUnresolvedTime   = 10 * time.Second
	kernelWrongInterfaceAt = 3 * time.Second
)

// kernel is the forwarder of a [KernelPlane].
type kernel struct {
	waiter[mfib.Report]
	m      *machine
	notify bool
	wake   func()

	interfaces map[int]bool
	entries    map[mfib.Flow]*kernelEntry
	unresolved map[mfib.Flow]*unresolvedFlow
	sweepAt    time.Duration
	reports    []mfib.Report
	buf        []byte
}

type kernelEntry struct {
	iif        int
	oifs       []int
	notify     bool
	counters   mfib.Activity
	quietUntil time.Duration // about the wrong interface
}

type unresolvedFlow struct {
	expires time.Duration
	held    []heldPacket
}

type heldPacket struct {
	ifIndex int
	data    []byte
}

func newKernel(m *machine, notify bool, wake func()) *kernel {
	return &kernel{
		m: m, notify: notify, wake: wake, interfaces: make(map[int]bool),
		entries: make(map[mfib.Flow]*kernelEntry), unresolved: make(map[mfib.Flow]*unresolvedFlow),
	}
}

func (k *kernel) now() time.Duration { return k.m.router.net.clock.Elapsed() }

func (k *kernel) SetInterface(i mfib.Interface) error {
	if !k.interfaces[i.Index] && len(k.interfaces) == kernelInterfaces {
		return fmt.Errorf("pimtest: the kernel plane has room for %d interfaces; use SoftwarePlane for more", kernelInterfaces)
	}
	k.interfaces[i.Index] = true
	return nil
}

func (k *kernel) RemoveInterface(index int) error {
	delete(k.interfaces, index)
	return nil
}

func (k *kernel) Write(updates []mfib.Update) {
	for _, u := range updates {
		if u.Delete {
			delete(k.entries, u.Flow)
			continue
		}
		e := k.entries[u.Flow]
		if e == nil {
			e = &kernelEntry{counters: mfib.Activity{Flow: u.Flow}}
			k.entries[u.Flow] = e
		}
		e.iif, e.oifs, e.notify = u.IIF, append(e.oifs[:0], u.OIFs...), u.Notify && k.notify

		waiting := k.unresolved[u.Flow]
		delete(k.unresolved, u.Flow)
		if waiting != nil && k.now() < waiting.expires {
			for _, p := range waiting.held {
				k.input(p.ifIndex, p.data)
			}
		}
	}
}

func (k *kernel) ReadActivity(flows []mfib.Activity) error {
	for i := range flows {
		if e := k.entries[flows[i].Flow]; e != nil {
			flows[i] = e.counters
		}
	}
	return nil
}

func (k *kernel) Inject(packet []byte) error {
	var p ipPacket
	if k.buf = append(k.buf[:0], packet...); !p.parse(k.buf) {
		return errors.New("pimtest: injected bytes are no IP packet")
	}
	if e := k.entries[mfib.Flow{Source: p.Src, Group: p.Dst}]; e != nil && e.iif == mfib.RegisterTunnel {
		k.forward(e, &p)
	}
	return nil
}

func (k *kernel) Receive(ifIndex int, packets [][]byte) {
	for _, data := range packets {
		k.input(ifIndex, data)
	}
}

func (k *kernel) input(ifIndex int, data []byte) {
	var p ipPacket
	if !k.interfaces[ifIndex] || !p.parse(data) || !inet.IsRoutableSource(p.Src) {
		return
	}
	switch e := k.entries[mfib.Flow{Source: p.Src, Group: p.Dst}]; {
	case e == nil:
		k.hold(ifIndex, &p)
	case e.iif == ifIndex:
		k.forward(e, &p)
	default:
		e.counters.WrongInterface++
		if k.now() >= e.quietUntil {
			e.quietUntil = k.now() + kernelWrongInterfaceAt
			k.report(mfib.WrongInterface, ifIndex, &p)
		}
	}
}

func (k *kernel) hold(ifIndex int, p *ipPacket) {
	now, flow := k.now(), mfib.Flow{Source: p.Src, Group: p.Dst}
	if now >= k.sweepAt {
		k.sweepAt = now + kernelUnresolvedTime
		maps.DeleteFunc(k.unresolved, func(_ mfib.Flow, u *unresolvedFlow) bool { return now >= u.expires })
	}
	u := k.unresolved[flow]
	if u == nil || now >= u.expires {
		u = &unresolvedFlow{expires: now + kernelUnresolvedTime}
		k.unresolved[flow] = u
		k.report(mfib.NoEntry, ifIndex, p)
	}
	if len(u.held) < kernelHeldPackets {
		u.held = append(u.held, heldPacket{ifIndex, slices.Clone(p.data)})
	}
}

func (k *kernel) forward(e *kernelEntry, p *ipPacket) {
	e.counters.Packets++
	e.counters.Bytes += uint64(len(p.data))
	if e.notify {
		e.notify = false
		k.report(mfib.Arrived, e.iif, p)
	}
	if p.TTL <= 1 {
		return
	}
	if slices.Contains(e.oifs, mfib.RegisterTunnel) {
		k.report(mfib.Register, e.iif, p)
	}
	inet.SetTTL(p.data, p.TTL-1)
	for _, index := range e.oifs {
		if i := k.m.router.Interface(index); i != nil && k.interfaces[index] && !k.m.halted {
			i.forward(nil, p)
		}
	}
}

func (k *kernel) report(kind mfib.ReportKind, ifIndex int, p *ipPacket) {
	r := mfib.Report{Kind: kind, Flow: mfib.Flow{Source: p.Src, Group: p.Dst}, IfIndex: ifIndex}
	if kind == mfib.Register {
		r.TTL, r.Packet = p.TTL, slices.Clone(p.data)
	}
	k.reports = append(k.reports, r)
	k.wake()
}

// Drain delivers once: a kernel's reports are late, so delivering causes none.
func (k *kernel) Drain(deliver func([]mfib.Report)) bool {
	deliver(k.reports)
	delivered := len(k.reports) > 0
	k.reports = k.reports[:0]
	return delivered
}

func (k *kernel) Deadline() time.Time { return time.Time{} }

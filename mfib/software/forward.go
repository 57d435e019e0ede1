package software

import (
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/pimsm/pimsm/internal/inet"
	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/wire"
)

// packet is a sound, routable IP packet. Its Header stays as it arrived.
type packet struct {
	inet.Header
	data    []byte
	ifIndex int
}

func (p *packet) flow() mfib.Flow { return mfib.Flow{Source: p.Src, Group: p.Dst} }

func (p *packet) report(kind mfib.ReportKind) mfib.Report {
	return mfib.Report{Kind: kind, Flow: p.flow(), IfIndex: p.ifIndex, TTL: p.TTL}
}

// Receive forwards IP packets that arrived on an interface. Their checksums
// must be finished; padding may follow them. It changes their TTL in place, so
// a buffer must not be shared with another reader, and keeps none of them.
func (f *Forwarder) Receive(ifIndex int, packets [][]byte) {
	f.enter()
	defer f.leave()
	f.counters.Received += uint64(len(packets))
	if f.links[ifIndex] == nil {
		f.dropped.unknownInterface += uint64(len(packets))
		return
	}
	var (
		p    = packet{ifIndex: ifIndex}
		flow mfib.Flow
		e    *entry
	)
	for _, b := range packets {
		if _, ok := f.admit(&p, b); !ok {
			continue
		}
		// A batch is mostly runs of one flow.
		if p.Src != flow.Source || p.Dst != flow.Group {
			if !p.isRoutable() {
				f.dropped.notRoutable++
				continue
			}
			flow = p.flow()
			e = f.entries[flow]
		}
		if e == nil {
			f.hold(&p)
		} else {
			f.forward(e, &p)
		}
	}
}

// Inject forwards a packet that was taken out of a Register, and leaves the
// caller's bytes alone. It fails only if they are no IP packet of the family.
func (f *Forwarder) Inject(b []byte) error {
	f.enter()
	defer f.leave()
	f.counters.Received++
	f.injected = append(f.injected[:0], b...)
	p := packet{ifIndex: mfib.RegisterTunnel}
	sound, ok := f.admit(&p, f.injected)
	switch e := f.entries[p.flow()]; {
	case !sound:
		return fmt.Errorf("software: the injected packet is not sound %v", f.family)
	case !ok:
	case !p.isRoutable():
		f.dropped.notRoutable++
	case e == nil:
		f.dropped.noEntry++
	default:
		f.forward(e, &p)
	}
	return nil
}

// admit parses b into p. It counts a drop unless b is sound IP, and data.
func (f *Forwarder) admit(p *packet, b []byte) (sound, ok bool) {
	if p.Header, ok = inet.Parse(b); !ok || wire.FamilyOf(p.Dst) != f.family {
		f.dropped.malformed++
		return false, false
	}
	p.data = b[:p.TotalLen]
	if p.isMembership() {
		f.dropped.membership++
		return true, false
	}
	return true, true
}

func (p *packet) isRoutable() bool {
	return inet.IsRoutableGroup(p.Dst) && inet.IsRoutableSource(p.Src)
}

// payload returns what follows the header and, in IPv6, the Hop-by-Hop Options:
// the part that routers leave alone.
func (p *packet) payload() (protocol uint8, b []byte) {
	const hopByHop = 0
	b = p.data[p.HeaderLen:]
	if p.Protocol == hopByHop && p.Dst.Is6() && len(b) >= 8 {
		return b[0], b[min(8+8*int(b[1]), len(b)):]
	}
	return p.Protocol, b
}

func (p *packet) isMembership() bool {
	if p.Dst.Is4() {
		return p.Protocol == inet.ProtoIGMP
	}
	const query, reportV1, done, reportV2 = 130, 131, 132, 143
	protocol, b := p.payload()
	return protocol == inet.ProtoICMPv6 && len(b) > 0 &&
		(b[0] == query || b[0] == reportV1 || b[0] == done || b[0] == reportV2)
}

// decrementTTL adjusts the IPv4 checksum rather than summing the header again
// (RFC 1624).
func (p *packet) decrementTTL() {
	if p.Dst.Is6() {
		p.data[7]--
		return
	}
	p.data[8]--
	sum := uint32(^binary.BigEndian.Uint16(p.data[10:])) + 0xfeff // less 0x100
	binary.BigEndian.PutUint16(p.data[10:], ^uint16(sum+sum>>16))
}

// forward handles a packet by its flow's entry.
func (f *Forwarder) forward(e *entry, p *packet) {
	h, from, accepted := e.handOver, oldSide, p.ifIndex == e.iif
	if h != nil {
		from, accepted = h.accepts(p)
	}
	if !accepted {
		f.wrongInterface(e, p)
		return
	}
	oifs := e.oifs
	if p.ifIndex == e.iif {
		if e.notify {
			e.notify = !f.report(p.report(mfib.Arrived))
		}
	} else {
		oifs = h.oifs[from]
		if h.ended == 0 {
			f.sawNewSide(h, p)
		}
	}
	e.packets++
	e.bytes += uint64(len(p.data))
	e.lastUsed, e.ttl = f.now, p.TTL
	if p.TTL <= 1 {
		f.dropped.ttl++
		return
	}
	var served []int // by the copy that came first
	if h != nil && !f.merge(h, from, p) {
		served = h.oifs[from.other()]
	}
	if h != nil && h.repeated == f.now && h.loops[from].circles(p.TTL) {
		f.dropped.duplicate++
		return
	}
	if len(oifs) == 0 {
		f.dropped.noOutput++
		return
	}
	p.decrementTTL()
	for _, oif := range oifs {
		switch {
		case oif == p.ifIndex:
		case slices.Contains(served, oif):
			f.dropped.duplicate++
		case oif == mfib.RegisterTunnel:
			f.register(e, p)
		default:
			f.output(oif, p)
		}
	}
}

// output queues a packet for the next flush.
func (f *Forwarder) output(oif int, p *packet) {
	l := f.links[oif]
	if l == nil {
		f.dropped.unknownInterface++
		return
	}
	fits := len(p.data) <= l.mtu
	if !fits && (p.DontFragment || p.Dst.Is6()) {
		f.dropped.tooBig++
		return
	}
	if len(l.out) == 0 {
		f.busy = append(f.busy, l)
	}
	if fits {
		l.out = append(l.out, p.data)
		return
	}
	for offset, more := 0, true; more; more = offset != 0 {
		start := len(f.fragments)
		f.fragments, offset = inet.AppendFragment(f.fragments, p.data, offset, l.mtu)
		l.out = append(l.out, f.fragments[start:])
	}
	const maxFragmentBytes = 256 << 10
	if len(f.fragments) > maxFragmentBytes {
		f.flush()
	}
}

func (f *Forwarder) flush() {
	for _, l := range f.busy {
		sent := min(max(f.ports.Send(l.index, l.out), 0), len(l.out))
		f.counters.Sent += uint64(sent)
		f.dropped.sendFailed += uint64(len(l.out) - sent)
		clear(l.out)
		l.out = l.out[:0]
	}
	f.busy, f.fragments = f.busy[:0], f.fragments[:0]
}

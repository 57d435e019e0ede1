package pim

import (
	"log/slog"
	"net/netip"

	"github.com/pimsm/pimsm/internal/inet"
	"github.com/pimsm/pimsm/wire"
)

const (
	// networkControl is the DSCP CS6 (RFC 4594 §3.2), as a TOS.
	networkControl = 0xc0
	// maxBatch is the most packets given to the transport at once.
	maxBatch = 64
)

// outgoing is the packets that the transport has yet to get.
type outgoing struct {
	packets  []Packet
	payloads []byte
}

func (r *Router) ipHeaderLen() int {
	if r.family == IPv4 {
		return inet.IPv4HeaderLen
	}
	return inet.IPv6HeaderLen
}

// payloadLimit is the longest message that a link carries whole.
func (r *Router) payloadLimit(ifc *iface) int { return ifc.link.MTU - r.ipHeaderLen() }

// multicast sends a link-local message.
func (r *Router) multicast(ifc *iface, m wire.Message) {
	r.send(Packet{IfIndex: ifc.link.Index, Src: ifc.addr, Dst: r.family.AllPIMRouters(), TOS: networkControl, TTL: 1}, m)
}

// unicast sends a control message by unicast routing.
func (r *Router) unicast(src, dst netip.Addr, m wire.Message) {
	r.send(Packet{Src: src, Dst: dst, TOS: networkControl}, m)
}

// send encodes m as p's payload, and adds p to the batch.
func (r *Router) send(p Packet, m wire.Message) {
	start := len(r.out.payloads)
	b, err := wire.Append(r.out.payloads, m, p.Src, p.Dst)
	if err != nil {
		r.sendFailed(&p, err)
		return
	}
	r.out.payloads, p.Payload = b, b[start:len(b):len(b)]
	if r.out.packets = append(r.out.packets, p); len(r.out.packets) == maxBatch {
		r.flush()
	}
}

// flush gives the batch to the transport. A packet that fails is skipped.
func (r *Router) flush() {
	for rest := r.out.packets; len(rest) > 0; {
		n, err := r.transport.Send(rest)
		n = min(max(n, 0), len(rest))
		for i := range rest[:n] {
			t, _ := wire.TypeOf(rest[i].Payload)
			r.counters.sent[t]++
		}
		if rest = rest[n:]; len(rest) > 0 && (err != nil || n == 0) {
			r.sendFailed(&rest[0], err)
			rest = rest[1:]
		}
	}
	r.out.packets, r.out.payloads = r.out.packets[:0], r.out.payloads[:0]
}

func (r *Router) sendFailed(p *Packet, err error) {
	r.counters.sendErrors++
	r.warn("cannot send", r.ifaceAttr(p.IfIndex), addrAttr("to", p.Dst), slog.Any("error", err))
}

package pimtest

import (
	"encoding/binary"
	"net/netip"
	"slices"
	"time"

	"github.com/pimsm/pimsm/internal/inet"
)

const (
	maxPacketLen = 0xffff
	defaultTTL   = 64

	protoHopByHop     = 0
	protoFragment     = 44
	fragmentHeaderLen = 8
)

// ipPacket is a packet with its headers read. Protocol is that of the payload,
// and Fragment holds for IPv6 too.
type ipPacket struct {
	inet.Header
	data, payload []byte
	fragmentID    uint32
	offset        int // of a fragment's payload in the whole
	more          bool

	// from and sent tell of the packet's last hop.
	from *Interface
	sent time.Duration
}

func (p *ipPacket) parse(data []byte) bool {
	h, ok := inet.Parse(data)
	if !ok {
		return false
	}
	*p = ipPacket{Header: h, data: data[:h.TotalLen], payload: data[h.HeaderLen:h.TotalLen]}
	if h.Src.Is4() {
		field := binary.BigEndian.Uint16(data[6:])
		p.fragmentID, p.offset, p.more = uint32(h.ID), int(field&0x1fff)*8, field&0x2000 != 0
		return true
	}
	if b := p.payload; p.Protocol == protoHopByHop {
		if len(b) < 8 || len(b) < 8+8*int(b[1]) {
			return false
		}
		p.Protocol, p.payload = b[0], b[8+8*int(b[1]):]
	}
	if b := p.payload; p.Protocol == protoFragment {
		if len(b) < fragmentHeaderLen {
			return false
		}
		field := binary.BigEndian.Uint16(b[2:])
		p.Protocol, p.payload, p.Fragment = b[0], b[fragmentHeaderLen:], true
		p.fragmentID, p.offset, p.more = binary.BigEndian.Uint32(b[4:]), int(field&^7), field&1 != 0
	}
	return true
}

// isMembership reports whether the packet is IGMP or MLD.
func (p *ipPacket) isMembership() bool {
	if p.Src.Is4() {
		return p.Protocol == inet.ProtoIGMP
	}
	const query, report, done, reportV2 = 130, 131, 132, 143
	return p.Protocol == inet.ProtoICMPv6 && len(p.payload) > 0 && p.offset == 0 &&
		slices.Contains([]byte{query, report, done, reportV2}, p.payload[0])
}

// isData reports whether the packet is for a forwarding plane.
func (p *ipPacket) isData() bool {
	return inet.IsRoutableGroup(p.Dst) && p.Protocol != inet.ProtoPIM && !p.isMembership()
}

func headerLen(a netip.Addr) int {
	if a.Is4() {
		return inet.IPv4HeaderLen
	}
	return inet.IPv6HeaderLen
}

func appendPacket(b []byte, h inet.Header, payload []byte) []byte {
	return append(inet.AppendHeader(b, h, len(payload)), payload...)
}

// appendMembership appends an IGMP or MLD message in the packet that it must
// travel in: with a TTL of 1 and the Router Alert option (RFC 3376 §4,
// RFC 3810 §5).
func appendMembership(b []byte, src, dst netip.Addr, message []byte) []byte {
	h := inet.Header{Src: src, Dst: dst, TTL: 1, Protocol: inet.ProtoICMPv6}
	if src.Is4() {
		h.Protocol, h.TOS = inet.ProtoIGMP, 0xc0
	}
	return inet.AppendWithRouterAlert(b, h, message)
}

// fragment passes send the pieces of a packet that is longer than mtu. An IPv6
// packet must have no extension header, and gets id (RFC 8200 §4.5).
func fragment(p *ipPacket, mtu int, id uint16, send func([]byte)) {
	piece := make([]byte, 0, mtu)
	for offset, more := 0, true; more; {
		if p.Src.Is4() {
			piece, offset = inet.AppendFragment(piece[:0], p.data, offset, mtu)
			more = offset != 0
		} else {
			part, field := p.payload[offset:], uint16(offset)
			room := mtu - inet.IPv6HeaderLen - fragmentHeaderLen
			if more = len(part) > room; more {
				part, field = part[:room&^7], field|1
			}
			h := p.Header
			h.Protocol = protoFragment
			piece = inet.AppendHeader(piece[:0], h, fragmentHeaderLen+len(part))
			piece = append(piece, p.Protocol, 0, byte(field>>8), byte(field), 0, 0, byte(id>>8), byte(id))
			piece = append(piece, part...)
			offset += len(part)
		}
		send(piece)
	}
}

const (
	reassemblyTime = 30 * time.Second
	maxReassembled = 64
)

// reassembler puts fragmented packets together.
type reassembler struct{ partial []*partialPacket }

type partialPacket struct {
	src, dst netip.Addr
	id       uint32
	started  time.Duration
	payload  []byte
	blocks   []bool // which 8 bytes of the payload have come
	total    int    // zero until the last fragment has come
}

// add returns the whole packet, or nil while some of it is missing.
func (r *reassembler) add(p *ipPacket, now time.Duration) *ipPacket {
	if !p.Fragment {
		return p
	}
	end := p.offset + len(p.payload)
	if end > maxPacketLen-headerLen(p.Src) {
		return nil
	}
	r.partial = slices.DeleteFunc(r.partial, func(w *partialPacket) bool { return now-w.started > reassemblyTime })
	at := slices.IndexFunc(r.partial, func(w *partialPacket) bool {
		return w.id == p.fragmentID && w.src == p.Src && w.dst == p.Dst
	})
	if at < 0 {
		if len(r.partial) == maxReassembled {
			r.partial = slices.Delete(r.partial, 0, 1)
		}
		at = len(r.partial)
		r.partial = append(r.partial, &partialPacket{src: p.Src, dst: p.Dst, id: p.fragmentID, started: now})
	}
	w := r.partial[at]
	if end > len(w.payload) {
		w.payload = append(w.payload, make([]byte, end-len(w.payload))...)
		w.blocks = append(w.blocks, make([]bool, (end+7)/8-len(w.blocks))...)
	}
	copy(w.payload[p.offset:], p.payload)
	for b := p.offset / 8; b < (end+7)/8; b++ {
		w.blocks[b] = true
	}
	if !p.more {
		w.total = end
	}
	if w.total == 0 || slices.Contains(w.blocks, false) {
		return nil
	}
	r.partial = slices.Delete(r.partial, at, at+1)
	whole := new(ipPacket)
	if !whole.parse(appendPacket(nil, p.Header, w.payload[:w.total])) {
		return nil
	}
	whole.from, whole.sent = p.from, p.sent
	return whole
}

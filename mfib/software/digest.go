package software

import (
	"encoding/binary"
	"hash/maphash"

	"github.com/pimsm/pimsm/internal/inet"
)

// digestHead is how much of its payload identifies an IPv4 packet that may be
// fragmented, together with the ID that such a packet must have of its own
// (RFC 6864 §4.3). It is short enough to lie within any likely first fragment.
const digestHead = 256

// fragment returns an IPv4 packet's offset, and whether more fragments follow.
// Routers leave IPv6 fragments as they are, so those count as whole packets.
func (p *packet) fragment() (offset uint16, more bool) {
	if !p.Fragment {
		return 0, false
	}
	field := binary.BigEndian.Uint16(p.data[6:])
	return field & 0x1fff, field&0x2000 != 0
}

// digest identifies a packet within its flow, whatever path it took. It leaves
// out the TTL, the TOS, options and checksums, and is the same for an IPv4
// packet and its first fragment.
func (p *packet) digest(seed maphash.Seed) uint64 {
	protocol, b := p.payload()
	offset, _ := p.fragment()
	if p.Dst.Is4() && offset == 0 && (p.Fragment || !p.DontFragment) {
		b = b[:min(len(b), digestHead)]
	}
	var key [24]byte
	if protocol == inet.ProtoUDP && offset == 0 && len(b) >= 8 {
		copy(key[:6], b) // ports and length
		b = b[8:]
	}
	key[6] = protocol
	binary.BigEndian.PutUint16(key[8:], p.ID)
	binary.BigEndian.PutUint16(key[10:], offset)
	binary.BigEndian.PutUint64(key[16:], maphash.Bytes(seed, b))
	return maphash.Bytes(seed, key[:])
}

// Package inet reads, writes and edits IPv4 and IPv6 packets in place, without
// allocating.
package inet

import (
	"encoding/binary"
	"net/netip"
)

// Protocol numbers.
const (
	ProtoIGMP   = 2
	ProtoUDP    = 17
	ProtoICMPv6 = 58
	ProtoPIM    = 103
)

// Lengths of the headers without options or extensions.
const (
	IPv4HeaderLen = 20
	IPv6HeaderLen = 40
)

// MinIPv6MTU is what every IPv6 link must carry (RFC 8200 §5).
const MinIPv6MTU = 1280

// Bits of the IPv4 flags and fragment offset.
const (
	flagDF     = 0x4000
	flagMF     = 0x2000
	offsetMask = 0x1fff
)

// Header is the fixed part of an IP header.
type Header struct {
	Src, Dst netip.Addr
	TOS, TTL uint8
	// Protocol is, in IPv6, the first Next Header.
	Protocol uint8
	// ID, DontFragment and Fragment are IPv4's alone.
	ID           uint16
	DontFragment bool
	Fragment     bool
	// HeaderLen includes IPv4 options but no IPv6 extension header. TotalLen
	// leaves out whatever padding follows the packet.
	HeaderLen, TotalLen int
}

// Parse reads the header of a whole packet. It fails on a wrong version, length
// or IPv4 header checksum.
func Parse(p []byte) (h Header, ok bool) {
	switch {
	case len(p) >= IPv4HeaderLen && p[0]>>4 == 4:
		frag := binary.BigEndian.Uint16(p[6:])
		h = Header{
			Src: netip.AddrFrom4([4]byte(p[12:])), Dst: netip.AddrFrom4([4]byte(p[16:])),
			TOS: p[1], TTL: p[8], Protocol: p[9], ID: binary.BigEndian.Uint16(p[4:]),
			DontFragment: frag&flagDF != 0, Fragment: frag&(flagMF|offsetMask) != 0,
			HeaderLen: int(p[0]&0xf) * 4, TotalLen: int(binary.BigEndian.Uint16(p[2:])),
		}
		return h, h.HeaderLen >= IPv4HeaderLen && h.HeaderLen <= h.TotalLen && h.TotalLen <= len(p) &&
			Checksum(p[:h.HeaderLen]) == 0
	case len(p) >= IPv6HeaderLen && p[0]>>4 == 6:
		h = Header{
			Src: netip.AddrFrom16([16]byte(p[8:])), Dst: netip.AddrFrom16([16]byte(p[24:])),
			TOS: p[0]<<4 | p[1]>>4, TTL: p[7], Protocol: p[6],
			HeaderLen: IPv6HeaderLen, TotalLen: IPv6HeaderLen + int(binary.BigEndian.Uint16(p[4:])),
		}
		return h, h.TotalLen <= len(p)
	}
	return h, false
}

// AppendHeader appends a header without options for a payload of the given
// length, which must fit a packet. It ignores Fragment, HeaderLen and TotalLen.
func AppendHeader(b []byte, h Header, payloadLen int) []byte {
	src, dst := h.Src.As16(), h.Dst.As16()
	if h.Src.Is6() {
		b = append(b, 6<<4|h.TOS>>4, h.TOS<<4, 0, 0)
		b = binary.BigEndian.AppendUint16(b, uint16(payloadLen))
		return append(append(append(b, h.Protocol, h.TTL), src[:]...), dst[:]...)
	}
	var frag uint16
	if h.DontFragment {
		frag = flagDF
	}
	start := len(b)
	b = append(b, 4<<4|IPv4HeaderLen/4, h.TOS)
	b = binary.BigEndian.AppendUint16(b, uint16(IPv4HeaderLen+payloadLen))
	b = binary.BigEndian.AppendUint16(b, h.ID)
	b = binary.BigEndian.AppendUint16(b, frag)
	b = append(append(append(b, h.TTL, h.Protocol, 0, 0), src[12:]...), dst[12:]...)
	UpdateChecksum(b[start:])
	return b
}

// UpdateChecksum rewrites the checksum of an IPv4 header.
func UpdateChecksum(p []byte) {
	p[10], p[11] = 0, 0
	binary.BigEndian.PutUint16(p[10:], Checksum(p[:int(p[0]&0xf)*4]))
}

// SetTTL changes the TTL or hop limit of a packet that Parse accepts.
func SetTTL(p []byte, ttl uint8) {
	if p[0]>>4 == 6 {
		p[7] = ttl
		return
	}
	p[8] = ttl
	UpdateChecksum(p)
}

// SetTOS changes the DSCP and ECN of a packet that Parse accepts.
func SetTOS(p []byte, tos uint8) {
	if p[0]>>4 == 6 {
		p[0], p[1] = 6<<4|tos>>4, tos<<4|p[1]&0xf
		return
	}
	p[1] = tos
	UpdateChecksum(p)
}

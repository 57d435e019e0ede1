package inet

import (
	"cmp"
	"encoding/binary"
)

// UDPHeaderLen is the length of a UDP header.
const UDPHeaderLen = 8

// AppendUDP appends a whole UDP packet, with its checksum. It ignores h.Protocol.
func AppendUDP(b []byte, h Header, srcPort, dstPort uint16, payload []byte) []byte {
	length := UDPHeaderLen + len(payload)
	h.Protocol = ProtoUDP
	b = AppendHeader(b, h, length)
	for _, field := range [...]uint16{srcPort, dstPort, uint16(length), 0} {
		b = binary.BigEndian.AppendUint16(b, field)
	}
	b = append(b, payload...)
	udp := b[len(b)-length:]
	// Zero would say that there is no checksum.
	binary.BigEndian.PutUint16(udp[6:], cmp.Or(PseudoHeader(h.Src, h.Dst, ProtoUDP, length).Add(udp).Checksum(), 0xffff))
	return b
}

// AppendWithRouterAlert appends a whole packet with the Router Alert option, as IGMP
// and MLD have it (RFC 2113, RFC 2711). h.Protocol is that of the payload.
func AppendWithRouterAlert(b []byte, h Header, payload []byte) []byte {
	if h.Src.Is6() {
		const protoHopByHop = 0
		options := []byte{h.Protocol, 0, 5, 2, 0, 0, 1, 0} // the last two are padding
		h.Protocol = protoHopByHop
		return append(append(AppendHeader(b, h, len(options)+len(payload)), options...), payload...)
	}
	start, option := len(b), []byte{0x94, 4, 0, 0}
	b = append(AppendHeader(b, h, len(option)+len(payload)), option...)
	b[start]++ // the header is one word longer
	UpdateChecksum(b[start:])
	return append(b, payload...)
}

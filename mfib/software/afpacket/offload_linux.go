package afpacket

import (
	"encoding/binary"

	"golang.org/x/sys/unix"

	"github.com/pimsm/pimsm/internal/inet"
)

// offloadLen is the size of struct virtio_net_hdr, which precedes each frame.
const offloadLen = 10

const udpLen = 8

// offload is the work that a sender has left to a network card. Between virtual
// links there is none, so it falls to us.
type offload struct {
	needsChecksum bool
	// The checksum covers what follows start in the IP packet, and goes offset
	// bytes into that.
	start, offset int
	batch         uint8 // the kind of segmentation
	segmentSize   int
}

func parseOffload(h []byte, linkHeaderLen int) offload {
	return offload{
		needsChecksum: h[0]&unix.VIRTIO_NET_HDR_F_NEEDS_CSUM != 0,
		batch:         h[1] &^ unix.VIRTIO_NET_HDR_GSO_ECN,
		segmentSize:   int(binary.NativeEndian.Uint16(h[4:])),
		start:         int(binary.NativeEndian.Uint16(h[6:])) - linkHeaderLen,
		offset:        int(binary.NativeEndian.Uint16(h[8:])),
	}
}

// finish completes a checksum whose field holds the sum of the pseudo-header.
func (o offload) finish(packet []byte) bool {
	if !o.needsChecksum {
		return true
	}
	if o.start < 0 || o.start+o.offset+2 > len(packet) {
		return false
	}
	putChecksum(packet[o.start+o.offset:], inet.Checksum(packet[o.start:]))
	return true
}

func putChecksum(field []byte, sum uint16) {
	if sum == 0 {
		sum = 0xffff // to UDP, zero means none (RFC 768)
	}
	binary.BigEndian.PutUint16(field, sum)
}

// split cuts a batch of UDP datagrams under one header into the packets that a
// card would have sent, and passes each to yield in buf.
func (o offload) split(packet, buf []byte, yield func([]byte)) bool {
	h, ok := inet.Parse(packet)
	if !ok {
		return false
	}
	packet = packet[:h.TotalLen]
	udp, protocol := h.HeaderLen, h.Protocol
	for h.Dst.Is6() && (protocol == hopByHop || protocol == unix.IPPROTO_DSTOPTS) && udp+2 <= len(packet) {
		udp, protocol = udp+8+8*int(packet[udp+1]), packet[udp]
	}
	// A checksum that starts further in belongs to a batch inside a tunnel.
	if protocol != inet.ProtoUDP || udp+udpLen >= len(packet) || o.segmentSize == 0 || o.needsChecksum && o.start != udp {
		return false
	}
	for data := packet[udp+udpLen:]; len(data) > 0; h.ID++ {
		n := min(len(data), o.segmentSize)
		if cap(buf) < udp+udpLen+n {
			buf = make([]byte, 0, len(packet))
		}
		s := append(append(buf[:0], packet[:udp+udpLen]...), data[:n]...)
		data, buf = data[n:], s[len(s):]
		if h.Dst.Is4() {
			binary.BigEndian.PutUint16(s[2:], uint16(len(s)))
			binary.BigEndian.PutUint16(s[4:], h.ID)
			inet.UpdateChecksum(s)
		} else {
			binary.BigEndian.PutUint16(s[4:], uint16(len(s)-inet.IPv6HeaderLen))
		}
		binary.BigEndian.PutUint32(s[udp+4:], uint32(udpLen+n)<<16)
		putChecksum(s[udp+6:], inet.PseudoHeader(h.Src, h.Dst, inet.ProtoUDP, udpLen+n).Add(s[udp:]).Checksum())
		yield(s)
	}
	return true
}

package layer

import (
	"encoding/binary"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
)

// datagram is what an IP layer carries, after any extension headers.
type datagram struct {
	network  gopacket.NetworkLayer
	protocol layers.IPProtocol
	payload  []byte
	// cut says that the capture lacks the end of the packet, and fragment that
	// the rest of the message is in other packets.
	cut, fragment bool
}

// unwrap fails if l is not IP, is a fragment but not the first, or ends within
// its headers. It does not go by gopacket's later layers, which take every
// packet with hop-by-hop options to be truncated.
func unwrap(l gopacket.Layer) (d datagram, ok bool) {
	var length int
	switch ip := l.(type) {
	case *layers.IPv4:
		if ip.FragOffset != 0 || ip.Payload == nil {
			return d, false
		}
		d = datagram{network: ip, protocol: ip.Protocol, payload: ip.Payload, fragment: ip.Flags&layers.IPv4MoreFragments != 0}
		length = int(ip.Length) - len(ip.Contents)
	case *layers.IPv6:
		d = datagram{network: ip, protocol: ip.NextHeader, payload: ip.Payload}
		length = int(ip.Length)
		if options := ip.HopByHop; options != nil {
			d.protocol, d.payload = options.NextHeader, options.Payload
			length -= options.ActualLength
		}
	default:
		return d, false
	}
	if length < 0 {
		return d, false
	}
	d.cut, d.payload = len(d.payload) < length, d.payload[:min(length, len(d.payload))]
	ok = d.skipExtensions()
	return d, ok
}

func (d *datagram) skipExtensions() bool {
	const minLen, fragmentOffset, moreFragments = 8, 0xfff8, 1
	for {
		// The zeros that follow a short header lead to a length that is too long.
		var h [minLen]byte
		copy(h[:], d.payload)
		n := minLen
		switch d.protocol {
		case layers.IPProtocolIPv6Destination, layers.IPProtocolIPv6Routing:
			n += int(h[1]) * 8
		case layers.IPProtocolAH:
			n += int(h[1]) * 4
		case layers.IPProtocolIPv6Fragment:
			word := binary.BigEndian.Uint16(h[2:])
			if word&fragmentOffset != 0 {
				return false
			}
			d.fragment = word&moreFragments != 0
		default:
			return true
		}
		if len(d.payload) < n {
			return false
		}
		d.protocol, d.payload = layers.IPProtocol(h[0]), d.payload[n:]
	}
}

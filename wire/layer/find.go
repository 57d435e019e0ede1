package layer

import (
	"encoding/binary"
	"fmt"
	"net/netip"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"

	"github.com/pimsm/pimsm/wire"
	"github.com/pimsm/pimsm/wire/internal/gmpcodec"
)

var (
	errCut      = fmt.Errorf("%w: the capture lacks the end of the packet", wire.ErrMalformed)
	errFragment = fmt.Errorf("%w: first IP fragment, not reassembled", wire.ErrUnsupported)
)

// Found is a PIM, IGMP or MLD message in a packet.
type Found struct {
	// Protocol is "pim", "igmp" or "mld". PIM version 1 travels in IGMP, and
	// counts as that.
	Protocol string
	// Type names the message's type, such as "Join/Prune" or "Query", even if it
	// could not be decoded. It is "unknown" if the header does not tell.
	Type     string
	Src, Dst netip.Addr
	// Message is a wire.Message or a gmp.Message, or nil if Err is set. It may
	// point into the packet's data.
	Message fmt.Stringer
	// Err wraps a wire.Error.
	Err error
}

// Find returns the outermost PIM, IGMP or MLD message in p. It looks behind
// extension and authentication headers, and into the tunnels that gopacket
// knows. Of a fragmented message it reports the first fragment, as unsupported.
func Find(p gopacket.Packet) (f Found, ok bool) {
	for _, l := range p.Layers() {
		if d, ok := unwrap(l); ok {
			if f, ok := d.find(); ok {
				return f, true
			}
		}
	}
	return Found{}, false
}

func (d datagram) find() (f Found, ok bool) {
	f.Type = "unknown"
	f.Src, f.Dst = addresses(d.network)
	switch {
	case d.protocol == wire.Protocol:
		f.Protocol = "pim"
		if t, ok := wire.TypeOf(d.payload); ok {
			f.Type = t.String()
		}
		f.Message, f.Err = new(wire.Decoder).Decode(d.payload, f.Src, f.Dst)
	case d.protocol == layers.IPProtocolIGMP && f.Dst.Is4():
		f.decodeMembership("igmp", gmpcodec.IGMP, d.payload)
	case d.protocol == layers.IPProtocolICMPv6 && f.Dst.Is6() && gmpcodec.MLD.Handles(d.payload):
		f.decodeMembership("mld", gmpcodec.MLD, d.payload)
	default:
		return f, false
	}
	if d.fragment {
		f.Message, f.Err = nil, errFragment
	} else if d.cut {
		f.Message, f.Err = nil, errCut
	}
	return f, true
}

func (f *Found) decodeMembership(name string, p *gmpcodec.Protocol, b []byte) {
	f.Protocol = name
	if len(b) > 0 {
		f.Type = p.TypeName(b[0])
	}
	f.Message, f.Err = new(gmpcodec.Decoder).Decode(p, b, f.Src, f.Dst)
}

// linkTypeLinuxSLL2 is link type 276 as it comes out of gopacket, which keeps
// eight bits of it. No link type has that number itself.
const linkTypeLinuxSLL2 layers.LinkType = 276 & 0xff

// LinkDecoder returns the first decoder for the packets in a capture file. To
// the link types that gopacket knows, it adds raw IPv4, raw IPv6 and version 2
// of Linux cooked capture.
func LinkDecoder(t layers.LinkType) gopacket.Decoder {
	switch t {
	case layers.LinkTypeIPv4:
		return layers.LayerTypeIPv4
	case layers.LinkTypeIPv6:
		return layers.LayerTypeIPv6
	case linkTypeLinuxSLL2:
		return gopacket.DecodeFunc(decodeLinuxSLL2)
	}
	return t
}

func decodeLinuxSLL2(data []byte, p gopacket.PacketBuilder) error {
	const headerLen = 20
	if len(data) < headerLen {
		p.SetTruncated()
		return errCut
	}
	return layers.EthernetType(binary.BigEndian.Uint16(data)).Decode(data[headerLen:], p)
}

// Package layer makes PIM a gopacket layer, and finds the PIM, IGMP and MLD
// messages in captured packets.
//
// Importing it registers [LayerTypePIM] for IP protocol 103, which gopacket
// leaves free. gopacket's own IGMP and MLD layers stay as they are; [Find] reads
// those messages with this module's codecs.
package layer

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"

	"github.com/pimsm/pimsm/wire"
)

// LayerTypePIM is the type of a [PIM] layer. Its number is the RFC's.
var LayerTypePIM = gopacket.RegisterLayerType(7761, gopacket.LayerTypeMetadata{
	Name: "PIM", Decoder: gopacket.DecodeFunc(decodePIM),
})

func init() {
	layers.IPProtocolMetadata[wire.Protocol] = layers.EnumMetadata{
		DecodeWith: LayerTypePIM, Name: "PIM", LayerType: LayerTypePIM,
	}
}

var errNoNetwork = fmt.Errorf("%w: the PIM layer has no IPv4 or IPv6 layer for its checksum", wire.ErrInvalid)

// PIM is a PIM message as a layer. The payload of a Register is the packet in
// it; other messages have none.
type PIM struct {
	layers.BaseLayer
	// Message is nil if the layer could not be decoded. It is valid until the
	// next DecodeFromBytes.
	Message wire.Message

	network gopacket.NetworkLayer
	// A pointer, so that gopacket does not print it.
	decoder *wire.Decoder
}

// LayerType returns LayerTypePIM.
func (*PIM) LayerType() gopacket.LayerType { return LayerTypePIM }

// CanDecode returns LayerTypePIM.
func (*PIM) CanDecode() gopacket.LayerClass { return LayerTypePIM }

// NextLayerType returns IPv4 or IPv6 after a Register that holds a packet.
func (l *PIM) NextLayerType() gopacket.LayerType {
	m, ok := l.Message.(*wire.Register)
	switch {
	case !ok || m.Null:
		return gopacket.LayerTypeZero
	case m.Group.Is4():
		return layers.LayerTypeIPv4
	}
	return layers.LayerTypeIPv6
}

// SetNetworkLayerForChecksum names the IPv4 or IPv6 layer that carries the
// message. DecodeFromBytes and SerializeTo need it, and read its addresses anew
// each time. gopacket.NewPacket finds it unaided.
func (l *PIM) SetNetworkLayerForChecksum(network gopacket.NetworkLayer) error {
	switch network.(type) {
	case *layers.IPv4, *layers.IPv6:
		l.network = network
		return nil
	}
	return errNoNetwork
}

// DecodeFromBytes decodes data as [wire.Decoder.Decode] does.
func (l *PIM) DecodeFromBytes(data []byte, _ gopacket.DecodeFeedback) (err error) {
	l.BaseLayer, l.Message = layers.BaseLayer{Contents: data}, nil
	if l.network == nil {
		return errNoNetwork
	}
	if l.decoder == nil {
		l.decoder = new(wire.Decoder)
	}
	src, dst := addresses(l.network)
	l.Message, err = l.decoder.Decode(data, src, dst)
	if m, ok := l.Message.(*wire.Register); ok && !m.Null {
		l.Contents, l.Payload = data[:wire.RegisterHeaderLen], m.Packet
	}
	return err
}

// SerializeTo writes Message, always with its checksum. If layers follow a
// Register, they are the packet in it.
func (l *PIM) SerializeTo(b gopacket.SerializeBuffer, _ gopacket.SerializeOptions) error {
	if l.network == nil {
		return errNoNetwork
	}
	m, written := l.Message, 0
	if r, ok := m.(*wire.Register); ok && len(b.Bytes()) > 0 {
		m, written = &wire.Register{Border: r.Border, Null: r.Null, Packet: b.Bytes()}, len(b.Bytes())
	}
	src, dst := addresses(l.network)
	encoded, err := wire.Append(nil, m, src, dst)
	if err != nil {
		return err
	}
	front, err := b.PrependBytes(len(encoded) - written)
	copy(front, encoded)
	return err
}

func decodePIM(data []byte, p gopacket.PacketBuilder) error {
	l := new(PIM)
	// The builder is the packet so far. In a tunnel, the last IP layer counts.
	if packet, ok := p.(gopacket.Packet); ok {
		for _, outer := range slices.Backward(packet.Layers()) {
			if d, ok := unwrap(outer); ok {
				// After hop-by-hop options gopacket leaves the link's padding on.
				l.network, data = d.network, data[:min(len(data), len(d.payload))]
				break
			}
		}
	}
	err := l.DecodeFromBytes(data, p)
	p.AddLayer(l)
	if err != nil || len(l.Payload) == 0 {
		return err
	}
	return p.NextDecoder(l.NextLayerType())
}

// addresses reads an IPv4 or IPv6 layer, whose IPv4 addresses may be 16 bytes
// long if a person filled it in.
func addresses(network gopacket.NetworkLayer) (src, dst netip.Addr) {
	switch ip := network.(type) {
	case *layers.IPv4:
		src, _ = netip.AddrFromSlice(ip.SrcIP.To4())
		dst, _ = netip.AddrFromSlice(ip.DstIP.To4())
	case *layers.IPv6:
		src, _ = netip.AddrFromSlice(ip.SrcIP.To16())
		dst, _ = netip.AddrFromSlice(ip.DstIP.To16())
	}
	return src, dst
}

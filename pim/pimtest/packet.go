package pimtest

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/pimsm/pimsm/internal/inet"
	"github.com/pimsm/pimsm/wire"
	"github.com/pimsm/pimsm/wire/gmp"
	"github.com/pimsm/pimsm/wire/igmp"
	"github.com/pimsm/pimsm/wire/mld"
)

// Packet is an IP packet on one link. Its bytes are a copy, and may be kept.
type Packet struct {
	// Time is when it was sent, counted from the network's start.
	Time time.Duration
	// From is the interface that put it on the link.
	From *Interface

	Src, Dst netip.Addr
	TOS, TTL uint8
	// Protocol is that of Payload, after any IPv6 extension headers.
	Protocol uint8
	// Fragment says that Payload is only a part of a message.
	Fragment bool
	// Data is the whole packet, and Payload its part after the IP headers.
	Data, Payload []byte
}

func (n *Network) packet(p *ipPacket) Packet {
	data := slices.Clone(p.data)
	return Packet{
		Time: p.sent, From: p.from, Src: p.Src, Dst: p.Dst, TOS: p.TOS, TTL: p.TTL,
		Protocol: p.Protocol, Fragment: p.Fragment, Data: data, Payload: data[len(data)-len(p.payload):],
	}
}

// PIM returns the packet's PIM message, or nil if it is not a whole and
// well-formed one.
func (p Packet) PIM() wire.Message {
	if p.Protocol != inet.ProtoPIM || p.Fragment {
		return nil
	}
	m, err := new(wire.Decoder).Decode(p.Payload, p.Src, p.Dst)
	if err != nil {
		return nil
	}
	return m
}

// Membership returns the packet's IGMP or MLD message, or nil if it is not a
// whole and well-formed one.
func (p Packet) Membership() gmp.Message {
	var ip ipPacket
	if !ip.parse(p.Data) || !ip.isMembership() || ip.Fragment {
		return nil
	}
	m, err := new(membershipDecoder).decode(&ip)
	if err != nil {
		return nil
	}
	return m
}

// IsData reports whether the packet is multicast data: to a group that routers
// forward, and not PIM, IGMP or MLD.
func (p Packet) IsData() bool {
	var ip ipPacket
	return ip.parse(p.Data) && ip.isData()
}

// Number returns the place in its [Stream] of a data packet, or of the packet in
// a Register. It is zero for a packet that has none.
func (p Packet) Number() int {
	data := p.Data
	if r, ok := p.PIM().(*wire.Register); ok {
		data = r.Packet
	}
	var ip ipPacket
	if p.From == nil || !ip.parse(data) {
		return 0
	}
	_, number := p.From.link.net.identify(&ip)
	return number
}

// String returns the time, the link, the sender and the [Packet.Summary]:
//
//	12.001s A-B A: Join/Prune to B: Join(*,239.1.0.1)
//
// A unicast packet also names its ends, as in "[A > RP]".
func (p Packet) String() string {
	if p.From == nil {
		return p.Summary()
	}
	s := fmt.Sprintf("%.3fs %s %s: %s", p.Time.Seconds(), p.From.link, p.From.node, p.Summary())
	if n := p.From.link.net; !p.Dst.IsMulticast() {
		s += " [" + n.Name(p.Src) + " > " + n.Name(p.Dst) + "]"
	}
	return s
}

// Summary says in one line what the packet holds, with [Network.Name] for each
// address. The message from [Packet.PIM] prints the addresses themselves.
func (p Packet) Summary() string {
	s := p.describe()
	if number := p.Number(); number > 0 {
		s += fmt.Sprint(" #", number)
	}
	if p.From == nil {
		return s
	}
	return p.From.link.net.WithNames(s)
}

const icmpPacketTooBig = 2

func (p Packet) describe() string {
	var ip ipPacket
	if !ip.parse(p.Data) {
		return "not an IP packet"
	}
	var what string
	var m fmt.Stringer
	var err error
	switch {
	case ip.isData():
		what = "Data(" + ip.Src.String() + "," + ip.Dst.String() + ")"
	case ip.Protocol == inet.ProtoPIM:
		if what = "PIM"; !ip.Fragment {
			m, err = new(wire.Decoder).Decode(ip.payload, ip.Src, ip.Dst)
		}
	case ip.isMembership() && !ip.Fragment:
		m, err = new(membershipDecoder).decode(&ip)
	case ip.Protocol == inet.ProtoICMPv6 && len(ip.payload) >= 8 && ip.payload[0] == icmpPacketTooBig:
		what = fmt.Sprint("Packet Too Big mtu=", int(ip.payload[6])<<8|int(ip.payload[7]))
	default:
		what = fmt.Sprint("IP protocol ", ip.Protocol, " to ", ip.Dst)
	}
	switch {
	case err != nil:
		return "undecodable: " + err.Error()
	case m != nil:
		return m.String()
	case ip.Fragment:
		return fmt.Sprintf("%s fragment %d+%d", what, ip.offset, len(ip.payload))
	}
	return what
}

// WithNames returns text with each address in it replaced by its
// [Network.Name]. It suits log lines and the String of a message or a flow.
func (n *Network) WithNames(text string) string {
	inWord := func(r rune) bool {
		return r == '.' || r == ':' || r >= '0' && r <= '9' || r >= 'a' && r <= 'z' || r >= 'A' && r <= 'Z'
	}
	var b strings.Builder
	for text != "" {
		end := len(text) - len(strings.TrimLeftFunc(text, inWord))
		word := text[:max(end, 1)]
		text = text[len(word):]
		// An address may be followed by a colon or a full stop.
		if a, err := netip.ParseAddr(word); err == nil {
			word = n.Name(a)
		} else if a, err := netip.ParseAddr(word[:len(word)-1]); err == nil && strings.ContainsAny(word[len(word)-1:], ":.") {
			word = n.Name(a) + word[len(word)-1:]
		}
		b.WriteString(word)
	}
	return b.String()
}

// membershipDecoder decodes IGMP or MLD, as the packet's family has it.
type membershipDecoder struct {
	igmp igmp.Decoder
	mld  mld.Decoder
}

func (d *membershipDecoder) decode(p *ipPacket) (gmp.Message, error) {
	if p.Src.Is4() {
		return d.igmp.Decode(p.payload, p.Src, p.Dst)
	}
	return d.mld.Decode(p.payload, p.Src, p.Dst)
}

package wire

import (
	"encoding/binary"
	"net/netip"

	"github.com/pimsm/pimsm/internal/inet"
)

// RegisterHeaderLen is how much longer a Register is than the packet in it.
const RegisterHeaderLen = 8

const (
	registerBorder = 1 << 31
	registerNull   = 1 << 30
)

// Register is a Register or Null-Register message (RFC 7761 §4.9.3).
type Register struct {
	// Border is the B bit of RFC 4601, which RFC 7761 deprecates.
	Border bool
	// Null is the N bit.
	Null bool
	// Source and Group are the addresses in the inner header. Decode always sets
	// them. Append reads them only to build a Null-Register's dummy header.
	Source, Group netip.Addr
	// Packet is the multicast data packet. Decode checks its version, lengths
	// and IPv4 header checksum, and cuts off any padding. For a Null-Register it
	// is nil; if it is set all the same, Append sends it as the dummy header.
	Packet []byte
}

// Type returns TypeRegister.
func (*Register) Type() Type { return TypeRegister }

func (m *Register) String() string {
	source, group := m.Source, m.Group
	if h, ok := inet.Parse(m.Packet); ok {
		source, group = h.Src, h.Dst
	}
	s := "Register(" + source.String() + "," + group.String() + ")"
	if m.Null {
		s = "Null-" + s
	}
	if m.Border {
		s += " border"
	}
	return s
}

func (m *Register) append(b []byte, f Family) ([]byte, error) {
	b = appendHeader(b, TypeRegister, 0)
	b = binary.BigEndian.AppendUint32(b, bit[uint32](m.Border, registerBorder)|bit[uint32](m.Null, registerNull))
	switch {
	case !m.Null && ipFamily(m.Packet) != f:
		return nil, errNoPacket
	case len(m.Packet) > 0:
		return append(b, m.Packet...), nil
	case FamilyOf(m.Source) != f || FamilyOf(m.Group) != f:
		return nil, errAddress
	}
	// The TTL is free. This one is valid, and passes no receiver's test for a
	// packet that has run out.
	h := inet.Header{Src: m.Source, Dst: m.Group, Protocol: Protocol, TTL: 255}
	if f == IPv4 {
		return inet.AppendHeader(b, h, 0), nil
	}
	b = append(inet.AppendHeader(b, h, headerLen), 0, 0)
	return binary.BigEndian.AppendUint16(b, checksum(nil, m.Source, m.Group, headerLen)), nil
}

// ipFamily returns the family that a packet's version field names, or zero.
func ipFamily(p []byte) Family {
	switch {
	case len(p) > 0 && p[0]>>4 == 4:
		return IPv4
	case len(p) > 0 && p[0]>>4 == 6:
		return IPv6
	}
	return 0
}

// validRegisterChecksum accepts a sum over the header, as §4.9.3 asks, or over
// the whole message, as it allows. IPv6 routers pair either with either length
// in the pseudo-header.
func validRegisterChecksum(b []byte, src, dst netip.Addr) bool {
	for _, summed := range [...][]byte{b[:RegisterHeaderLen], b} {
		if checksum(summed, src, dst, RegisterHeaderLen) == 0 || dst.Is6() && checksum(summed, src, dst, len(b)) == 0 {
			return true
		}
	}
	return false
}

func (d *Decoder) decodeRegister(r *reader, f Family) *Register {
	m, flags := &d.register, r.uint32()
	*m = Register{Border: flags&registerBorder != 0, Null: flags&registerNull != 0}
	if inner := ipFamily(r.b); inner != f && inner != 0 {
		r.fail(errOtherFamily)
	} else if m.Null {
		m.Source, m.Group = r.dummyHeader(f)
	} else if h, ok := inet.Parse(r.b); ok {
		m.Source, m.Group, m.Packet = h.Src, h.Dst, r.bytes(h.TotalLen)
	} else {
		r.fail(errInnerPacket)
	}
	return m
}

// dummyHeader reads the inside of a Null-Register. Routers fill it in
// carelessly, so only a checksum is checked, and only one that is not zero.
func (r *reader) dummyHeader(f Family) (source, group netip.Addr) {
	p := r.b
	if f == IPv4 {
		r.bytes(inet.IPv4HeaderLen - 2*f.addrLen())
	} else {
		r.bytes(inet.IPv6HeaderLen - 2*f.addrLen())
	}
	if source, group = r.addr(f), r.addr(f); r.err != nil {
		return source, group
	}
	var summed []byte
	var field uint16
	if f == IPv4 {
		summed, field = p[:inet.IPv4HeaderLen], binary.BigEndian.Uint16(p[10:])
		if n := int(p[0]&0xf) * 4; n > inet.IPv4HeaderLen && n <= len(p) {
			summed = p[:n]
		}
	} else if p[6] == Protocol && len(r.b) >= headerLen {
		summed, field = r.b[:headerLen], binary.BigEndian.Uint16(r.b[2:])
	}
	if field != 0 && checksum(summed, source, group, headerLen) != 0 {
		r.fail(errDummyHeader)
	}
	return source, group
}

// RegisterStop is a Register-Stop message (RFC 7761 §4.9.4).
type RegisterStop struct {
	// Source is the unspecified address in a Register-Stop(*,G). Append takes
	// the zero address for that too.
	Source, Group netip.Addr
}

// Type returns TypeRegisterStop.
func (*RegisterStop) Type() Type { return TypeRegisterStop }

func (m *RegisterStop) String() string { return "Register-Stop(" + flowString(m.Source, m.Group) + ")" }

func (m *RegisterStop) append(b []byte, f Family) ([]byte, error) {
	return appendFlow(appendHeader(b, TypeRegisterStop, 0), f, m.Source, m.Group)
}

func (d *Decoder) decodeRegisterStop(r *reader, f Family) *RegisterStop {
	m := &d.registerStop
	m.Source, m.Group = r.flow(f)
	return m
}

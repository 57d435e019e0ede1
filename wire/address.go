package wire

import (
	"encoding/binary"
	"net/netip"
)

// Encoding types of an encoded address.
const (
	encodingNative     = 0
	encodingAttributes = 1 // RFC 5384 §3.4.1, for sources alone
)

// Flags of an encoded group address.
const (
	groupBidir      = 0x80
	groupAdminScope = 0x01
)

// GroupRange is an encoded group address (RFC 7761 §4.9.1).
type GroupRange struct {
	// Prefix is decoded with the bits beyond its mask cleared.
	Prefix netip.Prefix
	// Bidir is the B bit: the range belongs to BIDIR-PIM.
	Bidir bool
	// AdminScope is the Z bit: the range is an admin scope zone.
	AdminScope bool
}

// String returns the prefix and its flags, as in "239.0.0.0/8,Z".
func (g GroupRange) String() string {
	s := g.Prefix.String()
	if g.Bidir {
		s += ",B"
	}
	if g.AdminScope {
		s += ",Z"
	}
	return s
}

// unicastLen and groupLen are the lengths of encoded addresses.
func (f Family) unicastLen() int { return 2 + f.addrLen() }
func (f Family) groupLen() int   { return 4 + f.addrLen() }

// addrAt returns the bare address that starts b, which must be long enough.
func (f Family) addrAt(b []byte) netip.Addr {
	if f == IPv4 {
		return netip.AddrFrom4([4]byte(b))
	}
	return netip.AddrFrom16([16]byte(b))
}

func appendAddr(b []byte, a netip.Addr) []byte {
	if a.Is4() {
		v := a.As4()
		return append(b, v[:]...)
	}
	v := a.As16()
	return append(b, v[:]...)
}

func appendUnicast(b []byte, a netip.Addr) []byte {
	return appendAddr(append(b, byte(FamilyOf(a)), encodingNative), a)
}

func appendGroup(b []byte, g GroupRange) []byte {
	a := g.Prefix.Addr()
	flags := bit[byte](g.Bidir, groupBidir) | bit[byte](g.AdminScope, groupAdminScope)
	return appendAddr(append(b, byte(FamilyOf(a)), encodingNative, flags, byte(g.Prefix.Bits())), a)
}

func (f Family) hasPrefix(p netip.Prefix) bool { return p.IsValid() && FamilyOf(p.Addr()) == f }

// appendFlow appends the group and source that open a Register-Stop and an
// Assert. The zero source stands for the wildcard.
func appendFlow(b []byte, f Family, source, group netip.Addr) ([]byte, error) {
	if !source.IsValid() {
		source = f.Unspecified()
	}
	if FamilyOf(source) != f || FamilyOf(group) != f {
		return nil, errAddress
	}
	return appendUnicast(appendGroup(b, GroupRange{Prefix: netip.PrefixFrom(group, group.BitLen())}), source), nil
}

// flowString returns "S,G", or "*,G" for a wildcard source.
func flowString(source, group netip.Addr) string {
	if !source.IsValid() || source.IsUnspecified() {
		return "*," + group.String()
	}
	return source.String() + "," + group.String()
}

// reader consumes a message. After its first error it is empty and reads zeros,
// so that a decoder need not check each field.
type reader struct {
	b   []byte
	err error
}

func (r *reader) fail(err error) {
	if r.err == nil {
		r.b, r.err = nil, err
	}
}

// bytes returns the next n bytes, or nil if n is zero or they are not there.
func (r *reader) bytes(n int) []byte {
	if len(r.b) < n {
		r.fail(errTruncated)
		return nil
	}
	b := tail(r.b[:n], 0)
	r.b = r.b[n:]
	return b
}

func (r *reader) uint8() uint8 {
	if b := r.bytes(1); b != nil {
		return b[0]
	}
	return 0
}

func (r *reader) uint16() uint16 {
	if b := r.bytes(2); b != nil {
		return binary.BigEndian.Uint16(b)
	}
	return 0
}

func (r *reader) uint32() uint32 {
	if b := r.bytes(4); b != nil {
		return binary.BigEndian.Uint32(b)
	}
	return 0
}

// addr reads a bare address.
func (r *reader) addr(f Family) netip.Addr {
	if f != IPv4 && f != IPv6 {
		r.fail(errFamily)
	}
	a, _ := netip.AddrFromSlice(r.bytes(f.addrLen()))
	return a
}

// unicast reads an encoded unicast address of either family.
func (r *reader) unicast() netip.Addr {
	head := r.uint16()
	if byte(head) != encodingNative {
		r.fail(errEncoding)
	}
	return r.addr(Family(head >> 8))
}

// group reads an encoded group address of either family.
func (r *reader) group() GroupRange {
	head := r.uint32()
	family, encoding, flags, bits := Family(head>>24), byte(head>>16), byte(head>>8), int(byte(head))
	if encoding != encodingNative {
		r.fail(errEncoding)
	}
	a := r.addr(family)
	p := netip.PrefixFrom(a, bits)
	if bits > a.BitLen() {
		r.fail(errGroupMask)
	} else if bits < a.BitLen() {
		p = p.Masked()
	}
	return GroupRange{Prefix: p, Bidir: flags&groupBidir != 0, AdminScope: flags&groupAdminScope != 0}
}

// unicastOf reads an encoded unicast address that must be of family f.
func (r *reader) unicastOf(f Family) netip.Addr {
	a := r.unicast()
	if FamilyOf(a) != f {
		r.fail(errOtherFamily)
	}
	return a
}

// groupOf reads an encoded group address that must be of family f.
func (r *reader) groupOf(f Family) GroupRange {
	g := r.group()
	if !f.hasPrefix(g.Prefix) {
		r.fail(errOtherFamily)
	}
	return g
}

// flow reads what appendFlow writes.
func (r *reader) flow(f Family) (source, group netip.Addr) {
	g := r.groupOf(f).Prefix
	if !g.IsSingleIP() {
		r.fail(errGroupRange)
	}
	return r.unicastOf(f), g.Addr()
}

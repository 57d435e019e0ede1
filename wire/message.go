// Package wire turns bytes into PIM-SM messages and back, in IPv4 and IPv6
// (RFC 7761 §4.9, RFC 5059 §4).
//
// A message is the payload of an IP packet of protocol 103. [Append] encodes
// into the caller's buffer and a [Decoder] reuses its own memory, so neither
// allocates in the steady state, even on bad input.
//
// The package checks form: lengths, checksums, masks and families. Whether a
// message makes sense (its destination, whether a group is routable, whether
// counts agree across Bootstrap fragments) is for the protocol to judge.
package wire

import (
	"encoding/binary"
	"fmt"
	"math"
	"net/netip"

	"github.com/pimsm/pimsm/internal/inet"
)

// Protocol is PIM's IP protocol number.
const Protocol = inet.ProtoPIM

const (
	version   = 2
	headerLen = 4
)

// Type is the type of a PIM message. An extended type (RFC 9436 §5) has its
// type in the high four bits and its subtype in the low four: 13.1 is 0xd1.
type Type uint8

// The types that the package encodes and decodes.
const (
	TypeHello          Type = 0
	TypeRegister       Type = 1
	TypeRegisterStop   Type = 2
	TypeJoinPrune      Type = 3
	TypeBootstrap      Type = 4
	TypeAssert         Type = 5
	TypeCandidateRPAdv Type = 8
)

const firstExtendedType = 13

// TypeOf returns the type in the header of b, whether or not the rest can be
// decoded. It fails unless b starts with a PIM version 2 header.
func TypeOf(b []byte) (t Type, ok bool) {
	if len(b) < headerLen || b[0]>>4 != version {
		return 0, false
	}
	if t = Type(b[0] & 0xf); t >= firstExtendedType {
		t = t<<4 | Type(b[1]>>4)
	}
	return t, true
}

var typeNames = [...]string{
	"Hello", "Register", "Register-Stop", "Join/Prune", "Bootstrap", "Assert", "Graft", "Graft-Ack",
	"C-RP-Adv", "State-Refresh", "DF-Election", "ECMP-Redirect", "PFM",
}

// String returns the type's name, for unsupported types too where they have one.
func (t Type) String() string {
	switch {
	case int(t) < len(typeNames):
		return typeNames[t]
	case t == 0xd0:
		return "Packed-Null-Register"
	case t == 0xd1:
		return "Packed-Register-Stop"
	case t>>4 >= firstExtendedType:
		return fmt.Sprintf("type %d.%d", uint8(t>>4), uint8(t&0xf))
	}
	return fmt.Sprintf("type %d", uint8(t))
}

// MarshalText returns what String does, for JSON.
func (t Type) MarshalText() ([]byte, error) { return []byte(t.String()), nil }

// Message is a *Hello, *Register, *RegisterStop, *JoinPrune, *Assert,
// *Bootstrap or *CandidateRPAdv. Later versions may add to these, also for a
// packed form of an existing Type; today those are ErrUnsupported.
type Message interface {
	Type() Type
	// String returns one line for people to read, in the RFC's notation.
	String() string

	// append appends the message with a zero checksum, for a packet of family f.
	append(b []byte, f Family) ([]byte, error)
}

// Append appends m to b, checksum included, for a packet from src to dst. IPv4
// has no pseudo-header, so there src may be the zero address. An error wraps
// [ErrInvalid], and b is then returned at its old length.
func Append(b []byte, m Message, src, dst netip.Addr) ([]byte, error) {
	f, err := packetFamily(src, dst)
	if err != nil {
		return b, err
	}
	if m == nil {
		return b, errNoMessage
	}
	out, err := m.append(b, f)
	if err != nil {
		return b, err
	}
	p := out[len(b):]
	if len(p) > math.MaxUint16 || f == IPv4 && len(p) > math.MaxUint16-inet.IPv4HeaderLen {
		return b, errTooLong
	}
	if m.Type() == TypeRegister {
		p = p[:RegisterHeaderLen]
	}
	binary.BigEndian.PutUint16(p[2:], checksum(p, src, dst, len(p)))
	return out, nil
}

func appendHeader(b []byte, t Type, flags byte) []byte {
	return append(b, version<<4|byte(t), flags, 0, 0)
}

// Decoder decodes messages into memory that it reuses. The zero value is ready.
// It serves one goroutine at a time.
type Decoder struct {
	hello          Hello
	register       Register
	registerStop   RegisterStop
	joinPrune      JoinPrune
	assert         Assert
	bootstrap      Bootstrap
	candidateRPAdv CandidateRPAdv

	// The slices in the messages are parts of these.
	addrs      []netip.Addr
	options    []HelloOption
	sets       []GroupSet
	sources    []Source
	attributes []JoinAttribute
	groups     []BootstrapGroup
	rps        []BootstrapRP
	ranges     []GroupRange
}

// Decode decodes b, the payload of a packet from src to dst. The result may
// point into b, and is valid until the next call. Reserved bits are ignored,
// and so are bytes after the end of a message whose fields give its length.
// An error wraps an [Error].
func (d *Decoder) Decode(b []byte, src, dst netip.Addr) (Message, error) {
	f, err := packetFamily(src, dst)
	if err != nil {
		return nil, err
	}
	t, ok := TypeOf(b)
	switch {
	case len(b) < headerLen, ok && t == TypeRegister && len(b) < RegisterHeaderLen:
		return nil, errTruncated
	case !ok:
		return nil, ErrVersion
	case t == TypeRegister:
		ok = validRegisterChecksum(b, src, dst)
	default:
		ok = checksum(b, src, dst, len(b)) == 0
	}
	if !ok {
		return nil, ErrChecksum
	}

	var m Message
	flags, r := b[1], reader{b: b[headerLen:]}
	switch t {
	case TypeHello:
		m = d.decodeHello(&r)
	case TypeRegister:
		m = d.decodeRegister(&r, f)
	case TypeRegisterStop:
		m = d.decodeRegisterStop(&r, f)
	case TypeJoinPrune:
		m = d.decodeJoinPrune(&r)
	case TypeBootstrap:
		m = d.decodeBootstrap(&r, f, flags)
	case TypeAssert:
		m = d.decodeAssert(&r, f, flags)
	case TypeCandidateRPAdv:
		m = d.decodeCandidateRPAdv(&r, f)
	default:
		return nil, errType
	}
	if r.err != nil {
		return nil, r.err
	}
	return m, nil
}

func packetFamily(src, dst netip.Addr) (Family, error) {
	switch {
	case dst.Is4() && !src.Is6():
		return IPv4, nil
	case dst.Is6() && src.Is6():
		return IPv6, nil
	}
	return 0, errPacketAddrs
}

// checksum sums b and, in IPv6, a pseudo-header that names the given length.
func checksum(b []byte, src, dst netip.Addr, length int) uint16 {
	if dst.Is4() {
		return inet.Checksum(b)
	}
	return inet.PseudoHeader(src, dst, Protocol, length).Add(b).Checksum()
}

// bit returns mask if set is true, and otherwise zero.
func bit[T uint8 | uint16 | uint32](set bool, mask T) T {
	if set {
		return mask
	}
	return 0
}

// tail returns what follows the first n elements of s, with no room to grow
// into its neighbor, or nil if that is nothing.
func tail[T any](s []T, n int) []T {
	if len(s) == n {
		return nil
	}
	return s[n:len(s):len(s)]
}

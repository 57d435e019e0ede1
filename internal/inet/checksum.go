package inet

import (
	"encoding/binary"
	"math/bits"
	"net/netip"
)

// Sum is a running one's complement sum (RFC 1071). The zero value is empty.
type Sum uint64

// Add returns the sum with b added. Only the last part may have an odd length.
func (s Sum) Add(b []byte) Sum {
	sum, carry := uint64(s), uint64(0)
	for ; len(b) >= 8; b = b[8:] {
		sum, carry = bits.Add64(sum, binary.BigEndian.Uint64(b), carry)
	}
	var tail [8]byte
	copy(tail[:], b)
	sum, carry = bits.Add64(sum, binary.BigEndian.Uint64(tail[:]), carry)
	sum, carry = bits.Add64(sum, 0, carry)
	return Sum(sum + carry)
}

// Checksum returns the value for a checksum field that was summed as zero. Over
// data that holds its right checksum it returns zero.
func (s Sum) Checksum() uint16 {
	for s > 0xffff {
		s = s>>16 + s&0xffff
	}
	return ^uint16(s)
}

// Checksum returns the Internet checksum of b.
func Checksum(b []byte) uint16 { return Sum(0).Add(b).Checksum() }

// PseudoHeader returns the sum of the IPv4 or IPv6 pseudo-header for an
// upper-layer message of the given length.
func PseudoHeader(src, dst netip.Addr, protocol uint8, length int) Sum {
	s, d := src.As16(), dst.As16()
	skip := 0
	if src.Is4() {
		skip = 12
	}
	return (Sum(protocol) + Sum(length)).Add(s[skip:]).Add(d[skip:])
}

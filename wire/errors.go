package wire

import (
	"fmt"
	"strconv"
)

// Error is a kind of failure. Every error from this package and from its igmp
// and mld packages is or wraps exactly one: use errors.Is or errors.As.
type Error uint8

// The kinds of failure.
const (
	// ErrMalformed is a message that is cut short or breaks its format.
	ErrMalformed Error = iota + 1
	// ErrChecksum is a message with a wrong checksum.
	ErrChecksum
	// ErrVersion is a PIM message of a version other than 2.
	ErrVersion
	// ErrUnsupported is a message that may well be valid, but has a type or an
	// encoding that the package does not read.
	ErrUnsupported
	// ErrInvalid is the caller's mistake: a message that cannot be encoded, or
	// packet addresses that are missing or of the wrong family.
	ErrInvalid
)

func (e Error) Error() string {
	switch e {
	case ErrMalformed:
		return "wire: malformed message"
	case ErrChecksum:
		return "wire: bad checksum"
	case ErrVersion:
		return "wire: not PIM version 2"
	case ErrUnsupported:
		return "wire: unsupported message"
	case ErrInvalid:
		return "wire: invalid argument"
	}
	return "wire: error " + strconv.Itoa(int(e))
}

// The errors are made in advance, so that a flood of bad packets allocates
// nothing.
var (
	errTruncated    = fmt.Errorf("%w: truncated", ErrMalformed)
	errOptionLen    = fmt.Errorf("%w: wrong length for a Hello option", ErrMalformed)
	errGroupMask    = fmt.Errorf("%w: group mask is longer than the address", ErrMalformed)
	errSourceMask   = fmt.Errorf("%w: source mask is not the length of the address", ErrMalformed)
	errOtherFamily  = fmt.Errorf("%w: address is not of the packet's family", ErrMalformed)
	errInnerPacket  = fmt.Errorf("%w: Register holds no whole IP packet", ErrMalformed)
	errDummyHeader  = fmt.Errorf("%w: in the dummy header of a Null-Register", ErrChecksum)
	errType         = fmt.Errorf("%w: type", ErrUnsupported)
	errPackedAssert = fmt.Errorf("%w: PackedAssert", ErrUnsupported)
	errFamily       = fmt.Errorf("%w: address family", ErrUnsupported)
	errEncoding     = fmt.Errorf("%w: address encoding type", ErrUnsupported)
	errGroupRange   = fmt.Errorf("%w: range of groups in place of one group", ErrUnsupported)

	errNoMessage   = fmt.Errorf("%w: no message", ErrInvalid)
	errPacketAddrs = fmt.Errorf("%w: packet addresses are missing or of two families", ErrInvalid)
	errAddress     = fmt.Errorf("%w: address is missing or of the wrong family", ErrInvalid)
	errRange       = fmt.Errorf("%w: value or count does not fit its field", ErrInvalid)
	errTooLong     = fmt.Errorf("%w: message does not fit an IP packet", ErrInvalid)
	errNoPacket    = fmt.Errorf("%w: Register needs a packet of its own family", ErrInvalid)
	errAttribute   = fmt.Errorf("%w: join attributes are out of order or name no entry", ErrInvalid)
)

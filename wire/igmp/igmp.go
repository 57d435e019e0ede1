// Package igmp turns bytes into IGMP messages and back: versions 1 and 2
// (RFC 2236) and 3 (RFC 9776).
//
// The messages are those of package [gmp], which MLD shares. Errors wrap a
// [github.com/pimsm/pimsm/wire.Error]. Neither encoding nor decoding
// allocates in the steady state.
//
// A message is the payload of an IPv4 packet of protocol 2. The TTL of 1 and the
// Router Alert option are for the caller to set and check.
package igmp

import (
	"net/netip"

	"github.com/pimsm/pimsm/wire/gmp"
	"github.com/pimsm/pimsm/wire/internal/gmpcodec"
)

// Append appends m to b, checksum included, for a packet from src to dst.
// IGMP does not use those addresses; they make the call the same as MLD's.
// After an error, b is returned at its old length.
func Append(b []byte, m gmp.Message, src, dst netip.Addr) ([]byte, error) {
	return gmpcodec.IGMP.Append(b, m, src, dst)
}

// Decoder decodes messages into memory that it reuses. The zero value is ready.
// It serves one goroutine at a time.
type Decoder struct{ d gmpcodec.Decoder }

// Decode decodes b, the payload of a packet from src to dst, which go unused.
// The result is valid until the next call. Bytes after the end of the message
// count in the checksum and are otherwise ignored. Other uses of the protocol
// number, such as DVMRP and PIM version 1, are unsupported.
func (d *Decoder) Decode(b []byte, src, dst netip.Addr) (gmp.Message, error) {
	return d.d.Decode(gmpcodec.IGMP, b, src, dst)
}

// Destination returns where m is sent: 224.0.0.1 for a general query, 224.0.0.2
// for a leave, 224.0.0.22 for a version 3 report, and otherwise its group.
func Destination(m gmp.Message) netip.Addr { return gmpcodec.IGMP.Destination(m) }

// MaxQuerySources returns how many sources fit a query on a link of that MTU.
func MaxQuerySources(mtu int) int { return gmpcodec.IGMP.MaxQuerySources(mtu) }

// MaxRecordSources returns how many sources fit a report of one record on a link
// of that MTU.
func MaxRecordSources(mtu int) int { return gmpcodec.IGMP.MaxRecordSources(mtu) }

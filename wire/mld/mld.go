// Package mld turns bytes into MLD messages and back: versions 1 (RFC 2710)
// and 2 (RFC 9777).
//
// The messages are those of package [gmp], which IGMP shares. Errors wrap a
// [github.com/pimsm/pimsm/wire.Error]. Neither encoding nor decoding
// allocates in the steady state.
//
// A message is an ICMPv6 message, from its type on. The link-local source, the
// hop limit of 1 and the Router Alert option are for the caller to set and check.
package mld

import (
	"net/netip"

	"github.com/pimsm/pimsm/wire/gmp"
	"github.com/pimsm/pimsm/wire/internal/gmpcodec"
)

// Append appends m to b, checksum included, for a packet from src to dst.
// Both must be IPv6 addresses; src may be the unspecified one.
// After an error, b is returned at its old length.
func Append(b []byte, m gmp.Message, src, dst netip.Addr) ([]byte, error) {
	return gmpcodec.MLD.Append(b, m, src, dst)
}

// Decoder decodes messages into memory that it reuses. The zero value is ready.
// It serves one goroutine at a time.
type Decoder struct{ d gmpcodec.Decoder }

// Decode decodes b, the ICMPv6 message in a packet from src to dst.
// The result is valid until the next call. Bytes after the end of the message
// count in the checksum and are otherwise ignored. The rest of ICMPv6 is
// unsupported.
func (d *Decoder) Decode(b []byte, src, dst netip.Addr) (gmp.Message, error) {
	return d.d.Decode(gmpcodec.MLD, b, src, dst)
}

// Destination returns where m is sent: ff02::1 for a general query, ff02::2 for
// a done, ff02::16 for a version 2 report, and otherwise its group.
func Destination(m gmp.Message) netip.Addr { return gmpcodec.MLD.Destination(m) }

// MaxQuerySources returns how many sources fit a query on a link of that MTU.
func MaxQuerySources(mtu int) int { return gmpcodec.MLD.MaxQuerySources(mtu) }

// MaxRecordSources returns how many sources fit a report of one record on a link
// of that MTU.
func MaxRecordSources(mtu int) int { return gmpcodec.MLD.MaxRecordSources(mtu) }

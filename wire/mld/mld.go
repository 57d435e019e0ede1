// Package mld turns bytes into MLD messages and back: versions 1 (RFC 2710)
// and 2 (RFC 9777).
//
// Its types are the same types as package igmp's, so one state machine can serve
// both. Errors wrap a [github.com/pimsm/pimsm/wire.Error]. Neither
// encoding nor decoding allocates in the steady state.
//
// A message is an ICMPv6 message, from its type on. The link-local source, the
// hop limit of 1 and the Router Alert option are for the caller to set and check.
package mld

import (
	"net/netip"

	"github.com/pimsm/pimsm/wire/internal/gmp"
)

// Message is a *Query, *Report or *Done. Each has a String method that returns
// one line for people to read.
type Message = gmp.Message

// Query is a Multicast Listener Query. Its fields are:
//
//	Version     int           // 1 or 2
//	Group       netip.Addr    // unspecified in a general query; Append takes the zero address too
//	MaxResponse time.Duration // sent rounded down
//	Suppress    bool          // the S flag
//	Robustness  int           // QRV; more than 7 is sent as 0
//	Interval    time.Duration // QQI; sent rounded up to what the code can say
//	Sources     []netip.Addr
//
// The last four belong to version 2. In an older query Append refuses Sources and
// ignores the other three. A time too long for its field is sent as the longest
// that fits. The method General reports whether the query is about all groups.
type Query = gmp.Query

// Report is a Multicast Listener Report. Its fields are:
//
//	Version int        // 1 or 2
//	Group   netip.Addr // version 1 alone
//	Records []Record   // version 2 alone
type Report = gmp.Report

// Done is a version 1 Multicast Listener Done, the same type as igmp.Leave. Its one field is:
//
//	Group netip.Addr
type Done = gmp.Leave

// Record is a multicast address record. Its fields are:
//
//	Type    RecordType
//	Group   netip.Addr
//	Sources []netip.Addr
//
// Auxiliary data is skipped. A record of an unknown type is decoded, and the
// receiver must ignore it.
type Record = gmp.Record

// RecordType is the type of a Record, a uint8.
type RecordType = gmp.RecordType

// The record types (RFC 9777 §5.2.13).
const (
	ModeIsInclude   = gmp.ModeIsInclude
	ModeIsExclude   = gmp.ModeIsExclude
	ChangeToInclude = gmp.ChangeToInclude
	ChangeToExclude = gmp.ChangeToExclude
	AllowNewSources = gmp.AllowNewSources
	BlockOldSources = gmp.BlockOldSources
)

// Append appends m to b, checksum included, for a packet from src to dst.
// Both must be IPv6 addresses; src may be the unspecified one.
// After an error, b is returned at its old length.
func Append(b []byte, m Message, src, dst netip.Addr) ([]byte, error) {
	return gmp.MLD.Append(b, m, src, dst)
}

// Decoder decodes messages into memory that it reuses. The zero value is ready.
// It serves one goroutine at a time.
type Decoder struct{ d gmp.Decoder }

// Decode decodes b, the ICMPv6 message in a packet from src to dst.
// The result is valid until the next call. Bytes after the end of the message
// count in the checksum and are otherwise ignored. The rest of ICMPv6 is
// unsupported.
func (d *Decoder) Decode(b []byte, src, dst netip.Addr) (Message, error) {
	return d.d.Decode(gmp.MLD, b, src, dst)
}

// Destination returns where m is sent: ff02::1 for a general query, ff02::2 for
// a done, ff02::16 for a version 2 report, and otherwise its group.
func Destination(m Message) netip.Addr { return gmp.MLD.Destination(m) }

// MaxQuerySources returns how many sources fit a query on a link of that MTU.
func MaxQuerySources(mtu int) int { return gmp.MLD.MaxQuerySources(mtu) }

// MaxRecordSources returns how many sources fit a report of one record on a link
// of that MTU.
func MaxRecordSources(mtu int) int { return gmp.MLD.MaxRecordSources(mtu) }

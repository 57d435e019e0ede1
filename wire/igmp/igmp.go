// Package igmp turns bytes into IGMP messages and back: versions 1 and 2
// (RFC 2236) and 3 (RFC 9776).
//
// Its types are the same types as package mld's, so one state machine can serve
// both. Errors wrap a [github.com/pimsm/pimsm/wire.Error]. Neither
// encoding nor decoding allocates in the steady state.
//
// A message is the payload of an IPv4 packet of protocol 2. The TTL of 1 and the
// Router Alert option are for the caller to set and check.
package igmp

import (
	"net/netip"

	"github.com/pimsm/pimsm/wire/internal/gmp"
)

// Message is a *Query, *Report or *Leave. Each has a String method that returns
// one line for people to read.
type Message = gmp.Message

// Query is a Membership Query. Its fields are:
//
//	Version     int           // 1, 2 or 3
//	Group       netip.Addr    // unspecified in a general query; Append takes the zero address too
//	MaxResponse time.Duration // sent rounded down; always 10 s in version 1
//	Suppress    bool          // the S flag
//	Robustness  int           // QRV; more than 7 is sent as 0
//	Interval    time.Duration // QQI; sent rounded up to what the code can say
//	Sources     []netip.Addr
//
// The last four belong to version 3. In an older query Append refuses Sources and
// ignores the other three. A time too long for its field is sent as the longest
// that fits. The method General reports whether the query is about all groups.
type Query = gmp.Query

// Report is a Membership Report. Its fields are:
//
//	Version int        // 1, 2 or 3
//	Group   netip.Addr // versions 1 and 2 alone
//	Records []Record   // version 3 alone
type Report = gmp.Report

// Leave is a version 2 Leave Group. Its one field is:
//
//	Group netip.Addr
type Leave = gmp.Leave

// Record is a group record. Its fields are:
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

// The record types (RFC 9776 §4.2.13).
const (
	ModeIsInclude   = gmp.ModeIsInclude
	ModeIsExclude   = gmp.ModeIsExclude
	ChangeToInclude = gmp.ChangeToInclude
	ChangeToExclude = gmp.ChangeToExclude
	AllowNewSources = gmp.AllowNewSources
	BlockOldSources = gmp.BlockOldSources
)

// Append appends m to b, checksum included, for a packet from src to dst.
// IGMP does not use those addresses; they make the call the same as MLD's.
// After an error, b is returned at its old length.
func Append(b []byte, m Message, src, dst netip.Addr) ([]byte, error) {
	return gmp.IGMP.Append(b, m, src, dst)
}

// Decoder decodes messages into memory that it reuses. The zero value is ready.
// It serves one goroutine at a time.
type Decoder struct{ d gmp.Decoder }

// Decode decodes b, the payload of a packet from src to dst, which go unused.
// The result is valid until the next call. Bytes after the end of the message
// count in the checksum and are otherwise ignored. Other uses of the protocol
// number, such as DVMRP and PIM version 1, are unsupported.
func (d *Decoder) Decode(b []byte, src, dst netip.Addr) (Message, error) {
	return d.d.Decode(gmp.IGMP, b, src, dst)
}

// Destination returns where m is sent: 224.0.0.1 for a general query, 224.0.0.2
// for a leave, 224.0.0.22 for a version 3 report, and otherwise its group.
func Destination(m Message) netip.Addr { return gmp.IGMP.Destination(m) }

// MaxQuerySources returns how many sources fit a query on a link of that MTU.
func MaxQuerySources(mtu int) int { return gmp.IGMP.MaxQuerySources(mtu) }

// MaxRecordSources returns how many sources fit a report of one record on a link
// of that MTU.
func MaxRecordSources(mtu int) int { return gmp.IGMP.MaxRecordSources(mtu) }

// Package gmp holds the messages of the two group management protocols
// (RFC 4604), IGMP and MLD. They differ in little but the size of an address, so
// one state machine can serve both. Packages igmp and mld turn them into bytes and
// back.
//
// The names are IGMP's. A version is the protocol's own number: the latest are
// IGMPv3 and MLDv2, and IGMPv1, IGMPv2 and MLDv1 are the older ones.
package gmp

import (
	"fmt"
	"net/netip"
	"time"
)

// Message is a *Query, *Report or *Leave. Later versions may add to these.
type Message interface {
	// String returns one line for people to read.
	String() string

	isMessage()
}

func (*Query) isMessage()  {}
func (*Report) isMessage() {}
func (*Leave) isMessage()  {}

// Query is a Membership Query or a Multicast Listener Query. A time too long for
// its field is sent as the longest that fits.
//
// The last four fields belong to the latest versions. An older query cannot be
// encoded with Sources, and leaves out the other three.
type Query struct {
	Version int
	// Group is the unspecified address in a general query. The zero address is sent
	// as that too.
	Group netip.Addr
	// MaxResponse is sent rounded down. It is always 10 s in IGMPv1.
	MaxResponse time.Duration
	// Suppress is the S flag.
	Suppress bool
	// Robustness is the QRV. More than 7 is sent as 0.
	Robustness int
	// Interval is the QQI. It is sent rounded up to what the code can say.
	Interval time.Duration
	Sources  []netip.Addr
}

// General reports whether the query asks about all groups.
func (m *Query) General() bool { return !m.Group.IsValid() || m.Group.IsUnspecified() }

func (m *Query) String() string {
	b := fmt.Appendf(nil, "Query v%d (", m.Version)
	if m.General() {
		b = append(b, "general"...)
	} else {
		b = m.Group.AppendTo(b)
	}
	if len(m.Sources) > 0 {
		b = appendSet(append(b, ','), m.Sources)
	}
	b = fmt.Appendf(b, ") max-response=%v", m.MaxResponse)
	if m.Robustness != 0 || m.Interval != 0 {
		b = fmt.Appendf(b, " qrv=%d qqi=%v", m.Robustness, m.Interval)
	}
	if m.Suppress {
		b = append(b, " suppress"...)
	}
	return string(b)
}

// Report is a Membership Report or a Multicast Listener Report.
type Report struct {
	Version int
	// Group belongs to the older versions alone, and Records to the latest.
	Group   netip.Addr
	Records []Record
}

func (m *Report) String() string {
	b := fmt.Appendf(nil, "Report v%d", m.Version)
	if m.Group.IsValid() {
		b = fmt.Appendf(b, " (%v)", m.Group)
	}
	for _, r := range m.Records {
		b = fmt.Appendf(b, " %v", r)
	}
	return string(b)
}

// Leave is an IGMPv2 Leave Group or an MLDv1 Done.
type Leave struct {
	Group netip.Addr
}

func (m *Leave) String() string {
	if m.Group.Is6() {
		return "Done (" + m.Group.String() + ")"
	}
	return "Leave (" + m.Group.String() + ")"
}

// Record is a group record, or multicast address record. Auxiliary data is
// skipped. A record of an unknown type is decoded, and the receiver must ignore it.
type Record struct {
	Type    RecordType
	Group   netip.Addr
	Sources []netip.Addr
}

// String returns the record in the notation of RFC 9776 §4.2.16.
func (r Record) String() string {
	return string(append(appendSet(fmt.Appendf(nil, "%v(%v,", r.Type, r.Group), r.Sources), ')'))
}

func appendSet(b []byte, set []netip.Addr) []byte {
	b = append(b, '{')
	for i, a := range set {
		if i > 0 {
			b = append(b, ',')
		}
		b = a.AppendTo(b)
	}
	return append(b, '}')
}

// RecordType is the type of a Record.
type RecordType uint8

// The record types of RFC 9776 §4.2.13 and RFC 9777 §5.2.13.
const (
	ModeIsInclude RecordType = iota + 1
	ModeIsExclude
	ChangeToInclude
	ChangeToExclude
	AllowNewSources
	BlockOldSources
)

// String returns the RFC's short name, such as "IS_IN".
func (t RecordType) String() string {
	if t < ModeIsInclude || t > BlockOldSources {
		return fmt.Sprintf("type-%d", uint8(t))
	}
	return [...]string{"IS_IN", "IS_EX", "TO_IN", "TO_EX", "ALLOW", "BLOCK"}[t-ModeIsInclude]
}

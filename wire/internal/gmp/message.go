// Package gmp is the one codec behind packages igmp and mld, whose messages
// differ in little but the size of an address. The name, for group management
// protocol, is from RFC 4604.
package gmp

import (
	"fmt"
	"net/netip"
	"time"
)

// Message is a *Query, *Report or *Leave.
type Message interface {
	// String returns one line for people to read.
	String() string

	// append appends the message with a zero checksum.
	append(b []byte, p *Protocol) ([]byte, error)
}

// Query is documented in packages igmp and mld.
type Query struct {
	Version     int
	Group       netip.Addr
	MaxResponse time.Duration
	Suppress    bool
	Robustness  int
	Interval    time.Duration
	Sources     []netip.Addr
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

// Report is documented in packages igmp and mld.
type Report struct {
	Version int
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

// Record is documented in packages igmp and mld.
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

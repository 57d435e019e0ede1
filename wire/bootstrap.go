package wire

import (
	"encoding/binary"
	"fmt"
	"math"
	"net/netip"
)

const bootstrapNoForward = 0x80

// BootstrapHeaderLen returns the length of a Bootstrap with no group range.
func (f Family) BootstrapHeaderLen() int { return headerLen + 4 + f.unicastLen() }

// BootstrapGroupLen returns what a group range adds to a Bootstrap, without its
// RPs.
func (f Family) BootstrapGroupLen() int { return f.groupLen() + 4 }

// BootstrapRPLen returns what an RP adds to a Bootstrap.
func (f Family) BootstrapRPLen() int { return f.unicastLen() + 4 }

// CandidateRPAdvLen returns the length of a C-RP-Adv with n group ranges.
func (f Family) CandidateRPAdvLen(n int) int { return headerLen + 4 + f.unicastLen() + n*f.groupLen() }

// Bootstrap is a Bootstrap message, or one semantic fragment of it
// (RFC 5059 §4.1). All its addresses are of the packet's family.
type Bootstrap struct {
	// NoForward is the N bit.
	NoForward   bool
	FragmentTag uint16
	HashMaskLen uint8
	// Priority is the BSR's: higher is better.
	Priority uint8
	BSR      netip.Addr
	Groups   []BootstrapGroup
}

// BootstrapGroup is a group range and its RPs.
type BootstrapGroup struct {
	GroupRange
	// RPCount is the number of RPs for the range in all fragments together.
	RPCount uint8
	// RPs are those in this fragment, at most 255: their number is the Frag RP
	// Cnt.
	RPs []BootstrapRP
}

// BootstrapRP is a candidate RP for a group range.
type BootstrapRP struct {
	Addr     netip.Addr
	Holdtime Holdtime
	// Priority is the RP's: lower is better.
	Priority uint8
}

// Type returns TypeBootstrap.
func (*Bootstrap) Type() Type { return TypeBootstrap }

func (m *Bootstrap) String() string {
	b := fmt.Appendf(nil, "Bootstrap BSR %v priority=%d hash-mask=%d tag=%04x", m.BSR, m.Priority, m.HashMaskLen, m.FragmentTag)
	if m.NoForward {
		b = append(b, " no-forward"...)
	}
	separator := ':'
	for _, g := range m.Groups {
		b = fmt.Appendf(b, "%c %v", separator, g)
		separator = ';'
	}
	return string(b)
}

// String returns the range and its RPs, and says if they are only a part.
func (g BootstrapGroup) String() string {
	b := []byte(g.GroupRange.String())
	for _, rp := range g.RPs {
		b = fmt.Appendf(b, " RP(%v priority=%d holdtime=%v)", rp.Addr, rp.Priority, rp.Holdtime)
	}
	if len(g.RPs) != int(g.RPCount) {
		b = fmt.Appendf(b, " (%d of %d)", len(g.RPs), g.RPCount)
	}
	return string(b)
}

func (m *Bootstrap) append(b []byte, f Family) ([]byte, error) {
	if FamilyOf(m.BSR) != f {
		return nil, errAddress
	}
	b = appendHeader(b, TypeBootstrap, bit[byte](m.NoForward, bootstrapNoForward))
	b = appendUnicast(append(binary.BigEndian.AppendUint16(b, m.FragmentTag), m.HashMaskLen, m.Priority), m.BSR)
	for _, g := range m.Groups {
		if !f.hasPrefix(g.Prefix) {
			return nil, errAddress
		}
		if len(g.RPs) > math.MaxUint8 {
			return nil, errRange
		}
		b = append(appendGroup(b, g.GroupRange), g.RPCount, byte(len(g.RPs)), 0, 0)
		for _, rp := range g.RPs {
			if FamilyOf(rp.Addr) != f {
				return nil, errAddress
			}
			b = append(binary.BigEndian.AppendUint16(appendUnicast(b, rp.Addr), uint16(rp.Holdtime)), rp.Priority, 0)
		}
	}
	return b, nil
}

func (d *Decoder) decodeBootstrap(r *reader, f Family, flags byte) *Bootstrap {
	m := &d.bootstrap
	d.groups, d.rps = d.groups[:0], d.rps[:0]
	m.NoForward = flags&bootstrapNoForward != 0
	m.FragmentTag, m.HashMaskLen, m.Priority, m.BSR = r.uint16(), r.uint8(), r.uint8(), r.unicastOf(f)
	for len(r.b) > 0 {
		group, count, n, _ := r.groupOf(f), r.uint8(), r.uint8(), r.uint16()
		first := len(d.rps)
		for ; n > 0 && r.err == nil; n-- {
			addr, holdtime, priority, _ := r.unicastOf(f), r.uint16(), r.uint8(), r.uint8()
			d.rps = append(d.rps, BootstrapRP{Addr: addr, Holdtime: Holdtime(holdtime), Priority: priority})
		}
		d.groups = append(d.groups, BootstrapGroup{GroupRange: group, RPCount: count, RPs: tail(d.rps, first)})
	}
	m.Groups = tail(d.groups, 0)
	return m
}

// CandidateRPAdv is a Candidate-RP-Advertisement message (RFC 5059 §4.2). All
// its addresses are of the packet's family.
type CandidateRPAdv struct {
	// Priority is the RP's: lower is better.
	Priority uint8
	Holdtime Holdtime
	RP       netip.Addr
	// Groups holds at most 255 ranges. An RFC 2362 router sends none to mean all
	// groups, which RFC 5059 forbids a sender to do.
	Groups []GroupRange
}

// Type returns TypeCandidateRPAdv.
func (*CandidateRPAdv) Type() Type { return TypeCandidateRPAdv }

func (m *CandidateRPAdv) String() string {
	b := fmt.Appendf(nil, "C-RP-Adv RP %v priority=%d holdtime=%v:", m.RP, m.Priority, m.Holdtime)
	for _, g := range m.Groups {
		b = fmt.Appendf(b, " %v", g)
	}
	if len(m.Groups) == 0 {
		b = append(b, " all groups"...)
	}
	return string(b)
}

func (m *CandidateRPAdv) append(b []byte, f Family) ([]byte, error) {
	if FamilyOf(m.RP) != f {
		return nil, errAddress
	}
	if len(m.Groups) > math.MaxUint8 {
		return nil, errRange
	}
	b = append(appendHeader(b, TypeCandidateRPAdv, 0), byte(len(m.Groups)), m.Priority)
	b = appendUnicast(binary.BigEndian.AppendUint16(b, uint16(m.Holdtime)), m.RP)
	for _, g := range m.Groups {
		if !f.hasPrefix(g.Prefix) {
			return nil, errAddress
		}
		b = appendGroup(b, g)
	}
	return b, nil
}

func (d *Decoder) decodeCandidateRPAdv(r *reader, f Family) *CandidateRPAdv {
	m, n := &d.candidateRPAdv, r.uint8()
	m.Priority, m.Holdtime, m.RP = r.uint8(), Holdtime(r.uint16()), r.unicastOf(f)
	for d.ranges = d.ranges[:0]; n > 0 && r.err == nil; n-- {
		d.ranges = append(d.ranges, r.groupOf(f))
	}
	m.Groups = tail(d.ranges, 0)
	return m
}

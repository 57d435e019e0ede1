package wire

import (
	"encoding/binary"
	"fmt"
	"math"
	"net/netip"
	"slices"
)

// MaxGroupSets is the most group sets that one Join/Prune can hold.
const MaxGroupSets = math.MaxUint8

// JoinPruneHeaderLen returns the length of a Join/Prune with no group set.
func (f Family) JoinPruneHeaderLen() int { return headerLen + f.unicastLen() + 4 }

// GroupSetLen returns what a group set adds to a Join/Prune, without its
// entries.
func (f Family) GroupSetLen() int { return f.groupLen() + 4 }

// SourceLen returns what a source list entry adds to a Join/Prune. Each join
// attribute adds two bytes and its value.
func (f Family) SourceLen() int { return 4 + f.addrLen() }

// JoinPrune is a Join/Prune message (RFC 7761 §4.9.5).
//
// All its addresses are of the family of Upstream, which need not be the
// packet's. Decode leaves out group sets and entries of the other family, and
// Append refuses them.
type JoinPrune struct {
	// Upstream is the neighbor that the message is meant for.
	Upstream netip.Addr
	Holdtime Holdtime
	Groups   []GroupSet
}

// GroupSet is the part of a Join/Prune that concerns one group.
type GroupSet struct {
	// Group is a single address, or [Family.AllGroups] in the wildcard set whose
	// entries are (*,*,RP) (RFC 4601 §4.9.5.1). Any other range is decoded too,
	// but means nothing in PIM-SM.
	Group netip.Prefix
	// Bidir is the B bit: the set belongs to BIDIR-PIM.
	Bidir         bool
	Joins, Prunes []Source
	// Attributes are the join attributes of all entries, ordered by Entry. They
	// are rare, and kept here so that a Source stays small.
	Attributes []JoinAttribute
}

// Source is a source list entry. Its Sparse bit is sent as one and ignored on
// receipt.
type Source struct {
	// Addr is the source, or the RP if Flags has WC.
	Addr  netip.Addr
	Flags SourceFlags
}

// SourceFlags say which tree an entry means: none for (S,G), RPT for (S,G,rpt),
// and WC|RPT for (*,G) or (*,*,RP). WC alone is decoded too, but means nothing.
type SourceFlags uint8

// The flags of a source list entry.
const (
	RPT SourceFlags = 1 << iota
	WC
	sparse
)

// JoinAttribute is an attribute of a source list entry (RFC 5384 §3.4.1).
type JoinAttribute struct {
	// Entry is the index of the entry, counting through Joins and then Prunes.
	Entry int
	// Transitive is the F bit.
	Transitive bool
	// Type is at most 63, and Value at most 255 bytes long.
	Type  uint8
	Value []byte
}

const (
	attributeTransitive = 0x80
	attributeEnd        = 0x40
	attributeTypeMask   = 0x3f
)

// Type returns TypeJoinPrune.
func (*JoinPrune) Type() Type { return TypeJoinPrune }

// String lists every entry. It leaves out the holdtime, and the RP of a (*,G).
func (m *JoinPrune) String() string {
	b := fmt.Appendf(nil, "Join/Prune to %v:", m.Upstream)
	empty := len(b)
	for i := range m.Groups {
		b = m.Groups[i].appendText(b)
	}
	if len(b) == empty {
		b = append(b, " empty"...)
	}
	return string(b)
}

func (g *GroupSet) appendText(b []byte) []byte {
	group := g.Group.String()
	if g.Group.IsSingleIP() {
		group = g.Group.Addr().String()
	}
	attributes := g.Attributes
	for i, s := range slices.Concat(g.Joins, g.Prunes) {
		if i < len(g.Joins) {
			b = append(b, " Join("...)
		} else {
			b = append(b, " Prune("...)
		}
		switch flags := s.Flags & (WC | RPT); {
		case flags == WC|RPT && g.Group == FamilyOf(s.Addr).AllGroups():
			b = fmt.Appendf(b, "*,*,%v", s.Addr)
		case flags == WC|RPT:
			b = fmt.Appendf(b, "*,%s", group)
		case flags == RPT:
			b = fmt.Appendf(b, "%v,%s,rpt", s.Addr, group)
		case flags == WC:
			b = fmt.Appendf(b, "%v,%s,wc", s.Addr, group)
		default:
			b = fmt.Appendf(b, "%v,%s", s.Addr, group)
		}
		if g.Bidir {
			b = append(b, ",bidir"...)
		}
		b = append(b, ')')
		for ; len(attributes) > 0 && attributes[0].Entry == i; attributes = attributes[1:] {
			b = fmt.Appendf(b, "[attribute-%d=%x]", attributes[0].Type, attributes[0].Value)
		}
	}
	return b
}

func (m *JoinPrune) append(b []byte, _ Family) (_ []byte, err error) {
	f := FamilyOf(m.Upstream)
	if f == 0 {
		return nil, errAddress
	}
	if len(m.Groups) > MaxGroupSets {
		return nil, errRange
	}
	b = appendUnicast(appendHeader(b, TypeJoinPrune, 0), m.Upstream)
	b = binary.BigEndian.AppendUint16(append(b, 0, byte(len(m.Groups))), uint16(m.Holdtime))
	for i := range m.Groups {
		if b, err = m.Groups[i].append(b, f); err != nil {
			return nil, err
		}
	}
	return b, nil
}

func (g *GroupSet) append(b []byte, f Family) (_ []byte, err error) {
	if !f.hasPrefix(g.Group) {
		return nil, errAddress
	}
	// A count that overflows makes the message too long, which Append refuses.
	b = appendGroup(b, GroupRange{Prefix: g.Group, Bidir: g.Bidir})
	b = binary.BigEndian.AppendUint32(b, uint32(len(g.Joins))<<16|uint32(len(g.Prunes)))
	entry, attributes, plain := 0, g.Attributes, plainHead(f)
	for _, list := range [...][]Source{g.Joins, g.Prunes} {
		for i := range list {
			s := &list[i]
			if FamilyOf(s.Addr) != f {
				return nil, errAddress
			}
			head := plain | uint32(s.Flags&(WC|RPT)|sparse)<<8
			if len(attributes) == 0 || attributes[0].Entry != entry {
				b = appendAddr(binary.BigEndian.AppendUint32(b, head), s.Addr)
			} else {
				b = appendAddr(binary.BigEndian.AppendUint32(b, head|encodingAttributes<<16), s.Addr)
				if b, attributes, err = appendAttributes(b, attributes); err != nil {
					return nil, err
				}
			}
			entry++
		}
	}
	if len(attributes) > 0 {
		return nil, errAttribute
	}
	return b, nil
}

// plainHead returns the first word of an encoded group or source that is a
// single address with no flag and no attribute.
func plainHead(f Family) uint32 { return uint32(f)<<24 | uint32(8*f.addrLen()) }

// appendAttributes appends the first entry's attributes and returns the others.
func appendAttributes(b []byte, list []JoinAttribute) (_ []byte, rest []JoinAttribute, _ error) {
	for end := false; !end; list = list[1:] {
		a := list[0]
		if a.Type > attributeTypeMask || len(a.Value) > math.MaxUint8 {
			return nil, nil, errRange
		}
		end = len(list) == 1 || list[1].Entry != a.Entry
		flags := bit[byte](a.Transitive, attributeTransitive) | bit[byte](end, attributeEnd)
		b = append(append(b, flags|a.Type, byte(len(a.Value))), a.Value...)
	}
	return b, list, nil
}

func (d *Decoder) decodeJoinPrune(r *reader) *JoinPrune {
	m := &d.joinPrune
	d.sets, d.sources, d.attributes = d.sets[:0], d.sources[:0], d.attributes[:0]
	m.Upstream = r.unicast()
	f, word := FamilyOf(m.Upstream), r.uint32()
	m.Holdtime = Holdtime(word)
	for n := byte(word >> 16); n > 0 && r.err == nil; n-- {
		// The set is filled in place: it is too large to copy cheaply.
		d.sets = slices.Grow(d.sets, 1)[:len(d.sets)+1]
		g := &d.sets[len(d.sets)-1]
		counts := g.decodeHead(r, f)
		first, firstAttribute := len(d.sources), len(d.attributes)
		d.decodeSources(r, f, int(counts>>16), first)
		g.Joins = tail(d.sources, first)
		d.decodeSources(r, f, int(counts&0xffff), first)
		g.Prunes, g.Attributes = tail(d.sources, first+len(g.Joins)), tail(d.attributes, firstAttribute)
		if !f.hasPrefix(g.Group) {
			d.sets = d.sets[:len(d.sets)-1]
		}
	}
	m.Groups = tail(d.sets, 0)
	return m
}

// decodeHead reads a set's group, and returns the word with its two counts.
func (g *GroupSet) decodeHead(r *reader, f Family) (counts uint32) {
	b := r.b
	if len(b) < f.GroupSetLen() || binary.BigEndian.Uint32(b) != plainHead(f) {
		group := r.group()
		g.Group, g.Bidir = group.Prefix, group.Bidir
		return r.uint32()
	}
	g.Group, g.Bidir, r.b = netip.PrefixFrom(f.addrAt(b[4:]), 8*f.addrLen()), false, b[f.GroupSetLen():]
	return binary.BigEndian.Uint32(b[f.groupLen():])
}

// decodeSources reads n entries, and adds those of family f to d.sources, where
// their group set starts at index first.
func (d *Decoder) decodeSources(r *reader, f Family, n, first int) {
	const flagsMask = 0xff00
	plain, size := plainHead(f), f.SourceLen()
	for n > 0 && r.err == nil {
		// Nearly every entry is of the plain kind that this loop takes.
		b, sources := r.b, d.sources
		for ; n > 0 && len(b) >= size && binary.BigEndian.Uint32(b)&^flagsMask == plain; n, b = n-1, b[size:] {
			sources = append(sources, Source{Addr: f.addrAt(b[4:]), Flags: SourceFlags(b[2]) & (WC | RPT)})
		}
		r.b, d.sources = b, sources
		if n > 0 {
			d.decodeSource(r, f, len(d.sources)-first)
			n--
		}
	}
}

// decodeSource reads an entry of any kind, which gets the given index if it is
// of family f.
func (d *Decoder) decodeSource(r *reader, f Family, entry int) {
	family, encoding, flags, bits := Family(r.uint8()), r.uint8(), SourceFlags(r.uint8()), int(r.uint8())
	if encoding > encodingAttributes {
		r.fail(errEncoding)
	}
	a := r.addr(family)
	if family == f {
		if bits != a.BitLen() {
			r.fail(errSourceMask)
		}
		d.sources = append(d.sources, Source{Addr: a, Flags: flags & (WC | RPT)})
	}
	for more := encoding == encodingAttributes; more && r.err == nil; {
		head := r.uint8()
		value := r.bytes(int(r.uint8()))
		if more = head&attributeEnd == 0; family == f {
			d.attributes = append(d.attributes, JoinAttribute{
				Entry: entry, Transitive: head&attributeTransitive != 0, Type: head & attributeTypeMask, Value: value,
			})
		}
	}
}

package tib

import (
	"encoding/binary"
	"net/netip"

	"github.com/pimsm/pimsm/internal/btree"
	"github.com/pimsm/pimsm/internal/inet"
	"github.com/pimsm/pimsm/wire"
)

// addr is an address in two thirds of the room of a netip.Addr, and without its
// pointer. The zero value is the wildcard.
type addr struct{ hi, lo uint64 }

func addrOf(a netip.Addr) addr {
	b := a.As16()
	return addr{binary.BigEndian.Uint64(b[:8]), binary.BigEndian.Uint64(b[8:])}
}

func (a addr) netip() netip.Addr {
	if a == (addr{}) {
		return netip.Addr{}
	}
	if a.hi == 0 && a.lo>>32 == 0xffff {
		var b [4]byte
		binary.BigEndian.PutUint32(b[:], uint32(a.lo))
		return netip.AddrFrom4(b)
	}
	var b [16]byte
	binary.BigEndian.PutUint64(b[:8], a.hi)
	binary.BigEndian.PutUint64(b[8:], a.lo)
	return netip.AddrFrom16(b)
}

func lastAddr() addr { return addr{^uint64(0), ^uint64(0)} }

// bounds returns the first and last address in p. The zero prefix holds all.
func bounds(p netip.Prefix) (first, last addr) {
	if !p.IsValid() {
		return addr{}, lastAddr()
	}
	first = addrOf(p.Masked().Addr())
	free := uint(p.Addr().BitLen() - p.Bits())
	last = addr{first.hi, first.lo | (1<<free - 1)}
	if free > 64 {
		last.hi |= 1<<(free-64) - 1
	}
	return first, last
}

func (t *TIB) newTables() {
	if t.family == wire.IPv4 {
		t.entries, t.roots = btree.New[*entry](1), btree.New[*root](1)
	} else {
		t.entries, t.roots = btree.New[*entry](4), btree.New[*root](2)
	}
}

func (t *TIB) entryKey(group, source addr) btree.Key {
	if t.family == wire.IPv4 {
		return btree.Key{group.lo<<32 | source.lo&0xffffffff}
	}
	return btree.Key{group.hi, group.lo, source.hi, source.lo}
}

func (t *TIB) rootKey(a addr) btree.Key {
	if t.family == wire.IPv4 {
		return btree.Key{a.lo & 0xffffffff}
	}
	return btree.Key{a.hi, a.lo}
}

func (t *TIB) isGroup(a netip.Addr) bool {
	return wire.FamilyOf(a) == t.family && inet.IsRoutableGroup(a)
}

func (t *TIB) isSource(a netip.Addr) bool {
	return wire.FamilyOf(a) == t.family && inet.IsRoutableSource(a)
}

// mix is one round of a hash that is the same on every router and in every run.
func mix(h, v uint64) uint64 {
	h = (h ^ v) * 0x9e3779b97f4a7c15
	h = (h ^ h>>32) * 0xd6e8feb86659fd93
	return h ^ h>>32
}

func (a addr) mixInto(h uint64) uint64 { return mix(mix(h, a.hi), a.lo) }

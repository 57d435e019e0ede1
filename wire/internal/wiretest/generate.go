package wiretest

import (
	"net/netip"
	"time"

	"pgregory.net/rapid"

	"github.com/pimsm/pimsm/internal/inet"
	"github.com/pimsm/pimsm/wire"
	"github.com/pimsm/pimsm/wire/gmp"
)

// Endpoints returns a source and a destination for packets of family f.
func Endpoints(f wire.Family) (src, dst netip.Addr) {
	if f == wire.IPv4 {
		return netip.MustParseAddr("10.0.0.1"), f.AllPIMRouters()
	}
	return netip.MustParseAddr("fe80::1"), f.AllPIMRouters()
}

// drawer draws the parts of a message, in the form that a decoder gives them.
type drawer struct {
	t *rapid.T
	f wire.Family
}

func (d drawer) bool() bool           { return rapid.Bool().Draw(d.t, "flag") }
func (d drawer) uint8() uint8         { return rapid.Uint8().Draw(d.t, "uint8") }
func (d drawer) uint16() uint16       { return rapid.Uint16().Draw(d.t, "uint16") }
func (d drawer) uint32() uint32       { return rapid.Uint32().Draw(d.t, "uint32") }
func (d drawer) in(low, high int) int { return rapid.IntRange(low, high).Draw(d.t, "int") }

func list[T any](d drawer, most int, draw func() T) []T {
	var s []T
	for range d.in(0, most) {
		s = append(s, draw())
	}
	return s
}

func (d drawer) addrFrom(first byte) netip.Addr {
	b := d.f.Unspecified().AsSlice()
	copy(b, rapid.SliceOfN(rapid.Byte(), len(b), len(b)).Draw(d.t, "address"))
	b[0] = first
	a, _ := netip.AddrFromSlice(b)
	return a
}

func (d drawer) unicast() netip.Addr { return d.addrFrom(byte(d.in(1, 126))) }

func (d drawer) group() netip.Addr {
	if d.f == wire.IPv4 {
		return d.addrFrom(byte(d.in(224, 239)))
	}
	return d.addrFrom(0xff)
}

func (d drawer) groupRange() wire.GroupRange {
	g := d.group()
	prefix := netip.PrefixFrom(g, d.in(d.f.AllGroups().Bits(), g.BitLen())).Masked()
	return wire.GroupRange{Prefix: prefix, Bidir: d.bool(), AdminScope: d.bool()}
}

// PIM generates messages of type t for packets of family f.
func PIM(f wire.Family, typ wire.Type) *rapid.Generator[wire.Message] {
	return rapid.Custom(func(t *rapid.T) wire.Message {
		d := drawer{t, f}
		switch typ {
		case wire.TypeHello:
			return d.hello()
		case wire.TypeRegister:
			return d.register()
		case wire.TypeRegisterStop:
			return &wire.RegisterStop{Source: d.unicast(), Group: d.group()}
		case wire.TypeJoinPrune:
			return &wire.JoinPrune{Upstream: d.unicast(), Holdtime: wire.Holdtime(d.uint16()), Groups: list(d, 4, d.groupSet)}
		case wire.TypeBootstrap:
			return d.bootstrap()
		case wire.TypeAssert:
			return &wire.Assert{
				Source: d.unicast(), Group: d.group(), RPT: d.bool(),
				Preference: uint32(d.in(0, wire.InfinitePreference)), Metric: d.uint32(),
			}
		}
		return &wire.CandidateRPAdv{
			Priority: d.uint8(), Holdtime: wire.Holdtime(d.uint16()), RP: d.unicast(), Groups: list(d, 4, d.groupRange),
		}
	})
}

func (d drawer) hello() *wire.Hello {
	m := &wire.Hello{HasJoinAttribute: d.bool()}
	if m.HasHoldtime = d.bool(); m.HasHoldtime {
		m.Holdtime = wire.Holdtime(d.uint16())
	}
	if m.HasLANPruneDelay = d.bool(); m.HasLANPruneDelay {
		m.LANPruneDelay = wire.LANPruneDelay{
			TrackingSupport:  d.bool(),
			PropagationDelay: time.Duration(d.in(0, 0x7fff)) * time.Millisecond,
			OverrideInterval: time.Duration(d.uint16()) * time.Millisecond,
		}
	}
	if m.HasDRPriority = d.bool(); m.HasDRPriority {
		m.DRPriority = d.uint32()
	}
	if m.HasGenerationID = d.bool(); m.HasGenerationID {
		m.GenerationID = d.uint32()
	}
	if m.HasInterfaceID = d.bool(); m.HasInterfaceID {
		m.InterfaceID = wire.InterfaceID{RouterID: d.uint32(), LocalID: d.uint32()}
	}
	m.Addresses = list(d, 4, func() netip.Addr { return drawer{d.t, wire.Family(d.in(1, 2))}.unicast() })
	m.Unknown = list(d, 3, func() wire.HelloOption {
		return wire.HelloOption{Type: uint16(d.in(65005, 65535)), Value: list(d, 5, d.uint8)}
	})
	return m
}

func (d drawer) register() *wire.Register {
	const experimental = 253 // RFC 3692: nothing tries to read the data
	m := &wire.Register{Border: d.bool(), Null: d.bool(), Source: d.unicast(), Group: d.group()}
	if !m.Null {
		data := append(list(d, 20, d.uint8), 1)
		h := inet.Header{Src: m.Source, Dst: m.Group, TTL: d.uint8(), Protocol: experimental}
		m.Packet = append(inet.AppendHeader(nil, h, len(data)), data...)
	}
	return m
}

func (d drawer) groupSet() wire.GroupSet {
	source := func() wire.Source { return wire.Source{Addr: d.unicast(), Flags: wire.SourceFlags(d.in(0, 3))} }
	group := d.group()
	g := wire.GroupSet{
		Group: netip.PrefixFrom(group, group.BitLen()), Bidir: d.bool(), Joins: list(d, 4, source), Prunes: list(d, 4, source),
	}
	if d.bool() {
		g.Group = d.f.AllGroups()
	}
	if d.bool() {
		for entry := range len(g.Joins) + len(g.Prunes) {
			g.Attributes = append(g.Attributes, list(d, 2, func() wire.JoinAttribute {
				// The low types have meanings, and tshark would check their values.
				return wire.JoinAttribute{Entry: entry, Transitive: d.bool(), Type: uint8(d.in(16, 63)), Value: list(d, 5, d.uint8)}
			})...)
		}
	}
	return g
}

func (d drawer) bootstrap() *wire.Bootstrap {
	return &wire.Bootstrap{
		NoForward: d.bool(), FragmentTag: d.uint16(), HashMaskLen: d.uint8(), Priority: d.uint8(), BSR: d.unicast(),
		Groups: list(d, 4, func() wire.BootstrapGroup {
			rps := list(d, 4, func() wire.BootstrapRP {
				return wire.BootstrapRP{Addr: d.unicast(), Holdtime: wire.Holdtime(d.uint16()), Priority: d.uint8()}
			})
			return wire.BootstrapGroup{GroupRange: d.groupRange(), RPCount: uint8(d.in(len(rps), 255)), RPs: rps}
		}),
	}
}

// exact draws a time that a floating-point code with that many bits of
// mantissa can say.
func (d drawer) exact(mantissa int, unit time.Duration) time.Duration {
	if d.bool() {
		return time.Duration(d.in(0, 8<<mantissa-1)) * unit
	}
	return time.Duration(d.in(1<<mantissa, 2<<mantissa-1)<<d.in(3, 10)) * unit
}

// Membership generates IGMP messages for IPv4, and MLD messages for IPv6.
func Membership(f wire.Family) *rapid.Generator[gmp.Message] {
	latest, unit, mantissa := 3, time.Second/10, 4
	if f == wire.IPv6 {
		latest, unit, mantissa = 2, time.Millisecond, 12
	}
	return rapid.Custom(func(t *rapid.T) gmp.Message {
		d := drawer{t, f}
		version := d.in(1, latest)
		switch kind := rapid.SampledFrom([]string{"query", "report", "leave"}).Draw(t, "kind"); {
		case kind == "leave":
			return &gmp.Leave{Group: d.group()}
		case kind == "report" && version < latest:
			return &gmp.Report{Version: version, Group: d.group()}
		case kind == "report":
			return &gmp.Report{Version: version, Records: list(d, 4, func() gmp.Record {
				return gmp.Record{Type: gmp.RecordType(d.in(1, 6)), Group: d.group(), Sources: list(d, 4, d.unicast)}
			})}
		case version == latest:
			return &gmp.Query{
				Version: version, Group: d.group(), MaxResponse: d.exact(mantissa, unit), Suppress: d.bool(),
				Robustness: d.in(0, 7), Interval: d.exact(4, time.Second), Sources: list(d, 4, d.unicast),
			}
		case version == latest-1:
			return &gmp.Query{Version: version, Group: d.group(), MaxResponse: time.Duration(d.in(1, 16<<mantissa-1)) * unit}
		}
		return &gmp.Query{Version: 1, Group: f.Unspecified(), MaxResponse: 10 * time.Second}
	})
}

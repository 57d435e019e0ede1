package wire_test

import (
	"math"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/internal/inet"
	"github.com/pimsm/pimsm/wire"
	"github.com/pimsm/pimsm/wire/internal/wiretest"
)

func decode(d *wire.Decoder, f wire.Family, b []byte) (wire.Message, error) {
	src, dst := wiretest.Endpoints(f)
	return d.Decode(b, src, dst)
}

func encode(f wire.Family, m wire.Message) ([]byte, error) {
	src, dst := wiretest.Endpoints(f)
	return wire.Append(nil, m, src, dst)
}

func seal(f wire.Family, b []byte) []byte {
	src, dst := wiretest.Endpoints(f)
	return wiretest.Seal(b, wire.Protocol, src, dst)
}

func TestVectors(t *testing.T) {
	var d wire.Decoder // shared, so that leftovers would show
	for _, v := range vectors {
		t.Run(v.name+"/"+v.family.String(), func(t *testing.T) {
			want := wiretest.Hex(v.hex)
			m, err := decode(&d, v.family, want)
			require.NoError(t, err)
			assert.Equal(t, v.m, m)
			assert.Equal(t, v.text, v.m.String())
			assert.Equal(t, wire.Type(want[0]&0xf), v.m.Type())

			src, dst := wiretest.Endpoints(v.family)
			got, err := wire.Append([]byte{0xee}, v.m, src, dst)
			require.NoError(t, err)
			assert.Equal(t, append([]byte{0xee}, want...), got)
		})
	}
}

func TestReceptions(t *testing.T) {
	var d wire.Decoder
	for _, r := range receptions {
		t.Run(r.name+"/"+r.family.String(), func(t *testing.T) {
			m, err := decode(&d, r.family, seal(r.family, wiretest.Hex(r.hex)))
			wiretest.RequireKind(t, r.err, err)
			assert.Equal(t, r.m, m)
		})
	}
}

// A message cut short is malformed, unless the cut falls where its format lets
// it end: then it is the message that encodes to just those bytes.
func TestEveryTruncation(t *testing.T) {
	var d wire.Decoder
	for _, v := range vectors {
		whole := wiretest.Hex(v.hex)
		for n := range whole {
			b := seal(v.family, whole[:n])
			m, err := decode(&d, v.family, b)
			if err != nil {
				require.ErrorIs(t, err, wire.ErrMalformed, "%s cut at %d", v.name, n)
				continue
			}
			if v.name == "Null-Register" && n >= wire.RegisterHeaderLen+inet.IPv6HeaderLen {
				continue // the dummy PIM header is optional
			}
			require.Contains(t, []wire.Type{wire.TypeHello, wire.TypeBootstrap}, m.Type(), "%s cut at %d", v.name, n)
			again, err := encode(v.family, m)
			require.NoError(t, err)
			require.Equal(t, b, again, "%s cut at %d", v.name, n)
		}
	}
}

func TestChecksumCoversEveryByte(t *testing.T) {
	var d wire.Decoder
	for _, v := range vectors {
		b := wiretest.Hex(v.hex)
		end := len(b)
		if v.m.Type() == wire.TypeRegister {
			end = wire.RegisterHeaderLen
		}
		for i := range end {
			b[i] ^= 8
			_, err := decode(&d, v.family, b)
			require.ErrorIs(t, err, wire.ErrChecksum, "%s, byte %d", v.name, i)
			b[i] ^= 8
		}
		if v.family == wire.IPv6 {
			src, dst := wiretest.Endpoints(v.family)
			_, err := d.Decode(b, src.Next(), dst)
			require.ErrorIs(t, err, wire.ErrChecksum, v.name)
			_, err = d.Decode(b, src, dst.Next())
			require.ErrorIs(t, err, wire.ErrChecksum, v.name)
		}
	}
}

func TestRegisterChecksumVariants(t *testing.T) {
	for _, c := range []struct {
		name   string
		family wire.Family
		hex    string
		err    wire.Error
	}{
		{"header", wire.IPv4, "2100 deff 00000000" + packet4, 0},
		{"whole", wire.IPv4, "2100 2e75 00000000" + packet4, 0},
		{"neither", wire.IPv4, "2100 0000 00000000" + packet4, wire.ErrChecksum},
		{"header, length 8", wire.IPv6, "2100 e0fe 00000000" + packet6, 0},
		{"header, whole length", wire.IPv6, "2100 e0cd 00000000" + packet6, 0},
		{"whole, length 8", wire.IPv6, "2100 7000 00000000" + packet6, 0},
		{"whole, whole length", wire.IPv6, "2100 6fcf 00000000" + packet6, 0},
		{"no pseudo-header", wire.IPv6, "2100 deff 00000000" + packet6, wire.ErrChecksum},
	} {
		t.Run(c.name+"/"+c.family.String(), func(t *testing.T) {
			_, err := decode(new(wire.Decoder), c.family, wiretest.Hex(c.hex))
			wiretest.RequireKind(t, c.err, err)
		})
	}
}

func TestAppendFillsIn(t *testing.T) {
	for _, f := range families {
		group := f.AllGroups().Addr().Next()
		for _, pair := range [][2]wire.Message{
			{&wire.RegisterStop{Group: group}, &wire.RegisterStop{Source: f.Unspecified(), Group: group}},
			{&wire.Assert{Group: group}, &wire.Assert{Source: f.Unspecified(), Group: group}},
		} {
			b, err := encode(f, pair[0])
			require.NoError(t, err)
			m, err := decode(new(wire.Decoder), f, b)
			require.NoError(t, err)
			assert.Equal(t, pair[1], m)
			assert.Equal(t, pair[1].String(), pair[0].String())
		}
	}

	m := &wire.Register{Null: true, Packet: wiretest.Hex(packet4)}
	b, err := wire.Append(nil, m, netip.Addr{}, rp4)
	require.NoError(t, err)
	assert.Equal(t, wiretest.Hex("2100 9eff 40000000"+packet4), b)
	assert.Equal(t, "Null-Register(10.0.1.2,239.1.1.1)", m.String())
}

func TestAppendRefuses(t *testing.T) {
	group4, group6 := wire.GroupRange{Prefix: prefix("239.1.1.1/32")}, wire.GroupRange{Prefix: prefix("ff0e::/16")}
	join := func(joins []wire.Source, attributes ...wire.JoinAttribute) wire.Message {
		return &wire.JoinPrune{Upstream: rp4, Groups: []wire.GroupSet{{Group: group4.Prefix, Joins: joins, Attributes: attributes}}}
	}
	delay := func(propagation, override time.Duration) wire.Message {
		return &wire.Hello{HasLANPruneDelay: true, LANPruneDelay: wire.LANPruneDelay{PropagationDelay: propagation, OverrideInterval: override}}
	}
	bootstrap := func(g wire.GroupRange, rps ...wire.BootstrapRP) wire.Message {
		return &wire.Bootstrap{BSR: rp4, Groups: []wire.BootstrapGroup{{GroupRange: g, RPs: rps}}}
	}
	two := []wire.Source{{Addr: s4}, {Addr: rp4}}
	for name, m := range map[string]wire.Message{
		"nil":                     nil,
		"long propagation delay":  delay(32768*time.Millisecond, 0),
		"long override interval":  delay(0, 65536*time.Millisecond),
		"negative delay":          delay(-1, 0),
		"negative interval":       delay(0, -1),
		"zero secondary address":  &wire.Hello{Addresses: []netip.Addr{s4, {}}},
		"long option":             &wire.Hello{Unknown: []wire.HelloOption{{Value: make([]byte, 1<<16)}}},
		"Register of nothing":     &wire.Register{Source: s4, Group: g4},
		"Register of IPv6":        &wire.Register{Packet: wiretest.Hex(packet6)},
		"Null-Register of IPv6":   null6,
		"Register-Stop, no group": &wire.RegisterStop{Source: s4},
		"Assert of two families":  &wire.Assert{Source: s6, Group: g4},
		"32-bit preference":       &wire.Assert{Source: s4, Group: g4, Preference: 1 << 31},
		"no upstream neighbor":    &wire.JoinPrune{},
		"256 group sets":          &wire.JoinPrune{Upstream: rp4, Groups: slices.Repeat(join4.Groups, 256)},
		"group of another family": &wire.JoinPrune{Upstream: rp6, Groups: join4.Groups},
		"IPv6 source":             join([]wire.Source{{Addr: s6}}),
		"65536 sources":           join(slices.Repeat(two, 1<<15)),
		"attribute of no entry":   join(two, wire.JoinAttribute{Entry: 2}),
		"attributes out of order": join(two, wire.JoinAttribute{Entry: 1}, wire.JoinAttribute{Entry: 0}),
		"attribute type 64":       join(two, wire.JoinAttribute{Type: 64}),
		"long attribute":          join(two, wire.JoinAttribute{Value: make([]byte, 256)}),
		"IPv6 BSR":                &wire.Bootstrap{BSR: rp6},
		"IPv6 Bootstrap range":    bootstrap(group6),
		"bad mask":                bootstrap(wire.GroupRange{Prefix: netip.PrefixFrom(g4, 33)}),
		"IPv6 Bootstrap RP":       bootstrap(group4, wire.BootstrapRP{Addr: rp6}),
		"256 RPs":                 bootstrap(group4, slices.Repeat([]wire.BootstrapRP{{Addr: rp4}}, 256)...),
		"IPv6 candidate":          &wire.CandidateRPAdv{RP: rp6},
		"IPv6 candidate range":    &wire.CandidateRPAdv{RP: rp4, Groups: []wire.GroupRange{group6}},
		"256 ranges":              &wire.CandidateRPAdv{RP: rp4, Groups: slices.Repeat([]wire.GroupRange{group4}, 256)},
	} {
		t.Run(name, func(t *testing.T) {
			b, err := wire.Append(append(make([]byte, 0, 100), 0xee), m, s4, rp4)
			wiretest.RequireKind(t, wire.ErrInvalid, err)
			assert.Equal(t, []byte{0xee}, b)
		})
	}
}

func TestLongestMessage(t *testing.T) {
	for f, longest := range map[wire.Family]int{wire.IPv4: 65515, wire.IPv6: 65535} {
		m := &wire.Hello{Unknown: []wire.HelloOption{{Type: 65001, Value: make([]byte, longest-8)}}}
		b, err := encode(f, m)
		require.NoError(t, err)
		assert.Len(t, b, longest)
		m.Unknown[0].Value = make([]byte, longest-7)
		_, err = encode(f, m)
		assert.ErrorIs(t, err, wire.ErrInvalid)
	}
}

func TestPacketAddresses(t *testing.T) {
	for _, pair := range [][2]netip.Addr{{}, {s4, {}}, {{}, rp6}, {s4, rp6}, {s6, rp4}} {
		_, err := wire.Append(nil, &wire.Hello{}, pair[0], pair[1])
		assert.ErrorIs(t, err, wire.ErrInvalid, pair)
		_, err = new(wire.Decoder).Decode(wiretest.Hex("2000dfff"), pair[0], pair[1])
		assert.ErrorIs(t, err, wire.ErrInvalid, pair)
	}
}

// The lists share one array, so a caller's append must move its list elsewhere.
func TestDecodedListsDoNotGrowIntoEachOther(t *testing.T) {
	b := seal(wire.IPv4, wiretest.Hex(joinPrune4+"01000020 ef010101 0001 0001 01000420 0a000102 01000420 0a000c02"))
	m, err := decode(new(wire.Decoder), wire.IPv4, b)
	require.NoError(t, err)
	set := m.(*wire.JoinPrune).Groups[0]
	set.Joins = append(set.Joins, wire.Source{})
	assert.Equal(t, []wire.Source{{Addr: rp4}}, set.Prunes)
}

func TestNoAllocations(t *testing.T) {
	var d wire.Decoder
	buffer := make([]byte, 0, 1500)
	check := func(name string, f wire.Family, b []byte, m wire.Message) {
		src, dst := wiretest.Endpoints(f)
		assert.Zero(t, testing.AllocsPerRun(5, func() {
			_, _ = d.Decode(b, src, dst)
			_, _ = d.Decode(b[:len(b)/2], src, dst)
			_, _ = wire.Append(buffer, m, src, dst)
			_, _ = wire.Append(buffer, m, s6, rp6) // mostly the wrong family
		}), name)
	}
	for _, v := range vectors {
		check(v.name, v.family, wiretest.Hex(v.hex), v.m)
	}
	for _, r := range receptions {
		check(r.name, r.family, seal(r.family, wiretest.Hex(r.hex)), r.m)
	}
}

func TestTypeOf(t *testing.T) {
	for header, want := range map[string]string{
		"20ff": "Hello", "2100": "Register", "2200": "Register-Stop", "2300": "Join/Prune", "2480": "Bootstrap",
		"2500": "Assert", "2600": "Graft", "2700": "Graft-Ack", "2800": "C-RP-Adv", "2a10": "DF-Election", "2c80": "PFM",
		"2d0f": "Packed-Null-Register", "2d10": "Packed-Register-Stop", "2d20": "type 13.2", "2ff0": "type 15.15",
	} {
		typ, ok := wire.TypeOf(wiretest.Hex(header + "0000"))
		assert.True(t, ok)
		assert.Equal(t, want, typ.String())
	}
	for _, b := range []string{"", "200000", "10000000"} {
		_, ok := wire.TypeOf(wiretest.Hex(b))
		assert.False(t, ok, b)
	}
	assert.Equal(t, "type 13", wire.Type(13).String())
}

func TestHoldtimeOf(t *testing.T) {
	for d, want := range map[time.Duration]wire.Holdtime{
		-time.Second: 0, 0: 0, 1: 1, time.Second: 1, 3500 * time.Millisecond: 4,
		65534 * time.Second: 65534, 65535 * time.Second: 65534, math.MaxInt64: 65534,
	} {
		assert.Equal(t, want, wire.HoldtimeOf(d), d)
	}
	assert.Equal(t, 105*time.Second, wire.Holdtime(105).Duration())
}

func TestFamily(t *testing.T) {
	assert.Equal(t, []wire.Family{1, 2, 2, 0},
		[]wire.Family{wire.FamilyOf(s4), wire.FamilyOf(s6), wire.FamilyOf(addr("::ffff:10.0.0.1")), wire.FamilyOf(netip.Addr{})})
	assert.Equal(t, wiretest.Addrs("224.0.0.13", "ff02::d"), []netip.Addr{wire.IPv4.AllPIMRouters(), wire.IPv6.AllPIMRouters()})
	assert.Equal(t, []string{"IPv4", "IPv6", "family 3"}, []string{wire.IPv4.String(), wire.IPv6.String(), wire.Family(3).String()})
}

func TestErrorText(t *testing.T) {
	seen := map[string]bool{}
	for kind := range wire.ErrInvalid + 1 {
		assert.Regexp(t, "^wire: ", kind.Error())
		seen[kind.Error()] = true
	}
	assert.Len(t, seen, int(wire.ErrInvalid)+1)
	_, err := decode(new(wire.Decoder), wire.IPv4, []byte{0x20})
	assert.EqualError(t, err, "wire: malformed message: truncated")
}

package layer_test

import (
	"net"
	"net/netip"
	"slices"
	"testing"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/internal/inet"
	"github.com/pimsm/pimsm/internal/tshark"
	"github.com/pimsm/pimsm/wire"
	"github.com/pimsm/pimsm/wire/internal/wiretest"
	"github.com/pimsm/pimsm/wire/layer"
)

var (
	src4, dst4 = wiretest.Endpoints(wire.IPv4)
	src6, dst6 = wiretest.Endpoints(wire.IPv6)

	hello  = &wire.Hello{HasHoldtime: true, Holdtime: 105}
	hello4 = message(src4, dst4, wire.Protocol, helloHex)
	hello6 = message(src6, dst6, wire.Protocol, helloHex)
)

const (
	helloHex, helloText = "2000 0000 0001 0002 0069", "Hello holdtime=105s"

	hopByHop, routing, fragment, authentication, destination = 0, 43, 44, 51, 60
)

func message(src, dst netip.Addr, protocol byte, hex string) []byte {
	return wiretest.Seal(wiretest.Hex(hex), protocol, src, dst)
}

func ip(src, dst netip.Addr, protocol byte, parts ...[]byte) []byte {
	payload := slices.Concat(parts...)
	return append(inet.AppendHeader(nil, inet.Header{Src: src, Dst: dst, Protocol: protocol, TTL: 1}, len(payload)), payload...)
}

func types(p gopacket.Packet) []string {
	var names []string
	for _, l := range p.Layers() {
		names = append(names, l.LayerType().String())
	}
	return names
}

func TestNewPacket(t *testing.T) {
	udp := wiretest.Hex("9c40 9c40 0009 0000 78")
	register := func(src, dst netip.Addr, flags string, inner []byte) []byte {
		return ip(src, dst, wire.Protocol, message(src, dst, wire.Protocol, "2100 0000"+flags), inner)
	}
	for name, c := range map[string]struct {
		packet []byte
		layers []string
		text   string
	}{
		"IPv4":        {ip(src4, dst4, wire.Protocol, hello4), []string{"IPv4", "PIM"}, helloText},
		"IPv6 tunnel": {ip(src4, src4, 41, ip(src6, dst6, wire.Protocol, hello6)), []string{"IPv4", "IPv6", "PIM"}, helloText},
		"hop-by-hop options and a trailer": {
			append(ip(src6, dst6, hopByHop, wiretest.Hex("6700 0502 0000 0100"), hello6), 1, 2, 3, 4),
			[]string{"IPv6", "IPv6HopByHop", "PIM"}, helloText,
		},
		"IPv4 Register": {
			register(src4, src4, "00000000", ip(src4, dst4, inet.ProtoUDP, udp)),
			[]string{"IPv4", "PIM", "IPv4", "UDP", "Payload"}, "Register(10.0.0.1,224.0.0.13)",
		},
		"IPv6 Register": {
			register(src6, src6, "00000000", ip(src6, dst6, inet.ProtoUDP, udp)),
			[]string{"IPv6", "PIM", "IPv6", "UDP", "Payload"}, "Register(fe80::1,ff02::d)",
		},
		"Null-Register": {
			register(src6, src6, "40000000", ip(src6, dst6, wire.Protocol)), []string{"IPv6", "PIM"}, "Null-Register(fe80::1,ff02::d)",
		},
	} {
		t.Run(name, func(t *testing.T) {
			for _, options := range []gopacket.DecodeOptions{gopacket.Default, gopacket.Lazy} {
				p := gopacket.NewPacket(c.packet, layers.LinkTypeRaw, options)
				l, ok := p.Layer(layer.LayerTypePIM).(*layer.PIM)
				require.True(t, ok)
				require.Equal(t, c.layers, types(p))
				assert.Equal(t, c.text, l.Message.String())
				assert.Contains(t, p.String(), c.text)
			}
		})
	}

	p := gopacket.NewPacket(ip(src6.Next(), dst6, wire.Protocol, hello6), layers.LinkTypeRaw, gopacket.Default)
	assert.ErrorIs(t, p.ErrorLayer().Error(), wire.ErrChecksum)
	assert.Nil(t, p.Layer(layer.LayerTypePIM).(*layer.PIM).Message)
	assert.Contains(t, p.Dump(), "PIM")

	p = gopacket.NewPacket(hello4, layer.LayerTypePIM, gopacket.Default)
	assert.ErrorIs(t, p.ErrorLayer().Error(), wire.ErrInvalid)
}

func TestDecodingLayerParser(t *testing.T) {
	var (
		network layers.IPv6
		pim     layer.PIM
		decoded []gopacket.LayerType
	)
	require.NoError(t, pim.SetNetworkLayerForChecksum(&network))
	parser := gopacket.NewDecodingLayerParser(layers.LayerTypeIPv6, &network, &pim)
	for _, src := range []netip.Addr{src6, src6.Next()} {
		packet := ip(src, dst6, wire.Protocol, message(src, dst6, wire.Protocol, helloHex))
		require.NoError(t, parser.DecodeLayers(packet, &decoded))
		assert.Equal(t, []gopacket.LayerType{layers.LayerTypeIPv6, layer.LayerTypePIM}, decoded)
		assert.Equal(t, hello, pim.Message)
		assert.Zero(t, testing.AllocsPerRun(5, func() { _ = parser.DecodeLayers(packet, &decoded) }))
	}
	assert.ErrorIs(t, pim.SetNetworkLayerForChecksum(nil), wire.ErrInvalid)
}

func TestSerialize(t *testing.T) {
	serialize := func(m wire.Message, rest ...gopacket.SerializableLayer) ([]byte, error) {
		network := &layers.IPv4{Version: 4, TTL: 1, Protocol: wire.Protocol, SrcIP: net.ParseIP("10.0.0.1"), DstIP: net.ParseIP("224.0.0.13")}
		pim := &layer.PIM{Message: m}
		require.NoError(t, pim.SetNetworkLayerForChecksum(network))
		b := gopacket.NewSerializeBuffer()
		err := gopacket.SerializeLayers(b, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true},
			append([]gopacket.SerializableLayer{network, pim}, rest...)...)
		return b.Bytes(), err
	}
	b, err := serialize(hello)
	require.NoError(t, err)
	assert.Equal(t, ip(src4, dst4, wire.Protocol, hello4), b)

	inner := ip(src4, dst4, 253, []byte("data"))
	want := ip(src4, dst4, wire.Protocol, wiretest.Hex("2100 deff 00000000"), inner)
	b, err = serialize(&wire.Register{Packet: inner})
	require.NoError(t, err)
	assert.Equal(t, want, b)
	b, err = serialize(&wire.Register{Packet: []byte("replaced")}, gopacket.Payload(inner))
	require.NoError(t, err)
	assert.Equal(t, want, b)

	_, err = serialize(nil)
	assert.ErrorIs(t, err, wire.ErrInvalid)
	assert.ErrorIs(t, (&layer.PIM{Message: hello}).SerializeTo(gopacket.NewSerializeBuffer(), gopacket.SerializeOptions{}), wire.ErrInvalid)
}

func fragment4(offset int) []byte {
	p, _ := inet.AppendFragment(nil, ip(src4, dst4, wire.Protocol, hello4), offset, 28)
	return p
}

func igmp(hex string) []byte {
	return tshark.Packet(src4, dst4, inet.ProtoIGMP, message(src4, dst4, inet.ProtoIGMP, hex))
}

func icmp(hex string) []byte {
	return tshark.Packet(src6, dst6, inet.ProtoICMPv6, message(src6, dst6, inet.ProtoICMPv6, hex))
}

const done = "8400 0000 0000 0000 ff0e0000 00000000 00000000 00000001"

// finds have no protocol where nothing is to be found.
var finds = map[string]struct {
	packet              []byte
	protocol, typ, text string
	err                 wire.Error
}{
	"PIM":                   {ip(src4, dst4, wire.Protocol, hello4), "pim", "Hello", helloText, 0},
	"empty PIM":             {ip(src4, dst4, wire.Protocol), "pim", "unknown", "", wire.ErrMalformed},
	"Graft":                 {ip(src4, dst4, wire.Protocol, wiretest.Hex("2600 d9ff")), "pim", "Graft", "", wire.ErrUnsupported},
	"cut by the capture":    {ip(src6, dst6, wire.Protocol, hello6)[:46], "pim", "Hello", "", wire.ErrMalformed},
	"GRE":                   {ip(src4, src4, 47, wiretest.Hex("0000 86dd"), ip(src6, dst6, wire.Protocol, hello6)), "pim", "Hello", helloText, 0},
	"authenticated":         {ip(src4, dst4, authentication, wiretest.Hex("6702 0000 00000001 00000001 aaaaaaaa"), hello4), "pim", "Hello", helloText, 0},
	"extension headers":     {ip(src6, dst6, destination, wiretest.Hex("2b00 0104 00000000  6700 fd00 00000000"), hello6), "pim", "Hello", helloText, 0},
	"half a header":         {packet: ip(src6, dst6, routing, wiretest.Hex("6701 fd00 00000000"))},
	"first IPv4 fragment":   {fragment4(0), "pim", "Hello", "", wire.ErrUnsupported},
	"later IPv4 fragment":   {packet: fragment4(8)},
	"first IPv6 fragment":   {ip(src6, dst6, fragment, wiretest.Hex("6700 0001 00000001"), hello6[:8]), "pim", "Hello", "", wire.ErrUnsupported},
	"later IPv6 fragment":   {packet: ip(src6, dst6, fragment, wiretest.Hex("6700 0008 00000001"), hello6[8:])},
	"atomic IPv6 fragment":  {ip(src6, dst6, fragment, wiretest.Hex("6700 0000 00000001"), hello6), "pim", "Hello", helloText, 0},
	"IGMP query":            {igmp("11c8 0000 00000000"), "igmp", "Query", "Query v2 (general) max-response=20s", 0},
	"IGMP report":           {igmp("1600 0000 ef010101"), "igmp", "Report", "Report v2 (239.1.1.1)", 0},
	"short IGMP leave":      {igmp("1700 0000"), "igmp", "Leave", "", wire.ErrMalformed},
	"empty IGMP":            {igmp(""), "igmp", "unknown", "", wire.ErrMalformed},
	"PIM version 1":         {igmp("1400 0000 10000000"), "igmp", "type 0x14", "", wire.ErrUnsupported},
	"MLD with a trailer":    {append(icmp(done), 1, 2, 3, 4), "mld", "Done", "Done (ff0e::1)", 0},
	"MLD cut short":         {icmp(done)[:70], "mld", "Done", "", wire.ErrMalformed},
	"options beyond length": {packet: append(ip(src6, dst6, hopByHop, wiretest.Hex("3a00")), wiretest.Hex("0502 0000 0100"+done)...)},
	"ping":                  {packet: icmp("8000 0000 0001 0001")},
	"UDP":                   {packet: ip(src4, dst4, inet.ProtoUDP, wiretest.Hex("9c40 9c40 0008 0000"))},
	"half an IP header":     {packet: ip(src4, dst4, wire.Protocol)[:12]},
}

func TestFind(t *testing.T) {
	for name, c := range finds {
		t.Run(name, func(t *testing.T) {
			f, ok := layer.Find(gopacket.NewPacket(c.packet, layers.LinkTypeRaw, gopacket.Default))
			require.Equal(t, c.protocol != "", ok)
			assert.Equal(t, c.protocol, f.Protocol)
			assert.Equal(t, c.typ, f.Type)
			wiretest.RequireKind(t, c.err, f.Err)
			if c.text == "" {
				assert.True(t, f.Message == nil)
				return
			}
			assert.Equal(t, c.text, f.Message.String())
			assert.Contains(t, [][2]netip.Addr{{src4, dst4}, {src6, dst6}}, [2]netip.Addr{f.Src, f.Dst})
		})
	}
}

func TestLinkDecoder(t *testing.T) {
	v4, v6 := ip(src4, dst4, wire.Protocol, hello4), ip(src6, dst6, wire.Protocol, hello6)
	for name, c := range map[string]struct {
		linkType int
		header   string
		packet   []byte
	}{
		"BSD loopback":      {0, "02000000", v4},
		"Ethernet":          {1, "01005e00000d 020000000001 0800", append(v4, 0, 0, 0, 0)},
		"VLAN":              {1, "33330000000d 020000000001 8100 0005 86dd", v6},
		"raw IP":            {101, "", v6},
		"Linux cooked":      {113, "0002 0001 0006 0200000000010000 0800", v4},
		"raw IPv4":          {228, "", v4},
		"raw IPv6":          {229, "", v6},
		"Linux cooked, new": {276, "86dd 0000 00000002 0001 02 06 0200000000010000", v6},
	} {
		t.Run(name, func(t *testing.T) {
			first, frame := layer.LinkDecoder(layers.LinkType(c.linkType)), append(wiretest.Hex(c.header), c.packet...)
			f, ok := layer.Find(gopacket.NewPacket(frame, first, gopacket.Default))
			require.True(t, ok)
			assert.Equal(t, hello, f.Message)
			_, ok = layer.Find(gopacket.NewPacket(frame[:3], first, gopacket.Default))
			assert.False(t, ok)
		})
	}
}

func FuzzFind(f *testing.F) {
	for _, c := range finds {
		f.Add(c.packet)
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		switch found, ok := layer.Find(gopacket.NewPacket(b, layers.LinkTypeRaw, gopacket.Default)); {
		case !ok:
			require.Zero(t, found)
		case found.Err != nil:
			wiretest.RequireBadInput(t, found.Err)
			require.Nil(t, found.Message)
		default:
			require.NotEmpty(t, found.Message.String())
		}
	})
}

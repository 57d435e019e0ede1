package inet_test

import (
	"bytes"
	"encoding/hex"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/internal/inet"
)

var (
	addr = netip.MustParseAddr

	header4 = inet.Header{
		Src: addr("10.0.1.2"), Dst: addr("239.1.1.1"), TOS: 0xb9, TTL: 9, Protocol: 253,
		ID: 0x1234, DontFragment: true, HeaderLen: 20, TotalLen: 25,
	}
	header6 = inet.Header{Src: addr("fd00::2"), Dst: addr("ff0e::1"), TOS: 0xb9, TTL: 9, Protocol: 253, HeaderLen: 40, TotalLen: 45}
	payload = []byte("hello")
)

// serialize has gopacket build a packet, to give the tests an outside opinion.
func serialize(t testing.TB, parts ...gopacket.SerializableLayer) []byte {
	b := gopacket.NewSerializeBuffer()
	require.NoError(t, gopacket.SerializeLayers(b, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, parts...))
	return b.Bytes()
}

type ipLayer interface {
	gopacket.NetworkLayer
	gopacket.SerializableLayer
}

func layerOf(h inet.Header) ipLayer {
	if h.Src.Is6() {
		return &layers.IPv6{
			Version: 6, TrafficClass: h.TOS, HopLimit: h.TTL, NextHeader: layers.IPProtocol(h.Protocol),
			SrcIP: h.Src.AsSlice(), DstIP: h.Dst.AsSlice(),
		}
	}
	ip := &layers.IPv4{
		Version: 4, TOS: h.TOS, TTL: h.TTL, Protocol: layers.IPProtocol(h.Protocol), Id: h.ID,
		SrcIP: h.Src.AsSlice(), DstIP: h.Dst.AsSlice(),
	}
	if h.DontFragment {
		ip.Flags = layers.IPv4DontFragment
	}
	return ip
}

func packet(t testing.TB, h inet.Header) []byte {
	return serialize(t, layerOf(h), gopacket.Payload(payload))
}

func TestChecksum(t *testing.T) {
	// The example of RFC 1071 §3 sums to ddf2.
	assert.Equal(t, ^uint16(0xddf2), inet.Checksum([]byte{0x00, 0x01, 0xf2, 0x03, 0xf4, 0xf5, 0xf6, 0xf7}))

	// Every length and split, with bytes that carry at each step and that do not.
	for _, pattern := range []string{"\xff", "\x00", "\xff\xff\xff\xff\xff\xff\xff\xfe\x01", "\x80\x13\x77"} {
		for n := range 50 {
			b := []byte(strings.Repeat(pattern, n))[:n]
			sum := 0
			for i, v := range b {
				sum += int(v) << (8 - i%2*8)
				sum = sum>>16 + sum&0xffff
			}
			for split := 0; split <= n; split += 2 {
				require.Equal(t, ^uint16(sum), inet.Sum(0).Add(b[:split]).Add(b[split:]).Checksum(), "%x at %d", b, split)
			}
		}
	}
}

func TestPseudoHeader(t *testing.T) {
	for _, h := range []inet.Header{header4, header6} {
		udp := &layers.UDP{SrcPort: 1, DstPort: 2}
		require.NoError(t, udp.SetNetworkLayerForChecksum(layerOf(h)))
		b := serialize(t, udp, gopacket.Payload(payload))
		assert.Zero(t, inet.PseudoHeader(h.Src, h.Dst, inet.ProtoUDP, len(b)).Add(b).Checksum())
		assert.NotZero(t, inet.PseudoHeader(h.Src, h.Dst, inet.ProtoPIM, len(b)).Add(b).Checksum())
	}
}

func TestHeader(t *testing.T) {
	mayFragment := header4
	mayFragment.DontFragment = false
	for _, h := range []inet.Header{header4, mayFragment, header6} {
		want := packet(t, h)
		assert.Equal(t, want, append(inet.AppendHeader([]byte{0xee}, h, len(payload)), payload...)[1:])

		got, ok := inet.Parse(append(want, 0, 0, 0))
		assert.True(t, ok)
		assert.Equal(t, h, got)

		for n := range want {
			_, ok := inet.Parse(want[:n])
			assert.False(t, ok, "cut at %d", n)
		}
	}
}

func TestParseRefuses(t *testing.T) {
	for name, spoil := range map[string]func(p []byte){
		"checksum":                func(p []byte) { p[11]++ },
		"version":                 func(p []byte) { p[0] = 0x55; inet.UpdateChecksum(p) },
		"short header":            func(p []byte) { p[0] = 0x44; inet.UpdateChecksum(p) },
		"header beyond the bytes": func(p []byte) { p[0] = 0x4f },
		"header beyond the total": func(p []byte) { p[3] = 19; inet.UpdateChecksum(p) },
	} {
		p := packet(t, header4)
		spoil(p)
		_, ok := inet.Parse(p)
		assert.False(t, ok, name)
	}
}

func TestSetTTLAndTOS(t *testing.T) {
	for _, h := range []inet.Header{header4, header6} {
		build := func() []byte {
			switch ip := layerOf(h).(type) {
			case *layers.IPv4:
				ip.Options = []layers.IPv4Option{{OptionType: 0x94, OptionLength: 4, OptionData: []byte{0, 0}}}
				return serialize(t, ip, gopacket.Payload(payload))
			case *layers.IPv6:
				ip.FlowLabel = 0xabcde
				return serialize(t, ip, gopacket.Payload(payload))
			}
			return nil
		}
		p := build()
		for v := range 256 {
			h.TTL = uint8(v)
			inet.SetTTL(p, h.TTL)
			require.Equal(t, build(), p)
			h.TOS = uint8(v)
			inet.SetTOS(p, h.TOS)
			require.Equal(t, build(), p)
		}
	}
}

func fragments(p []byte, mtu int) (all [][]byte) {
	for offset := 0; offset > 0 || all == nil; {
		var f []byte
		f, offset = inet.AppendFragment([]byte{0xee}, p, offset, mtu)
		all = append(all, f[1:])
	}
	return all
}

func TestFragments(t *testing.T) {
	data := make([]byte, 203)
	for i := range data {
		data[i] = byte(i)
	}
	h := header4
	h.DontFragment = false
	whole := serialize(t, layerOf(h), gopacket.Payload(data))

	for mtu := range len(whole) + 2 {
		// A second pass splits fragments again, as a narrower link would.
		var pieces [][]byte
		for _, f := range fragments(append(whole, 0xdd), mtu+50) {
			pieces = append(pieces, fragments(f, mtu)...)
		}
		var joined []byte
		for i, f := range pieces {
			var ip layers.IPv4
			require.NoError(t, ip.DecodeFromBytes(f, gopacket.NilDecodeFeedback))
			require.LessOrEqual(t, len(f), max(mtu, 28))
			require.Equal(t, len(joined), int(ip.FragOffset)*8)
			require.Equal(t, i < len(pieces)-1, ip.Flags == layers.IPv4MoreFragments)
			joined = append(joined, ip.Payload...)

			want := h
			want.TotalLen, want.Fragment = len(f), len(pieces) > 1
			got, ok := inet.Parse(f)
			require.True(t, ok)
			require.Equal(t, want, got)
		}
		require.Equal(t, data, joined, "MTU %d", mtu)
		require.Equal(t, mtu >= len(whole), len(pieces) == 1)
	}
	assert.Len(t, fragments(whole, 100)[0], 100, "as full as can be")
}

func withOptions(options, data []byte) []byte {
	h := header4
	h.DontFragment = false
	p := slices.Concat(inet.AppendHeader(nil, h, len(options)+len(data)), options, data)
	p[0] += byte(len(options) / 4)
	inet.UpdateChecksum(p)
	return p
}

// RFC 791 §3.1: only options with the top bit set go into later fragments.
func TestFragmentOptions(t *testing.T) {
	for first, later := range map[string]string{
		"94040000":                 "94040000",                 // Router Alert
		"0707040a0000010194040000": "010101010101010194040000", // Record Route first
		"00070304":                 "00070304",                 // after the end of the list
		"07ff0000":                 "01010101",                 // too long
		"07009402":                 "01019402",                 // too short
	} {
		options, err := hex.DecodeString(first)
		require.NoError(t, err)
		var got []string
		for _, f := range fragments(withOptions(options, make([]byte, 16)), 28+len(options)) {
			h, ok := inet.Parse(f)
			require.True(t, ok)
			got = append(got, hex.EncodeToString(f[inet.IPv4HeaderLen:h.HeaderLen]))
		}
		assert.Equal(t, []string{first, later}, got)
	}
}

func TestAddressClasses(t *testing.T) {
	for text, want := range map[string]string{
		"224.0.0.255": "", "224.0.1.0": "group", "231.255.255.255": "group", "232.0.0.0": "group ssm",
		"232.255.255.255": "group ssm", "233.0.0.0": "group", "239.255.255.255": "group",
		"ff00::1": "", "ff01::1": "", "ff02::d": "", "ff12::1": "", "ff03::1": "group", "ff0e::1": "group", "ff0e::1%e0": "",
		"ff3e::8000:1": "group ssm", "ff32::1": "ssm", "ff3e:40:2001:db8::1": "group", "ff3e:100::1": "group", "ff7e:140:2001:db8::1": "group",
		"10.0.0.1": "source", "192.0.2.1": "source", "0.0.0.0": "", "127.0.0.1": "", "169.254.0.1": "", "255.255.255.255": "",
		"fd00::1": "source", "2001:db8::1": "source", "::": "", "::1": "", "fe80::1": "", "fd00::1%e0": "",
		"::ffff:10.0.0.1": "", "::ffff:232.1.1.1": "", "no address": "",
	} {
		a, _ := netip.ParseAddr(text)
		var got []string
		for class, is := range map[string]bool{"group": inet.IsRoutableGroup(a), "source": inet.IsRoutableSource(a), "ssm": inet.IsSSM(a)} {
			if is {
				got = append(got, class)
			}
		}
		assert.ElementsMatch(t, strings.Fields(want), got, text)
	}
}

func TestNoAllocations(t *testing.T) {
	p4, p6, buffer := packet(t, header4), packet(t, header6), make([]byte, 0, 100)
	assert.Zero(t, testing.AllocsPerRun(5, func() {
		for _, p := range [...][]byte{p4, p6} {
			h, _ := inet.Parse(p)
			inet.AppendHeader(buffer, h, 0)
			inet.PseudoHeader(h.Src, h.Dst, h.Protocol, 0)
			inet.SetTTL(p, 1)
			inet.SetTOS(p, 1)
		}
		inet.AppendFragment(buffer, p4, 0, 28)
	}))
}

// FuzzParse checks that whatever Parse accepts is safe to edit and to fragment.
func FuzzParse(f *testing.F) {
	f.Add(packet(f, header4), uint8(28))
	f.Add(packet(f, header6), uint8(0))
	f.Add(withOptions([]byte{7, 3, 4, 1}, make([]byte, 40)), uint8(32))
	f.Fuzz(func(t *testing.T, raw []byte, mtu uint8) {
		p := slices.Clone(raw)
		if len(p) >= inet.IPv4HeaderLen && p[0]>>4 == 4 && len(p) >= int(p[0]&0xf)*4 {
			inet.UpdateChecksum(p)
		}
		want, ok := inet.Parse(p)
		if !ok {
			return
		}
		want.TTL, want.TOS = want.TTL+1, want.TOS+1
		inet.SetTTL(p, want.TTL)
		inet.SetTOS(p, want.TOS)
		got, ok := inet.Parse(p)
		require.True(t, ok)
		require.Equal(t, want, got)
		if got.Src.Is6() {
			return
		}
		var joined []byte
		for _, f := range fragments(p, int(mtu)) {
			h, ok := inet.Parse(f)
			require.True(t, ok)
			joined = append(joined, f[h.HeaderLen:]...)
		}
		require.True(t, bytes.Equal(p[got.HeaderLen:got.TotalLen], joined))
	})
}

package hash_test

import (
	"net/netip"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/pimsm/pimsm/hash"
)

var addr = netip.MustParseAddr

// Cisco IOS prints these with a mask length of 0; Junos agrees on the last.
func TestValuesOfRealRouters(t *testing.T) {
	for rp, want := range map[string]uint32{
		"1.1.1.1": 332477713, "2.2.2.2": 1524600152, "3.3.3.3": 450145259,
		"4.4.4.4": 1642267698, "12.0.0.2": 1936241496,
	} {
		assert.Equal(t, want, hash.Value(addr("224.1.1.1"), 0, addr(rp)), rp)
		assert.Equal(t, want, hash.Value(addr("239.9.8.7"), 0, addr(rp)), rp)
		assert.Equal(t, want, hash.Value(addr("ff0e::1"), 0, addr("::"+rp)), "IPv4-compatible %s", rp)
	}
}

// The example of RFC 7761 §4.7.2: 0x3ffe0b00 ^ 0x0c180001 ^ 0 ^ 0x10 is 51.230.11.17.
func TestIPv6Digest(t *testing.T) {
	assert.Equal(t, hash.Value(addr("224.1.1.1"), 0, addr("51.230.11.17")), hash.Value(addr("ff0e::1"), 0, addr("3ffe:b00:c18:1::10")))
}

// The values are the RFC's formula worked out in Python's unbounded integers.
func TestMask(t *testing.T) {
	for _, tc := range []struct {
		group   string
		maskLen uint8
		rp      string
		want    uint32
	}{
		{"239.1.2.3", 30, "10.0.0.1", 917740049},
		{"239.1.2.0", 30, "10.0.0.1", 917740049},
		{"239.1.2.4", 30, "10.0.0.1", 1161692085},
		{"239.1.2.3", 32, "10.0.0.1", 1378354726},
		{"239.1.2.3", 200, "10.0.0.1", 1378354726},
		{"ff0e::1:7", 126, "3ffe:b00:c18:1::10", 1137515909},
		{"ff0e::1:7", 128, "2001:db8::1", 199547458},
		{"ff0e::1:7", 16, "2001:db8::1", 453140409},
	} {
		assert.Equal(t, tc.want, hash.Value(addr(tc.group), tc.maskLen, addr(tc.rp)), "%v", tc)
	}
}

func TestSelect(t *testing.T) {
	g := addr("239.1.1.1")
	assert.Equal(t, addr("2.2.2.2"), hash.Select(g, 0, []netip.Addr{addr("1.1.1.1"), addr("2.2.2.2"), addr("3.3.3.3")}))
	// An address's top bit does not reach the value, so these two tie.
	assert.Equal(t, addr("138.0.0.1"), hash.Select(g, 30, []netip.Addr{addr("10.0.0.1"), addr("138.0.0.1")}))
	assert.Equal(t, addr("138.0.0.1"), hash.Select(g, 30, []netip.Addr{addr("138.0.0.1"), addr("10.0.0.1")}))
	assert.Zero(t, hash.Select(g, 30, nil))
}

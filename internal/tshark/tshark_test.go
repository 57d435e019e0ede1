package tshark_test

import (
	"net/netip"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/pimsm/pimsm/internal/inet"
	"github.com/pimsm/pimsm/internal/tshark"
)

// failures stands in for a test that is meant to fail.
type failures struct {
	testing.TB
	frames []any
}

func (f *failures) Errorf(_ string, args ...any) { f.frames = append(f.frames, args[0]) }

func TestCheckFailsOnBadFramesAlone(t *testing.T) {
	packet := func(protocol uint8, message ...byte) []byte {
		return tshark.Packet(netip.MustParseAddr("10.0.0.1"), netip.MustParseAddr("224.0.0.13"), protocol, message)
	}
	good := packet(inet.ProtoPIM, 0x20, 0, 0xdf, 0x93, 0, 1, 0, 2, 0, 105)
	badHeader := append([]byte(nil), good...)
	badHeader[10]++

	f := &failures{TB: t}
	frames := tshark.Check(f, [][]byte{
		good,
		packet(inet.ProtoPIM, 0x20, 0, 0xdf, 0x94, 0, 1, 0, 2, 0, 105), // checksum
		packet(inet.ProtoPIM, 0x20, 0, 0xdf, 0xfc, 0, 1, 0, 2),         // no holdtime in its option
		packet(inet.ProtoIGMP, 0x16, 0, 0, 1, 239, 1, 1, 1),            // checksum
		badHeader,
		tshark.Packet(netip.MustParseAddr("fe80::1"), netip.MustParseAddr("ff02::16"), inet.ProtoICMPv6,
			[]byte{143, 0, 0, 1, 0, 0, 0, 0}), // checksum
	})
	assert.Equal(t, []any{2, 3, 4, 5, 6}, f.frames)
	assert.Equal(t, "105", frames[0].Value("pim.holdtime"))
	assert.Equal(t, []string{"10.0.0.1", "224.0.0.13"}, frames[0].Values("ip.dst", "ip.src"))
	assert.Empty(t, frames[0].Value("igmp.type"))
}

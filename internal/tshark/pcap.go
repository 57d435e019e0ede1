package tshark

import (
	"bytes"
	"net/netip"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
	"github.com/google/gopacket/pcapgo"

	"github.com/pimsm/pimsm/internal/inet"
)

// Packet wraps a PIM, IGMP or ICMPv6 message in an IP header. A multicast gets a
// TTL of 1, and IGMP and ICMPv6 a Router Alert option.
func Packet(src, dst netip.Addr, protocol uint8, message []byte) []byte {
	h := inet.Header{Src: src, Dst: dst, Protocol: protocol, TTL: 64}
	if dst.IsMulticast() {
		h.TTL = 1
	}
	if protocol == inet.ProtoIGMP || protocol == inet.ProtoICMPv6 {
		return inet.AppendWithRouterAlert(nil, h, message)
	}
	return append(inet.AppendHeader(nil, h, len(message)), message...)
}

// writePcap writes IP packets to a file that lasts as long as the test, and
// returns its path.
func writePcap(t testing.TB, packets [][]byte) string {
	t.Helper()
	const snapLen = 1 << 18
	var file bytes.Buffer
	w := pcapgo.NewWriter(&file)
	if err := w.WriteFileHeader(snapLen, layers.LinkTypeRaw); err != nil {
		t.Fatal(err)
	}
	for i, p := range packets {
		info := gopacket.CaptureInfo{Timestamp: time.UnixMilli(int64(i)), CaptureLength: len(p), Length: len(p)}
		if err := w.WritePacket(info, p); err != nil {
			t.Fatal(err)
		}
	}
	path := filepath.Join(t.TempDir(), "packets.pcap")
	if err := os.WriteFile(path, file.Bytes(), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

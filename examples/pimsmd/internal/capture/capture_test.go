package capture

import (
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
	"github.com/google/gopacket/pcapgo"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const (
	hello = "45c00026 00000000 0167b7a1 0a001703 e000000d 2000df7b 00010002 00690013 00040000 0001"
	// An MLDv1 report for ff05::1 from fe80::1, behind a Router Alert.
	report = "60000000 00200001 fe800000000000000000000000000001 ff050000000000000000000000000001 3a000502 00000100" +
		"8300 801d 00000000 ff050000000000000000000000000001"
	macs = "01005e00000d 020000000001"
)

func unhex(text string) []byte {
	b, err := hex.DecodeString(strings.ReplaceAll(text, " ", ""))
	if err != nil {
		panic(err)
	}
	return b
}

func pcap(order binary.AppendByteOrder, link uint32, frames ...string) []byte {
	b := order.AppendUint16(order.AppendUint16(order.AppendUint32(nil, 0xa1b2c3d4), 2), 4)
	for _, n := range []uint32{0, 0, 20, link} { // a snap length that the frames exceed, as in some real files
		b = order.AppendUint32(b, n)
	}
	for _, f := range frames {
		data := unhex(f)
		for _, n := range []uint32{1, 0, uint32(len(data)), uint32(len(data))} {
			b = order.AppendUint32(b, n)
		}
		b = append(b, data...)
	}
	return b
}

// pcapng has an interface with Ethernet, and one with raw IP.
func pcapng(t testing.TB) (file []byte, blockEnds []int) {
	var b bytes.Buffer
	w, err := pcapgo.NewNgWriter(&b, layers.LinkTypeEthernet)
	require.NoError(t, err)
	end := func() { require.NoError(t, w.Flush()); blockEnds = append(blockEnds, b.Len()) }
	end()
	blockEnds = append(blockEnds, int(binary.LittleEndian.Uint32(b.Bytes()[4:])))
	_, err = w.AddInterface(pcapgo.NgInterface{LinkType: layers.LinkTypeRaw})
	require.NoError(t, err)
	end()
	for i, data := range [][]byte{unhex(macs + "0800" + hello), unhex(report)} {
		info := gopacket.CaptureInfo{Timestamp: time.Unix(1, 0), CaptureLength: len(data), Length: len(data), InterfaceIndex: i}
		require.NoError(t, w.WritePacket(info, data))
		end()
	}
	return b.Bytes(), blockEnds
}

func read(file []byte) (lines []string, _ error) {
	_, err := Read(bytes.NewReader(file), func(m Message) error {
		lines = append(lines, strings.TrimSpace(fmt.Sprintln(m.Frame, m.Protocol, m.Type, m.Source, m.Error)))
		return nil
	})
	return lines, err
}

func TestFormats(t *testing.T) {
	le, be := binary.LittleEndian, binary.BigEndian
	ng, _ := pcapng(t)
	var zipped bytes.Buffer
	w := gzip.NewWriter(&zipped)
	_, err := w.Write(ng)
	require.NoError(t, err)
	require.NoError(t, w.Close())
	const cooked, cooked2 = "0002 0001 0006 0200000000010000", "0000 00000002 0001 02 06 0200000000010000"
	for name, file := range map[string][]byte{
		"Ethernet":         pcap(le, 1, macs+"0800"+hello, macs+"86dd"+report),
		"VLAN":             pcap(be, 1, macs+"8100 0005 0800"+hello, macs+"88a8 0005 8100 0006 86dd"+report),
		"raw IP":           pcap(le, 101, hello, report),
		"Linux cooked":     pcap(le, 113, cooked+"0800"+hello, cooked+"86dd"+report),
		"Linux cooked 2":   pcap(le, 276, "0800"+cooked2+hello, "86dd"+cooked2+report),
		"BSD loopback":     pcap(le, 0, "02000000"+hello, "1e000000"+report),
		"OpenBSD loopback": pcap(le, 108, "00000002"+hello, "00000018"+report),
		"pcapng":           ng,
		"gzip":             zipped.Bytes(),
	} {
		lines, err := read(file)
		assert.NoError(t, err, name)
		assert.Equal(t, []string{"1 pim hello 10.0.23.3", "2 mld report fe80::1"}, lines, name)
	}
}

func TestAFileThatIsCutShortIsAnError(t *testing.T) {
	ng, ngEnds := pcapng(t)
	old := pcap(binary.LittleEndian, 101, hello, report)
	for file, ends := range map[*[]byte][]int{&ng: ngEnds, &old: {24, 24 + 16 + len(unhex(hello))}} {
		for n := range len(*file) {
			_, err := read((*file)[:n])
			assert.Equal(t, slices.Contains(ends, n), err == nil, "%d of %d bytes: %v", n, len(*file), err)
		}
	}
}

func TestAnImpossibleLengthIsAnError(t *testing.T) {
	ng, ends := pcapng(t)
	binary.LittleEndian.PutUint32(ng[ends[3]+20:], 0xfffffff0)
	lines, err := read(ng)
	assert.Len(t, lines, 1)
	assert.EqualError(t, err, "the file is damaged at frame 2: a block claims a length of 4294967280 bytes")
}

func FuzzRead(f *testing.F) {
	ng, _ := pcapng(f)
	f.Add(ng)
	f.Add(pcap(binary.LittleEndian, 101, hello, report))
	f.Fuzz(func(t *testing.T, file []byte) {
		last := 0
		_, _ = Read(bytes.NewReader(file), func(m Message) error {
			assert.Greater(t, m.Frame, last)
			assert.NotEqual(t, m.Text == "", m.Error == "")
			last = m.Frame
			return nil
		})
	})
}

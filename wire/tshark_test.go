package wire_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
	"github.com/google/gopacket/pcapgo"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/internal/inet"
	"github.com/pimsm/pimsm/internal/testenv"
	"github.com/pimsm/pimsm/internal/tshark"
	"github.com/pimsm/pimsm/wire"
	"github.com/pimsm/pimsm/wire/igmp"
	"github.com/pimsm/pimsm/wire/internal/wiretest"
	"github.com/pimsm/pimsm/wire/layer"
	"github.com/pimsm/pimsm/wire/mld"
)

// tshark reads what we encode as the fields that we meant, with good checksums.
func TestTsharkReadsWhatWeSend(t *testing.T) {
	t.Parallel()
	var packets [][]byte
	var sent []fmt.Stringer
	addPIM := func(f wire.Family, m wire.Message) {
		b, err := encode(f, m)
		require.NoError(t, err)
		src, dst := wiretest.Endpoints(f)
		packets, sent = append(packets, tshark.Packet(src, dst, wire.Protocol, b)), append(sent, m)
	}
	for _, v := range vectors {
		addPIM(v.family, v.m)
	}
	for _, f := range families {
		for _, typ := range types {
			for seed := range 10 {
				addPIM(f, wiretest.PIM(f, typ).Example(seed))
			}
		}
		protocol, appendTo, destination, kinds := uint8(inet.ProtoIGMP), igmp.Append, igmp.Destination, 7
		if f == wire.IPv6 {
			protocol, appendTo, destination, kinds = inet.ProtoICMPv6, mld.Append, mld.Destination, 5
		}
		seen := map[string]bool{}
		for seed := range 60 {
			m := wiretest.Membership(f).Example(seed)
			src, _ := wiretest.Endpoints(f)
			b, err := appendTo(nil, m, src, destination(m))
			require.NoError(t, err)
			packets, sent = append(packets, tshark.Packet(src, destination(m), protocol, b)), append(sent, m)
			seen[kindOf(m)] = true
		}
		require.Len(t, seen, kinds, "every type and version")
	}
	for i, frame := range tshark.Check(t, packets) {
		_, shown := controlProtocol(frame)
		assert.Equal(t, good, checksumStatus(shown), "%v", sent[i])
		compare(t, sent[i], frame, fmt.Sprint(sent[i]))
	}
}

const good = "1"

func checksumStatus(shown tshark.Field) string {
	return shown.Value("pim.cksum.status", "igmp.checksum.status", "icmpv6.checksum.status")
}

// controlProtocol returns the PIM, IGMP or MLD that tshark sees in a frame.
func controlProtocol(frame tshark.Frame) (name string, shown tshark.Field) {
	for _, p := range frame.Fields {
		switch {
		case p.Name == "pim" && p.Value("pim.igmp_type") != "":
			return "igmp", p
		case p.Name == "pim", p.Name == "igmp":
			return p.Name, p
		case p.Name == "icmpv6" && slices.Contains([]string{"130", "131", "132", "143"}, p.Value("icmpv6.type")):
			return "mld", p
		}
	}
	return "", tshark.Field{}
}

// readCapture returns the packets of a pcap or pcapng file.
func readCapture(t *testing.T, path string) []gopacket.Packet {
	file, err := os.ReadFile(path)
	require.NoError(t, err)
	var r interface {
		gopacket.PacketDataSource
		LinkType() layers.LinkType
	}
	if classic, err := pcapgo.NewReader(bytes.NewReader(file)); err == nil {
		classic.SetSnaplen(1 << 18) // one file has frames beyond its own
		r = classic
	} else {
		r, err = pcapgo.NewNgReader(bytes.NewReader(file), pcapgo.DefaultNgReaderOptions)
		require.NoError(t, err)
	}
	var packets []gopacket.Packet
	for {
		data, _, err := r.ReadPacketData()
		if errors.Is(err, io.EOF) {
			return packets
		}
		require.NoError(t, err)
		packets = append(packets, gopacket.NewPacket(data, layer.LinkDecoder(r.LinkType()), gopacket.Default))
	}
}

// expectedError says why a message should not decode, by what tshark shows.
func expectedError(name string, frame tshark.Frame, shown tshark.Field) wire.Error {
	typ := shown.Value("pim.type")
	switch {
	case name == "tcpdump/pim-packet-assortment.pcap#196":
		return wire.ErrChecksum
	// tshark knows only the 8-byte checksum of an IPv6 Register, so it calls the
	// sums over the whole message bad. Of those, just the frame above is.
	case checksumStatus(shown) != good && typ != "1":
		return wire.ErrChecksum
	case shown.Value("pim.igmp_type") != "", typ == "6", typ == "10": // PIM version 1, Graft, DF election
		return wire.ErrUnsupported
	// tshark also trips over a dummy IPv6 header with no payload.
	case len(frame.Find("_ws.malformed")) > 0 && shown.Value("pim.register_flag.null_register") != "1":
		return wire.ErrMalformed
	}
	return 0
}

func TestCaptures(t *testing.T) {
	t.Parallel()
	root := testenv.Shared(t, "captures")
	paths, err := filepath.Glob(filepath.Join(root, "*", "*.pcap*"))
	require.NoError(t, err)
	require.NotEmpty(t, paths)

	// tshark is slow to start, so it gets all the files as one.
	merged := filepath.Join(t.TempDir(), "merged.pcapng")
	out, err := exec.Command(testenv.Command(t, "mergecap"), append([]string{"-a", "-w", merged}, paths...)...).CombinedOutput()
	require.NoError(t, err, "%s", out)
	frames := tshark.DissectFile(t, merged)

	tally := map[string]int{}
	for _, path := range paths {
		for i, packet := range readCapture(t, path) {
			name := fmt.Sprintf("%s/%s#%d", filepath.Base(filepath.Dir(path)), filepath.Base(path), i+1)
			require.NotEmpty(t, frames, name)
			frame := frames[0]
			frames = frames[1:]

			protocol, shown := controlProtocol(frame)
			found, ok := layer.Find(packet)
			require.Equal(t, protocol, found.Protocol, name)
			if !ok {
				continue
			}
			assert.Equal(t, frame.Value("ip.src", "ipv6.src"), found.Src.String(), name)
			assert.Equal(t, frame.Value("ip.dst", "ipv6.dst"), found.Dst.String(), name)
			if want := expectedError(name, frame, shown); want != 0 {
				assert.ErrorIs(t, found.Err, want, name)
				tally[want.Error()]++
			} else if assert.NoError(t, found.Err, name) {
				compare(t, found.Message, frame, name)
				tally[protocol+" "+kindOf(found.Message)]++
			}
		}
	}
	assert.Empty(t, frames)
	t.Log(tally)
	assert.Len(t, tally, 7+7+5+3, "every kind of PIM, IGMP and MLD message, and three of error")
}

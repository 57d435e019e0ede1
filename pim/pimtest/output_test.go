package pimtest_test

import (
	"bytes"
	"io"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/google/gopacket/pcapgo"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/internal/tshark"
	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/pim/pimtest"
	"github.com/pimsm/pimsm/wire"
)

func TestPcapReadsBack(t *testing.T) {
	n := newNetwork(t, pimtest.Config{})
	s, r, _ := oneHop(n, pimtest.SoftwarePlane)
	n.Run(time.Minute)
	capture := n.Capture()
	stream := s.Stream(pimtest.Traffic{Group: n.Group(1), Count: 1, Size: 101})
	require.NoError(t, r.install(mfib.Entry{Flow: stream.Flow(), IIF: 1, OIFs: []int{2}}))
	n.Run(time.Second)

	var file bytes.Buffer
	require.NoError(t, capture.Packets().WritePcap(&file))
	reader, err := pcapgo.NewNgReader(&file, pcapgo.DefaultNgReaderOptions)
	require.NoError(t, err)
	for k, link := range []string{"S-R", "R-H"} {
		data, info, err := reader.ReadPacketData()
		require.NoError(t, err)
		assert.Equal(t, capture.Packets()[k].Data, data)
		assert.Equal(t, time.Date(2000, 1, 1, 0, 1, 0, k*1e6, time.UTC), info.Timestamp.UTC())
		iface, err := reader.Interface(info.InterfaceIndex)
		require.NoError(t, err)
		assert.Equal(t, link, iface.Name)
	}
	_, _, err = reader.ReadPacketData()
	assert.ErrorIs(t, err, io.EOF)
}

func TestGraphviz(t *testing.T) {
	n := newNetwork(t, pimtest.Config{})
	s, a, b, h := n.AddHost("S"), addProbe(n, "A", 0), addProbe(n, "B", 0), n.AddHost("H")
	n.Connect(a, s)
	n.AddLAN("lan", a, b, h)
	n.Connect(a, b)
	n.Connect(a, b).SetUp(false)
	h.Join(n.Group(1))
	flow := s.Send(n.Group(1)).Flow()
	require.NoError(t, a.install(mfib.Entry{Flow: flow, IIF: 1, OIFs: []int{mfib.RegisterTunnel, 2, 3}}))
	assert.Equal(t, `digraph {
	label="(S,239.1.0.1)"
	edge [dir=none color=gray]
	n1 [label="S" shape=box]
	n2 [label="A\nregistering" shape=ellipse]
	n3 [label="B" shape=ellipse]
	n4 [label="H" shape=box]
	n1 -> n2 [label="A-S (1)" dir=forward color=darkgreen penwidth=2]
	l2 [label="lan" shape=underline]
	n2 -> l2 [dir=forward color=darkgreen penwidth=2]
	l2 -> n3 []
	l2 -> n4 [dir=forward color=darkgreen penwidth=2]
	n2 -> n3 [label="A-B" dir=forward color=red]
	n2 -> n3 [label="A-B/2" style=dashed]
}
`, n.Graphviz(flow))
}

// everyMessage runs a network in which every kind of packet is sent. Three routers
// forward onto a LAN, each for a router of its own, and so assert.
func everyMessage(t *testing.T, config pimtest.Config, faults pimtest.LinkFaults) pimtest.Packets {
	n := newNetwork(t, config)
	capture := n.Capture()
	s, first, rp := n.AddHost("S"), n.AddRouter("First"), n.AddRouter("RP")
	n.Connect(s, first)
	n.Connect(first, rp)
	transit := n.AddLAN("transit").SetFaults(faults)
	group := n.Group(1)
	var hosts []*pimtest.Host
	for k, name := range []string{"1", "2", "3"} {
		up, down, h := n.AddRouter("U"+name), n.AddRouter("D"+name), n.AddHost("H"+name)
		n.Connect(rp, up)
		transit.Attach(up)
		transit.Attach(down)
		n.AddLAN("lan"+name, down, h).SetFaults(faults)
		down.SetRoute(hostRoute(rp.Addr()), down.Via(up))
		if n.Family() == pim.IPv4 || k < 2 {
			h.SetVersion(k + 1)
		}
		hosts = append(hosts, h)
	}
	n.SetRP(rp.Addr())
	n.Run(10 * time.Second)

	for _, h := range hosts {
		h.Join(group)
	}
	hosts[2].Join(n.SSMGroup(1), s.Addr())
	n.Run(time.Second)
	s.Stream(pimtest.Traffic{Group: group, Size: 1500, Interval: 10 * time.Second, DontFragment: true})
	s.Stream(pimtest.Traffic{Group: n.SSMGroup(1), Size: 2001, Count: 2, Interval: time.Second})

	x := n.AddNeighbor("X")
	transit.Attach(x)
	x.StartHellos(transit, nil)
	all := wire.GroupRange{Prefix: n.Family().AllGroups()}
	x.Send(transit, &wire.Bootstrap{BSR: x.Addr(), Groups: []wire.BootstrapGroup{
		{GroupRange: all, RPCount: 1, RPs: []wire.BootstrapRP{{Addr: rp.Addr(), Holdtime: 150}}},
	}})
	x.SendTo(rp.Addr(), &wire.CandidateRPAdv{RP: x.Addr(), Holdtime: 150, Groups: []wire.GroupRange{all}})
	n.Run(100 * time.Second)

	for _, h := range hosts {
		h.Leave(group)
	}
	hosts[2].Leave(n.SSMGroup(1))
	n.Run(10 * time.Second)
	first.Stop()
	return capture.Packets()
}

func TestTsharkFindsNothingMalformed(t *testing.T) {
	var packets pimtest.Packets
	for _, f := range families {
		packets = append(packets, everyMessage(t, pimtest.Config{Family: f}, pimtest.LinkFaults{})...)
	}
	var file bytes.Buffer
	require.NoError(t, packets.WritePcap(&file))
	path := filepath.Join(t.TempDir(), "run.pcapng")
	require.NoError(t, os.WriteFile(path, file.Bytes(), 0o600))

	frames := tshark.DissectFile(t, path)
	require.Len(t, frames, len(packets))
	seen := make(map[string]bool)
	for k, frame := range frames {
		assert.Empty(t, frame.Problems(), "%v", packets[k])
		for _, field := range []string{"pim.type", "pim.register_flag.null_register", "igmp.type", "icmpv6.type", "udp.dstport"} {
			for _, value := range frame.Values(field) {
				seen[wire.FamilyOf(packets[k].Src).String()+" "+field+"="+value] = true
			}
		}
	}
	for _, f := range families {
		for _, pimType := range []string{"0", "1", "2", "3", "4", "5", "8"} {
			assert.Contains(t, seen, f.String()+" pim.type="+pimType)
		}
		null := f.String() + " pim.register_flag.null_register="
		assert.True(t, seen[null+"1"] || seen[null+"True"], null)
		assert.Contains(t, seen, f.String()+" udp.dstport=9")
	}
	for _, igmpType := range []string{"0x11", "0x12", "0x16", "0x17", "0x22"} {
		assert.Contains(t, seen, "IPv4 igmp.type="+igmpType)
	}
	for _, icmpType := range []string{"2", "130", "131", "132", "143"} {
		assert.Contains(t, seen, "IPv6 icmpv6.type="+icmpType)
	}
}

func TestSameSeedSameBytes(t *testing.T) {
	for _, f := range families {
		for _, plane := range []pimtest.PlaneKind{pimtest.SoftwarePlane, pimtest.KernelPlane} {
			run := func(seed uint64) []byte {
				config := pimtest.Config{Family: f, Seed: seed, Router: pimtest.RouterConfig{Plane: plane}}
				faults := pimtest.LinkFaults{Loss: 0.1, Duplication: 0.1, Jitter: 5 * time.Millisecond}
				var file bytes.Buffer
				require.NoError(t, everyMessage(t, config, faults).WritePcap(&file))
				return file.Bytes()
			}
			first := run(1)
			for range 3 {
				assert.True(t, bytes.Equal(first, run(1)), "%v, plane %d", f, plane)
			}
			assert.False(t, bytes.Equal(first, run(2)))
		}
	}
}

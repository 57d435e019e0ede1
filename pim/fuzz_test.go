package pim_test

import (
	"encoding/binary"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/internal/inet"
	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/pim/pimtest"
	"github.com/pimsm/pimsm/pim/routetable"
	"github.com/pimsm/pimsm/tib"
	"github.com/pimsm/pimsm/wire"
)

// fuzzRig turns bytes into a run of messages, reports and calls. Addresses come
// from a small pool, so that the steps meet in the same entries.
type fuzzRig struct {
	t       *testing.T
	script  []byte
	family  pim.Family
	clock   *pimtest.Clock
	routes  routetable.Table
	router  *pim.Router
	entries map[mfib.Flow]mfib.Entry
	pim.Transport
}

const fuzzLinks = 3

func (z *fuzzRig) pick(n int) int {
	if len(z.script) == 0 {
		return 0
	}
	b := z.script[0]
	z.script = z.script[1:]
	return int(b) % n
}

func (z *fuzzRig) flip() bool { return z.pick(2) == 1 }
func (z *fuzzRig) link() int  { return 1 + z.pick(fuzzLinks) }

func (z *fuzzRig) addr(v4 byte, v6 uint16, subnet, host int) netip.Addr {
	if z.family == pim.IPv4 {
		return netip.AddrFrom4([4]byte{v4, 0, byte(subnet), byte(host)})
	}
	return netip.AddrFrom16([16]byte{0: byte(v6 >> 8), 1: byte(v6), 7: byte(subnet), 15: byte(host)})
}

// onLink is router number host on a link. Number 2 is the one under test.
func (z *fuzzRig) onLink(link, host int) netip.Addr { return z.addr(10, 0xfe80, link, host) }

// unicast is a source or an RP, which may be the router itself.
func (z *fuzzRig) unicast() netip.Addr { return z.addr(10, 0xfd00, z.link(), 2+7*z.pick(2)) }

func (z *fuzzRig) group() netip.Addr {
	if n := z.pick(5); n < 4 {
		return z.addr(239, 0xff0e, 0, 1+n/3)
	}
	return z.addr(232, 0xff3e, 0, 1)
}

func (z *fuzzRig) flow() mfib.Flow { return mfib.Flow{Source: z.unicast(), Group: z.group()} }

func (z *fuzzRig) Send(packets []pim.Packet) (int, error) {
	for _, p := range packets {
		_, err := new(wire.Decoder).Decode(p.Payload, p.Src, p.Dst)
		require.NoError(z.t, err, "the router sent a bad message")
	}
	return len(packets), nil
}

type fuzzPlane struct {
	countingPlane
	z *fuzzRig
}

func (fuzzPlane) Inject([]byte) error { return nil }

func (p fuzzPlane) Write(updates []mfib.Update) {
	for _, u := range updates {
		require.NotContains(p.z.t, u.OIFs, u.IIF)
		require.True(p.z.t, slices.IsSorted(u.OIFs))
		u.OIFs, u.NextOIFs = slices.Clone(u.OIFs), slices.Clone(u.NextOIFs)
		if p.z.entries[u.Flow] = u.Entry; u.Delete {
			delete(p.z.entries, u.Flow)
		}
	}
}

func (z *fuzzRig) setInterface(index int, c pim.InterfaceConfig) {
	link := pim.Link{Index: index, Addrs: []netip.Prefix{only(z.onLink(index, 2))}}
	if z.family == pim.IPv6 {
		link.Addrs = append(link.Addrs, only(z.addr(10, 0xfd00, index, 2)))
	}
	_ = z.router.SetInterface(link, c) // it may rightly be refused
}

func (z *fuzzRig) data(f mfib.Flow) []byte {
	return inet.AppendHeader(nil, inet.Header{Src: f.Source, Dst: f.Group, TTL: uint8(z.pick(4)), Protocol: 253}, 0)
}

func (z *fuzzRig) joinPrune(link int) *wire.JoinPrune {
	set := wire.GroupSet{Group: only(z.group())}
	if z.pick(8) == 7 {
		set.Group = z.family.AllGroups()
	}
	for range 1 + z.pick(3) {
		s := wire.Source{Addr: z.unicast(), Flags: []wire.SourceFlags{0, wire.RPT, wire.WC | wire.RPT}[z.pick(3)]}
		if rp, ok := z.router.RP(set.Group.Addr()); ok && s.Flags&wire.WC != 0 {
			s.Addr = rp.RP
		}
		if z.flip() {
			set.Prunes = append(set.Prunes, s)
		} else {
			set.Joins = append(set.Joins, s)
		}
	}
	return &wire.JoinPrune{Upstream: z.onLink(link, 1+z.pick(3)), Holdtime: wire.Holdtime(z.pick(256)), Groups: []wire.GroupSet{set}}
}

func (z *fuzzRig) step() {
	r, link := z.router, z.link()
	sender, all := z.onLink(link, 1+2*z.pick(2)), z.family.AllPIMRouters()
	switch z.pick(20) {
	case 0:
		r.HandlePackets(from(z.t, link, sender, all, &wire.Hello{
			HasHoldtime: true, Holdtime: wire.Holdtime(z.pick(256)), HasGenerationID: true, GenerationID: uint32(z.pick(2)),
			HasDRPriority: z.flip(), HasLANPruneDelay: z.flip(), Addresses: []netip.Addr{z.onLink(link, 1+z.pick(4))},
		}))
	case 1, 2, 3, 4:
		r.HandlePackets(from(z.t, link, sender, all, z.joinPrune(link)))
	case 5, 6:
		m := &wire.Assert{Group: z.group(), RPT: z.flip(), Metric: uint32(z.pick(3))}
		if z.pick(4) > 0 {
			m.Source = z.unicast()
		}
		if z.pick(4) == 3 {
			m.RPT, m.Preference, m.Metric = true, wire.InfinitePreference, wire.InfiniteMetric
		}
		r.HandlePackets(from(z.t, link, sender, all, m))
	case 7:
		f := z.flow()
		m := &wire.Register{Null: z.flip(), Border: z.flip(), Source: f.Source, Group: f.Group}
		if !m.Null {
			m.Packet = z.data(f)
		}
		r.HandlePackets(from(z.t, link, z.unicast(), z.unicast(), m))
	case 8:
		r.HandlePackets(from(z.t, link, z.unicast(), z.unicast(), &wire.RegisterStop{Source: z.unicast(), Group: z.group()}))
	case 9, 10, 11:
		f := z.flow()
		r.HandleReports([]mfib.Report{{Kind: mfib.ReportKind(z.pick(6)), Flow: f, IfIndex: z.pick(6) - 1, Packet: z.data(f)}})
	case 12, 13:
		_ = r.SetMembership(pim.Membership{IfIndex: link, Group: z.group(), Exclude: z.flip(), Sources: []netip.Addr{z.unicast()}[:z.pick(2)]})
	case 14:
		route := pim.Route{Metric: uint32(z.pick(3)), Connected: z.pick(3) == 0}
		for range z.pick(3) {
			p := pim.Path{IfIndex: z.link()}
			if !route.Connected {
				p.NextHop = z.onLink(p.IfIndex, 1+z.pick(4))
			}
			route.Paths = append(route.Paths, p)
		}
		require.NoError(z.t, z.routes.Set(only(z.unicast()), route))
	case 15:
		require.NoError(z.t, r.SetStaticRPs([]pim.StaticRP{{Addr: z.unicast()}}[:min(z.pick(4), 1)]))
	case 16:
		switch z.pick(4) {
		case 0:
			_ = r.RemoveInterface(link)
		case 1:
			_ = r.SetPolicy(pim.Policy{ // refused while an interface needs StarStarRP
				StarStarRP: z.flip(), SSMRanges: []netip.Prefix{only(z.group())},
				SPT: []pim.SPTRule{{LastHop: pim.SPTSwitch{Never: z.flip()}, RP: pim.SPTSwitch{AboveBitsPerSecond: uint64(z.pick(2))}}},
			})
		default:
			z.setInterface(link, pim.InterfaceConfig{
				Passive: z.pick(8) == 7, External: z.pick(8) == 7, WildcardReceiver: z.pick(4) == 3,
				DRPriority: new(uint32(z.pick(2))), Boundary: []netip.Prefix{only(z.group())}[:z.pick(4)/3],
			})
		}
	case 17:
		// Any bytes, with a checksum that gets them past the first check.
		n := min(z.pick(256), len(z.script))
		b := append([]byte{0x20 | byte(z.pick(16)), 0, 0, 0}, z.script[:max(n-1, 0)]...)
		z.script = z.script[max(n-1, 0):]
		var sum inet.Sum
		if z.family == pim.IPv6 {
			sum = inet.PseudoHeader(sender, all, wire.Protocol, len(b))
		}
		binary.BigEndian.PutUint16(b[2:], sum.Add(b).Checksum())
		r.HandlePackets([]pim.Packet{{IfIndex: link, Src: sender, Dst: all, Payload: b}})
	case 18:
		_, err := r.Explain(z.flow())
		require.NoError(z.t, err)
	default:
		z.clock.Advance(time.Duration(1<<z.pick(9)) * 500 * time.Millisecond)
	}
}

// check compares the plane with what the router's state calls for.
func (z *fuzzRig) check() {
	z.clock.Advance(0)
	want := map[mfib.Flow]mfib.Entry{}
	for e := range z.router.Entries(pim.EntryFilter{}) {
		if e.Forwarding != nil {
			want[e.Flow] = *e.Forwarding
		}
	}
	require.Equal(z.t, want, z.entries)
}

func runScript(t *testing.T, script []byte) {
	z := &fuzzRig{t: t, script: script, clock: pimtest.NewClock(), entries: map[mfib.Flow]mfib.Entry{}}
	z.family = []pim.Family{pim.IPv4, pim.IPv6}[z.pick(2)]
	var err error
	z.router, err = pim.New(pim.Config{
		Family: z.family, Transport: z, Plane: fuzzPlane{z: z}, MRIB: &z.routes, Clock: z.clock, Rand: rand.NewPCG(1, 1),
		StaticRPs: []pim.StaticRP{{Addr: z.unicast()}}, Policy: pim.Policy{StarStarRP: z.flip()},
	})
	require.NoError(t, err)
	z.routes.OnRoutes(z.router.RoutesChanged)
	for link := 1; link <= fuzzLinks; link++ {
		z.setInterface(link, pim.InterfaceConfig{})
		for _, host := range []int{1, 3} {
			z.router.HandlePackets(from(t, link, z.onLink(link, host), z.family.AllPIMRouters(), &wire.Hello{HasHoldtime: true, Holdtime: 600, HasDRPriority: true}))
		}
		route := pim.Route{Paths: []pim.Path{{IfIndex: link, NextHop: z.onLink(link, 1)}}}
		require.NoError(t, z.routes.Set(only(z.addr(10, 0xfd00, link, 9)), route))
	}
	for steps := 0; len(z.script) > 0 && steps < 300; steps++ {
		z.step()
		z.check()
	}

	// With the links gone, and with them whatever was to be held for good, nothing
	// may be left once the timers have run.
	for link := 1; link <= fuzzLinks; link++ {
		_ = z.router.RemoveInterface(link)
	}
	z.clock.Advance(5 * time.Minute)
	require.Equal(t, tib.Stats{}, z.router.Counters().Tables)
	require.Zero(t, z.router.Counters().QueuedJoinPrunes)
	require.Empty(t, z.entries)
}

// FuzzRouter checks that nothing makes a running router panic, send a bad message,
// lose track of its plane, or keep state for ever.
func FuzzRouter(f *testing.F) {
	rng := rand.NewChaCha8([32]byte{})
	for range 200 {
		script := make([]byte, 1500)
		_, _ = rng.Read(script)
		f.Add(script)
	}
	f.Fuzz(runScript)
}

package bsr

import (
	"bytes"
	"cmp"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/wire"
)

const second = time.Second

// rig is one engine with a scripted host. The router is at ip(me). Interfaces 1
// and 2 have the neighbors ip(201) and ip(202), interface 3 has none, and every
// route leads through interface 1.
type rig struct {
	*testing.T
	*Engine
	f       wire.Family
	began   time.Time
	elapsed time.Duration
	ifaces  []Interface
	local   []netip.Addr
	refuse  map[netip.Addr]bool // BSRs and RPs that the filters stop
	logs    bytes.Buffer
	tag     uint16
	// noCandidate is an RP that only the filter of candidates stops.
	noCandidate netip.Addr

	bsms     []sentBSM
	advs     []sentAdv
	drops    map[DropReason]int
	affected []netip.Prefix
	bsrs     []netip.Addr
}

const me = 100

type sentBSM struct {
	wire.Bootstrap
	at      time.Duration
	ifIndex int
	dst     netip.Addr
}

type sentAdv struct {
	wire.CandidateRPAdv
	at  time.Duration
	dst netip.Addr
}

func newRig(t *testing.T, f wire.Family) *rig {
	r := &rig{
		T: t, f: f, began: time.Unix(1e9, 0), drops: map[DropReason]int{}, refuse: map[netip.Addr]bool{},
		ifaces: []Interface{{Index: 1, HasNeighbors: true}, {Index: 2, HasNeighbors: true}, {Index: 3}},
	}
	r.local = []netip.Addr{r.ip(me), r.ip(me + 1)}
	var err error
	r.Engine, err = NewEngine(EngineConfig{
		Table: NewTable(f), Host: r, Rand: rand.New(rand.NewPCG(1, 2)), Now: r.began, Logger: slog.New(slog.NewTextHandler(&r.logs, nil)),
	})
	require.NoError(t, err)
	return r
}

func inBothFamilies(t *testing.T, test func(*rig)) {
	for _, f := range []wire.Family{wire.IPv4, wire.IPv6} {
		t.Run(f.String(), func(t *testing.T) { test(newRig(t, f)) })
	}
}

func (r *rig) Interfaces() []Interface { return r.ifaces }
func (r *rig) IsNeighbor(i int, a netip.Addr) bool {
	return a == r.ip(200+i) || a == r.ip(210+i)
}
func (r *rig) IsRPFNeighbor(i int, a, bsr netip.Addr, _ netip.Prefix) bool {
	return i == 1 && a == r.ip(201) && !r.IsLocal(bsr)
}
func (r *rig) IsLocal(a netip.Addr) bool                                { return slices.Contains(r.local, a) }
func (r *rig) AcceptBootstrap(_ int, a netip.Addr, _ netip.Prefix) bool { return !r.refuse[a] }
func (r *rig) AcceptCandidateRP(_, a netip.Addr, _ netip.Prefix) bool {
	return !r.refuse[a] && a != r.noCandidate
}
func (r *rig) AcceptMapping(a netip.Addr, _ netip.Prefix) bool { return !r.refuse[a] }
func (r *rig) MappingsChanged(p []netip.Prefix)                { r.affected = append(r.affected, p...) }
func (r *rig) BSRChanged(_ netip.Prefix, a netip.Addr)         { r.bsrs = append(r.bsrs, a) }
func (r *rig) Dropped(d DropReason, _ netip.Addr)              { r.drops[d]++ }

// transmit returns m as a receiver would decode it, and fails if it exceeds mtu.
func (r *rig) transmit(m wire.Message, dst netip.Addr, mtu int) wire.Message {
	b, err := wire.Append(nil, m, r.ip(me), dst)
	require.NoError(r, err)
	require.LessOrEqual(r, len(b)+pick(r, 20, 40), mtu)
	m, err = new(wire.Decoder).Decode(b, r.ip(me), dst)
	require.NoError(r, err)
	return m
}

func (r *rig) SendBootstrap(i int, dst netip.Addr, m *wire.Bootstrap) {
	m = r.transmit(m, dst, cmp.Or(r.ifaces[i-1].MTU, 1500)).(*wire.Bootstrap)
	r.bsms = append(r.bsms, sentBSM{*m, r.elapsed, i, dst})
}

func (r *rig) SendCandidateRPAdv(dst netip.Addr, m *wire.CandidateRPAdv) {
	r.advs = append(r.advs, sentAdv{*r.transmit(m, dst, 1280).(*wire.CandidateRPAdv), r.elapsed, dst})
}

func pick[T any](r *rig, v4, v6 T) T {
	if r.f == wire.IPv4 {
		return v4
	}
	return v6
}

func (r *rig) ip(n int) netip.Addr {
	return addr(pick(r, fmt.Sprintf("10.0.%d.%d", n>>8, n&255), fmt.Sprintf("fd00::%x", n)))
}

// groups returns the nth of many ranges of the global zone, and scopedGroups the
// nth of those in site.
func (r *rig) groups(n int) netip.Prefix {
	return prefix(pick(r, fmt.Sprintf("225.%d.%d.0/24", n>>8, n&255), fmt.Sprintf("ff0e:%x::/32", n)))
}

func (r *rig) scopedGroups(n int) netip.Prefix {
	return prefix(pick(r, fmt.Sprintf("239.192.%d.0/24", n), fmt.Sprintf("ff15:%x::/32", n)))
}

func (r *rig) all() netip.Prefix { return prefix(pick(r, "224.0.0.0/4", "ff00::/8")) }

// site is a zone, and org one around it.
func (r *rig) site() netip.Prefix { return prefix(pick(r, "239.192.0.0/16", "ff05::/16")) }
func (r *rig) org() netip.Prefix  { return prefix(pick(r, "239.0.0.0/8", "ff08::/16")) }

func (r *rig) time() time.Time { return r.began.Add(r.elapsed) }

func (r *rig) run(d time.Duration) {
	end := r.elapsed + d
	for next := r.Engine.Deadline(); !next.IsZero() && next.Sub(r.began) <= end; next = r.Engine.Deadline() {
		r.elapsed = next.Sub(r.began)
		r.Advance(next)
	}
	r.elapsed = end
}

func (r *rig) configure(c Config) { require.NoError(r, r.Configure(r.time(), c)) }

func (r *rig) candidate(zones ...netip.Prefix) (c Config) {
	for _, z := range zones {
		c.CandidateBSRs = append(c.CandidateBSRs, CandidateBSR{Addr: r.ip(me), Zone: z})
	}
	return c
}

// elect makes the router the BSR, and waits out BS_Min_Interval.
func (r *rig) elect(c Config) {
	r.configure(c)
	r.run(15 * second)
	r.bsms = nil
}

// rangeOf returns a complete range whose RPs have holdtime 150.
func (r *rig) rangeOf(p netip.Prefix, rps ...int) wire.BootstrapGroup {
	g := wire.BootstrapGroup{GroupRange: wire.GroupRange{Prefix: p}, RPCount: uint8(len(rps))}
	for _, rp := range rps {
		g.RPs = append(g.RPs, wire.BootstrapRP{Addr: r.ip(rp), Holdtime: 150})
	}
	return g
}

func zoneBit(g wire.BootstrapGroup) wire.BootstrapGroup { g.AdminScope = true; return g }

func partOf(count uint8, g wire.BootstrapGroup) wire.BootstrapGroup { g.RPCount = count; return g }

// bsm returns a message with a new tag.
func (r *rig) bsm(bsr int, priority uint8, groups ...wire.BootstrapGroup) *wire.Bootstrap {
	r.tag++
	return &wire.Bootstrap{FragmentTag: r.tag, HashMaskLen: 30, Priority: priority, BSR: r.ip(bsr), Groups: groups}
}

// sibling returns another fragment of m.
func sibling(m *wire.Bootstrap, groups ...wire.BootstrapGroup) *wire.Bootstrap {
	s := *m
	s.Groups = groups
	return &s
}

func (r *rig) hear(m *wire.Bootstrap) {
	r.HandleBootstrap(r.time(), r.ifaces[0], r.ip(201), r.f.AllPIMRouters(), m)
}

func (r *rig) adv(rp int, holdtime wire.Holdtime, groups ...netip.Prefix) *wire.CandidateRPAdv {
	m := &wire.CandidateRPAdv{RP: r.ip(rp), Holdtime: holdtime}
	for _, p := range groups {
		m.Groups = append(m.Groups, wire.GroupRange{Prefix: p})
	}
	return m
}

func (r *rig) offer(m *wire.CandidateRPAdv) {
	r.HandleCandidateRPAdv(r.time(), r.ifaces[0], m.RP, r.ip(me), m)
}

// sent returns and forgets the Bootstraps so far, of which it keeps one interface's.
func (r *rig) sent(ifIndex int) []sentBSM {
	list := slices.DeleteFunc(r.bsms, func(m sentBSM) bool { return m.ifIndex != ifIndex })
	r.bsms = nil
	return list
}

func (r *rig) sentOn() (ifIndexes []int) {
	for _, m := range r.bsms {
		ifIndexes = append(ifIndexes, m.ifIndex)
	}
	r.bsms = nil
	return ifIndexes
}

func (r *rig) state(zone netip.Prefix) ZoneState {
	for _, z := range r.Zones() {
		if z.Zone == zone {
			return z
		}
	}
	return ZoneState{}
}

// rps returns the numbers of a range's RPs in the table.
func (r *rig) rps(p netip.Prefix) (list []int) {
	for _, m := range r.table.Mappings() {
		if b := m.RP.As16(); m.Groups == p {
			list = append(list, int(b[14])<<8|int(b[15]))
		}
	}
	return list
}

func count(from, n int) (list []int) {
	for i := range n {
		list = append(list, from+i)
	}
	return list
}

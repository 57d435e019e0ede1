package querier_test

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/internal/inet"
	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/pim/pimtest"
	"github.com/pimsm/pimsm/pim/querier"
)

// The tests write and read messages by the RFCs' diagrams, without the codecs
// that the querier uses.

// Record types (RFC 9776 §4.2.13).
const (
	isIn = 1 + iota
	isEx
	toIn
	toEx
	allow
	block
)

// The default intervals (RFC 9776 §8, RFC 9777 §9).
const (
	sec       = time.Second
	ms        = time.Millisecond
	gmi       = 270 * sec // 2 × 125 + 2 × 10
	lmqt      = 2 * sec
	oqpi      = 255 * sec // 2 × 125 + 10 / 2
	olderHost = 260 * sec // 2 × 125 + 10
)

// Nodes on the link, by the last byte of their addresses.
const (
	lowest, lower, self, higher, host = 2, 3, 5, 9, 100
)

var ip = netip.MustParseAddr

// rig is a querier with one interface, and the transport and sink around it.
type rig struct {
	testing.TB
	*querier.Querier
	family pim.Family
	clock  *pimtest.Clock
	log    bytes.Buffer
	link   pim.Link
	// group and ssm are an any-source and a source-specific group.
	group, ssm netip.Addr
	// newest is the number of IGMPv3 or MLDv2, and older that of IGMPv2 or MLDv1.
	newest, older int

	sent    []sent
	told    []pim.Membership
	sinkErr error
}

type sent struct {
	pim.Packet
	at time.Duration
}

func both(t *testing.T, f func(*testing.T, pim.Family)) {
	for _, family := range []pim.Family{pim.IPv4, pim.IPv6} {
		t.Run(family.String(), func(t *testing.T) { f(t, family) })
	}
}

// run runs f in each family, on a rig whose first query has been taken.
func run(t *testing.T, config querier.InterfaceConfig, f func(*rig)) {
	both(t, func(t *testing.T, family pim.Family) { f(started(t, family, config)) })
}

var defaults querier.InterfaceConfig

func started(t testing.TB, family pim.Family, config querier.InterfaceConfig) *rig {
	r := newRig(t, family)
	r.configure(config)
	r.sent = nil
	return r
}

func newRig(t testing.TB, family pim.Family, edits ...func(*querier.Config)) *rig {
	r := &rig{TB: t, family: family, clock: pimtest.NewClock()}
	r.group, r.ssm = pick(r, ip("239.1.1.1"), ip("ff0e::101")), pick(r, ip("232.1.1.1"), ip("ff3e::8000:1"))
	r.newest, r.older = pick(r, 3, 2), pick(r, 2, 1)
	r.link = pim.Link{Index: 1, Name: "e0", Addrs: r.addrs(self)}
	c := querier.Config{Family: family, Transport: r, Sink: r, Clock: r.clock, Logger: slog.New(slog.NewTextHandler(&r.log, nil))}
	for _, edit := range edits {
		edit(&c)
	}
	var err error
	r.Querier, err = querier.New(c)
	require.NoError(t, err)
	return r
}

func pick[T any](r *rig, v4, v6 T) T {
	if r.family == pim.IPv4 {
		return v4
	}
	return v6
}

func (r *rig) configure(c querier.InterfaceConfig) {
	r.Helper()
	require.NoError(r, r.SetInterface(r.link, c))
}

func (r *rig) Send(packets []pim.Packet) (int, error) {
	for _, p := range packets {
		p.Payload = slices.Clone(p.Payload)
		r.sent = append(r.sent, sent{p, r.clock.Elapsed()})
	}
	return len(packets), nil
}

func (r *rig) Serve(ctx context.Context, _ func([]pim.Packet)) error {
	<-ctx.Done()
	return nil
}

func (r *rig) SetMembership(m pim.Membership) error {
	m.Sources = append([]netip.Addr(nil), m.Sources...)
	m.Named = slices.Clone(m.Named)
	r.told = append(r.told, m)
	return r.sinkErr
}

// plus returns the address n after a.
func plus(a netip.Addr, n int) netip.Addr {
	b := a.AsSlice()
	low := b[len(b)-4:]
	binary.BigEndian.PutUint32(low, binary.BigEndian.Uint32(low)+uint32(n))
	a, _ = netip.AddrFromSlice(b)
	return a
}

func (r *rig) node(n int) netip.Addr   { return plus(pick(r, ip("10.0.0.0"), ip("fe80::")), n) }
func (r *rig) source(n int) netip.Addr { return plus(pick(r, ip("10.9.0.0"), ip("2001:db8::")), n) }
func (r *rig) allSystems() netip.Addr  { return pick(r, ip("224.0.0.1"), ip("ff02::1")) }
func (r *rig) allRouters() netip.Addr  { return pick(r, ip("224.0.0.2"), ip("ff02::2")) }

func (r *rig) addrs(n int) []netip.Prefix {
	return []netip.Prefix{netip.PrefixFrom(r.node(n), pick(r, 24, 64))}
}

func sourceNumber(a netip.Addr) int {
	b := a.As16()
	return int(binary.BigEndian.Uint16(b[14:]))
}

func sourceNumbers(sources []netip.Addr) (numbers []int) {
	for _, s := range sources {
		numbers = append(numbers, sourceNumber(s))
	}
	return numbers
}

func (r *rig) appendSources(b []byte, sources []int) []byte {
	for _, n := range sources {
		b = append(b, r.source(n).AsSlice()...)
	}
	return b
}

func checksum(p pim.Packet) uint16 {
	if p.Src.Is4() {
		return inet.Checksum(p.Payload)
	}
	return inet.PseudoHeader(p.Src, p.Dst, inet.ProtoICMPv6, len(p.Payload)).Add(p.Payload).Checksum()
}

// seal fills in a message's checksum.
func seal(p pim.Packet) pim.Packet {
	if len(p.Payload) >= 4 {
		clear(p.Payload[2:4])
		binary.BigEndian.PutUint16(p.Payload[2:], checksum(p))
	}
	return p
}

func (r *rig) packet(from int, dst netip.Addr, payload []byte) pim.Packet {
	return pim.Packet{IfIndex: r.link.Index, Src: r.node(from), Dst: dst, TTL: 1, Payload: payload}
}

func (r *rig) hear(p pim.Packet) { r.HandlePackets([]pim.Packet{seal(p)}) }

func (r *rig) record(typ int, group netip.Addr, sources ...int) []byte {
	b := binary.BigEndian.AppendUint16([]byte{byte(typ), 0}, uint16(len(sources)))
	return r.appendSources(append(b, group.AsSlice()...), sources)
}

func (r *rig) reportOf(records ...[]byte) pim.Packet {
	b := binary.BigEndian.AppendUint16([]byte{pick[byte](r, 0x22, 143), 0, 0, 0, 0, 0}, uint16(len(records)))
	return r.packet(host, pick(r, ip("224.0.0.22"), ip("ff02::16")), append(b, slices.Concat(records...)...))
}

// report delivers one record for r.group.
func (r *rig) report(typ int, sources ...int) { r.hear(r.reportOf(r.record(typ, r.group, sources...))) }

// short returns a message of IGMPv1, IGMPv2 or MLDv1.
func (r *rig) short(igmpType, mldType byte, code int, group netip.Addr) []byte {
	b := pick(r, []byte{igmpType, byte(code), 0, 0}, []byte{mldType, 0, 0, 0, byte(code >> 8), byte(code), 0, 0})
	return append(b, group.AsSlice()...)
}

func (r *rig) v1Report(g netip.Addr) pim.Packet  { return r.packet(host, g, r.short(0x12, 0, 0, g)) }
func (r *rig) oldReport(g netip.Addr) pim.Packet { return r.packet(host, g, r.short(0x16, 131, 0, g)) }
func (r *rig) oldLeave(g netip.Addr) pim.Packet {
	return r.packet(host, r.allRouters(), r.short(0x17, 132, 0, g))
}

// ask is a query from another router. Its times must be in the codes' linear
// ranges.
type ask struct {
	from      int
	group     netip.Addr
	sources   []int
	old       bool // IGMPv2 or MLDv1, or with no maxResp IGMPv1
	suppress  bool
	maxResp   time.Duration
	qrv, qqic byte
}

func (r *rig) query(a ask) pim.Packet {
	dst, group := a.group, a.group
	if !group.IsValid() {
		dst, group = r.allSystems(), r.family.Unspecified()
	}
	b := r.short(0x11, 130, int(a.maxResp/pick(r, 100*ms, ms)), group)
	if !a.old {
		if a.suppress {
			a.qrv |= 8
		}
		b = r.appendSources(binary.BigEndian.AppendUint16(append(b, a.qrv, a.qqic), uint16(len(a.sources))), a.sources)
	}
	return r.packet(a.from, dst, b)
}

// parse checks a query that the querier sent, and returns its fields.
func (r *rig) parse(p pim.Packet) (a ask) {
	r.Helper()
	b, size := p.Payload, pick(r, 4, 16)
	require.Equal(r, pick[byte](r, 0x11, 130), b[0])
	require.Zero(r, checksum(p))
	require.Equal(r, [2]uint8{1, 0xc0}, [2]uint8{p.TTL, p.TOS})
	a.maxResp = pick(r, time.Duration(b[1])*100*ms, time.Duration(binary.BigEndian.Uint16(b[4:]))*ms)
	b = b[pick(r, 4, 8):]
	if g, _ := netip.AddrFromSlice(b[:size]); g.IsUnspecified() {
		require.Equal(r, r.allSystems(), p.Dst)
	} else {
		require.Equal(r, g, p.Dst)
		a.group = g
	}
	if b = b[size:]; len(b) == 0 {
		a.old = true
		return a
	}
	a.suppress, a.qrv, a.qqic = b[0]&8 != 0, b[0]&7, b[1]
	require.Len(r, b, 4+size*int(binary.BigEndian.Uint16(b[2:])))
	for s := range slices.Chunk(b[4:], size) {
		addr, _ := netip.AddrFromSlice(s)
		a.sources = append(a.sources, sourceNumber(addr))
	}
	return a
}

// wantQueries takes what has been sent, and compares the specific queries, each
// written as "11s Q(G,[1 2]) S": the time, the query and its S flag.
func (r *rig) wantQueries(want ...string) {
	r.Helper()
	var got []string
	for _, p := range r.sent {
		a := r.parse(p.Packet)
		if !a.group.IsValid() {
			continue
		}
		s := fmt.Sprintf("%gs Q(G)", p.at.Seconds())
		if a.sources != nil {
			s = fmt.Sprintf("%gs Q(G,%v)", p.at.Seconds(), a.sources)
		}
		if a.suppress {
			s += " S"
		}
		got = append(got, s)
	}
	r.sent = nil
	require.Equal(r, want, got)
}

// wantGeneral takes what has been sent, and compares the times of the General
// Queries, in seconds.
func (r *rig) wantGeneral(want ...float64) {
	r.Helper()
	var got []float64
	for _, p := range r.sent {
		if !r.parse(p.Packet).group.IsValid() {
			got = append(got, p.at.Seconds())
		}
	}
	r.sent = nil
	require.Equal(r, want, got)
}

func (r *rig) lastQuery() ask { return r.parse(r.sent[len(r.sent)-1].Packet) }

// wantState compares r.group's state, written as "EXCLUDE=270 1=2 3=0": the mode
// with the group timer, then each source with its timer, in seconds.
func (r *rig) wantState(want string) {
	r.Helper()
	left := func(t time.Time) float64 { return max(t.Sub(r.clock.Now()), 0).Seconds() }
	got := "none"
	for _, m := range r.Members() {
		if m.Group != r.group {
			continue
		}
		if got = "INCLUDE"; m.Exclude {
			got = fmt.Sprintf("EXCLUDE=%g", left(m.Expires))
		}
		for _, s := range m.Sources {
			got += fmt.Sprintf(" %d=%g", sourceNumber(s.Addr), left(s.Expires))
		}
	}
	require.Equal(r, want, got)
}

// wantTold takes what the sink was told, and compares it as "EXCLUDE[3 4]", or with
// named sources as "EXCLUDE[3 4]+[1]".
func (r *rig) wantTold(want ...string) {
	r.Helper()
	var got []string
	for _, m := range r.told {
		require.Equal(r, pick(r, "igmp", "mld"), m.Origin)
		mode := "INCLUDE"
		if m.Exclude {
			mode = "EXCLUDE"
		}
		text := fmt.Sprintf("%s%v", mode, sourceNumbers(m.Sources))
		if m.Named != nil {
			text += fmt.Sprintf("+%v", sourceNumbers(m.Named))
		}
		got = append(got, text)
	}
	r.told = nil
	require.Equal(r, want, got)
}

type drops = map[querier.DropReason]uint64

func (r *rig) wantDrops(want drops) {
	r.Helper()
	require.Equal(r, want, r.Counters().Drops)
}

func (r *rig) state() querier.InterfaceState { return r.Interfaces()[0] }
func (r *rig) wait(d time.Duration)          { r.clock.Advance(d) }
func (r *rig) logged(s string) int           { return strings.Count(r.log.String(), s) }

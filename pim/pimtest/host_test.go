package pimtest_test

import (
	"net/netip"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/pim/pimtest"
	"github.com/pimsm/pimsm/wire/gmp"
	"github.com/pimsm/pimsm/wire/igmp"
	"github.com/pimsm/pimsm/wire/mld"
)

// memberLAN is a host, and a router through which the test sends queries.
type memberLAN struct {
	*testing.T
	n          *pimtest.Network
	r          *probe
	h          *pimtest.Host
	lan        *pimtest.Link
	capture    *pimtest.Capture
	g, a, b, c netip.Addr
	newest     int
}

func onMemberLAN(t *testing.T, test func(l memberLAN)) {
	inBothFamilies(t, func(t *testing.T, n *pimtest.Network) {
		l := memberLAN{T: t, n: n, r: addProbe(n, "R", 0), h: n.AddHost("H"), capture: n.Capture(), g: n.Group(1), newest: 3}
		l.lan = n.AddLAN("lan", l.r, l.h)
		l.a = l.r.Addr().Next()
		l.b, l.c = l.a.Next(), l.a.Next().Next()
		if n.Family() == pim.IPv6 {
			l.newest = 2
		}
		test(l)
	})
}

func (l memberLAN) query(q gmp.Query) {
	if q.MaxResponse = time.Second; q.Version == 0 {
		q.Version = l.newest
	}
	src := l.r.On(l.lan).PrimaryAddr()
	destination, encode := igmp.Destination, igmp.Append
	if src.Is6() {
		destination, encode = mld.Destination, mld.Append
	}
	payload, err := encode(nil, &q, src, destination(&q))
	require.NoError(l, err)
	_, err = l.r.env.MembershipTransport.Send([]pim.Packet{{IfIndex: 1, Src: src, Dst: destination(&q), Payload: payload}})
	require.NoError(l, err)
}

// sent returns what the hosts have sent, and send in the next 11 seconds.
func (l memberLAN) sent() (messages []gmp.Message) {
	l.n.Run(11 * time.Second)
	for _, p := range l.capture.Take() {
		if p.From.Node() != l.r.Node {
			messages = append(messages, p.Membership())
		}
	}
	return messages
}

func (l memberLAN) record(t gmp.RecordType, sources ...netip.Addr) gmp.Record {
	return gmp.Record{Type: t, Group: l.g, Sources: sources}
}

// expect checks the records of each report.
func (l memberLAN) expect(want ...[]gmp.Record) {
	l.Helper()
	var got [][]gmp.Record
	for _, m := range l.sent() {
		records := m.(*gmp.Report).Records
		for i := range records {
			records[i].Sources = append([]netip.Addr(nil), records[i].Sources...)
		}
		got = append(got, records)
	}
	assert.Equal(l, want, got)
}

func report(records ...gmp.Record) []gmp.Record { return records }

// The table of RFC 3376 §5.1.
func TestHostReportsEachChangeTwice(t *testing.T) {
	onMemberLAN(t, func(l memberLAN) {
		twice := func(records ...gmp.Record) { l.Helper(); l.expect(records, records) }
		l.h.Join(l.g, l.b, l.a)
		twice(l.record(gmp.AllowNewSources, l.a, l.b))
		l.h.Join(l.g, l.b, l.c)
		twice(l.record(gmp.AllowNewSources, l.c), l.record(gmp.BlockOldSources, l.a))
		l.h.Exclude(l.g, l.a)
		twice(l.record(gmp.ChangeToExclude, l.a))
		assert.False(l, l.h.Wants(mfib.Flow{Source: l.a, Group: l.g}))
		assert.True(l, l.h.Wants(mfib.Flow{Source: l.b, Group: l.g}))
		l.h.Exclude(l.g, l.b)
		twice(l.record(gmp.AllowNewSources, l.a), l.record(gmp.BlockOldSources, l.b))
		l.h.Exclude(l.g, l.b)
		l.expect()
		l.lan.SetUp(false).SetUp(true)
		twice(l.record(gmp.ChangeToExclude, l.b))
		l.h.Leave(l.g)
		twice(l.record(gmp.ChangeToInclude))

		l.h.Join(l.g, l.a)
		l.h.Join(l.g, l.a, l.b)
		l.expect(report(l.record(gmp.AllowNewSources, l.a)), report(l.record(gmp.AllowNewSources, l.a, l.b)),
			report(l.record(gmp.AllowNewSources, l.b)))
	})
}

// RFC 3376 §5.2.
func TestHostAnswersQueries(t *testing.T) {
	onMemberLAN(t, func(l memberLAN) {
		l.h.Exclude(l.g, l.a)
		l.sent()
		whole := report(l.record(gmp.ModeIsExclude, l.a))
		l.query(gmp.Query{})
		l.expect(whole)
		l.query(gmp.Query{Group: l.g})
		l.query(gmp.Query{Group: l.g, Sources: []netip.Addr{l.b}})
		l.expect(whole)
		l.query(gmp.Query{Group: l.g, Sources: []netip.Addr{l.a, l.c}})
		l.query(gmp.Query{Group: l.g, Sources: []netip.Addr{l.b}})
		l.expect(report(l.record(gmp.ModeIsInclude, l.b, l.c)))
		l.query(gmp.Query{Group: l.g, Sources: []netip.Addr{l.a}})
		l.query(gmp.Query{Group: l.n.Group(2)})
		l.expect()
	})
}

func TestHostSplitsLongReports(t *testing.T) {
	onMemberLAN(t, func(l memberLAN) {
		sources := []netip.Addr{l.a}
		for len(sources) < 1000 {
			sources = append(sources, sources[len(sources)-1].Next())
		}
		l.h.Join(l.g, sources...)
		l.h.Exclude(l.n.Group(2), sources...)
		for g := range uint16(500) {
			l.h.Join(l.n.Group(3 + g))
		}
		l.sent()
		l.query(gmp.Query{})
		var included []netip.Addr
		excluding := 0
		for _, m := range l.sent() {
			for _, r := range m.(*gmp.Report).Records {
				if r.Type == gmp.ModeIsInclude {
					included = append(included, r.Sources...)
				} else {
					excluding++
				}
			}
		}
		assert.Equal(l, sources, included)
		assert.Equal(l, 501, excluding)
	})
}

// RFC 2236 §3.
func TestOlderHosts(t *testing.T) {
	onMemberLAN(t, func(l memberLAN) {
		older := &gmp.Report{Version: l.newest - 1, Group: l.g}
		other := l.n.AddHost("G")
		l.lan.Attach(other)
		for _, h := range []*pimtest.Host{l.h, other} {
			h.SetVersion(older.Version)
			h.Join(l.g, l.a)
			assert.Equal(l, []gmp.Message{older, older}, l.sent())
		}
		l.query(gmp.Query{})
		assert.Equal(l, []gmp.Message{older}, l.sent(), "one report suppresses the other")
		l.h.Leave(l.g)
		other.Leave(l.g)
		assert.Contains(l, l.sent(), &gmp.Leave{Group: l.g})

		if l.n.Family() == pim.IPv4 {
			l.h.SetVersion(1)
			l.h.Join(l.g)
			l.h.Leave(l.g)
			assert.Equal(l, []gmp.Message{&gmp.Report{Version: 1, Group: l.g}}, l.sent())
		}
	})
}

// RFC 3376 §7.2.1.
func TestHostFollowsAnOlderQuerier(t *testing.T) {
	onMemberLAN(t, func(l memberLAN) {
		l.h.Join(l.g)
		l.sent()
		older := []gmp.Message{&gmp.Report{Version: l.newest - 1, Group: l.g}}
		l.query(gmp.Query{Version: l.newest - 1})
		assert.Equal(l, older, l.sent())
		l.n.Run(245 * time.Second)
		l.query(gmp.Query{})
		assert.Equal(l, older, l.sent())
		l.query(gmp.Query{})
		l.expect(report(l.record(gmp.ModeIsExclude)))
	})
}

package querier_test

import (
	"net/netip"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/pim/querier"
)

func TestChecksOnMessages(t *testing.T) {
	const ok = querier.DropReason("")
	type edit = func(*rig, *pim.Packet)
	report := func(r *rig) pim.Packet { return r.reportOf(r.record(toEx, r.group)) }
	oldReport := func(r *rig) pim.Packet { return r.oldReport(r.group) }
	query := func(r *rig) pim.Packet { return r.query(ask{from: lower}) }
	src := func(v4, v6 string) edit { return func(r *rig, p *pim.Packet) { p.Src = ip(pick(r, v4, v6)) } }
	dst := func(v4, v6 string) edit { return func(r *rig, p *pim.Packet) { p.Dst = ip(pick(r, v4, v6)) } }
	ttl := func(n uint8) edit { return func(_ *rig, p *pim.Packet) { p.TTL = n } }
	cut := func(n int) edit { return func(_ *rig, p *pim.Packet) { p.Payload = p.Payload[:len(p.Payload)-n] } }
	pad := func(_ *rig, p *pim.Packet) { p.Payload = append(p.Payload, 1, 2, 3, 4) }

	for _, c := range []struct {
		name   string
		packet func(*rig) pim.Packet
		edit   edit
		v4, v6 querier.DropReason
	}{
		{"older report of four bytes more, TOS 0", oldReport, pad, ok, ok},
		{"report with additional data", report, pad, ok, ok},
		{"query with additional data", query, pad, ok, ok},
		{"short report", report, cut(1), querier.DropMalformed, querier.DropMalformed},
		{"query between the versions' lengths", query, cut(2), querier.DropMalformed, querier.DropMalformed},
		{"empty", report, func(_ *rig, p *pim.Packet) { p.Payload = nil }, querier.DropMalformed, querier.DropMalformed},
		{"other type", report, func(_ *rig, p *pim.Packet) { p.Payload[0] = 135 }, querier.DropUnsupported, querier.DropUnsupported},
		{"other interface", report, func(_ *rig, p *pim.Packet) { p.IfIndex = 2 }, querier.DropNoInterface, querier.DropNoInterface},
		{"TTL not known", report, ttl(0), ok, ok},
		{"report with TTL 2", report, ttl(2), querier.DropTTL, querier.DropTTL},
		{"query with TTL 255", query, ttl(255), querier.DropTTL, querier.DropTTL},
		{"report from no address", report, src("0.0.0.0", "::"), ok, querier.DropSource},
		{"query from no address", query, src("0.0.0.0", "::"), querier.DropSource, querier.DropSource},
		{"report from afar", report, src("10.0.1.1", "2001:db8::1"), querier.DropOffLink, querier.DropSource},
		{"query from afar", query, src("9.0.0.1", "2001:db8::1"), ok, querier.DropSource},
		{"report from a link-local address", report, src("169.254.1.1", "fe80::1234"), ok, ok},
		{"report from a group", report, src("224.0.0.9", "ff02::9"), querier.DropSource, querier.DropSource},
		{"report from the other family", report, src("fe80::9", "169.254.1.1"), querier.DropSource, querier.DropSource},
		{"report from this router", report, src("10.0.0.5", "fe80::5"), ok, ok},
		{"older report to this router", oldReport, dst("10.0.0.5", "fe80::5"), ok, ok},
		{"older report to all routers", oldReport, dst("224.0.0.2", "ff02::2"), ok, ok},
		{"query to this router", query, dst("10.0.0.5", "fe80::5"), ok, ok},
		{"older report to another group", oldReport, dst("239.2.2.2", "ff0e::2"), querier.DropWrongDestination, querier.DropWrongDestination},
		{"report to another host", report, dst("10.0.0.6", "fe80::6"), querier.DropWrongDestination, querier.DropWrongDestination},
		{"General Query to a group", query, dst("239.1.1.1", "ff0e::101"), querier.DropWrongDestination, querier.DropWrongDestination},
		{"General Query with sources", query, func(r *rig, p *pim.Packet) {
			*p = r.query(ask{from: lower, sources: []int{1}})
		}, querier.DropMalformed, querier.DropMalformed},
		{"query for a unicast address", query, func(r *rig, p *pim.Packet) {
			*p = r.query(ask{from: lower, group: r.node(self)})
		}, querier.DropGroup, querier.DropGroup},
	} {
		t.Run(c.name, func(t *testing.T) {
			run(t, defaults, func(r *rig) {
				p := c.packet(r)
				c.edit(r, &p)
				r.hear(p)
				acted := len(r.Members()) > 0 || !r.state().IsQuerier
				if want := pick(r, c.v4, c.v6); want == ok {
					r.wantDrops(drops{})
					require.True(r, acted)
				} else {
					r.wantDrops(drops{want: 1})
					require.False(r, acted)
				}
			})
		})
	}
}

func TestBadChecksum(t *testing.T) {
	run(t, defaults, func(r *rig) {
		p := seal(r.oldReport(r.group))
		p.Payload[2]++
		r.HandlePackets([]pim.Packet{p, seal(r.reportOf(r.record(allow, r.group, 1)))})
		r.wantDrops(drops{querier.DropChecksum: 1})
		r.wantState("INCLUDE 1=270")
	})
}

// RFC 2236 §9.
func TestLeaveSentToItsGroup(t *testing.T) {
	run(t, defaults, func(r *rig) {
		r.hear(r.oldReport(r.group))
		p := r.oldLeave(r.group)
		p.Dst = r.group
		r.hear(p)
		r.wantQueries("0s Q(G)")
	})
}

func TestOffLinkReports(t *testing.T) {
	for name, edit := range map[string]func(*pim.Link, *querier.InterfaceConfig){
		"allowed":        func(_ *pim.Link, c *querier.InterfaceConfig) { c.AllowOffLink = true },
		"point to point": func(l *pim.Link, _ *querier.InterfaceConfig) { l.PointToPoint = true },
		"unnumbered":     func(l *pim.Link, _ *querier.InterfaceConfig) { l.Addrs[0] = netip.MustParsePrefix("10.0.0.5/32") },
		"second subnet": func(l *pim.Link, _ *querier.InterfaceConfig) {
			l.Addrs = append(l.Addrs, netip.MustParsePrefix("192.0.2.1/24"))
		},
	} {
		t.Run(name, func(t *testing.T) {
			r, config := newRig(t, pim.IPv4), defaults
			edit(&r.link, &config)
			r.configure(config)
			p := r.oldReport(r.group)
			p.Src = ip("192.0.2.7")
			r.hear(p)
			r.wantTold("EXCLUDE[]")
		})
	}
	t.Run("TTL", func(t *testing.T) {
		run(t, querier.InterfaceConfig{AllowOffLink: true}, func(r *rig) {
			p := r.oldReport(r.group)
			p.TTL = 64
			r.hear(p)
			r.wantState(pick(r, "EXCLUDE=270", "none"))
		})
	})
}

func TestBadRecordsSpareTheRest(t *testing.T) {
	run(t, defaults, func(r *rig) {
		withSource := func(group, source netip.Addr) []byte {
			b := r.record(allow, group, 0, 1)
			copy(b[4+group.BitLen()/8:], source.AsSlice())
			return b
		}
		linkLocal := pick(r, ip("169.254.0.9"), ip("fe80::9"))
		r.hear(r.reportOf(
			r.record(0, r.group, 2),
			r.record(7, r.group, 2),
			r.record(toEx, r.source(1)),
			r.record(toEx, r.allSystems()),
			r.record(toEx, pick(r, ip("0.0.0.0"), ip("ff01::5"))),
			r.record(toEx, pick(r, ip("240.0.0.1"), ip("::ffff:239.1.1.1"))),
			withSource(r.group, r.ssm),
			withSource(r.group, r.family.Unspecified()),
			withSource(r.group, linkLocal),
			withSource(pick(r, ip("224.0.0.251"), ip("ff02::fb")), linkLocal),
		))
		r.wantDrops(drops{querier.DropRecordType: 2, querier.DropGroup: 4, querier.DropRecordSource: 3})
		r.wantTold("INCLUDE[1]")
		require.Len(r, r.Members()[0].Sources, 2)
	})
}

func TestLogsAreLimitedByReason(t *testing.T) {
	run(t, defaults, func(r *rig) {
		for range 1000 {
			r.hear(r.oldReport(r.ssm))
		}
		r.hear(r.oldReport(r.allSystems()))
		require.Equal(r, 10, r.logged("dropped: ssm"))
		require.Equal(r, 1, r.logged("dropped: bad_group"))
		r.wantDrops(drops{querier.DropSSM: 1000, querier.DropGroup: 1})
	})
}

func TestOtherFormsOfAnAddress(t *testing.T) {
	run(t, defaults, func(r *rig) {
		hear := func(p pim.Packet) {
			p = seal(p)
			p.Src, p.Dst = netip.AddrFrom16(p.Src.As16()), netip.AddrFrom16(p.Dst.As16())
			if r.family == pim.IPv6 {
				p.Src, p.Dst = p.Src.WithZone("e0"), p.Dst.WithZone("e0")
			}
			packets := []pim.Packet{p}
			r.HandlePackets(packets)
			require.Equal(r, p, packets[0])
		}
		hear(r.oldReport(r.group))
		hear(r.query(ask{from: lower}))
		r.wantDrops(drops{})
		require.Equal(r, r.node(host), r.Members()[0].LastReporter)
		require.Equal(r, r.node(lower), r.state().Querier)

		link := pim.Link{Index: 2, Addrs: []netip.Prefix{netip.MustParsePrefix("::ffff:10.0.0.5/120")}}
		require.ErrorContains(r, r.SetInterface(link, defaults), "not an interface address")
		policy := querier.Policy{SSMRanges: []netip.Prefix{netip.MustParsePrefix("::ffff:232.0.0.0/104")}}
		require.ErrorContains(r, r.SetPolicy(policy), "SSM range")
	})
}

package querier_test

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/pim/querier"
)

// FuzzQuerier reads its input as a script of messages, raw bytes, waits and
// changes of configuration.
func FuzzQuerier(f *testing.F) {
	random := rand.NewChaCha8([32]byte{})
	for n := range 40 {
		script := make([]byte, 500)
		_, _ = random.Read(script)
		f.Add(n%2 == 0, script)
	}
	f.Fuzz(func(t *testing.T, ipv6 bool, script []byte) {
		family := pim.IPv4
		if ipv6 {
			family = pim.IPv6
		}
		a, b := play(t, family, script, takeNames), play(t, family, script, takeNames)
		require.Equal(t, a.sent, b.sent, "the same input gave other packets")
		require.Equal(t, a.told, b.told, "the same input gave other memberships")
		require.Equal(t, a.sent, play(t, family, script).sent, "the named sources changed the queries")
	})
}

func play(t *testing.T, family pim.Family, script []byte, edits ...func(*querier.Config)) *rig {
	limits := querier.Limits{Groups: 3, Sources: 10, SourcesPerGroup: 6}
	r := newRig(t, family, edits...)
	r.configure(querier.InterfaceConfig{Limits: limits})
	next := func() (n int) {
		if len(script) > 0 {
			n, script = int(script[0]), script[1:]
		}
		return n
	}
	group := func() netip.Addr {
		return []netip.Addr{r.group, r.group, plus(r.group, 1), plus(r.group, 2), r.ssm, r.allRouters()}[next()%6]
	}
	sources := func() (list []int) {
		for bits, n := next(), 1; bits != 0; bits, n = bits>>1, n+1 {
			if bits&1 != 0 {
				list = append(list, n)
			}
		}
		return list
	}

	sink, seen := make(map[netip.Addr]pim.Membership), 0
	check := func() {
		for _, m := range r.told[seen:] {
			old := sink[m.Group]
			same := old.Exclude == m.Exclude && slices.Equal(old.Sources, m.Sources) && slices.Equal(old.Named, m.Named)
			require.False(t, same, "the sink was told of no change")
			if sink[m.Group] = m; !m.Exclude && m.Sources == nil {
				delete(sink, m.Group)
			}
		}
		seen = len(r.told)
		r.checkMembers(sink, limits)
	}

	for len(script) > 0 {
		switch op := next() % 16; op {
		default:
			p := r.reportOf(r.record(1+op%6, group(), sources()...))
			p.Src = r.node(host + next()%4)
			r.hear(p)
		case 8:
			r.hear([]func(netip.Addr) pim.Packet{r.oldReport, r.oldLeave, r.v1Report}[next()%3](group()))
		case 9:
			n := next()
			a := ask{from: n % 8, old: n&8 != 0, suppress: n&16 != 0, maxResp: time.Duration(next()) * 100 * ms, qrv: byte(next() % 8), qqic: byte(next())}
			if n&96 != 0 {
				a.group, a.sources = group(), sources()
			}
			r.hear(r.query(a))
		case 10, 11:
			r.wait(time.Duration(next()) * 10 * ms)
		case 12:
			r.wait(time.Duration(next()) * sec)
		case 13:
			n := next()
			r.link.Addrs, r.link.MTU = r.addrs(1+n%7), 20*next()
			if n%8 == 0 {
				r.link.Addrs = nil
			}
			r.configure(querier.InterfaceConfig{
				Version: max(r.newest-next()%8, 0), FastLeave: n&16 != 0, Limits: limits,
				Timers: querier.Timers{Robustness: n >> 6},
			})
		case 14:
			n := next()
			require.NoError(t, r.SetPolicy(querier.Policy{AllowMember: func(_ int, f mfib.Flow) bool {
				return sourceNumber(f.Source) != n%16
			}}))
		case 15:
			n := min(next()%64, len(script))
			r.hear(r.packet(lower, r.allSystems(), slices.Clone(script[:n])))
			script = script[n:]
		}
		check()
	}

	for _, p := range r.sent {
		r.parse(p.Packet)
	}
	// Longer than the largest QRV and QQIC can make any timer.
	r.link.Addrs = nil
	r.configure(querier.InterfaceConfig{Limits: limits})
	r.wait(8 * 31744 * sec)
	check()
	require.Empty(t, sink)
	_, pending := r.clock.Next()
	require.False(t, pending, "a timer outlived all state")
	return r
}

// checkMembers checks that the state is sound, and that the sink has just that.
func (r *rig) checkMembers(sink map[netip.Addr]pim.Membership, limits querier.Limits) {
	members, now, sources, routable := r.Members(), r.clock.Now(), 0, 0
	// Package require is too slow for a check after every step.
	must := func(ok bool, fault string) {
		if !ok {
			r.Fatalf("%s\nmembers: %+v\nsink: %+v", fault, members, sink)
		}
	}
	for _, m := range members {
		must(m.Expires.After(now), "a group outlived its timer")
		must(len(m.Sources) <= limits.SourcesPerGroup, "a group has too many sources")
		must(!m.Exclude || m.Group != r.ssm, "an SSM group is in exclude mode")
		sources += len(m.Sources)
		var filter []netip.Addr
		for i, s := range m.Sources {
			must(i == 0 || m.Sources[i-1].Addr.Less(s.Addr), "sources are out of order")
			must(s.Blocked && m.Exclude || s.Expires.After(now), "a source outlived its timer")
			if s.Blocked == m.Exclude {
				filter = append(filter, s.Addr)
			}
		}
		if !m.Group.IsLinkLocalMulticast() {
			routable++
			must(m.Exclude == sink[m.Group].Exclude && slices.Equal(filter, sink[m.Group].Sources), "the sink has another filter")
		}
	}
	named := 0
	for _, m := range sink {
		named += len(m.Named)
		must(m.Exclude || m.Named == nil, "sources are named twice in include mode")
		must(slices.IsSortedFunc(m.Named, netip.Addr.Compare), "named sources are out of order")
		must(len(m.Named) <= limits.SourcesPerGroup && named <= limits.Sources, "too many sources are named")
	}
	must(len(sink) == routable, "the sink has other groups")
	must(sources == r.state().Sources, "the count of sources is wrong")
	must(sources <= limits.Sources && len(members) <= limits.Groups, "a limit is exceeded")
}

package querier_test

import (
	"errors"
	"net/netip"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/pim/querier"
)

// RFC 4604 §3.
func TestSSM(t *testing.T) {
	run(t, defaults, func(r *rig) {
		r.group = r.ssm
		r.hear(r.reportOf(r.record(isEx, r.ssm), r.record(toEx, r.ssm, 3), r.record(toIn, r.ssm, 1, 2)))
		r.hear(r.oldReport(r.ssm))
		r.hear(r.oldLeave(r.ssm))
		r.wantState("INCLUDE 1=270 2=270")
		r.wantDrops(drops{querier.DropSSM: 4})
		r.report(block, 1) // which compatibility mode would ignore
		r.wait(lmqt)
		r.wantQueries("0s Q(G,[1])", "1s Q(G,[1])")
		r.wantTold("INCLUDE[1 2]", "INCLUDE[2]")
	})
}

func TestSSMRanges(t *testing.T) {
	run(t, defaults, func(r *rig) {
		r.hear(r.oldReport(r.group))
		r.report(allow, 1)
		ranges := []netip.Prefix{netip.MustParsePrefix("239.0.0.0/8"), netip.MustParsePrefix("ff0e::/16")}
		require.NoError(r, r.SetPolicy(querier.Policy{SSMRanges: ranges}))
		clear(ranges)
		r.report(toEx)
		r.wantTold("EXCLUDE[]", "INCLUDE[1]")
		require.Equal(r, r.newest, r.Members()[0].Version)

		r.group = r.ssm
		r.report(toEx)
		require.NoError(r, r.SetPolicy(querier.Policy{SSMRanges: []netip.Prefix{}}))
		r.wantTold("EXCLUDE[]")

		require.ErrorContains(r, r.SetPolicy(querier.Policy{SSMRanges: r.addrs(1)}), "not a multicast prefix")
		r.wantTold()
		require.NoError(r, r.SetPolicy(querier.Policy{}))
		r.wantTold("INCLUDE[]")
	})
}

func TestAllowMember(t *testing.T) {
	refuse := func(r *rig, refused netip.Addr) {
		require.NoError(r, r.SetPolicy(querier.Policy{AllowMember: func(ifIndex int, f mfib.Flow) bool {
			return ifIndex != 1 || f.Group != r.group || f.Source != refused
		}}))
	}
	t.Run("any source", func(t *testing.T) {
		run(t, defaults, func(r *rig) {
			r.exclude()
			refuse(r, netip.Addr{})
			r.wantTold("INCLUDE[1 2]")
			r.report(isEx)
			r.hear(r.oldReport(r.group))
			r.wantTold()
			r.wantDrops(drops{querier.DropFiltered: 2})
			r.hear(r.oldReport(r.group.Next()))
			r.wantTold("EXCLUDE[]")
		})
	})
	t.Run("one source", func(t *testing.T) {
		run(t, defaults, func(r *rig) {
			r.include()
			refuse(r, r.source(1))
			r.report(allow, 1, 3)
			r.wantTold("INCLUDE[2]", "INCLUDE[2 3]")
			r.wantDrops(drops{querier.DropFiltered: 1})
			r.report(toEx, 1)
			r.wantTold("EXCLUDE[1]")
		})
	})
	t.Run("not by way of exclude mode", func(t *testing.T) {
		run(t, defaults, func(r *rig) {
			refuse(r, r.source(1))
			r.report(isEx)
			r.report(isEx, 1, 2)
			r.hear(r.query(ask{from: lower, group: r.group}))
			r.wait(lmqt)
			r.wantTold("EXCLUDE[]", "INCLUDE[2]")
		})
	})
}

func TestLimits(t *testing.T) {
	limits := func(l querier.Limits) querier.InterfaceConfig { return querier.InterfaceConfig{Limits: l} }
	t.Run("groups", func(t *testing.T) {
		run(t, limits(querier.Limits{Groups: 2}), func(r *rig) {
			for n := range 3 {
				r.hear(r.oldReport(plus(r.group, n)))
			}
			r.wantDrops(drops{querier.DropGroupLimit: 1})
			r.configure(limits(querier.Limits{Groups: 1}))
			r.wait(10 * sec)
			r.report(isEx)
			r.wantState("EXCLUDE=270")
			require.Len(r, r.Members(), 2)
			r.wait(gmi)
			r.hear(r.oldReport(plus(r.group, 2)))
			require.Len(r, r.Members(), 1)
		})
	})
	t.Run("sources of a group", func(t *testing.T) {
		run(t, limits(querier.Limits{SourcesPerGroup: 3}), func(r *rig) {
			r.report(allow, 8, 9)
			r.wait(10 * sec)
			r.report(allow, 1, 2, 3, 9)
			r.wantState("INCLUDE 1=270 8=260 9=270")
			r.wantDrops(drops{querier.DropSourceLimit: 2})
			r.report(isEx, 4, 5, 6, 9) // what it deletes makes room
			r.wantState("EXCLUDE=270 4=0 5=0 9=270")
		})
	})
	t.Run("sources of an interface", func(t *testing.T) {
		run(t, limits(querier.Limits{Sources: 2}), func(r *rig) {
			r.include()
			other := r.reportOf(r.record(allow, r.ssm, 7))
			r.hear(other)
			r.wantDrops(drops{querier.DropSourceLimit: 1})
			require.Len(r, r.Members(), 1)
			r.report(block, 1)
			r.wait(lmqt)
			r.hear(other)
			r.wantTold("INCLUDE[2]", "INCLUDE[7]")
			require.Equal(r, [2]int{2, 2}, [2]int{r.state().Groups, r.state().Sources})
		})
	})
}

func TestSinkRefuses(t *testing.T) {
	run(t, defaults, func(r *rig) {
		r.sinkErr = errors.New("table full")
		r.report(toEx, 1)
		require.True(r, r.Members()[0].Refused)
		r.report(isEx, 1)
		r.sinkErr = nil
		r.report(isEx, 1)
		r.report(isEx, 1)
		r.wantTold("EXCLUDE[1]", "EXCLUDE[1]", "EXCLUDE[1]")
		require.False(r, r.Members()[0].Refused)
		require.EqualValues(r, 2, r.Counters().SinkErrors)
		require.Equal(r, 2, r.logged("table full"))

		r.sinkErr = errors.New("sink closed first")
		require.NoError(r, r.Close())
		require.EqualValues(r, 3, r.Counters().SinkErrors)
		require.Zero(r, r.logged("sink closed first"))
	})
}

func TestLinkLocalGroupsStayFromTheSink(t *testing.T) {
	run(t, defaults, func(r *rig) {
		r.group = pick(r, ip("224.0.0.251"), ip("ff02::1:ff00:64"))
		r.report(toEx)
		r.wantState("EXCLUDE=270")
		r.report(toIn)
		r.wait(lmqt)
		r.wantQueries("0s Q(G)", "1s Q(G)")
		r.wantTold()
	})
}

func TestNoSinkAndNoLogger(t *testing.T) {
	r := newRig(t, pim.IPv4, func(c *querier.Config) { c.Sink, c.Logger = nil, nil })
	r.configure(defaults)
	r.hear(r.reportOf(r.record(toEx, r.ssm), r.record(toEx, r.group)))
	r.wantState("EXCLUDE=270")
}

package pim_test

import (
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/pim/pimtest"
	"github.com/pimsm/pimsm/pim/querier"
	"github.com/pimsm/pimsm/wire"
)

func TestExplain(t *testing.T) {
	last := func(c *chain) *pimtest.Router { return c.last }
	first := func(c *chain) *pimtest.Router { return c.first }
	rp := func(c *chain) *pimtest.Router { return c.rp }
	flowing := func(c *chain) { c.join(); c.send() }
	for _, tc := range []struct {
		name    string
		at      func(*chain) *pimtest.Router
		arrange func(*chain)
		want    pim.Verdict
		says    string
	}{
		{"forwarding", last, flowing, pim.VerdictForwarding, "20 accepted so far"},
		{"forwarding at the RP", rp, flowing, pim.VerdictForwarding, "a router has joined"},
		{"forwarding at the first hop", first, flowing, pim.VerdictForwarding, "The source is on"},
		{"no member", last, func(c *chain) { c.send() }, pim.VerdictNoMember, "No member"},
		{"no member, seen from the first hop", first, func(c *chain) { c.send() }, pim.VerdictNoMember, "stopped its Registers"},
		{"no source named in the SSM range", last, func(c *chain) {
			c.flow.Group = c.SSMGroup(1)
			c.join()
		}, pim.VerdictNoMember, "source-specific"},
		{"no connected route to the source", first, func(c *chain) {
			c.first.SetRoute(only(c.flow.Source), pim.Route{})
			c.send()
		}, pim.VerdictNoRoute, "no route to the source"},
		{"no data", last, (*chain).join, pim.VerdictNoData, "joined through"},
		{"no data at the RP", rp, (*chain).join, pim.VerdictNoData, "This router is the RP"},
		{"no data at the first hop", first, func(*chain) {}, pim.VerdictNoData, "would be registered"},
		{"not the DR", last, func(c *chain) { c.hello(9); c.join() }, pim.VerdictNotDR, "is the DR there"},
		{"not the source's DR", last, func(c *chain) {
			c.hello(9)
			c.flow.Source = c.h.Addr()
		}, pim.VerdictNotDR, "registers it"},
		{"no RP", last, func(c *chain) { c.set(c.last.PIM().SetStaticRPs(nil)); c.join() }, pim.VerdictNoRP, "No RP"},
		{"no RP at the first hop", first, func(c *chain) { c.set(c.first.PIM().SetStaticRPs(nil)); c.send() }, pim.VerdictNoRP, "register"},
		{"a Join for another RP", last, func(c *chain) {
			c.hello(0)
			c.joinPrune(c.flow.Group, []wire.Source{{Addr: c.first.Addr(), Flags: wire.WC | wire.RPT}}, nil)
		}, pim.VerdictNoRP, "a Join named an RP"},
		{"no route", last, func(c *chain) { c.last.SetRoute(only(c.rp.Addr()), pim.Route{}); c.join() }, pim.VerdictNoRoute, "no route to the RP"},
		{"a route out of another interface", last, func(c *chain) {
			c.last.SetRoute(only(c.rp.Addr()), pim.Route{Paths: []pim.Path{{IfIndex: 99}}})
			c.join()
		}, pim.VerdictNoRoute, "PIM does not run"},
		{"no neighbor", last, func(c *chain) {
			c.last.SetRoute(only(c.rp.Addr()), c.last.Via(c.x))
			c.join()
		}, pim.VerdictNoNeighbor, "no PIM neighbor"},
		{"assert lost", last, func(c *chain) {
			c.hello(0)
			c.join()
			c.x.Send(c.lan, &wire.Assert{Group: c.flow.Group, RPT: true})
			c.Run(time.Second)
		}, pim.VerdictAssertLost, "won the Assert"},
		{"pruned by a router", last, func(c *chain) {
			c.hello(0)
			c.joinPrune(c.flow.Group, []wire.Source{{Addr: c.rp.Addr(), Flags: wire.WC | wire.RPT}},
				[]wire.Source{{Addr: c.flow.Source, Flags: wire.RPT}})
		}, pim.VerdictPruned, "pruned this source"},
		{"excluded by a member", last, func(c *chain) {
			c.h.Exclude(c.flow.Group, c.flow.Source)
			c.Run(time.Second)
		}, pim.VerdictPruned, "excluded"},
		{"boundary downstream", last, func(c *chain) {
			c.last.SetInterfaceConfig(c.lan, pim.InterfaceConfig{Boundary: []netip.Prefix{only(c.flow.Group)}})
			c.join()
		}, pim.VerdictFiltered, "may not cross"},
		{"boundary upstream", last, func(c *chain) {
			c.last.SetInterfaceConfig(c.last.To(c.rp).Link(), pim.InterfaceConfig{Boundary: []netip.Prefix{only(c.flow.Group)}})
			c.join()
		}, pim.VerdictFiltered, "leads out of"},
		{"Join filter", rp, func(c *chain) {
			c.set(c.rp.PIM().SetPolicy(pim.Policy{AllowJoin: func(int, netip.Addr, mfib.Flow) bool { return false }}))
			c.join()
		}, pim.VerdictFiltered, "Join filter"},
		{"Register filter", rp, func(c *chain) {
			c.set(c.rp.PIM().SetPolicy(pim.Policy{AllowRegister: func(netip.Addr, mfib.Flow) bool { return false }}))
			flowing(c)
		}, pim.VerdictFiltered, "Register filter"},
		{"member filter", last, func(c *chain) {
			c.set(c.last.Querier().SetPolicy(querier.Policy{AllowMember: func(int, mfib.Flow) bool { return false }}))
			c.join()
		}, pim.VerdictFiltered, "member filter"},
		{"entry limit", rp, func(c *chain) {
			c.set(c.rp.PIM().SetLimits(pim.Limits{Entries: 1}))
			c.h.Join(c.Group(2))
			c.Run(time.Second)
			c.join()
		}, pim.VerdictLimit, "limit of 1 entries"},
		{"flow limit", first, func(c *chain) {
			c.set(c.first.PIM().SetLimits(pim.Limits{Flows: 1}))
			c.s.Send(c.Group(2))
			c.send()
		}, pim.VerdictLimit, "limit of 1 flows"},
		{"write failed", last, func(c *chain) {
			c.last.SetPlaneFaults(pimtest.PlaneFaults{WriteFailure: 1})
			flowing(c)
		}, pim.VerdictWriteFailed, pimtest.ErrWriteFailed.Error()},
		{"TTL too low", first, func(c *chain) {
			c.join()
			c.s.Stream(pimtest.Traffic{Group: c.flow.Group, Count: 3, TTL: 1})
			c.Run(time.Second)
		}, pim.VerdictTTL, "TTL of 1"},
		{"TTL too low, on an entry that asks for no report", first, func(c *chain) {
			c.flow.Group = c.SSMGroup(1)
			c.h.Join(c.flow.Group, c.flow.Source)
			c.Run(time.Second)
			c.s.Stream(pimtest.Traffic{Group: c.flow.Group, Count: 3, TTL: 1})
			c.Run(time.Second)
		}, pim.VerdictTTL, "TTL of 1"},
		{"wrong interface", last, func(c *chain) {
			c.join()
			c.last.PIM().HandleReports([]mfib.Report{{Kind: mfib.NoEntry, Flow: c.flow, IfIndex: c.last.On(c.lan).Index()}})
		}, pim.VerdictWrongInterface, "accepted only on"},
	} {
		t.Run(tc.name, func(t *testing.T) {
			inBothFamilies(t, func(t *testing.T, family pim.Family) {
				c := newChain(t, family)
				tc.arrange(c)
				x, err := tc.at(c).PIM().Explain(c.flow)
				require.NoError(t, err)
				require.Equal(t, tc.want, x.Verdict, x.Lines)
				require.Contains(t, strings.Join(x.Lines, "\n"), tc.says)
			})
		})
	}
}

func TestExplainGroup(t *testing.T) {
	c := newChain(t, pim.IPv4)
	explain := func() pim.Explanation {
		x, err := c.last.PIM().Explain(mfib.Flow{Group: c.flow.Group})
		require.NoError(t, err)
		return x
	}
	require.Equal(t, pim.VerdictNoMember, explain().Verdict)
	c.join()
	require.Equal(t, pim.VerdictNoData, explain().Verdict)
	c.send()
	require.Equal(t, pim.VerdictForwarding, explain().Verdict)
	require.Equal(t, c.flow, explain().Flow)

	_, err := c.last.PIM().Explain(mfib.Flow{Group: netip.MustParseAddr("224.0.0.5")})
	require.ErrorContains(t, err, "not a routable IPv4 group")
}

// M has lost PIM towards the source, and passes the RP's packets back to it.
func TestExplainTellsOfAnEcho(t *testing.T) {
	inBothFamilies(t, func(t *testing.T, family pim.Family) {
		n := pimtest.NewNetwork(pimtest.Config{Family: family, OnError: func(err error) { t.Error(err) }})
		source, first, m, rp, receiver := n.AddHost("S"), n.AddRouter("F"), n.AddRouter("M"), n.AddRouter("RP"), n.AddHost("H")
		n.Connect(source, first)
		first.On(n.Connect(first, m)).SetPIM(false)
		m.On(n.Connect(m, rp)).SetCost(1)
		lan := n.AddLAN("lan", rp, m, receiver)
		rp.To(m).SetCost(5)
		m.On(lan).SetCost(5)
		n.SetRP(rp.Addr())
		receiver.Join(n.Group(1))
		n.Run(10 * time.Second)
		stream := source.Stream(pimtest.Traffic{Group: n.Group(1)})
		require.True(t, n.RunUntil(10*time.Minute, func() bool {
			e, _ := rp.PIM().Entry(stream.Flow())
			return !e.EchoTimer.IsZero()
		}))
		n.Run(10 * time.Second)
		x, err := rp.PIM().Explain(stream.Flow())
		require.NoError(t, err)
		require.Contains(t, strings.Join(x.Lines, " "), "own tree is broken further upstream")
	})
}

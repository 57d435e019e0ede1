package pim_test

import (
	"net/netip"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/pim/pimtest"
)

// mixedLAN is a network without an RP. One host on its LAN names the source, and
// another joins any source.
type mixedLAN struct {
	*pimtest.Network
	source, namer, anySource *pimtest.Host
	lan                      *pimtest.Link
	group                    netip.Addr
}

// embedder is a program's own type round a router.
type embedder struct{ *pim.Router }

func newEmbedder(env pimtest.Env) (pimtest.Stack, error) {
	r, err := pim.New(env.Config())
	return embedder{r}, err
}

// onMixedLANs runs a test once both hosts have joined, in either order. Of two routers,
// the lower address is the querier and the higher the DR.
func onMixedLANs(t *testing.T, test func(*testing.T, *mixedLAN)) {
	for name, lastHops := range map[string][]pimtest.RouterConfig{
		"one router": {{}}, "two routers": {{}, {}}, "embedded router": {{Stack: newEmbedder}},
	} {
		for order, namerFirst := range map[string]bool{"named first": true, "named last": false} {
			t.Run(name+"/"+order, func(t *testing.T) {
				inBothFamilies(t, func(t *testing.T, family pim.Family) {
					n := pimtest.NewNetwork(pimtest.Config{Family: family, OnError: func(err error) { t.Error(err) }})
					m := &mixedLAN{Network: n, source: n.AddHost("S"), namer: n.AddHost("H1"), anySource: n.AddHost("H2"), group: n.Group(1)}
					first := n.AddRouter("First")
					n.Connect(m.source, first)
					onLAN := []pimtest.Endpoint{m.namer, m.anySource}
					for i, config := range lastHops {
						r := n.AddRouterWith([]string{"A", "B"}[i], config)
						n.Connect(first, r)
						onLAN = append(onLAN, r)
					}
					m.lan = n.AddLAN("lan", onLAN...)
					n.Run(40 * time.Second)
					for _, named := range []bool{namerFirst, !namerFirst} {
						if named {
							m.namer.Join(m.group, m.source.Addr())
						} else {
							m.anySource.Join(m.group)
						}
						n.Run(5 * time.Second)
					}
					test(t, m)
				})
			})
		}
	}
}

// burst sends ten packets, and returns what a host got of them.
func (m *mixedLAN) burst(to *pimtest.Host) pimtest.Tally {
	s := m.source.Stream(pimtest.Traffic{Group: m.group, Count: 10, Interval: 100 * time.Millisecond})
	m.Run(2 * time.Second)
	return to.Received(s)
}

var allTen = pimtest.Tally{Sent: 10, Received: 10}

func TestNamedSourceOutlastsAPause(t *testing.T) {
	onMixedLANs(t, func(t *testing.T, m *mixedLAN) {
		assert.Equal(t, allTen, m.burst(m.namer))
		m.Run(5 * time.Minute)
		assert.Equal(t, allTen, m.burst(m.namer))
	})
}

func TestNamedSourceHasNoGapWhenAnySourceHostComesAndGoes(t *testing.T) {
	onMixedLANs(t, func(t *testing.T, m *mixedLAN) {
		s := m.source.Stream(pimtest.Traffic{Group: m.group, Interval: 100 * time.Millisecond})
		for _, stay := range []time.Duration{10 * time.Second, time.Second, 130 * time.Second} {
			m.anySource.Leave(m.group)
			m.Run(stay)
			m.anySource.Join(m.group)
			m.Run(stay)
		}
		m.anySource.Leave(m.group)
		m.Run(10 * time.Second)
		s.Stop()
		m.Run(time.Second)
		assert.True(t, m.namer.Received(s).Exact(), m.namer.Received(s))
	})
}

// Without an RP, the any-source host gets the flow only while the other names it.
func TestNamedSourceIsPrunedAfterItsHostLeaves(t *testing.T) {
	onMixedLANs(t, func(t *testing.T, m *mixedLAN) {
		m.namer.Leave(m.group)
		m.Run(4 * time.Second)
		assert.Zero(t, m.burst(m.anySource).Received)

		m.anySource.Exclude(m.group, m.source.Addr())
		m.Run(5 * time.Minute)
		m.anySource.Join(m.group)
		m.Run(2 * time.Second)
		assert.Zero(t, m.burst(m.anySource).Received, "to stop excluding a source is not to name it")
	})
}

func TestMembershipNamed(t *testing.T) {
	inBothFamilies(t, func(t *testing.T, family pim.Family) {
		c := newChain(t, family)
		r, sources := c.last.PIM(), []netip.Addr{c.flow.Source}
		m := pim.Membership{IfIndex: c.last.On(c.lan).Index(), Group: c.flow.Group, Exclude: true, Sources: sources, Named: sources}
		require.NoError(t, r.SetMembership(m))
		c.Run(time.Second)
		_, joined := c.first.PIM().Entry(c.flow)
		assert.True(t, joined, "a name overrides an exclusion")

		m.Named = []netip.Addr{map[pim.Family]netip.Addr{pim.IPv4: netip.MustParseAddr("2001:db8::1"), pim.IPv6: aFlow.Source}[family]}
		require.ErrorContains(t, r.SetMembership(m), "is not an "+family.String()+" address")

		require.NoError(t, r.SetMembership(pim.Membership{IfIndex: m.IfIndex, Group: m.Group}))
		c.Run(5 * time.Second)
		_, kept := r.Entry(c.flow)
		assert.False(t, kept)
	})
}

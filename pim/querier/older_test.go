package querier_test

import (
	"fmt"
	"net/netip"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/pim/pimtest"
	"github.com/pimsm/pimsm/pim/querier"
)

// wantVersions takes what has been sent, and compares the General Queries, each
// written as its time, with "old" after it if it is not of the newest version.
func (r *rig) wantVersions(want ...string) {
	r.Helper()
	var got []string
	for _, p := range r.sent {
		s := fmt.Sprintf("%gs", p.at.Seconds())
		if r.parse(p.Packet).old {
			s += " old"
		}
		got = append(got, s)
	}
	r.sent = nil
	require.Equal(r, want, got)
}

func (r *rig) olderQuery(from int) pim.Packet {
	return r.query(ask{from: from, old: true, maxResp: 10 * sec})
}

// The takeover is at 255 s (RFC 9776 §8.5). Hosts return after 260 s (RFC 3376
// §8.12, RFC 9777 §9.12) or 350 s (RFC 9776 §8.12), and are asked a second later.
func TestTakeoverFromAnOlderQuerier(t *testing.T) {
	run(t, defaults, func(r *rig) {
		r.hear(r.olderQuery(lower))
		r.wait(500 * sec)
		r.wantVersions(pick(r, []string{"255s", "261s", "351s", "476s"}, []string{"255s", "261s", "386s"})...)
	})
	t.Run("IGMPv1", func(t *testing.T) {
		r := started(t, pim.IPv4, defaults)
		r.hear(r.query(ask{from: lower, old: true}))
		r.wait(500 * sec)
		r.wantVersions("255s", "261s", "351s", "476s")
	})
}

func TestAnOlderQuerierThatStays(t *testing.T) {
	t.Run("and wins", func(t *testing.T) {
		run(t, defaults, func(r *rig) {
			for range 10 {
				r.hear(r.olderQuery(lower))
				r.wait(250 * sec) // every other query is lost
				require.Equal(r, 2, r.state().Version)
			}
			r.wantVersions()
		})
	})
	t.Run("and queries although it has lost", func(t *testing.T) {
		r := started(t, pim.IPv4, defaults)
		for range 4 {
			r.hear(r.olderQuery(higher))
			r.wait(125 * sec)
		}
		r.wantVersions("31.25s old", "156.25s old", "281.25s old", "406.25s old")
	})
	t.Run("while another querier goes", func(t *testing.T) {
		r := started(t, pim.IPv4, defaults)
		r.hear(r.query(ask{from: lower}))
		r.wait(200 * sec)
		r.hear(r.olderQuery(higher))
		r.wait(100 * sec)
		r.wantVersions("255s old")
	})
}

// Hosts count from the last older query, which in IGMP is this router's own.
func TestAnOlderQuerierThatLosesAndGoes(t *testing.T) {
	run(t, defaults, func(r *rig) {
		r.hear(r.olderQuery(higher))
		r.wait(510 * sec)
		r.wantVersions(pick(r,
			[]string{"31.25s old", "156.25s old", "281.25s", "406.25s", "417.25s", "507.25s"},
			[]string{"31.25s", "156.25s", "261s", "386s"})...)
	})
}

func TestHostsObeyAnOlderQueryThatIsDropped(t *testing.T) {
	run(t, defaults, func(r *rig) {
		r.configure(querier.InterfaceConfig{MinVersion: r.newest})
		r.hear(r.olderQuery(lower))
		r.wait(300 * sec)
		r.wantVersions("31.25s", "156.25s", "261s")
	})
	t.Run("from a snooping switch", func(t *testing.T) {
		r := started(t, pim.IPv4, defaults)
		p := r.olderQuery(lower)
		p.Src = netip.IPv4Unspecified()
		r.hear(p)
		r.wait(300 * sec)
		r.wantVersions("31.25s", "156.25s", "261s")
	})
}

func TestAQuerierThatReturnsToTheNewestVersion(t *testing.T) {
	r := started(t, pim.IPv4, defaults)
	r.hear(r.olderQuery(lower))
	r.hear(r.query(ask{from: higher}))
	require.Equal(t, 2, r.state().Version)
	r.hear(r.query(ask{from: lower}))
	require.Equal(t, 3, r.state().Version)
}

func TestSSMReturnsAfterAnOlderQuerier(t *testing.T) {
	both(t, func(t *testing.T, family pim.Family) {
		for _, routers := range []int{1, 2} {
			n := pimtest.NewNetwork(pimtest.Config{Family: family, OnError: func(err error) { t.Error(err) }})
			h := n.AddHost("H")
			old := n.AddRouterWith("Old", pimtest.RouterConfig{
				QuerierInterface: querier.InterfaceConfig{Version: pick(&rig{family: family}, 2, 1)},
			})
			old.Crash()
			lan := n.AddLAN("lan", old, h) // The first on a link has the lowest address.
			for i := range routers {
				lan.Attach(n.AddRouter(fmt.Sprint("R", i)))
			}
			ours := n.Routers()[1:]
			served := func() bool {
				for _, r := range ours {
					found := false
					for _, m := range r.Querier().Members() {
						found = found || m.Group == n.SSMGroup(1)
					}
					if !found {
						return false
					}
				}
				return true
			}
			n.Run(time.Minute)
			old.Start()
			n.Run(sec)
			old.Crash()
			h.Join(n.SSMGroup(1), old.Addr())
			n.Run(255 * sec)
			require.False(t, served(), "the host cannot name a source yet")
			n.Run(15*sec + 100*ms)
			for range 100 {
				require.True(t, served())
				n.Run(10 * sec)
			}
		}
	})
}

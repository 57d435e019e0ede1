package pim_test

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/bsr"
	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/wire"
)

// Each cell of RFC 5059 §3.1.1 and §3.1.2 is reached by packets and time alone. As
// a candidate R has priority 64; the BSR that it follows is ip(50), with 67.
func TestBootstrapStateTables(t *testing.T) {
	type event struct {
		name     string
		from     int // zero for the state's timer
		priority uint8
	}
	var (
		timer       = event{name: "timer expires"}
		preferred   = event{"preferred BSM", 60, 200}
		again       = event{"BSM from the same BSR", 50, 67}
		lesser      = event{"non-preferred BSM", 60, 1}
		fromElected = event{"non-preferred BSM from the elected BSR", 50, 1}
	)
	const (
		forward = 1 << iota
		store
		originate
		refresh
	)
	const (
		unchanged = -1
		stopped   = 0
		period    = 60
		timeout   = 130
		szTimeout = 1300
	)
	type kind string
	const learned, configured, global kind = "learned", "configured", "global"
	all, lasting := []kind{learned, configured, global}, []kind{configured, global}

	for _, tc := range []struct {
		kinds   []kind
		state   bsr.State
		event   event
		next    bsr.State
		do      int
		seconds float64
	}{
		{lasting, bsr.Candidate, preferred, bsr.Candidate, forward | store, timeout},
		{lasting, bsr.Candidate, again, bsr.Candidate, forward | store, timeout},
		// BS_Rand_Override is 5 + 2*log2(1+67-64), and 2 less the address's share. The
		// refresh here and in the next is this router's addition.
		{lasting, bsr.Candidate, timer, bsr.Pending, refresh, 9},
		{lasting, bsr.Candidate, fromElected, bsr.Pending, forward | refresh, 5},
		{lasting, bsr.Candidate, lesser, bsr.Candidate, 0, unchanged},
		{lasting, bsr.Pending, preferred, bsr.Candidate, forward | store, timeout},
		{lasting, bsr.Pending, timer, bsr.Elected, originate, period},
		{lasting, bsr.Pending, lesser, bsr.Pending, forward, unchanged},
		{lasting, bsr.Elected, preferred, bsr.Candidate, forward | store, timeout},
		{lasting, bsr.Elected, timer, bsr.Elected, originate, period},
		{lasting, bsr.Elected, lesser, bsr.Elected, originate, period},

		{[]kind{learned}, bsr.NoInfo, lesser, bsr.AcceptPreferred, forward | store, timeout},
		{all, bsr.AcceptAny, lesser, bsr.AcceptPreferred, forward | store, timeout},
		{[]kind{learned}, bsr.AcceptAny, timer, bsr.NoInfo, 0, stopped},
		{all, bsr.AcceptPreferred, preferred, bsr.AcceptPreferred, forward | store, timeout},
		{all, bsr.AcceptPreferred, again, bsr.AcceptPreferred, forward | store, timeout},
		{all, bsr.AcceptPreferred, fromElected, bsr.AcceptPreferred, forward | store, timeout},
		{[]kind{learned}, bsr.AcceptPreferred, timer, bsr.AcceptAny, refresh, szTimeout},
		{lasting, bsr.AcceptPreferred, timer, bsr.AcceptAny, refresh, stopped},
		{all, bsr.AcceptPreferred, lesser, bsr.AcceptPreferred, 0, unchanged},
	} {
		for _, k := range tc.kinds {
			t.Run(string(k)+"/"+tc.state.String()+"/"+tc.event.name, func(t *testing.T) {
				bsrInBothFamilies(t, func(n *bsrNet) {
					g := n.rig()
					zone := n.site()
					if k == global {
						zone = bsrGlobal
					}
					if slices.Contains([]bsr.State{bsr.Candidate, bsr.Pending, bsr.Elected}, tc.state) {
						n.configure(g.r, bsr.Config{CandidateBSRs: []bsr.CandidateBSR{{Addr: n.ip(100), Zone: zone}}})
					} else if k == configured {
						g.r.SetInterfaceConfig(n.AddLAN("outside", g.r), pim.InterfaceConfig{ScopeZones: []netip.Prefix{zone}})
					}
					switch tc.state {
					case bsr.Candidate, bsr.AcceptPreferred:
						g.hear(g.bootstrap(zone, 50, 67, 1))
						n.wait(20)
					case bsr.AcceptAny:
						g.hear(g.bootstrap(zone, 50, 67, 1))
						n.wait(140)
					case bsr.Elected:
						n.wait(20)
					}
					before := bsrZone(g.r, zone)
					require.Equal(n, tc.state, before.State)
					g.passed()

					m, at := g.bootstrap(zone, tc.event.from, tc.event.priority, 2), n.Clock().Now()
					if tc.event == timer {
						at = before.Timer
						n.Network.Run(at.Sub(n.Clock().Now()) + 10*time.Millisecond)
					} else {
						g.hear(m)
					}

					after, did := bsrZone(g.r, zone), 0
					for _, out := range g.passed() {
						require.Zero(n, did, "one message at most")
						if did = originate; out.BSR != n.ip(100) {
							did = forward
							assert.Equal(n, m, out)
						}
					}
					if len(after.RPSet) == 1 && after.RPSet[0].RP == n.ip(2) {
						did |= store
					} else if len(after.RPSet) == 1 && after.RPSet[0].Expires.After(before.RPSet[0].Expires) {
						did |= refresh
					}
					assert.Equal(n, tc.next, after.State)
					assert.Equal(n, tc.do, did)
					assert.Equal(n, tc.next == bsr.AcceptPreferred || tc.next == bsr.Candidate || tc.next == bsr.Elected, after.BSR.IsValid())
					switch seconds := tc.seconds; seconds {
					case unchanged:
						assert.Equal(n, before.Timer, after.Timer)
					case stopped:
						assert.Zero(n, after.Timer)
					default:
						if tc.state == bsr.Candidate && tc.event == timer {
							seconds += map[wire.Family]float64{wire.IPv4: 2 - 192.0/128, wire.IPv6: 2 - 253.0/128}[n.Family()]
						}
						assert.InDelta(n, seconds, after.Timer.Sub(at).Seconds(), 0.005)
					}
				})
			})
		}
	}
}

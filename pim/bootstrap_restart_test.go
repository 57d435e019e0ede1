package pim_test

import (
	"net/netip"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/bsr"
	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/pim/pimtest"
)

// requireRP lets time pass, and requires that the routers have one RP for a group
// after every event.
func (n *bsrNet) requireRP(d time.Duration, want netip.Addr, routers ...*pimtest.Router) {
	n.RunUntil(d, func() bool {
		for _, r := range routers {
			require.Equal(n, want, bsrRP(r, n.Group(1)), "at %s after %v", r, n.Clock().Elapsed())
		}
		return false
	})
}

func TestAnycastMemberNeverWithdrawsTheSharedAddress(t *testing.T) {
	for name, leave := range map[string]func(n *bsrNet, r *pimtest.Router, shared netip.Addr){
		"stops":             func(_ *bsrNet, r *pimtest.Router, _ netip.Addr) { r.Stop() },
		"loses the address": func(_ *bsrNet, r *pimtest.Router, shared netip.Addr) { r.RemoveAddr(shared) },
		"ceases to stand":   func(n *bsrNet, r *pimtest.Router, _ netip.Addr) { n.configure(r, bsr.Config{}) },
		"leaves the set first": func(n *bsrNet, r *pimtest.Router, _ netip.Addr) {
			require.NoError(n, r.PIM().SetAnycastRPs(nil))
			n.configure(r, bsr.Config{})
		},
	} {
		t.Run(name, func(t *testing.T) {
			bsrInBothFamilies(t, func(n *bsrNet) {
				routers := n.chain("RP1", "BSR", "RP2")
				set := pim.AnycastRP{Addr: n.ip(1), Members: []netip.Addr{routers[0].Addr(), routers[2].Addr()}}
				n.standAsBSR(routers[1], bsrGlobal, 64)
				for _, r := range []*pimtest.Router{routers[0], routers[2]} {
					r.AddAddr(set.Addr)
					require.NoError(n, r.PIM().SetAnycastRPs([]pim.AnycastRP{set}))
					n.configure(r, bsr.Config{CandidateRPs: []bsr.CandidateRP{{Addr: set.Addr}}})
				}
				n.wait(45)
				leave(n, routers[2], set.Addr)
				n.requireRP(400*time.Second, set.Addr, routers[:2]...)
			})
		})
	}
}

// The BSR is a fallback RP too. It has a stub neighbor, which may be the first that
// it meets. Each round has the restart at another moment of the timers.
func TestRestartOfTheBSRMovesNoGroup(t *testing.T) {
	for name, away := range map[string]float64{"at once": 0, "after the others have forgotten it": 135} {
		t.Run(name, func(t *testing.T) {
			bsrInBothFamilies(t, func(n *bsrNet) {
				routers := n.chain("Stub", "BSR", "M", "RP")
				restarted, rp := routers[1], routers[3]
				n.configure(restarted, bsr.Config{
					CandidateBSRs: []bsr.CandidateBSR{{Addr: restarted.Addr()}},
					CandidateRPs:  []bsr.CandidateRP{{Addr: restarted.Addr(), Priority: new(uint8(250))}},
				})
				n.standAsRP(rp)
				n.wait(100)
				for round := range 40 {
					restarted.Crash()
					n.wait(away)
					restarted.Start()
					n.requireRP(time.Duration(70+round)*time.Second, rp.Addr(), routers[2:]...)
					require.Equal(n, rp.Addr(), bsrRP(restarted, n.Group(1)))
				}
			})
		})
	}
}

// A candidate that is better than the present BSR has its RPs from its greeting.
func TestBetterCandidateKeepsTheRPSetThatItFinds(t *testing.T) {
	bsrInBothFamilies(t, func(n *bsrNet) {
		routers := n.chain("Better", "Lesser", "RP")
		n.standAsBSR(routers[0], bsrGlobal, 100)
		n.standAsBSR(routers[1], bsrGlobal, 50)
		n.standAsRP(routers[2])
		routers[0].Crash()
		n.wait(100)
		routers[0].Start()
		n.wait(10.1) // two Triggered_Hello_Delays
		n.requireRP(300*time.Second, routers[2].Addr(), routers...)
		require.Equal(n, routers[0].Addr(), bsrZone(routers[2], bsrGlobal).BSR)
	})
}

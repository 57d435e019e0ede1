package tib_test

import (
	"fmt"
	"log"
	"math/rand/v2"
	"net/netip"
	"time"

	"github.com/pimsm/pimsm/fsm"
	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/tib"
	"github.com/pimsm/pimsm/wire"
)

var upstream = netip.MustParseAddr("10.0.1.2")

// host knows only source-specific groups, whose sources are all behind upstream.
type host struct{}

func (host) Route(netip.Addr) tib.Route {
	return tib.Route{Paths: []tib.Path{{IfIndex: 1, NextHop: upstream}}}
}

func (host) SendJoinPrune(ifIndex int, to netip.Addr, entries []tib.JoinPrune) {
	for _, e := range entries {
		fmt.Printf("to %v on %d: %v prune=%v\n", to, ifIndex, e.Tree(), e.Prune)
	}
}

func (host) SSM(netip.Addr) bool                         { return true }
func (host) RP(netip.Addr) netip.Addr                    { return netip.Addr{} }
func (host) RegisterTo(netip.Addr) netip.Addr            { return netip.Addr{} }
func (host) SwitchToSPT(tib.SPTQuery) tib.SPTChoice      { return tib.SPTNow }
func (host) SendAssert(int, mfib.Flow, fsm.AssertMetric) {}
func (host) SendNullRegister(mfib.Flow, tib.Tunnel)      {}
func (host) Listening() bool                             { return false }
func (host) Event(tib.Event)                             {}
func (host) Refused(mfib.Flow, tib.Refusal)              {}

// plane prints what is written to it.
type plane struct{ mfib.ForwardingPlane }

func (plane) ReadActivity([]mfib.Activity) error { return nil }

func (plane) Write(updates []mfib.Update) {
	for _, u := range updates {
		fmt.Println(u)
	}
}

func newTIB(h tib.Host, p mfib.ForwardingPlane, now time.Time) *tib.TIB {
	t, err := tib.New(tib.Config{
		Family: wire.IPv4, Host: h, Plane: p, Rand: rand.New(rand.NewPCG(1, 1)), Now: now,
		Settings: tib.Settings{
			AssertTime: 180 * time.Second, AssertOverrideInterval: 3 * time.Second,
			KeepalivePeriod: 210 * time.Second, RPKeepalivePeriod: 185 * time.Second,
			RegisterSuppressionTime: time.Minute, RegisterProbeTime: 5 * time.Second,
			RateInterval: 5 * time.Second, MaxEntries: 100_000, MaxFlows: 100_000,
		},
	})
	if err != nil {
		log.Fatal(err)
	}
	return t
}

// One Join(S,G) is passed upstream, refreshed after t_periodic, and pruned when its
// holdtime runs out.
func Example() {
	start := time.Unix(0, 0)
	t := newTIB(host{}, plane{}, start)
	me := netip.MustParseAddr("10.0.2.1")
	t.SetInterface(tib.Interface{Index: 1, Addr: netip.MustParseAddr("10.0.1.1"), JoinPrunePeriod: time.Minute}, nil)
	t.SetInterface(tib.Interface{Index: 2, Addr: me, JoinPrunePeriod: time.Minute}, nil)
	t.SetNeighbor(1, upstream, nil)

	t.ReceiveJoinPrune(2, me, 90*time.Second, []tib.JoinPrune{
		{Kind: tib.SG, Source: netip.MustParseAddr("192.0.2.1"), Group: netip.MustParseAddr("232.1.1.1")},
	})
	for t.Flush(); !t.Deadline().IsZero(); t.Flush() {
		fmt.Println("at", t.Deadline().Sub(start))
		t.SetTime(t.Deadline())
	}
	// Output:
	// to 10.0.1.2 on 1: (192.0.2.1,232.1.1.1) prune=false
	// set (192.0.2.1,232.1.1.1) from 1 to [2]
	// at 1m0s
	// to 10.0.1.2 on 1: (192.0.2.1,232.1.1.1) prune=false
	// at 1m30s
	// to 10.0.1.2 on 1: (192.0.2.1,232.1.1.1) prune=true
	// delete (192.0.2.1,232.1.1.1)
}

// Package mfibtest checks an [mfib.ForwardingPlane] against its contract.
//
// The plane's author writes a [Harness], which stands for the links around the
// plane, and calls [Run] from a test:
//
//	mfibtest.Run(t, mfibtest.Config{
//		Family: wire.IPv6,
//		New:    func(*testing.T) mfibtest.Harness { return newMapPlane() },
//	})
//
// The suite takes the router's part. It runs in real time and waits for what it
// expects, so the plane may be asynchronous and may throttle its reports.
//
// Clauses for later, optional abilities will run only if [Config] asks for them,
// and Harness will gain no methods.
package mfibtest

import (
	"testing"
	"time"

	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/wire"
)

// Harness is a plane with four links. The suite calls it from the test's
// goroutine.
//
// The suite learns that a packet was dropped by sending another after it, so
// packets from one link must be handled in order. Sources are in 192.0.2.0/24
// and 2001:db8::/32, and must be accepted on every link.
type Harness interface {
	// Plane returns the plane, on which no method has been called yet.
	Plane() mfib.ForwardingPlane
	// Interfaces returns the links, by ascending index. The last has an MTU of
	// 1280, and the others of 1500.
	Interfaces() [4]mfib.Interface
	// Arrive makes an IP packet arrive on a link. The harness may keep it.
	Arrive(ifIndex int, packet []byte)
	// Departed returns the IP packets that have left on a link since the last
	// call, in order, without waiting. It may include other traffic, but not the
	// packets given to Arrive.
	Departed(ifIndex int) [][]byte
}

// Config describes the plane under test.
type Config struct {
	// Family is the plane's address family. It is required.
	Family wire.Family
	// New, also required, makes a fresh harness for each subtest. It may call
	// t.Parallel, t.Skip and t.Cleanup.
	New func(t *testing.T) Harness

	// Holds is how many of a new flow's packets the plane keeps for its entry, at
	// least.
	Holds int
	// Notifies says that the plane honors [mfib.Entry.Notify].
	Notifies bool
	// HandsOver says that the plane is capable in the sense of
	// [mfib.Entry.NextIIF]. So that a stalled machine does not fail the test, set
	// it up to wait some seconds for a packet's second copy.
	HandsOver bool

	// Timeout bounds each wait, and is reached only by a failing test. Zero means a
	// minute.
	Timeout time.Duration
}

// Run checks each clause of the contract in a subtest of its own.
func Run(t *testing.T, c Config) {
	t.Helper()
	if c.New == nil || c.Family != wire.IPv4 && c.Family != wire.IPv6 {
		t.Fatal("mfibtest: Config needs New and a Family")
	}
	for _, clause := range clauses {
		t.Run(clause.name, func(t *testing.T) {
			t.Cleanup(func() {
				if t.Failed() {
					t.Log("the rule:", clause.rule)
				}
			})
			check(t, c, c.New(t), clause.check)
		})
	}
}

var clauses = [...]struct {
	name, rule string
	check      func(*router)
}{
	{"Forward", "accepted packets leave on each of OIFs, with their TTL decremented", forward},
	{"Rewrite", "writing an entry again replaces it", rewrite},
	{"Batch", "a batch is applied in order, and its slices are not kept", batch},
	{"Delete", "a deleted entry forwards nothing, and deleting an absent one succeeds", deleteEntry},
	{"AcceptNone", "an entry whose IIF is zero accepts nothing", acceptNone},
	{"TTL", "a packet with a TTL of 1 is not forwarded", expiredTTL},
	{"MTU", "a packet over an outgoing MTU is fragmented if it is IPv4 without DF, and else dropped", smallMTU},
	{"LinkLocal", "IGMP, MLD and link-local groups are neither forwarded nor reported", linkLocal},
	{"RemoveInterface", "nothing is forwarded from or to a removed interface", removeInterface},
	{"Activity", "ReadActivity shows the accepted packets, and those alone", activity},
	{"NoEntry", "a packet without an entry is reported, and held if Config.Holds says so", noEntry},
	{"NoEntryRepeats", "a flow that stays without an entry is reported again", noEntryRepeats},
	{"WriteFromDeliver", "deliver may call the plane", writeFromDeliver},
	{"WrongInterface", "a packet on another interface than IIF is dropped and reported", wrongInterface},
	{"Notify", "Notify brings an Arrived report, if Config.Notifies says so", notify},
	{"Register", "a packet for RegisterTunnel is reported whole, as it arrived", register},
	{"Inject", "an injected packet is accepted only from RegisterTunnel, and causes no NoEntry or WrongInterface", inject},
	{"HandOverFromLink", "a packet on NextIIF is reported, and with Config.HandsOver each packet leaves once", func(r *router) { handOver(r, r.a) }},
	{"HandOverFromTunnel", "the same as for a link holds when the old path is the register tunnel", func(r *router) { handOver(r, mfib.RegisterTunnel) }},
}

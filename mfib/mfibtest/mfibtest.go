// Package mfibtest checks an [mfib.ForwardingPlane] against its contract.
//
// The plane's author writes a [Harness], which stands for the links around the
// plane, and calls [Run] from a test. The suite takes the router's part. It runs
// in real time and waits for what it expects, so the plane may be asynchronous
// and may throttle its reports.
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
	Family wire.Family
	// New makes a fresh harness for each subtest. It may call t.Parallel, t.Skip
	// and t.Cleanup.
	New func(t *testing.T) Harness

	// Holds is how many of a new flow's packets the plane keeps for its entry, at
	// least.
	Holds int
	// Notifies says that the plane honors [mfib.Entry].Notify.
	Notifies bool
	// HandsOver says that the plane is capable in the sense of
	// [mfib.Entry].NextIIF. So that a stalled machine does not fail the test, set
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
		t.Run(clause.name, func(t *testing.T) { check(t, c, c.New(t), clause.check) })
	}
}

var clauses = [...]struct {
	name  string
	check func(*router)
}{
	{"Forward", forward},
	{"Rewrite", rewrite},
	{"Batch", batch},
	{"Delete", deleteEntry},
	{"AcceptNone", acceptNone},
	{"TTL", expiredTTL},
	{"MTU", smallMTU},
	{"LinkLocal", linkLocal},
	{"RemoveInterface", removeInterface},
	{"Activity", activity},
	{"NoEntry", noEntry},
	{"NoEntryRepeats", noEntryRepeats},
	{"WriteFromDeliver", writeFromDeliver},
	{"WrongInterface", wrongInterface},
	{"Notify", notify},
	{"Register", register},
	{"Inject", inject},
	{"HandOverFromLink", func(r *router) { handOver(r, r.a) }},
	{"HandOverFromTunnel", func(r *router) { handOver(r, mfib.RegisterTunnel) }},
}

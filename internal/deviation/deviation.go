// Package deviation names each step that the router takes beyond the RFCs, so that
// a test can turn it off. With all of them off, a simulated router stands in for
// one that follows the RFCs to the letter. docs/conformance.md gives the reasons.
//
// Programs that use the library cannot reach the switches, and always have every
// step on.
package deviation

// Set is a set of steps.
type Set uint64

// Steps in Asserts (RFC 7761 §4.6).
const (
	// AssertAgainOnData has a winner repeat its Assert while it sees another's data.
	AssertAgainOnData Set = 1 << iota
	// AssertNewMetric has a winner announce a change of its metric at once.
	AssertNewMetric
	// YieldWithoutUpstream has a router without an upstream neighbor cancel its
	// Asserts, and lose any others.
	YieldWithoutUpstream
	// YieldWithoutData has a winner that gets no data cancel its Assert.
	YieldWithoutData
	// DistrustFartherWinner keeps a router from joining through a winner that may
	// be downstream of it.
	DistrustFartherWinner
	// AssertAheadOfReports sends an Assert without waiting for a throttled report.
	AssertAheadOfReports
	// AssertForHiddenPackets acts on stray packets that only the counters show, by an
	// Assert or by a trial of the source's tree.
	AssertForHiddenPackets
	// AssertStartsKeepalive takes an Assert for the packet that caused it.
	AssertStartsKeepalive
	// CheckWinnerOnJoin has a loser ask the winner again, and not forget it, at a
	// Join for a wider tree.
	CheckWinnerOnJoin
	// SustainWinner has a loser join a winner that would otherwise be pruned.
	SustainWinner
	// PruneWaitsAfterAssert lets a lone neighbor take back a Prune(S,G,rpt).
	PruneWaitsAfterAssert

	// Steps in building trees (RFC 7761 §4.2, §4.5).

	// SPTbitWithoutAssert sets the SPTbit when the Assert for it does not come.
	SPTbitWithoutAssert
	// LeaveDeadSourceTree clears the SPTbit of a tree that has stopped delivering.
	LeaveDeadSourceTree
	// TestForEcho tests a source tree that has fallen silent before it is used again.
	TestForEcho
	// HoldEarlyJoin keeps a Join(*,G) until its RP becomes RP(G).
	HoldEarlyJoin
	// RepeatJoinToNewRP sends the first Join(*,G) for a new RP twice.
	RepeatJoinToNewRP

	// Steps in registering (RFC 7761 §4.4, RFC 4610).

	// ExpectSources has a new or restarted RP join the sources that it has met.
	ExpectSources
	// ProbeOnNewPath sends Null-Registers when the way to an RP changes.
	ProbeOnNewPath
	// AnycastJoinsWhenCutOff has an anycast RP join a source whose Registers
	// another has stopped.
	AnycastJoinsWhenCutOff
	// FirstHopIgnoresRegisters keeps Registers from restarting a first hop's
	// Keepalive Timer.
	FirstHopIgnoresRegisters

	// Steps in (*,*,RP) state and border routers (RFC 4601).

	// RememberSeenPrunes keeps a source pruned off (*,*,RP) while others prune it.
	RememberSeenPrunes
	// GroupsFollowRPTree sends all of an RP's groups down one equal-cost path.
	GroupsFollowRPTree
	// SilentPMBRLosesTurn lets another border router replace a silent one.
	SilentPMBRLosesTurn

	// Steps in the Bootstrap mechanism (RFC 5059).

	// CandidateKeepsRPSet has a candidate BSR refresh its RP-set in an election.
	CandidateKeepsRPSet
	// CandidateFollowsBetterBSR starts a new candidate in Candidate-BSR.
	CandidateFollowsBetterBSR
	// RestartedBSRKeepsRPSet has a restarted candidate take over the RP-set in use.
	RestartedBSRKeepsRPSet
	// BSRAsksFirst has a BSR send new neighbors an empty Bootstrap first.
	BSRAsksFirst
	// ResendBootstrap gives a new neighbor the last Bootstrap to pass on.
	ResendBootstrap
	// HoldBootstrap checks a Bootstrap again while the route to its BSR may change.
	HoldBootstrap
	// AdvertiseToEmptyBSR has a candidate RP answer an empty Bootstrap quickly.
	AdvertiseToEmptyBSR
	// AdvertiseOnAddressChange has a candidate RP tell at once that its address has
	// come or gone.
	AdvertiseOnAddressChange
	// KeepSharedRP never withdraws an anycast address.
	KeepSharedRP
	// ForwardBootstrapOnce stops a Bootstrap that circles in a routing loop.
	ForwardBootstrapOnce

	// Steps in IGMP and MLD (RFC 9776, RFC 9777).

	// QueryWhenHostsReturn sends a General Query once hosts can name sources again.
	QueryWhenHostsReturn

	// All is every step.
	All Set = 1<<iota - 1
)

// Switches says which of one router's steps are off. Nil has all of them on.
type Switches struct{ Off Set }

// On reports whether the router takes a step.
func (s *Switches) On(step Set) bool { return s == nil || s.Off&step == 0 }

// Carrier is a part of a router that brings switches with it. A pim.Router asks its
// MRIB, a querier its Transport, and a TIB or a BSR engine its Host.
type Carrier interface{ Deviations() *Switches }

// Deviations makes a struct that embeds *Switches a Carrier.
func (s *Switches) Deviations() *Switches { return s }

// Of returns the switches that a part carries, or nil.
func Of(part any) *Switches {
	if c, ok := part.(Carrier); ok {
		return c.Deviations()
	}
	return nil
}

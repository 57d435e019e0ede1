package bsr

import (
	"net/netip"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/wire"
)

func times(list []sentBSM) (at []time.Duration) {
	for _, m := range list {
		at = append(at, m.at/second)
	}
	return at
}

// announced returns a range as a BSR with the default period lists it.
func (r *rig) announced(p netip.Prefix, rps ...int) wire.BootstrapGroup {
	g := r.rangeOf(p, rps...)
	for i := range g.RPs {
		g.RPs[i].Holdtime = 151
	}
	return g
}

// next returns the ranges of the next Bootstrap.
func (r *rig) next() []wire.BootstrapGroup {
	for r.bsms = nil; len(r.bsms) == 0; {
		r.run(r.Engine.Deadline().Sub(r.time()))
	}
	return r.sent(1)[0].Groups
}

func TestOrigination(t *testing.T) {
	inBothFamilies(t, func(r *rig) {
		r.configure(r.candidate(global))
		r.run(130 * second)
		sent := r.sent(2)
		require.Equal(r, []time.Duration{5, 65, 125}, times(sent))
		assert.Equal(r, wire.Bootstrap{FragmentTag: sent[0].FragmentTag, HashMaskLen: pick[uint8](r, 30, 126), Priority: 64, BSR: r.ip(me)}, sent[0].Bootstrap)
		assert.NotEqual(r, sent[0].FragmentTag, sent[1].FragmentTag)
	})
}

// §3.3.
func TestMinInterval(t *testing.T) {
	inBothFamilies(t, func(r *rig) {
		r.configure(r.candidate(global))
		for i := range 30 {
			r.run(second)
			if r.offer(r.adv(i+1, 150, r.all())); i >= 5 {
				r.hear(r.bsm(50, 1))
			}
		}
		r.run(70 * second)
		assert.Equal(r, []time.Duration{5, 15, 25, 35, 95}, times(r.sent(2)))
		r.offer(r.adv(30, 150, r.all()))
		r.run(54 * second)
		assert.Empty(r, r.bsms, "a refresh is no change")
	})
}

func TestCandidateRPSet(t *testing.T) {
	inBothFamilies(t, func(r *rig) {
		a := r.groups(1)
		r.elect(r.candidate(global))
		r.offer(r.adv(2, 100, a))
		r.offer(r.adv(1, 400, a))
		assert.Empty(r, r.table.Mappings(), "not before the others hear of it")
		want := r.announced(a, 1, 2)
		want.RPs[0].Holdtime = 400
		assert.Equal(r, []wire.BootstrapGroup{want}, r.next(), "holdtimes are over 2.5 periods")
		assert.Equal(r, []int{1, 2}, r.rps(a))
		assert.Len(r, r.state(global).Candidates, 2)

		m := r.adv(1, 400, a)
		m.Priority, want.RPs[0].Priority = 9, 9
		r.offer(m)
		assert.Equal(r, []wire.BootstrapGroup{want}, r.next())
		r.run(91 * second)
		want.RPs, want.RPCount = want.RPs[:1], 1
		assert.Equal(r, []wire.BootstrapGroup{want}, r.sent(2)[1].Groups, "as the CGET expires")
	})
}

// §3.2, §4.1.1.
func TestWithdrawalAtTheBSR(t *testing.T) {
	inBothFamilies(t, func(r *rig) {
		a := r.groups(1)
		r.elect(r.candidate(global))
		r.offer(r.adv(1, 150, a))
		r.run(20 * second)
		r.bsms = nil
		r.offer(r.adv(1, 0, a))
		r.run(second / 10)
		assert.Empty(r, r.table.Mappings())
		r.run(180 * second)
		sent := r.sent(2)
		require.Equal(r, []time.Duration{35, 95, 155, 215}, times(sent))
		withdrawn := r.rangeOf(a, 1)
		withdrawn.RPs[0].Holdtime = 0
		for i, want := range [][]wire.BootstrapGroup{{withdrawn}, {r.rangeOf(a)}, {r.rangeOf(a)}, nil} {
			assert.Equal(r, want, sent[i].Groups)
		}
	})
}

func TestLastRPOfAZoneIsRemoved(t *testing.T) {
	inBothFamilies(t, func(r *rig) {
		r.elect(r.candidate(r.site()))
		r.offer(r.adv(1, 30, r.site()))
		r.run(29 * second)
		assert.Equal(r, []int{1}, r.rps(r.site()))
		r.run(2 * second)
		assert.Empty(r, r.table.Mappings())
	})
}

func TestAdvertisementWithoutRanges(t *testing.T) {
	inBothFamilies(t, func(r *rig) {
		r.elect(r.candidate(pick(r, r.all(), r.site())))
		r.offer(r.adv(1, 150))
		assert.Equal(r, map[DropReason]int{DropNotBSR: 1}, r.drops)
		r.elect(r.candidate(global))
		r.offer(r.adv(1, 150))
		assert.Equal(r, []wire.BootstrapGroup{r.announced(r.all(), 1)}, r.next())
	})
}

func TestBSRPrefersBidir(t *testing.T) {
	inBothFamilies(t, func(r *rig) {
		r.elect(r.candidate(global))
		m, want := r.adv(2, 30, r.all()), r.announced(r.all(), 2)
		m.Groups[0].Bidir, want.Bidir = true, true
		r.offer(r.adv(1, 150, r.all()))
		r.offer(m)
		assert.Equal(r, []wire.BootstrapGroup{want}, r.next())
		assert.Equal(r, []wire.BootstrapGroup{r.announced(r.all(), 1)}, r.next())
	})
}

func TestRefusedAdvertisements(t *testing.T) {
	inBothFamilies(t, func(r *rig) {
		m := r.adv(1, 150, r.all())
		r.offer(m)
		r.elect(r.candidate(global))
		r.HandleCandidateRPAdv(r.time(), Interface{Border: true}, m.RP, r.ip(me), m)
		r.HandleCandidateRPAdv(r.time(), Interface{}, m.RP, r.f.AllPIMRouters(), m)
		r.offer(&wire.CandidateRPAdv{RP: r.f.Unspecified(), Holdtime: 150})
		r.offer(r.adv(1, 150, netip.PrefixFrom(r.ip(0), 16)))
		r.offer(&wire.CandidateRPAdv{RP: addr(pick(r, "fd00::1", "10.0.0.1")), Holdtime: 150})
		r.offer(r.adv(1, 150, prefix(pick(r, "ff00::/8", "224.0.0.0/4"))))
		r.refuse[m.RP] = true
		r.offer(m)
		assert.Equal(r, map[DropReason]int{DropNotBSR: 1, DropBorder: 1, DropWrongDestination: 1, DropInvalid: 4, DropFiltered: 1}, r.drops)
		assert.Empty(r, r.next())
	})
}

func TestCandidateLimits(t *testing.T) {
	inBothFamilies(t, func(r *rig) {
		c := r.candidate(global)
		c.Limits.RPSet = 257
		r.elect(c)
		for _, rp := range count(1, 256) {
			r.offer(r.adv(rp, 150, r.all()))
		}
		r.offer(r.adv(1, 150, r.groups(1), r.groups(2), r.groups(3), r.all()))
		r.run(second / 10)
		assert.Equal(r, map[DropReason]int{DropRPSetLimit: 2}, r.drops)
		assert.Equal(r, count(1, 255), r.rps(r.all()))
		assert.Len(r, r.table.Mappings(), 257)
	})
}

// §3.3: each mapping is in the message of the narrowest zone, which opens with the
// zone's range.
func TestScopedOrigination(t *testing.T) {
	inBothFamilies(t, func(r *rig) {
		r.ifaces[1].Zones = []netip.Prefix{r.site()}
		r.elect(r.candidate(global))
		r.offer(r.adv(1, 900, r.scopedGroups(1)))
		r.elect(r.candidate(global, r.org(), r.site()))
		m := r.adv(1, 150, r.groups(1), r.scopedGroups(1), r.org())
		m.Groups[1].AdminScope = true
		r.offer(m)
		outside := r.adv(2, 150, r.site())
		r.HandleCandidateRPAdv(r.time(), r.ifaces[1], outside.RP, r.ip(me), outside)
		r.run(10 * second)
		zones := map[netip.Prefix]netip.Prefix{}
		for _, m := range r.table.Mappings() {
			zones[m.Groups] = m.Zone
		}
		assert.Len(r, r.table.Mappings(), 4)
		assert.Equal(r, map[netip.Prefix]netip.Prefix{
			r.groups(1): global, r.org(): r.org(), r.scopedGroups(1): r.site(), r.site(): pick(r, r.org(), global),
		}, zones)
		var site []wire.BootstrapGroup
		for _, m := range r.bsms {
			if isScoped(&m.Bootstrap) && m.Groups[0].Prefix == r.site() {
				assert.Equal(r, 1, m.ifIndex)
				site = m.Groups
			}
		}
		assert.Equal(r, []wire.BootstrapGroup{zoneBit(r.rangeOf(r.site())), r.announced(r.scopedGroups(1), 1)}, site)
	})
}

// §3.3.
func TestBSRShutdown(t *testing.T) {
	inBothFamilies(t, func(r *rig) {
		c := r.candidate(global)
		c.CandidateRPs = []CandidateRP{{Addr: r.ip(me), Priority: new(uint8(0))}}
		r.elect(c)
		r.offer(r.adv(1, 150, r.all()))
		r.Close(r.time())
		want := r.announced(r.all(), 1, me)
		want.RPs[1].Holdtime = 0
		sent := r.sent(2)
		require.Len(r, sent, 2)
		assert.Equal(r, []uint8{64, 0}, []uint8{sent[0].Priority, sent[1].Priority})
		assert.Equal(r, []wire.BootstrapGroup{want}, sent[0].Groups)
		assert.Equal(r, []wire.BootstrapGroup{r.announced(r.all(), 1)}, sent[1].Groups)

		r.hear(r.bsm(50, 64))
		r.offer(r.adv(1, 150))
		r.Greet(r.time(), r.ifaces[0], r.ip(201))
		r.Advance(r.time().Add(time.Hour))
		r.Close(r.time())
		assert.Error(r, r.Configure(r.time(), c))
		assert.Empty(r, r.bsms)
		assert.Zero(r, r.Engine.Deadline())
	})
}

func TestTakeoverKeepsTheRPSet(t *testing.T) {
	inBothFamilies(t, func(r *rig) {
		c := r.candidate(global)
		c.CandidateRPs = []CandidateRP{{Addr: r.ip(me)}}
		r.configure(c)
		r.hear(r.bsm(50, 255, r.rangeOf(r.all(), 1)))
		r.run(155 * second)
		assert.Equal(r, Elected, r.state(global).State)
		assert.Equal(r, []int{1}, r.rps(r.all()), "past its holdtime, and past the first Bootstrap")
		r.offer(r.adv(1, 150, r.all()))
		r.run(10 * second)
		assert.Equal(r, []int{1, me}, r.rps(r.all()))

		r.hear(r.bsm(50, 255))
		assert.Empty(r, r.state(global).Candidates)
	})
}

func TestRestartedBSRDoesNotWaitForItself(t *testing.T) {
	inBothFamilies(t, func(r *rig) {
		r.configure(r.candidate(global))
		m := r.bsm(me, 64, r.rangeOf(r.all(), 1))
		m.NoForward = true
		r.hear(m)
		assert.Equal(r, []int{1}, r.rps(r.all()))
		r.run(5 * second)
		r.hear(m)
		assert.Equal(r, Elected, r.state(global).State)
	})
}

func TestInheritedRPsAreFilteredAndShortLived(t *testing.T) {
	inBothFamilies(t, func(r *rig) {
		r.noCandidate = r.ip(2)
		r.configure(r.candidate(global))
		m := r.bsm(me, 64, r.rangeOf(r.groups(1), 1), r.rangeOf(r.groups(2), 2))
		m.NoForward, m.Groups[0].RPs[0].Holdtime = true, 60000
		r.hear(m)
		r.run(20 * second)
		assert.Equal(r, Elected, r.state(global).State)
		assert.Equal(r, []int{1}, r.rps(r.groups(1)))
		assert.Empty(r, r.rps(r.groups(2)))
		r.run((130 + 60) * second) // BS_Timeout and BS_Period
		assert.Empty(r, r.state(global).Candidates)
	})
}

func TestCandidacyChanges(t *testing.T) {
	inBothFamilies(t, func(r *rig) {
		stand := func(a int, priority uint8) State {
			r.configure(Config{CandidateBSRs: []CandidateBSR{{Addr: r.ip(a), Priority: &priority}}})
			return r.state(global).State
		}
		r.hear(r.bsm(50, 100, r.rangeOf(r.all(), 1)))
		assert.Equal(r, Candidate, stand(me, 1), "behind a better BSR")
		r.configure(Config{})
		assert.Equal(r, AcceptPreferred, r.state(global).State)
		assert.Equal(r, Pending, stand(me, 200))
		r.run(4 * second)
		assert.Equal(r, Pending, stand(me, 200))
		r.run(second)
		assert.Equal(r, Elected, stand(me, 200))
		assert.Equal(r, Elected, stand(me, 7))
		r.run(10 * second)
		assert.Equal(r, Pending, stand(me+1, 7))
		r.run(10 * second)
		r.configure(Config{})
		assert.Equal(r, AcceptAny, r.state(global).State)
		assert.Equal(r, []int{1}, r.rps(r.all()))
		var got []weight
		for _, m := range r.sent(2) {
			got = append(got, weight{m.Priority, m.BSR})
		}
		assert.Equal(r, []weight{{100, r.ip(50)}, {200, r.ip(me)}, {7, r.ip(me)}, {0, r.ip(me)}, {7, r.ip(me + 1)}, {0, r.ip(me + 1)}}, got)
	})
}

func TestCandidateNeedsItsAddress(t *testing.T) {
	inBothFamilies(t, func(r *rig) {
		r.local = nil
		r.configure(r.candidate(global))
		r.run(100 * second)
		assert.Empty(r, r.bsms)
		assert.Contains(r, r.logs.String(), "waits for its address")
		r.local = []netip.Addr{r.ip(me)}
		r.run(5 * second)
		assert.Equal(r, Elected, r.state(global).State)
		r.local = nil
		r.run(60 * second)
		assert.Equal(r, Pending, r.state(global).State)
	})
}

// The override is reckoned from the priority that the BSR has now.
func TestTakeoverFromAResigningBSR(t *testing.T) {
	inBothFamilies(t, func(r *rig) {
		r.configure(r.candidate(global))
		r.hear(r.bsm(50, 255))
		r.hear(r.bsm(50, 0))
		assert.Equal(r, ZoneState{State: Pending, Timer: r.time().Add(5 * second)}, r.state(global))
	})
}

func TestBurstOfAdvertisementsMakesOneBootstrap(t *testing.T) {
	r := newRig(t, wire.IPv4)
	r.elect(r.candidate(global))
	r.offer(r.adv(1, 150, r.all()))
	r.run(time.Millisecond)
	r.offer(r.adv(2, 150, r.all()))
	r.run(30 * second)
	sent := r.sent(1)
	require.Len(t, sent, 1)
	assert.Equal(t, []wire.BootstrapGroup{r.announced(r.all(), 1, 2)}, sent[0].Groups)
}

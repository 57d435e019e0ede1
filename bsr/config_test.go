package bsr

import (
	"math/rand/v2"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/wire"
)

// §5.
func TestDefaultTimers(t *testing.T) {
	got, err := Timers{}.resolve()
	require.NoError(t, err)
	assert.Equal(t, Timers{
		Period: 60 * second, Timeout: 130 * second, MinInterval: 10 * second, Override: 5 * second, ZoneTimeout: 1300 * second,
		AdvPeriod: 60 * second, AdvHoldtime: 150 * second, AdvBackoff: 3 * second,
	}, got)
	got, err = Timers{Period: second, AdvPeriod: 2 * second}.resolve()
	require.NoError(t, err)
	assert.Equal(t, Timers{
		Period: second, Timeout: 12 * second, MinInterval: second, Override: 5 * second, ZoneTimeout: 120 * second,
		AdvPeriod: 2 * second, AdvHoldtime: 5 * second, AdvBackoff: 2 * second,
	}, got)
}

func TestShorterPeriodTakesEffectAtOnce(t *testing.T) {
	r := newRig(t, wire.IPv4)
	c := r.candidate(global)
	r.elect(c)
	c.Timers.Period = 20 * second
	r.configure(c)
	r.run(41 * second)
	assert.Equal(t, []time.Duration{15, 35, 55}, times(r.sent(1)))
}

func TestBadConfigChangesNothing(t *testing.T) {
	r := newRig(t, wire.IPv4)
	r.elect(r.candidate(global))
	before, a := r.Zones(), r.ip(me)
	for want, c := range map[string]Config{
		"Limits.Zones is negative":    {Limits: Limits{Zones: -1}},
		"at least 1ms, not -1ns":      {Timers: Timers{AdvBackoff: -1}},
		"at least 1ms, not 5ns":       {Timers: Timers{Override: 5}},
		"at least 1ms, not 60ns":      {Timers: Timers{AdvPeriod: 60}},
		"the Period must be at most":  {Timers: Timers{Period: 8 * time.Hour}},
		"must be at most":             {Timers: Timers{AdvHoldtime: 19 * time.Hour}},
		"the Timeout of 1m0s":         {Timers: Timers{Timeout: 60 * second}},
		"the ZoneTimeout of 2m10s":    {Timers: Timers{ZoneTimeout: 130 * second}},
		"the MinInterval of 1m1s":     {Timers: Timers{MinInterval: 61 * second}},
		"the AdvHoldtime of 1m0s":     {Timers: Timers{AdvHoldtime: 60 * second}},
		"the AdvBackoff of 1m1s":      {Timers: Timers{AdvBackoff: 61 * second}},
		"no BSR address":              {CandidateBSRs: []CandidateBSR{{}}},
		"zone: group range":           {CandidateBSRs: []CandidateBSR{{Addr: a, Zone: prefix("ff05::/16")}}},
		"hash mask length 33":         {CandidateBSRs: []CandidateBSR{{Addr: a, HashMaskLen: new(uint8(33))}}},
		"stand for the same zone":     {CandidateBSRs: []CandidateBSR{{Addr: a}, {Addr: a.Next()}}},
		"127.0.0.1 is not a routable": {CandidateRPs: []CandidateRP{{Addr: addr("127.0.0.1")}}},
		"10.0.0.0/8 is not within":    {CandidateRPs: []CandidateRP{{Addr: a, Groups: prefixes("10.0.0.0/8")}}},
		"offered twice":               {CandidateRPs: []CandidateRP{{Addr: a}, {Addr: a, Groups: prefixes("224.0.0.0/4")}}},
	} {
		assert.ErrorContains(t, r.Configure(r.time(), c), want)
	}
	assert.Equal(t, before, r.Zones())

	_, err := NewEngine(EngineConfig{Host: r, Now: r.time()})
	assert.Error(t, err)
	_, err = NewEngine(EngineConfig{Table: NewTable(0), Host: r, Rand: rand.New(rand.NewPCG(1, 1)), Now: r.time()})
	assert.Error(t, err)
	assert.NoError(t, CheckZone(wire.IPv6, prefix("ff05::/16")))
	assert.Error(t, CheckZone(wire.IPv6, prefix("ff05::/32")))
	assert.Error(t, CheckZone(wire.IPv6, global))
}

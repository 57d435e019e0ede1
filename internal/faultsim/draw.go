package faultsim

import (
	"math/rand/v2"
	"time"
)

// dice make a scenario's choices. They are apart from the network's own random
// source, so that a change to the router does not change what a seed means.
type dice struct{ *rand.Rand }

func newDice(seed uint64) dice { return dice{rand.New(rand.NewPCG(seed, 0x6661756c74))} }

func (d dice) percent(p int) bool { return d.IntN(100) < p }

// from returns a number from lo to hi, both included.
func (d dice) from(lo, hi int) int { return lo + d.IntN(hi-lo+1) }

func (d dice) between(lo, hi time.Duration) time.Duration {
	return lo + time.Duration(d.Int64N(int64(hi-lo))).Truncate(time.Microsecond)
}

func pick[T any](d dice, among ...T) T { return among[d.IntN(len(among))] }

// some returns up to n different elements.
func some[T any](d dice, n int, among []T) []T {
	var chosen []T
	for _, i := range d.Perm(len(among))[:min(n, len(among))] {
		chosen = append(chosen, among[i])
	}
	return chosen
}

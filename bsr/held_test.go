package bsr

import (
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestHeldBootstrapsAreKeptApartByNeighborAndZone(t *testing.T) {
	inBothFamilies(t, func(r *rig) {
		for range 2 * maxHeld {
			r.HandleBootstrap(r.time(), r.ifaces[1], r.ip(212), r.f.AllPIMRouters(), r.bsm(50, 64))
		}
		assert.Len(r, r.held, maxHeldEach)
		r.HandleBootstrap(r.time(), r.ifaces[1], r.ip(202), r.f.AllPIMRouters(), r.bsm(50, 64, zoneBit(r.rangeOf(r.site(), 1))))
		assert.Len(r, r.held, maxHeldEach+1)
		r.hear(r.bsm(50, 64))
		assert.Len(r, r.held, 1, "the scope zone's has yet to come from the next hop")
	})
}

package config

import (
	"net/netip"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/pim"
)

func TestFilters(t *testing.T) {
	c := mustParse(t, `
		interface = [{name = "eth0"}]
		[filter]
		neighbors = ["deny 10.0.0.9", "permit neighbor 10.0.0.0/8"]
		joins = ["deny source 10.1.0.0/16 neighbor 10.0.0.2", "deny 239.9.0.0/16", "permit any"]
		members = ["permit 232.0.0.0/8 source 10.1.0.0/16", "permit group 239.0.0.0/8 source any"]
		bootstraps = ["deny zone 239.0.0.0/8", "permit 10.0.0.1"]
		registers = ["permit 239.0.0.0/8 source 10.1.0.0/16 dr 10.0.0.2"]
		mappings = ["permit 224.0.0.0/8 rp 10.0.0.1"]
		candidate_rps = ["permit 239.0.0.0/8 rp 10.0.0.1 sender 10.0.0.2"]`)
	link := func(ifIndex int) LinkFilters { return map[int]LinkFilters{1: c.Link("eth0").Filters}[ifIndex] }
	p, q := c.Policy.Router(pim.IPv4, link), c.Policy.Querier(link)
	one, two, source, none := addr("10.0.0.1"), addr("10.0.0.2"), addr("10.1.0.1"), netip.Addr{}
	asm, ssm := addr("239.1.1.1"), addr("232.1.1.1")

	assert.True(t, p.AllowNeighbor(1, one))
	assert.False(t, p.AllowNeighbor(1, addr("10.0.0.9")), "the first match decides")
	assert.False(t, p.AllowNeighbor(1, addr("fe80::1")), "what nothing matches is denied")
	assert.True(t, p.AllowNeighbor(2, addr("10.0.0.9")), "a link without filters")

	assert.False(t, p.AllowJoin(1, two, mfib.Flow{Source: source, Group: asm}))
	assert.True(t, p.AllowJoin(1, one, mfib.Flow{Source: source, Group: asm}))
	assert.True(t, p.AllowJoin(1, two, mfib.Flow{Group: asm}), "(*,G) has no source")
	assert.True(t, p.AllowJoin(1, two, mfib.Flow{Source: source}), "nor has (*,*,RP)")
	assert.False(t, p.AllowJoin(1, one, mfib.Flow{Group: addr("239.9.0.1")}))

	assert.True(t, q.AllowMember(1, mfib.Flow{Source: source, Group: ssm}))
	assert.False(t, q.AllowMember(1, mfib.Flow{Source: one, Group: ssm}))
	assert.False(t, q.AllowMember(1, mfib.Flow{Source: none, Group: ssm}))
	assert.True(t, q.AllowMember(1, mfib.Flow{Source: none, Group: asm}))

	assert.True(t, p.AllowBootstrap(1, one, netip.Prefix{}))
	assert.False(t, p.AllowBootstrap(1, two, netip.Prefix{}))
	assert.False(t, p.AllowBootstrap(1, one, prefix("239.192.0.0/14")))

	assert.True(t, p.AllowRegister(two, mfib.Flow{Source: source, Group: asm}))
	assert.False(t, p.AllowRegister(source, mfib.Flow{Source: two, Group: asm}))

	assert.True(t, p.AllowMapping(one, prefix("224.1.0.0/16")))
	assert.False(t, p.AllowMapping(one, prefix("224.0.0.0/4")), "a wider range")
	assert.False(t, p.AllowMapping(two, prefix("224.1.0.0/16")))

	assert.True(t, p.AllowCandidateRP(two, one, prefix("239.0.0.0/8")))
	assert.False(t, p.AllowCandidateRP(one, two, prefix("239.0.0.0/8")))
}

package main

import (
	"log/slog"
	"slices"

	"github.com/pimsm/pimsm/bsr"
	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/pim/querier"
)

// config is all that an operator chooses.
type config struct {
	socket     string
	forwarding string
	logLevel   slog.Level

	interfaces []interfaceConfig
	staticRPs  []pim.StaticRP // of both families
	policy     pim.Policy
	bsr        bsr.Config // of both families
}

// interfaceConfig holds the settings of a link, which need not exist yet.
type interfaceConfig struct {
	name    string
	pim     pim.InterfaceConfig
	querier querier.InterfaceConfig
}

// forLink returns the settings of a link, and whether it is to be used.
func (c *config) forLink(name string) (interfaceConfig, bool) {
	i := slices.IndexFunc(c.interfaces, func(i interfaceConfig) bool { return i.name == name })
	if i < 0 {
		return interfaceConfig{}, false
	}
	return c.interfaces[i], true
}

func (c *config) staticRPsOf(f pim.Family) []pim.StaticRP {
	return slices.DeleteFunc(slices.Clone(c.staticRPs), func(rp pim.StaticRP) bool { return rp.Addr.Is4() != (f == pim.IPv4) })
}

func (c *config) bsrOf(f pim.Family) bsr.Config {
	b := c.bsr
	b.CandidateBSRs = slices.DeleteFunc(slices.Clone(b.CandidateBSRs), func(c bsr.CandidateBSR) bool { return c.Addr.Is4() != (f == pim.IPv4) })
	b.CandidateRPs = slices.DeleteFunc(slices.Clone(b.CandidateRPs), func(c bsr.CandidateRP) bool { return c.Addr.Is4() != (f == pim.IPv4) })
	return b
}

package config

import (
	"reflect"
	"slices"
)

// differing returns the names of the settings that differ between two configs.
func differing(a, b *Config, settings func(*Config) []setting) []string {
	names := []string{}
	others := settings(b)
	for i, s := range settings(a) {
		if !reflect.DeepEqual(s.value, others[i].value) {
			names = append(names, s.name)
		}
	}
	return names
}

type setting struct {
	name  string
	value any
}

// RestartNeeded names what differs in next that only a restart applies.
func (c *Config) RestartNeeded(next *Config) []string {
	return differing(c, next, func(c *Config) []setting {
		return []setting{{"log.format", c.LogFormat}, {"metrics", c.MetricsListen}, {"routing", c.Routing}, {"forwarding", c.Forwarding}}
	})
}

// Changes names what differs in next that a reload applies. An interface counts as
// changed if something that it inherits has.
func (c *Config) Changes(next *Config) []string {
	changes := differing(c, next, func(c *Config) []setting {
		p, b := c.Policy, c.BSR
		return []setting{
			{"log.level", c.LogLevel}, {"timers", c.Timers}, {"limits", c.Limits},
			{"pim", Policy{SSMRanges: p.SSMRanges, RegisterSources: p.RegisterSources, StarStarRP: p.StarStarRP, EmbeddedRP: p.EmbeddedRP}},
			{"spt", p.SPT}, {"filter", []Filter{p.Registers, p.Mappings, p.CandidateRPs}},
			{"static_rp", c.StaticRPs}, {"anycast_rp", c.AnycastRPs},
			{"bsr", []any{b.SendUnicast, b.RejectUnicast, b.Timers, b.Limits}},
			{"candidate_bsr", b.CandidateBSRs}, {"candidate_rp", b.CandidateRPs},
		}
	})
	oldNames, old := c.byName()
	names, now := next.byName()
	for _, name := range names {
		if was, ok := old[name]; !ok {
			changes = append(changes, "interface "+name+" (added)")
		} else if !reflect.DeepEqual(was, now[name]) {
			changes = append(changes, "interface "+name)
		}
	}
	for _, name := range oldNames {
		if _, ok := now[name]; !ok {
			changes = append(changes, "interface "+name+" (removed)")
		}
	}
	// Of two patterns that match a link, the first counts.
	kept := func(names []string, in map[string]Interface) []string {
		return slices.DeleteFunc(names, func(name string) bool { _, ok := in[name]; return !ok || !isPattern(name) })
	}
	if !slices.Equal(kept(oldNames, now), kept(names, old)) {
		changes = append(changes, "interface order")
	}
	return changes
}

func (c *Config) byName() (names []string, settings map[string]Interface) {
	settings = map[string]Interface{}
	for _, i := range c.Interfaces {
		own := i.Names
		i.Names = nil
		for _, name := range own {
			if _, ok := settings[name]; !ok {
				names, settings[name] = append(names, name), i
			}
		}
	}
	return names, settings
}

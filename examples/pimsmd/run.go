package main

import (
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"strings"

	"github.com/pimsm/pimsm/bsr"
	"github.com/pimsm/pimsm/pim"
)

type runCmd struct {
	Interfaces   []string `name:"interface" short:"i" placeholder:"NAME" help:"Run PIM, IGMP and MLD on this interface, which may appear later. Repeat for each."`
	RPs          []string `name:"rp" placeholder:"ADDR[=GROUPS]" help:"A static RP, for all groups of its family or for a range such as 239.0.0.0/8. Repeat for each."`
	BSRs         []string `name:"candidate-bsr" placeholder:"ADDR" help:"Stand for election as the BSR, with this address of the router's. Repeat for the other family."`
	CandidateRPs []string `name:"candidate-rp" placeholder:"ADDR[=GROUPS]" help:"Offer this address of the router's to the BSR as an RP. Repeat for each."`
	Forwarding   string   `enum:"auto,kernel,software" default:"auto" help:"The forwarding plane: ${enum}. auto prefers the kernel."`
	SPTSwitch    string   `name:"spt-switch" enum:"immediate,never" default:"immediate" help:"When flows move to their shortest-path trees, at a last hop and at an RP: ${enum}."`
	LogLevel     string   `enum:"debug,info,warn,error" default:"info" help:"The least that is logged: ${enum}."`

	config config
}

// AfterApply turns the flags into a config. Its errors are errors of usage.
func (r *runCmd) AfterApply() error {
	c := &r.config
	c.forwarding = r.Forwarding
	if len(r.Interfaces) == 0 {
		return errors.New("name the interfaces to route between, as in: pimsmd run -i eth0 -i eth1")
	}
	for _, name := range r.Interfaces {
		if name == "" || len(name) > maxLinkName || strings.ContainsAny(name, "/: \t\n") {
			return fmt.Errorf("--interface: %q cannot be an interface's name; ip link lists them", name)
		}
		// Neighbors whose IPv4 routes have IPv6 next hops find us by ListIPv6Addrs.
		c.interfaces = append(c.interfaces, interfaceConfig{name: name, pim: pim.InterfaceConfig{ListIPv6Addrs: true}})
	}
	for _, text := range r.RPs {
		rp, err := parseRP(text)
		if err != nil {
			return fmt.Errorf("--rp: %w", err)
		}
		c.staticRPs = append(c.staticRPs, rp)
	}
	for _, text := range r.BSRs {
		rp, err := parseRP(text)
		if err != nil {
			return fmt.Errorf("--candidate-bsr: %w", err)
		}
		c.bsr.CandidateBSRs = append(c.bsr.CandidateBSRs, bsr.CandidateBSR{Addr: rp.Addr})
	}
	for _, text := range r.CandidateRPs {
		rp, err := parseRP(text)
		if err != nil {
			return fmt.Errorf("--candidate-rp: %w", err)
		}
		candidate := bsr.CandidateRP{Addr: rp.Addr}
		if rp.Groups.IsValid() {
			candidate.Groups = []netip.Prefix{rp.Groups}
		}
		c.bsr.CandidateRPs = append(c.bsr.CandidateRPs, candidate)
	}
	if r.SPTSwitch == "never" {
		never := pim.SPTSwitch{Never: true}
		c.policy.SPT = []pim.SPTRule{{LastHop: never, RP: never}}
	}
	return c.logLevel.UnmarshalText([]byte(r.LogLevel))
}

// maxLinkName is the kernel's limit.
const maxLinkName = 15

func parseRP(text string) (rp pim.StaticRP, err error) {
	addr, groups, hasGroups := strings.Cut(text, "=")
	rp.Addr, err = netip.ParseAddr(addr)
	if err != nil || !rp.Addr.IsGlobalUnicast() || rp.Addr.Zone() != "" || rp.Addr.Is4In6() {
		return rp, fmt.Errorf("%q is not a routable unicast address, such as 10.0.0.1 or fd00::1", addr)
	}
	if hasGroups {
		rp.Groups, err = netip.ParsePrefix(groups)
		if first := rp.Groups.Masked().Addr(); err != nil || !first.IsMulticast() || first.Is4() != rp.Addr.Is4() {
			return rp, fmt.Errorf("%q is not a range of groups in the family of %v, such as 239.0.0.0/8 or ff05::/16", groups, rp.Addr)
		}
	}
	return rp, nil
}

func (r *runCmd) Run(e env) error {
	r.config.socket = e.socket
	log := slog.New(slog.NewTextHandler(e.stderr, &slog.HandlerOptions{Level: r.config.logLevel}))
	return runDaemon(e.ctx, &r.config, log)
}

package main

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/pimsm/pimsm/examples/pimsmd/internal/control"
)

type showCmd struct {
	outputFlags

	Interfaces interfacesCmd `cmd:"" aliases:"interface" help:"The configured interfaces, with their DRs and queriers."`
	Neighbors  neighborsCmd  `cmd:"" aliases:"neighbor,neighbours" help:"The PIM routers on each link."`
	Routes     routesCmd     `cmd:"" aliases:"mroute" help:"The (*,G) and (S,G) multicast routes."`
	Joins      joinsCmd      `cmd:"" help:"The Joins and Prunes of downstream routers."`
	Asserts    assertsCmd    `cmd:"" help:"Who has won the Asserts on each link."`
	Members    membersCmd    `cmd:"" aliases:"groups" help:"The IGMP, MLD and static members."`
	RP         rpCmd         `cmd:"" name:"rp" help:"The group-to-RP mappings, or the RP of one group."`
	BSR        bsrCmd        `cmd:"" name:"bsr" help:"The BSR of each zone."`
	RPF        rpfCmd        `cmd:"" name:"rpf" help:"The way to the RPs and sources in use, or to any one address."`
	Counters   countersCmd   `cmd:"" help:"Messages, drops and table sizes."`
}

func (showCmd) Help() string {
	return `Examples:

	pimsmd show neighbors
	pimsmd show routes 239.1.1.1
	pimsmd show members --json -i eth1 --group 239.0.0.0/8
	pimsmd show rpf 10.0.1.10`
}

type (
	interfacesCmd struct{ linkFilter }
	neighborsCmd  struct{ linkFilter }
	routesCmd     struct{ flowFilter }
	joinsCmd      struct{ flowFilter }
	assertsCmd    struct{ flowFilter }
	membersCmd    struct{ flowFilter }
	rpfCmd        struct{ flowFilter }
	bsrCmd        struct{}
	countersCmd   struct{}
	rpCmd         struct {
		groupFilter
		Addr string `arg:"" optional:"" name:"group" help:"A group or a range, in place of the flag."`
	}
)

func (c *interfacesCmd) Run(e env, s *showCmd) error {
	return show(e, s, "interfaces", flowFilter{linkFilter: c.linkFilter}, interfaceColumns)
}

func (c *neighborsCmd) Run(e env, s *showCmd) error {
	return show(e, s, "neighbors", flowFilter{linkFilter: c.linkFilter}, neighborColumns)
}

func (c *routesCmd) Run(e env, s *showCmd) error {
	return show(e, s, "routes", c.flowFilter, routeColumns)
}

func (c *joinsCmd) Run(e env, s *showCmd) error {
	return show(e, s, "joins", c.flowFilter, joinColumns)
}

func (c *assertsCmd) Run(e env, s *showCmd) error {
	return show(e, s, "asserts", c.flowFilter, assertColumns)
}

func (c *membersCmd) Run(e env, s *showCmd) error {
	return show(e, s, "members", c.flowFilter, memberColumns)
}

func (c *rpCmd) Run(e env, s *showCmd) error {
	f := flowFilter{groupFilter: c.groupFilter, Addrs: []string{c.Addr}}
	if q, err := f.query(s.outputFlags); err == nil && q.Source.IsValid() {
		return usagef("%s is not a group or a range of groups, such as 239.1.1.1 or ff05::/16", c.Addr)
	}
	return show(e, s, "rp", f, mappingColumns)
}

func (c *rpfCmd) Run(e env, s *showCmd) error { return show(e, s, "rpf", c.flowFilter, rpfColumns) }

func (bsrCmd) Run(e env, s *showCmd) error { return show(e, s, "bsr", flowFilter{}, zoneColumns) }

func (countersCmd) Run(e env, s *showCmd) error {
	return show(e, s, "counters", flowFilter{}, counterColumns)
}

// show prints one of the daemon's tables as it comes in.
func show[Row any](e env, s *showCmd, name string, f flowFilter, columns func(Row) []cell) error {
	q, err := f.query(s.outputFlags)
	if err != nil {
		return err
	}
	answer, err := control.Ask(e.ctx, e.socket, "GET /"+name, q)
	if err != nil {
		return err
	}
	out := bufio.NewWriter(e.stdout)
	if s.JSON {
		err = printJSON(out, answer)
	} else {
		t := newTable(out, columns(*new(Row)))
		err = control.Read(answer, func(r Row) error { return t.add(columns(r)) })
		t.flush()
	}
	if e.ctx.Err() != nil {
		err = errors.New("interrupted")
	}
	if flushErr := out.Flush(); err == nil {
		return flushErr
	}
	return err
}

// printJSON leaves the array open after an error, so that no reader takes a part of
// a table for all of it.
func printJSON(out *bufio.Writer, answer *control.Answer) error {
	before, end := "[\n", "[]\n"
	err := control.Read(answer, func(r json.RawMessage) error {
		_, err := fmt.Fprintf(out, "%s  %s", before, r)
		before, end = ",\n", "\n]\n"
		return err
	})
	if err == nil {
		fmt.Fprint(out, end)
	}
	return err
}

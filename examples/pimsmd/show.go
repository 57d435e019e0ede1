package main

import (
	"bufio"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"text/tabwriter"
)

type showCmd struct {
	JSON bool `help:"Print a JSON array in place of a table."`

	Neighbors neighborsCmd `cmd:"" aliases:"neighbours" help:"The PIM routers on each link."`
	Routes    routesCmd    `cmd:"" help:"The (*,G) and (S,G) multicast routes."`
}

type (
	neighborsCmd struct{}
	routesCmd    struct{}
)

func (neighborsCmd) Run(e env, c *showCmd) error { return show[neighborRow](e, "neighbors", c.JSON) }
func (routesCmd) Run(e env, c *showCmd) error    { return show[routeRow](e, "routes", c.JSON) }

// row is one line of a table, and one JSON object.
type row interface {
	header() []string
	cells() []string
}

func show[Row row](e env, table string, asJSON bool) error {
	if asJSON {
		return showJSON(e, table)
	}
	// Columns are aligned a page at a time, so that a long table streams.
	const page = 10000
	buffered := bufio.NewWriter(e.stdout)
	out := tabwriter.NewWriter(buffered, 0, 0, 2, ' ', 0)
	fmt.Fprintln(out, strings.Join((*new(Row)).header(), "\t"))
	count := 0
	err := fetch(e, table, func(r Row) {
		cells := r.cells()
		for i := range cells {
			cells[i] = cmp.Or(cells[i], "-")
		}
		fmt.Fprintln(out, strings.Join(cells, "\t"))
		if count++; count%page == 0 {
			_ = out.Flush() // buffered keeps the error
		}
	})
	if err != nil {
		return err
	}
	return errors.Join(out.Flush(), buffered.Flush())
}

func showJSON(e env, table string) error {
	out := bufio.NewWriter(e.stdout)
	before, end := "[\n", "[]\n"
	err := fetch(e, table, func(r json.RawMessage) {
		fmt.Fprintf(out, "%s  %s", before, r)
		before, end = ",\n", "\n]\n"
	})
	if err != nil {
		return err
	}
	fmt.Fprint(out, end)
	return out.Flush()
}

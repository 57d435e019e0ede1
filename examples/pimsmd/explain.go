package main

import (
	"fmt"
	"strings"

	"github.com/pimsm/pimsm/examples/pimsmd/internal/config"
	"github.com/pimsm/pimsm/examples/pimsmd/internal/control"
)

type explainCmd struct {
	Group  string `arg:"" help:"The group."`
	Source string `arg:"" optional:"" help:"The source. Without it, the router picks one that it knows, or speaks of the shared tree."`
	JSON   bool   `help:"Print a JSON object."`
}

func (explainCmd) Help() string {
	return `Start at the receiver's router, and move toward the source.

Examples:

	pimsmd explain 239.1.1.1
	pimsmd explain 232.1.1.1 10.0.1.10`
}

func (c *explainCmd) Run(e env) error {
	q, err := flowFilter{Addrs: []string{c.Group, c.Source}}.query(outputFlags{})
	if err != nil && c.Source != "" {
		return err
	}
	group := c.Group
	if q.Group.IsSingleIP() {
		group = q.Group.Addr().String()
	}
	if _, err := config.ParseGroup(group); err != nil {
		return usageError{err}
	}
	if q.Source.IsValid() && !q.Source.IsSingleIP() {
		return usagef("%v is a prefix; name one source", q.Source)
	}
	_, err = askOne(e, "GET /explain", q, c.JSON, func(x control.Explanation) string {
		flow := notation(control.Tree{Source: x.Source, Group: x.Group})
		return fmt.Sprintf("%s: %s\n  %s\n", flow, x.Verdict, strings.Join(x.Lines, "\n  "))
	})
	return err
}

package main

import (
	"encoding/json"
	"fmt"
	"strings"

	"github.com/pimsm/pimsm/examples/pimsmd/internal/control"
)

type watchCmd struct {
	outputFlags
	flowFilter
}

func (watchCmd) Help() string {
	return `It prints a line for each event until it is interrupted.

Examples:

	pimsmd watch
	pimsmd watch --json 239.1.0.0/16`
}

func (c *watchCmd) Run(e env) error {
	q, err := c.query(c.outputFlags)
	if err != nil {
		return err
	}
	answer, err := control.Ask(e.ctx, e.socket, "GET /events", q)
	if err != nil {
		return err
	}
	fmt.Fprintln(e.stderr, "Watching for events. Press Ctrl-C to stop.")
	line := func(text string) error {
		_, err := fmt.Fprintln(e.stdout, text)
		return err
	}
	if c.JSON {
		err = control.Read(answer, func(raw json.RawMessage) error { return line(string(raw)) })
	} else {
		err = control.Read(answer, func(event control.Event) error { return line(eventText(event)) })
	}
	if e.ctx.Err() != nil {
		return nil
	}
	return err
}

func eventText(e control.Event) string {
	var parts []string
	add := func(has bool, before string, value any) {
		if has {
			parts = append(parts, before+fmt.Sprint(value))
		}
	}
	add(e.Group.IsValid() || e.RP.IsValid(), "", notation(e.Tree))
	add(e.Address.IsValid(), "", e.Address)
	add(e.Interface != "", "on ", e.Interface)
	add(e.Zone.IsValid(), "in zone ", e.Zone)
	add(e.Reason != "", "(", e.Reason+")")
	add(e.Count > 0, "", e.Count)
	return strings.TrimSpace(fmt.Sprintf("%s  %s  %-18s  %s", e.Time.Local().Format("15:04:05.000"), e.Family, e.Kind, strings.Join(parts, " ")))
}

package main

import (
	"cmp"
	"encoding/json"
	"fmt"
	"net/netip"

	"github.com/pimsm/pimsm/examples/pimsmd/internal/config"
	"github.com/pimsm/pimsm/examples/pimsmd/internal/control"
)

// The flags that choose rows. A command embeds those that make sense for it.
type (
	outputFlags struct {
		JSON bool `help:"Print JSON."`
		IPv4 bool `name:"ipv4" short:"4" help:"Only IPv4."`
		IPv6 bool `name:"ipv6" short:"6" help:"Only IPv6."`
	}
	linkFilter struct {
		Interface string `short:"i" placeholder:"NAME" help:"Only this interface."`
	}
	groupFilter struct {
		Group string `short:"g" placeholder:"PREFIX" help:"Only this group or range."`
	}
	sourceFilter struct {
		Source string `short:"s" placeholder:"PREFIX" help:"Only this source or prefix."`
	}
	flowFilter struct {
		linkFilter
		groupFilter
		sourceFilter
		Addrs []string `arg:"" optional:"" name:"address" help:"A group, a source or both, in place of the flags."`
	}
)

// query sorts the arguments into group and source, as their addresses tell which is
// which, and routers differ in the order that they want.
func (f flowFilter) query(o outputFlags) (q control.Query, err error) {
	q.Interface = f.Interface
	if o.IPv4 && !o.IPv6 {
		q.Family = "ipv4"
	} else if o.IPv6 && !o.IPv4 {
		q.Family = "ipv6"
	}
	for i, text := range append([]string{f.Group, f.Source}, f.Addrs...) {
		if text == "" || text == "*" {
			continue
		}
		p, err := config.ParsePrefix(text)
		if err != nil {
			return q, usageError{err}
		}
		to, kind := &q.Source, "source"
		if p.Addr().IsMulticast() {
			to, kind = &q.Group, "group"
		}
		switch {
		case i == 0 && kind != "group":
			return q, usagef("--group: %s is not a group or a range of groups, such as 239.1.1.1 or ff05::/16", text)
		case i == 1 && kind != "source":
			return q, usagef("--source: %s is a group; did you mean --group?", text)
		case to.IsValid():
			return q, usagef("%s is a second %s; give one", text, kind)
		}
		*to = p
	}
	if !q.HasFamily("ipv4") && !q.HasFamily("ipv6") {
		return q, usagef("IPv4 and IPv6 are mixed, so nothing can match")
	}
	return q, nil
}

// askOne prints an answer of one object, as the daemon sent it or as text.
func askOne[Row any](e env, request string, q control.Query, asJSON bool, text func(Row) string) (row Row, _ error) {
	answer, err := control.Ask(e.ctx, e.socket, request, q)
	if err != nil {
		return row, err
	}
	err = control.Read(answer, func(raw json.RawMessage) error {
		if err := json.Unmarshal(raw, &row); err != nil {
			return err
		}
		out := string(raw) + "\n"
		if !asJSON {
			out = text(row)
		}
		_, err := fmt.Fprint(e.stdout, out)
		return err
	})
	return row, err
}

// notation writes a tree as the RFC does.
func notation(t control.Tree) string {
	if !t.Group.IsValid() {
		return fmt.Sprintf("(*,*,%v)", t.RP)
	}
	return fmt.Sprintf("(%s,%v)", cmp.Or(addr(t.Source), "*"), t.Group)
}

func addr(a netip.Addr) string {
	if !a.IsValid() {
		return ""
	}
	return a.String()
}

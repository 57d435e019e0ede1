package pimtest

import (
	"fmt"
	"slices"
	"strings"

	"github.com/pimsm/pimsm/mfib"
)

// Graphviz returns a picture of the network in the DOT language, with a flow's
// tree as the forwarding entries have it now. Render it with "dot -Tsvg".
//
// A green arrow carries the flow to a node that accepts it, and a red one to a
// node that does not. What is down is dashed. Links show their [Link.Count].
func (n *Network) Graphviz(flow mfib.Flow) string {
	var b strings.Builder
	fmt.Fprintf(&b, "digraph {\n\tlabel=%q\n\tedge [dir=none color=gray]\n", n.WithNames(flow.String()))
	for _, node := range n.nodes {
		shape, label := "box", node.name
		if r, ok := node.role.(*Router); ok {
			shape = "ellipse"
			if e, ok := r.ForwardingEntry(flow); ok && e.IIF == mfib.RegisterTunnel {
				label += "\nfrom Registers"
			} else if slices.Contains(e.OIFs, mfib.RegisterTunnel) {
				label += "\nregistering"
			}
		}
		fmt.Fprintf(&b, "\tn%d [label=%q shape=%s%s]\n", node.id, label, shape, dashedIf(node.off))
	}
	for _, l := range n.links {
		l.draw(&b, flow)
	}
	b.WriteString("}\n")
	return b.String()
}

func (l *Link) draw(b *strings.Builder, flow mfib.Flow) {
	const taken, refused = "dir=forward color=darkgreen penwidth=2", "dir=forward color=red"
	label := l.name
	if count := l.counts[flow]; count > 0 {
		label += fmt.Sprintf(" (%d)", count)
	}

	if l.pointToPoint && len(l.ifaces) == 2 {
		from, to := l.ifaces[0], l.ifaces[1]
		if to.sends(flow) {
			from, to = to, from
		}
		style := ""
		if from.sends(flow) {
			if style = " " + refused; to.accepts(flow) {
				style = " " + taken
			}
		}
		fmt.Fprintf(b, "\tn%d -> n%d [label=%q%s%s]\n", from.node.id, to.node.id, label, style, dashedIf(!from.Up() || !to.Up()))
		return
	}

	fmt.Fprintf(b, "\tl%d [label=%q shape=underline]\n", l.id, label)
	carries := slices.ContainsFunc(l.ifaces, func(i *Interface) bool { return i.sends(flow) })
	for _, i := range l.ifaces {
		switch {
		case i.sends(flow):
			fmt.Fprintf(b, "\tn%d -> l%d [%s]\n", i.node.id, l.id, taken)
		case carries && i.accepts(flow):
			fmt.Fprintf(b, "\tl%d -> n%d [%s]\n", l.id, i.node.id, taken)
		default:
			fmt.Fprintf(b, "\tl%d -> n%d [%s]\n", l.id, i.node.id, strings.TrimSpace(dashedIf(!i.Up())))
		}
	}
}

func dashedIf(down bool) string {
	if down {
		return " style=dashed"
	}
	return ""
}

func (i *Interface) sends(flow mfib.Flow) bool {
	if r, ok := i.node.role.(*Router); ok {
		e, _ := r.ForwardingEntry(flow)
		return i.Up() && slices.Contains(e.OIFs, i.index)
	}
	return i.Up() && i.has(flow.Source)
}

func (i *Interface) accepts(flow mfib.Flow) bool {
	switch role := i.node.role.(type) {
	case *Router:
		e, _ := role.ForwardingEntry(flow)
		return i.Up() && (e.IIF == i.index || e.NextIIF == i.index)
	case *Host:
		return i.Up() && role.Wants(flow)
	}
	return false
}

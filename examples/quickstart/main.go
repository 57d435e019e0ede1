// Quickstart routes one multicast stream across three simulated PIM routers, and
// prints what they say to each other. It needs no privileges, on any system.
package main

import (
	"fmt"
	"io"
	"log"
	"os"
	"time"

	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/pim/pimtest"
	"github.com/pimsm/pimsm/wire"
)

const picture = `              RP
             /  \
S --- First ---- Last --- H

S is a source, H a receiver, and G their group.
`

func main() {
	if err := run(os.Stdout, pim.IPv4); err != nil {
		log.Fatal(err)
	}
}

func run(w io.Writer, family pim.Family) error {
	n := pimtest.NewNetwork(pimtest.Config{Family: family})
	source, receiver := n.AddHost("S"), n.AddHost("H")
	first, rp, last := n.AddRouter("First"), n.AddRouter("RP"), n.AddRouter("Last")
	n.Connect(source, first)
	n.Connect(first, rp)
	n.Connect(rp, last)
	n.Connect(first, last)
	n.Connect(last, receiver)
	n.SetRP(rp.Addr())
	group := n.Group(1)
	n.SetName(group, "G")

	fmt.Fprint(w, picture)
	n.Run(10 * time.Second) // The routers find each other.

	// Print the PIM messages that build trees. Each crosses its link as real bytes.
	n.Tap(func(p pimtest.Packet) {
		if m := p.PIM(); m != nil && m.Type() != wire.TypeHello {
			fmt.Fprintf(w, "  %7.3fs  %-5s  %s\n", p.Time.Seconds(), p.From.Node(), p.Summary())
		}
	})

	fmt.Fprintln(w, "\nH joins G, and the shared tree grows from Last to the RP.")
	receiver.Join(group)
	n.Run(time.Second)

	fmt.Fprintln(w, "\nS starts to send. First wraps the packets in Registers for the RP,")
	fmt.Fprintln(w, "which passes them down the shared tree. The RP and Last both join towards S.")
	stream := source.Stream(pimtest.Traffic{Group: group, Count: 100, Interval: 100 * time.Millisecond})
	n.Run(50 * time.Millisecond)

	fmt.Fprintln(w, "\nPackets now also arrive natively. Once the old path has caught up, Last switches")
	fmt.Fprintln(w, "to the shortest-path tree and prunes S off the shared one. The Registers stop.")
	n.Run(15 * time.Second)

	fmt.Fprintln(w, "\nData packets on each link:")
	for _, link := range n.Links() {
		fmt.Fprintf(w, "  %-10s  %3d\n", link, link.Count(stream.Flow()))
	}
	fmt.Fprintf(w, "\nH received %v.\n", receiver.Received(stream))
	return n.Err()
}

// Gobgp embeds a PIM router beside a GoBGP server, whose best paths are the
// router's MRIB. mrib.go is the part to copy.
//
// To show it at work without privileges, the BGP session runs over loopback to a
// second server in this process, and PIM runs on a simulated network. The peer
// changes its routes, and the router's Join follows them.
package main

import (
	"context"
	"fmt"
	"io"
	"log"
	"net/netip"
	"os"
	"time"

	"github.com/osrg/gobgp/v4/pkg/packet/bgp"

	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/pim/pimtest"
	"github.com/pimsm/pimsm/wire"
)

const picture = `       A
      / \
S -- F   R --- H      R has no route to S but what BGP tells it.
      \ /
       B
`

func main() {
	if err := run(context.Background(), os.Stdout, pim.IPv4); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context, w io.Writer, family pim.Family) error {
	ctx, cancel := context.WithTimeout(ctx, 2*time.Minute)
	defer cancel()
	ours, theirs, err := startPeering(ctx)
	defer ours.Stop()
	defer theirs.Stop()
	if err != nil {
		return err
	}

	mrib := bgpMRIB{asn: asn}
	n := pimtest.NewNetwork(pimtest.Config{Family: family})
	r := n.AddRouterWith("R", pimtest.RouterConfig{Configure: func(_ *pimtest.Router, c *pim.Config) {
		mrib.links, c.MRIB = c.MRIB, &mrib
	}})
	s, h, f, a, b := n.AddHost("S"), n.AddHost("H"), n.AddRouter("F"), n.AddRouter("A"), n.AddRouter("B")
	subnet := n.Connect(s, f).Prefix()
	for _, middle := range []*pimtest.Router{a, b} {
		n.Connect(f, middle)
		n.Connect(middle, r)
	}
	n.Connect(r, h)
	group := n.SSMGroup(1)
	n.SetName(group, "G")
	h.Join(group, s.Addr())
	n.Run(10 * time.Second)

	// A real host passes router.RoutesChanged and no more. Here simulated time must
	// also wait for BGP, which runs in real time.
	router, changed := r.PIM(), make(chan struct{}, 1)
	err = mrib.follow(ctx, ours, func(prefixes ...netip.Prefix) {
		router.RoutesChanged(prefixes...)
		select {
		case changed <- struct{}{}:
		default:
		}
	})
	if err != nil {
		return err
	}

	fmt.Fprint(w, picture)
	sent := n.Capture()
	for _, step := range []struct {
		what     string
		safi     uint8
		via      *pimtest.Router
		withdraw bool
	}{
		{"announces a unicast route through A", bgp.SAFI_UNICAST, a, false},
		{"changes its next hop to B", bgp.SAFI_UNICAST, b, false},
		{"announces a multicast route through A", bgp.SAFI_MULTICAST, a, false},
		{"withdraws the multicast route", bgp.SAFI_MULTICAST, a, true},
		{"withdraws the unicast route", bgp.SAFI_UNICAST, b, true},
	} {
		fmt.Fprintf(w, "\nThe BGP peer %s.\n", step.what)
		if err := announce(theirs, step.safi, subnet, step.via.To(r).Addr(), step.withdraw); err != nil {
			return err
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return fmt.Errorf("waiting for BGP: %w", ctx.Err())
		}
		n.Run(time.Second)
		stream := s.Stream(pimtest.Traffic{Group: group, Count: 10})
		n.Run(time.Second)
		for _, p := range sent.Take().From(r).OfType(wire.TypeJoinPrune) {
			fmt.Fprintf(w, "  R sends %s\n", p.Summary())
		}
		fmt.Fprintf(w, "  H gets %v\n", h.Received(stream))
	}
	return n.Err()
}

package pim_test

import (
	"context"
	"errors"
	"io"
	"log"
	"net/netip"
	"os"
	"os/signal"

	"golang.org/x/sync/errgroup"

	"github.com/pimsm/pimsm/mfib/software/afpacket"
	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/pim/netwatch"
	"github.com/pimsm/pimsm/pim/querier"
	"github.com/pimsm/pimsm/pim/rawsock"
)

// route is an IPv4 multicast router on all the links of a Linux machine.
func route(ctx context.Context, rp netip.Addr) error {
	routes, err1 := netwatch.Open(netwatch.Config{})
	plane, err2 := afpacket.New(afpacket.Config{Family: pim.IPv4})
	pimSocket, err3 := rawsock.Listen(rawsock.Config{Family: pim.IPv4})
	igmpSocket, err4 := rawsock.ListenMembership(rawsock.Config{Family: pim.IPv4})
	if err := errors.Join(err1, err2, err3, err4); err != nil {
		return err
	}
	for _, part := range []io.Closer{routes, plane, pimSocket, igmpSocket} {
		defer part.Close()
	}
	router, err := pim.New(pim.Config{
		Family: pim.IPv4, Transport: pimSocket, Plane: plane, MRIB: routes,
		StaticRPs: []pim.StaticRP{{Addr: rp}},
	})
	if err != nil {
		return err
	}
	routes.OnRoutes(router.RoutesChanged)
	igmp, err := querier.New(querier.Config{Family: pim.IPv4, Transport: igmpSocket, Sink: router})
	if err != nil {
		return err
	}
	for _, link := range routes.Links() {
		err = errors.Join(err, router.SetInterface(link, pim.InterfaceConfig{}), igmp.SetInterface(link, querier.InterfaceConfig{}))
	}
	if err != nil {
		return err
	}
	g, ctx := errgroup.WithContext(ctx)
	g.Go(func() error { return routes.Run(ctx) })
	g.Go(func() error { return router.Run(ctx) })
	g.Go(func() error { return igmp.Run(ctx) })
	return g.Wait()
}

// A whole router for Linux, from the ready-made parts. It needs CAP_NET_RAW. A host
// that outlives its router also closes the sockets, the plane and the watcher.
func Example() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	defer stop()
	if err := route(ctx, netip.MustParseAddr("10.0.12.2")); err != nil {
		log.Print(err)
	}
}

package main

import (
	"context"
	"errors"
	"log/slog"
	"syscall"

	"golang.org/x/sync/errgroup"

	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/pim/netwatch"
)

// daemon is a stack for each address family, over one view of the kernel.
type daemon struct {
	config  *config
	log     *slog.Logger
	watcher *netwatch.Watcher
	stacks  []*stack
}

// runDaemon routes until ctx ends or a part fails.
func runDaemon(ctx context.Context, c *config, log *slog.Logger) error {
	watcher, err := netwatch.Open(netwatch.Config{Logger: log})
	if err != nil {
		return err
	}
	defer watcher.Close()
	d := &daemon{config: c, log: log, watcher: watcher}

	for _, family := range []pim.Family{pim.IPv4, pim.IPv6} {
		s, err := openStack(family, c, watcher, log.With("family", family.String()))
		if family == pim.IPv6 && errors.Is(err, syscall.EAFNOSUPPORT) {
			log.Warn("the kernel has no IPv6, so only IPv4 is routed")
			continue
		}
		if err != nil {
			return err
		}
		defer s.close()
		watcher.OnRoutes(s.router.RoutesChanged)
		d.stacks = append(d.stacks, s)
	}

	// Nothing has been sent yet, so a second daemon that stops here has done no harm.
	control, err := listenControl(c.socket)
	if err != nil {
		return err
	}
	defer control.Close()

	log.Info("started", "socket", c.socket)
	parts, ctx := errgroup.WithContext(ctx)
	for _, s := range d.stacks {
		s.log.Info("forwarding", "plane", s.plane.kind, "reason", s.plane.reason)
		parts.Go(func() error { return s.router.Run(ctx) })
		parts.Go(func() error { return s.querier.Run(ctx) })
	}
	parts.Go(func() error { return watcher.Run(ctx) })
	parts.Go(func() error { d.followLinks(ctx); return nil })
	parts.Go(func() error { return d.serveControl(ctx, control) })
	if err := parts.Wait(); err != nil {
		return err
	}
	log.Info("stopped")
	return nil
}

// Package daemon is pimsmd's running router. To see how a host embeds the library,
// read stack.go, which puts the parts together, and apply.go, which keeps them in
// step with the config and the links.
package daemon

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"os"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/pimsm/pimsm/examples/pimsmd/internal/config"
	"github.com/pimsm/pimsm/examples/pimsmd/internal/control"
	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/pim/netwatch"
)

// Options are what the command line gives.
type Options struct {
	File    string // may be empty
	Flags   config.Flags
	Socket  string
	Version string
	Log     io.Writer
}

// daemon is a stack for each address family, over one view of the kernel.
type daemon struct {
	Options
	log      *slog.Logger
	logLevel slog.LevelVar
	watcher  *netwatch.Watcher
	stacks   []*stack
	// retry fires when what the system has refused is to be tried again.
	retry         *time.Timer
	reloadRefused atomic.Bool

	// mu guards config and what the stacks have applied of it. A config, once
	// loaded, is replaced and never changed.
	mu     sync.Mutex
	config *config.Config
}

// Run routes until ctx ends or a part fails.
func Run(ctx context.Context, o Options) error {
	hangups := make(chan os.Signal, 1)
	defer notifyHangup(hangups)()

	d := &daemon{Options: o, retry: time.NewTimer(retryInterval)}
	c, err := d.load()
	if err != nil {
		return err
	}
	d.config = c
	d.logLevel.Set(c.LogLevel)
	if options := (&slog.HandlerOptions{Level: &d.logLevel}); c.LogFormat == "json" {
		d.log = slog.New(slog.NewJSONHandler(o.Log, options))
	} else {
		d.log = slog.New(slog.NewTextHandler(o.Log, options))
	}

	d.watcher, err = netwatch.Open(netwatch.Config{VRF: c.Routing.VRF, Table: c.Routing.Table, Preference: c.Routing.Preference, Logger: d.log})
	if err != nil {
		return err
	}
	defer d.watcher.Close()

	for _, family := range c.Routing.Families {
		s, err := openStack(family, c, d.watcher, d.log.With("family", family.String()))
		if family == pim.IPv6 && len(d.stacks) > 0 && errors.Is(err, syscall.EAFNOSUPPORT) {
			d.log.Warn("the kernel has no IPv6, so only IPv4 is routed")
			continue
		}
		if err != nil {
			return err
		}
		defer s.close()
		d.stacks = append(d.stacks, s)
	}

	// Nothing has been sent yet, so a second daemon that stops here has done no harm.
	socket, err := control.Listen(o.Socket)
	if err != nil {
		return err
	}
	defer socket.Close()
	parts, ctx := errgroup.WithContext(ctx)
	if at := c.MetricsListen; at.IsValid() {
		l, err := net.ListenTCP("tcp", net.TCPAddrFromAddrPort(at))
		if err != nil {
			return fmt.Errorf("metrics: %w; choose another address", err)
		}
		parts.Go(func() error { return d.serve(ctx, l, d.metricsHandler()) })
	}

	d.log.Info("started", "version", o.Version, "socket", o.Socket)
	for _, s := range d.stacks {
		s.log.Info("forwarding", "plane", s.plane.kind, "reason", s.plane.reason)
		parts.Go(func() error { return s.router.Run(ctx) })
		parts.Go(func() error { return s.querier.Run(ctx) })
	}
	linksChanged := make(chan struct{}, 1)
	d.watcher.OnLinks(func([]pim.Link) {
		select {
		case linksChanged <- struct{}{}:
		default:
		}
	})
	d.refresh()
	d.warnOfAbsent(c)
	parts.Go(func() error { return d.watcher.Run(ctx) })
	parts.Go(func() error { d.follow(ctx, linksChanged, hangups); return nil })
	parts.Go(func() error { return d.serve(ctx, socket, d.controlHandler()) })
	if err := parts.Wait(); err != nil {
		return err
	}
	d.log.Info("stopped")
	return nil
}

// follow keeps the stacks up to date until ctx ends.
func (d *daemon) follow(ctx context.Context, linksChanged <-chan struct{}, hangups <-chan os.Signal) {
	for {
		select {
		case <-linksChanged:
			d.refresh()
		case <-d.retry.C:
			d.refresh()
		case <-hangups:
			_, _ = d.reload(control.Query{}) // it logs the outcome
		case <-ctx.Done():
			return
		}
	}
}

func (d *daemon) controlHandler() http.Handler {
	mux := http.NewServeMux()
	mux.Handle("GET /interfaces", control.Table(d.interfaces))
	mux.Handle("GET /neighbors", table(d, view.neighbors))
	mux.Handle("GET /routes", table(d, view.routes))
	mux.Handle("GET /joins", table(d, view.joins))
	mux.Handle("GET /asserts", table(d, view.asserts))
	mux.Handle("GET /members", table(d, view.members))
	mux.Handle("GET /rp", table(d, view.mappings))
	mux.Handle("GET /bsr", table(d, view.zones))
	mux.Handle("GET /rpf", table(d, view.rpfs))
	mux.Handle("GET /counters", table(d, view.counters))
	mux.Handle("GET /events", control.Stream(d.events))
	mux.Handle("GET /explain", control.One(d.explain))
	mux.Handle("POST /reload", control.One(d.reload))
	return mux
}

// serve answers HTTP requests until ctx ends.
func (d *daemon) serve(ctx context.Context, l net.Listener, h http.Handler) error {
	server := &http.Server{
		Handler: h, ReadHeaderTimeout: 10 * time.Second, IdleTimeout: 5 * time.Minute,
		ErrorLog: slog.NewLogLogger(d.log.Handler(), slog.LevelWarn),
	}
	defer context.AfterFunc(ctx, func() { server.Close() })()
	if err := server.Serve(l); ctx.Err() == nil {
		return fmt.Errorf("serving %v: %w", l.Addr(), err)
	}
	return nil
}

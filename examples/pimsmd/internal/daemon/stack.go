package daemon

import (
	"io"
	"log/slog"
	"slices"
	"sync/atomic"

	"github.com/pimsm/pimsm/examples/pimsmd/internal/config"
	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/pim/netwatch"
	"github.com/pimsm/pimsm/pim/querier"
	"github.com/pimsm/pimsm/pim/rawsock"
)

// stack is all that one address family needs: a router with its forwarding
// plane, and a querier that tells it of members.
type stack struct {
	family     pim.Family
	log        *slog.Logger
	transport  *rawsock.Transport
	membership *rawsock.MembershipTransport
	plane      plane
	router     *pim.Router
	querier    *querier.Querier
	opened     []io.Closer

	// applied and links are what the router and the querier have been told.
	applied *config.Config
	links   map[int]*link
	// filters are read by the policies, which run under the router's lock and so
	// cannot wait for the daemon's.
	filters atomic.Pointer[map[int]config.LinkFilters]
}

// openStack returns a stack without interfaces, which therefore sends nothing.
func openStack(family pim.Family, c *config.Config, watcher *netwatch.Watcher, log *slog.Logger) (_ *stack, err error) {
	s := &stack{family: family, log: log, applied: c, links: map[int]*link{}}
	s.filters.Store(new(map[int]config.LinkFilters))
	defer func() {
		if err != nil {
			s.close()
		}
	}()

	sockets := rawsock.Config{Family: family, VRF: c.Routing.VRF}
	if s.transport, err = rawsock.Listen(sockets); err != nil {
		return nil, err
	}
	s.opened = append(s.opened, s.transport)

	if s.plane, err = openPlane(family, c, watcher.Links(), log); err != nil {
		return nil, err
	}
	s.opened = append(s.opened, s.plane)

	s.router, err = pim.New(pim.Config{
		Family: family, Transport: s.transport, Plane: s.plane.ForwardingPlane, MRIB: watcher, Logger: log,
		Timers: c.Timers, Limits: c.Limits, Policy: c.Policy.Router(family, s.filtersOf),
		StaticRPs: c.StaticRPsOf(family), AnycastRPs: c.AnycastRPsOf(family), BSR: c.BSROf(family),
	})
	if err != nil {
		return nil, err
	}
	s.opened = append(s.opened, s.router)
	watcher.OnRoutes(s.router.RoutesChanged)

	if s.membership, err = rawsock.ListenMembership(sockets); err != nil {
		return nil, err
	}
	s.opened = append(s.opened, s.membership)

	s.querier, err = querier.New(querier.Config{
		Family: family, Transport: s.membership, Sink: s.router, Logger: log, Policy: c.Policy.Querier(s.filtersOf),
	})
	if err != nil {
		return nil, err
	}
	s.opened = append(s.opened, s.querier)
	return s, nil
}

func (s *stack) filtersOf(ifIndex int) config.LinkFilters { return (*s.filters.Load())[ifIndex] }

func (s *stack) close() {
	for _, part := range slices.Backward(s.opened) {
		if err := part.Close(); err != nil {
			s.log.Warn("closing failed", "error", err)
		}
	}
}

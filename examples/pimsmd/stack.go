package main

import (
	"io"
	"log/slog"
	"slices"

	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/pim/querier"
	"github.com/pimsm/pimsm/pim/rawsock"
)

// stack is all that one address family needs: a router with its forwarding
// plane, and a querier that tells it of members.
type stack struct {
	family  pim.Family
	log     *slog.Logger
	plane   plane
	router  *pim.Router
	querier *querier.Querier

	links  map[int]pim.Link // those in use; followLinks owns it
	opened []io.Closer
}

func openStack(family pim.Family, c *config, routes pim.MRIB, log *slog.Logger) (_ *stack, err error) {
	s := &stack{family: family, log: log, links: map[int]pim.Link{}}
	defer func() {
		if err != nil {
			s.close()
		}
	}()

	transport, err := rawsock.Listen(rawsock.Config{Family: family})
	if err != nil {
		return nil, err
	}
	s.opened = append(s.opened, transport)

	s.plane, err = openPlane(c, family, log)
	if err != nil {
		return nil, err
	}
	s.opened = append(s.opened, s.plane)

	s.router, err = pim.New(pim.Config{
		Family: family, Transport: transport, Plane: s.plane.ForwardingPlane, MRIB: routes, Logger: log,
		StaticRPs: c.staticRPsOf(family), Policy: c.policy, BSR: c.bsrOf(family),
	})
	if err != nil {
		return nil, err
	}
	s.opened = append(s.opened, s.router)

	membership, err := rawsock.ListenMembership(rawsock.Config{Family: family})
	if err != nil {
		return nil, err
	}
	s.opened = append(s.opened, membership)

	s.querier, err = querier.New(querier.Config{
		Family: family, Transport: membership, Sink: s.router, Logger: log,
		Policy: querier.Policy{SSMRanges: c.policy.SSMRanges},
	})
	if err != nil {
		return nil, err
	}
	s.opened = append(s.opened, s.querier)
	return s, nil
}

func (s *stack) close() {
	for _, part := range slices.Backward(s.opened) {
		if err := part.Close(); err != nil {
			s.log.Warn("closing failed", "error", err)
		}
	}
}

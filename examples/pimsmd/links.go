package main

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/pimsm/pimsm/pim"
)

// retryInterval is the time until a link that could not be used is tried again.
const retryInterval = 5 * time.Second

// followLinks keeps the stacks on the configured links as these come, go and
// change, until ctx ends.
func (d *daemon) followLinks(ctx context.Context) {
	changed := make(chan struct{}, 1)
	d.watcher.OnLinks(func([]pim.Link) {
		select {
		case changed <- struct{}{}:
		default:
		}
	})
	for _, i := range d.config.interfaces {
		if !slices.ContainsFunc(d.watcher.Links(), func(l pim.Link) bool { return l.Name == i.name }) {
			d.log.Warn("interface is missing or down, and will be used once it runs", "interface", i.name)
		}
	}
	for ctx.Err() == nil {
		var retry <-chan time.Time
		links := d.watcher.Links()
		for _, s := range d.stacks {
			if !s.setLinks(ctx, d.config, links) {
				retry = time.After(retryInterval)
			}
		}
		select {
		case <-changed:
		case <-retry:
		case <-ctx.Done():
		}
	}
}

// setLinks applies the difference, and reports whether all of it worked.
func (s *stack) setLinks(ctx context.Context, c *config, all []pim.Link) (ok bool) {
	// A link without an address to speak from is left out. That is also how one
	// looks on which IPv6 is disabled.
	wanted := slices.DeleteFunc(slices.Clone(all), func(l pim.Link) bool {
		_, configured := c.forLink(l.Name)
		return !configured || !l.PrimaryAddr(s.family).IsValid()
	})
	// An error after ctx has ended says only that the stack is closed.
	failed := func(message string, l pim.Link, err error) bool {
		if err != nil && ctx.Err() == nil {
			s.log.Error(message, "interface", l.Name, "error", err)
		}
		return err != nil
	}
	for _, index := range slices.Sorted(maps.Keys(s.links)) {
		if l := s.links[index]; !slices.ContainsFunc(wanted, func(w pim.Link) bool { return w.Index == index }) {
			failed("removing an interface failed", l, s.removeLink(l))
		}
	}
	ok = true
	for _, l := range wanted {
		settings, _ := c.forLink(l.Name)
		if failed("cannot use an interface; will try again", l, s.setLink(l, settings)) {
			ok = false
		}
	}
	return ok
}

func (s *stack) setLink(l pim.Link, c interfaceConfig) error {
	// The router comes first, to take the members that the querier finds.
	if err := s.router.SetInterface(l, c.pim); err != nil {
		return err
	}
	_, known := s.links[l.Index]
	s.links[l.Index] = l
	if !known && s.family == pim.IPv4 {
		if sysctl := strictRPFilter(l.Name); sysctl != "" {
			s.log.Warn("strict reverse-path filtering drops Registers and Register-Stops that take an asymmetric path; set it to 0 or 2",
				"interface", l.Name, "sysctl", sysctl)
		}
	}
	return s.querier.SetInterface(l, c.querier)
}

func (s *stack) removeLink(l pim.Link) error {
	delete(s.links, l.Index)
	return errors.Join(s.querier.RemoveInterface(l.Index), s.router.RemoveInterface(l.Index))
}

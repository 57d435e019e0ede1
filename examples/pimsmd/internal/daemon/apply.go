package daemon

import (
	"errors"
	"maps"
	"net/netip"
	"reflect"
	"slices"
	"time"

	"github.com/pimsm/pimsm/examples/pimsmd/internal/config"
	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/wire"
)

// retryInterval is the time until what the system has refused is tried again.
const retryInterval = 5 * time.Second

// link is an interface that a stack is to use.
type link struct {
	pim.Link
	settings *config.Interface
	// added says that the router has it, and members what static ones it has there.
	added   bool
	members map[netip.Addr][]netip.Addr
	// err is why some or all of the settings are not in force.
	err error
}

func (d *daemon) refresh() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.apply()
}

// apply brings the stacks in line with the config and the kernel's links. Start-up,
// a reload and a changed link all come here, and touch only what differs.
func (d *daemon) apply() (errs []error) {
	links := d.watcher.Links()
	for _, s := range d.stacks {
		errs = append(errs, s.apply(d.config, links)...)
	}
	if d.retry.Stop(); len(errs) > 0 {
		d.retry.Reset(retryInterval)
	}
	return errs
}

func (s *stack) apply(c *config.Config, all []pim.Link) (errs []error) {
	// A link without an address to speak from is left out. That is also how one
	// looks on which IPv6 is disabled.
	wanted := slices.DeleteFunc(slices.Clone(all), func(l pim.Link) bool { return !s.serves(c, l) || !l.PrimaryAddr(s.family).IsValid() })
	filters := map[int]config.LinkFilters{}
	for _, l := range wanted {
		filters[l.Index] = c.Link(l.Name).Filters
	}

	refilter := false
	for _, index := range slices.Sorted(maps.Keys(s.links)) {
		l := s.links[index]
		if f, stays := filters[index]; stays {
			refilter = refilter || !reflect.DeepEqual(f, l.settings.Filters)
		} else if err := s.removeLink(l); isFailure(err) {
			s.log.Error("removing an interface failed", "interface", l.Name, "error", err)
		}
	}
	s.filters.Store(&filters)

	setLinks := func() (errs []error) {
		for _, l := range wanted {
			if err := s.setLink(l, c.Link(l.Name)); isFailure(err) {
				errs = append(errs, err)
			}
		}
		return errs
	}
	if s.applied.Policy.StarStarRP && !c.Policy.StarStarRP {
		setLinks() // the policy can change only once no link needs it; what fails comes again below
	}
	if err := s.configure(c, refilter); isFailure(err) {
		s.log.Error("cannot apply the config; will try again", "error", err)
		errs = append(errs, err)
	}
	return append(errs, setLinks()...)
}

func (s *stack) serves(c *config.Config, l pim.Link) bool {
	settings := c.Link(l.Name)
	return settings != nil && slices.Contains(settings.Families, s.family)
}

// isFailure is false for the errors that say only that the daemon is stopping.
func isFailure(err error) bool {
	return err != nil && !errors.Is(err, pim.ErrClosed)
}

// ifChanged calls set with the new value, unless the old is the same.
func ifChanged[T any](old, now T, set func(T) error) error {
	if reflect.DeepEqual(old, now) {
		return nil
	}
	return set(now)
}

// configure applies what is not for one link. With refilter, a link's filters have
// changed, and its present neighbors and members are to be judged by them.
func (s *stack) configure(c *config.Config, refilter bool) error {
	old, f := s.applied, s.family
	var err error
	if refilter || !reflect.DeepEqual(old.Policy, c.Policy) {
		err = errors.Join(s.router.SetPolicy(c.Policy.Router(f, s.filtersOf)), s.querier.SetPolicy(c.Policy.Querier(s.filtersOf)))
	}
	err = errors.Join(err,
		ifChanged(old.Timers, c.Timers, s.router.SetTimers),
		ifChanged(old.Limits, c.Limits, s.router.SetLimits),
		ifChanged(old.StaticRPsOf(f), c.StaticRPsOf(f), s.router.SetStaticRPs),
		ifChanged(old.AnycastRPsOf(f), c.AnycastRPsOf(f), s.router.SetAnycastRPs),
		ifChanged(old.BSROf(f), c.BSROf(f), s.router.SetBSR),
	)
	if err == nil {
		s.applied = c
	}
	return err
}

func (s *stack) setLink(now pim.Link, settings *config.Interface) error {
	l := s.links[now.Index]
	if l == nil {
		l = &link{members: map[netip.Addr][]netip.Addr{}}
		s.links[now.Index] = l
	} else if l.err == nil && reflect.DeepEqual(l.Link, now) && reflect.DeepEqual(l.settings, settings) {
		return nil
	}
	l.Link, l.settings = now, settings

	// The router comes first, to take the members that the querier finds.
	err := s.router.SetInterface(now, settings.PIMOf(s.family))
	if err == nil {
		if !l.added && s.family == pim.IPv4 {
			s.warnOfRPFilter(l.Name)
		}
		l.added = true
		err = errors.Join(s.setQuerier(l), s.setStaticMembers(l))
	}
	if isFailure(err) && (l.err == nil || l.err.Error() != err.Error()) {
		s.log.Error("cannot set up an interface; will try again", "interface", l.Name, "error", err)
	}
	l.err = err
	return err
}

func (s *stack) warnOfRPFilter(link string) {
	if sysctl := strictRPFilter(link); sysctl != "" {
		s.log.Warn("strict reverse-path filtering drops Registers and Register-Stops that take an asymmetric path; set it to 0 or 2",
			"interface", link, "sysctl", sysctl)
	}
}

func (s *stack) setQuerier(l *link) error {
	if q := l.settings.QuerierOf(s.family); q.Enabled {
		return s.querier.SetInterface(l.Link, q.InterfaceConfig)
	}
	return s.querier.RemoveInterface(l.Index)
}

// setStaticMembers goes on after an error, and returns the first.
func (s *stack) setStaticMembers(l *link) (first error) {
	worked := func(err error) bool {
		if first == nil {
			first = err
		}
		return err == nil
	}
	wanted := l.settings.StaticMembers
	for _, group := range slices.SortedFunc(maps.Keys(l.members), netip.Addr.Compare) {
		if _, stays := wanted[group]; !stays && worked(s.router.Leave(l.Index, group)) {
			delete(l.members, group)
		}
	}
	for _, group := range slices.SortedFunc(maps.Keys(wanted), netip.Addr.Compare) {
		if had, ok := l.members[group]; wire.FamilyOf(group) != s.family || ok && slices.Equal(had, wanted[group]) {
			continue
		}
		if worked(s.router.Join(l.Index, group, wanted[group]...)) {
			l.members[group] = wanted[group]
		}
	}
	return first
}

func (s *stack) removeLink(l *link) error {
	delete(s.links, l.Index)
	if !l.added {
		return nil
	}
	// The router would keep the static members for the link's return, but the config
	// may have others by then.
	var errs []error
	for _, group := range slices.SortedFunc(maps.Keys(l.members), netip.Addr.Compare) {
		errs = append(errs, s.router.Leave(l.Index, group))
	}
	return errors.Join(append(errs, s.querier.RemoveInterface(l.Index), s.router.RemoveInterface(l.Index))...)
}

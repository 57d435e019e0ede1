package config

import (
	"context"
	"net/netip"
	"regexp"
	"slices"
	"sort"
	"strings"

	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/pim/querier"
)

// trial tries settings on routers and queriers that are connected to nothing. So
// the library's rules are written once, and a reload cannot stop halfway.
type trial struct {
	routers  map[pim.Family]*pim.Router
	queriers map[pim.Family]*querier.Querier
}

func newTrial() (_ *trial, err error) {
	t := &trial{map[pim.Family]*pim.Router{}, map[pim.Family]*querier.Querier{}}
	for _, f := range bothFamilies {
		t.routers[f], err = pim.New(pim.Config{Family: f, Transport: nowhere{}, Plane: noPlane{}, MRIB: nowhere{}})
		if err != nil {
			return nil, err
		}
		if t.queriers[f], err = querier.New(querier.Config{Family: f, Transport: nowhere{}}); err != nil {
			return nil, err
		}
	}
	return t, nil
}

func (t *trial) close() {
	for _, f := range bothFamilies {
		t.queriers[f].Close()
		t.routers[f].Close()
	}
}

func (t *trial) each(set func(pim.Family, *pim.Router) error) error {
	for _, f := range bothFamilies {
		if err := set(f, t.routers[f]); err != nil {
			return err
		}
	}
	return nil
}

func (t *trial) timers(timers pim.Timers) error {
	return t.routers[pim.IPv4].SetTimers(timers)
}

func (t *trial) policy(p Policy) error {
	return t.each(func(f pim.Family, r *pim.Router) error {
		return r.SetPolicy(p.Router(f, func(int) LinkFilters { return LinkFilters{} }))
	})
}

func (t *trial) rps(c *Config) error {
	return t.each(func(f pim.Family, r *pim.Router) error {
		if err := r.SetStaticRPs(c.StaticRPsOf(f)); err != nil {
			return err
		}
		return r.SetAnycastRPs(c.AnycastRPsOf(f))
	})
}

func (t *trial) bsr(c *Config) error {
	return t.each(func(f pim.Family, r *pim.Router) error { return r.SetBSR(c.BSROf(f)) })
}

var trialLink = pim.Link{Index: 1, Name: "trial"}

// onLink tries a link's PIM settings, and then whatever else is to be tried there.
func (t *trial) onLink(i *Interface, then func(pim.Family, *pim.Router) error) error {
	return t.each(func(f pim.Family, r *pim.Router) error {
		if err := r.SetInterface(trialLink, i.PIMOf(f)); err != nil {
			return err
		}
		defer func() { _ = r.RemoveInterface(trialLink.Index) }()
		return then(f, r)
	})
}

func (t *trial) link(i *Interface) error {
	return t.onLink(i, func(pim.Family, *pim.Router) error { return nil })
}

func (t *trial) member(group netip.Addr, sources []netip.Addr) error {
	return t.onLink(&Interface{}, func(f pim.Family, r *pim.Router) error {
		if !f.AllGroups().Contains(group) {
			return nil
		}
		// A member would outlast the link, and come back in every later trial.
		defer func() { _ = r.Leave(trialLink.Index, group) }()
		return r.Join(trialLink.Index, group, sources...)
	})
}

func (t *trial) querier(f pim.Family, q Querier) error {
	return t.queriers[f].SetInterface(trialLink, q.InterfaceConfig)
}

type nowhere struct{}

func (nowhere) Send(p []pim.Packet) (int, error)                { return len(p), nil }
func (nowhere) Serve(context.Context, func([]pim.Packet)) error { return nil }
func (nowhere) Lookup(netip.Addr) (pim.Route, bool)             { return pim.Route{}, false }

type noPlane struct{}

func (noPlane) SetInterface(mfib.Interface) error                { return nil }
func (noPlane) RemoveInterface(int) error                        { return nil }
func (noPlane) Write([]mfib.Update)                              {}
func (noPlane) ReadActivity([]mfib.Activity) error               { return nil }
func (noPlane) Inject([]byte) error                              { return nil }
func (noPlane) Serve(context.Context, func([]mfib.Report)) error { return nil }

var (
	libraryFrame = regexp.MustCompile(`^((pim|bsr|querier|timers): )+|interface "trial" \(index 1\): |, on trial$`)
	goName       = regexp.MustCompile(`\b[A-Z]\w*[a-z]\w*`)
)

// plainly returns an error's text without the library's and the trial's names.
func plainly(err error) string { return libraryFrame.ReplaceAllString(err.Error(), "") }

// try makes a problem of what the library says against a table that is otherwise
// sound. The library's field names become the table's keys, and the first of those
// that the file has gets the blame.
func (t *table) try(apply func() error) {
	if t.failed || t.doc.survey {
		return
	}
	err := apply()
	if err == nil {
		return
	}
	place := t.place
	text := goName.ReplaceAllStringFunc(plainly(err), func(name string) string {
		i := slices.IndexFunc(t.known, func(key string) bool { return squeeze(key) == squeeze(name) })
		if i < 0 {
			return name
		}
		if _, given := t.values[t.known[i]]; given && place == t.place {
			place = keyPlace(t.place, t.known[i])
		}
		return t.known[i]
	})
	t.failAt(place, strings.ReplaceAll(text, "\n", "; "))
}

// tryList is try for a list of tables. apply tries the first n of them, and the
// blame goes to the first that spoils the list.
func tryList(tables []*table, apply func(n int) error) {
	if len(tables) == 0 || tables[0].doc.survey || slices.ContainsFunc(tables, func(t *table) bool { return t.failed }) || apply(len(tables)) == nil {
		return
	}
	i := sort.Search(len(tables)-1, func(i int) bool { return apply(i+1) != nil })
	tables[i].try(func() error { return apply(i + 1) })
}

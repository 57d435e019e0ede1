package daemon

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"

	"github.com/pimsm/pimsm/examples/pimsmd/internal/config"
	"github.com/pimsm/pimsm/examples/pimsmd/internal/control"
)

func (d *daemon) load() (*config.Config, error) {
	c, err := config.Load(d.File, d.Flags)
	if err == nil && len(c.Interfaces) == 0 { // as when an editor has emptied the file to write it anew
		return nil, fmt.Errorf(`%s: no interface is named; add [[interface]] with name = "eth0" below it`, d.File)
	}
	return c, err
}

// reload reads the file again, and applies what differs.
func (d *daemon) reload(control.Query) (control.Reload, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.File == "" {
		err := errors.New("the daemon has no file to read again: restart it with --config FILE")
		d.log.Warn("reload refused", "error", err)
		return control.Reload{}, err
	}
	next, err := d.load()
	if d.reloadRefused.Store(err != nil); err != nil {
		for problem := range strings.SplitSeq(err.Error(), "\n") {
			d.log.Error("reload refused, and nothing has changed", "error", problem)
		}
		return control.Reload{}, fmt.Errorf("%w\nnothing has changed", err)
	}
	result := control.Reload{File: d.File, Changed: d.config.Changes(next), RestartNeeded: d.config.RestartNeeded(next), Errors: []string{}}
	next.Startup = d.config.Startup
	d.config = next
	d.logLevel.Set(next.LogLevel)
	for _, err := range d.apply() {
		result.Errors = append(result.Errors, err.Error())
	}

	d.log.Info("reloaded", "file", d.File, "changed", strings.Join(result.Changed, ", "))
	if len(result.RestartNeeded) > 0 {
		d.log.Warn("some changes need a restart", "settings", strings.Join(result.RestartNeeded, ", "))
	}
	d.warnOfAbsent(next)
	return result, nil
}

// warnOfAbsent logs what the config names and the system lacks, as that may be a typo.
func (d *daemon) warnOfAbsent(c *config.Config) {
	for _, name := range c.Unmatched(d.watcher.Links()) {
		d.log.Warn("interface is missing or down, and will be used once it runs", "interface", name)
	}
	check := func(role string, a netip.Addr) {
		if !d.isLocal(a) {
			d.log.Warn("address is not this router's, and will be used once it is", "role", role, "address", a)
		}
	}
	for _, candidate := range c.BSR.CandidateBSRs {
		check("candidate_bsr", candidate.Addr)
	}
	for _, candidate := range c.BSR.CandidateRPs {
		check("candidate_rp", candidate.Addr)
	}
}

func (d *daemon) isLocal(a netip.Addr) bool {
	route, _ := d.watcher.Lookup(a)
	return route.Local
}

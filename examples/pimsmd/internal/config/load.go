package config

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/pelletier/go-toml/v2"

	"github.com/pimsm/pimsm/bsr"
	"github.com/pimsm/pimsm/pim"
)

// Version is the newest version of the file's format. A file that names none is of
// version 1, for good.
const Version = 1

// Flags is what the command line adds to a file's lists, and sets in place of its
// other values. What is empty changes nothing.
type Flags struct {
	Interfaces, RPs, CandidateBSRs, CandidateRPs        []string
	Forwarding, SPTSwitch, LogLevel, LogFormat, Metrics string
}

// FlagError is a mistake on the command line, and not in the file.
type FlagError struct{ error }

// Load reads a file, if one is named, and then the flags. The library accepts every
// config that it returns. An error has one line for each problem.
func Load(file string, flags Flags) (*Config, error) {
	var data []byte
	if file != "" {
		var err error
		if data, err = readFile(file); err != nil {
			return nil, err
		}
	}
	return parse(file, data, flags)
}

func parse(file string, data []byte, flags Flags) (*Config, error) {
	text := plainText(data)
	lines, tooMuch := indexLines(text)
	if tooMuch != nil {
		return nil, report(file, []problem{*tooMuch})
	}
	var values map[string]any
	if err := toml.Unmarshal(text, &values); err != nil {
		return nil, report(file, []problem{syntaxProblem(text, err)})
	}
	trial, err := newTrial()
	if err != nil {
		return nil, err
	}
	defer trial.close()

	doc := &document{lines: lines}
	top := doc.table(nil, "", values)
	r := reader{trial: trial}
	if r.version(top); !top.failed { // a later version's keys would all be problems
		r.read(top)
		doc.refuseUnknown()
	}
	if top.failed {
		return nil, report(file, doc.problems)
	}
	if err := r.flags(flags); err != nil {
		return nil, FlagError{err}
	}
	return &r.Config, nil
}

// Keys returns the full name of every key and table, such as "timers.hello_period".
func Keys() (names []string) {
	doc := &document{survey: true}
	top := doc.table(nil, "", nil)
	var r reader
	r.version(top)
	r.read(top)
	for _, t := range doc.tables {
		for _, key := range t.known {
			names = append(names, nameOf(keyPlace(t.place, key)))
		}
	}
	return names
}

func (r *reader) flags(f Flags) error {
	var s pim.SPTSwitch
	err := cmp.Or(
		setFlag("forwarding", f.Forwarding, &r.Forwarding.Plane, plane),
		setFlag("log-level", f.LogLevel, &r.LogLevel, logLevel),
		setFlag("log-format", f.LogFormat, &r.LogFormat, logFormat),
		setFlag("metrics", f.Metrics, &r.MetricsListen, listen),
		setFlag("spt-switch", f.SPTSwitch, &s, spt),
		eachFlag("interface", f.Interfaces, r.interfaceFlag),
		eachFlag("rp", f.RPs, r.rpFlag),
		eachFlag("candidate-bsr", f.CandidateBSRs, r.candidateBSRFlag),
		eachFlag("candidate-rp", f.CandidateRPs, r.candidateRPFlag),
	)
	if f.SPTSwitch != "" {
		ranged := slices.DeleteFunc(r.Policy.SPT, func(rule pim.SPTRule) bool { return !rule.Groups.IsValid() })
		r.Policy.SPT = append(ranged, pim.SPTRule{LastHop: s, RP: s})
	}
	return err
}

func setFlag[T any](name, text string, to *T, parse parser[T]) error {
	if text == "" {
		return nil
	}
	return eachFlag(name, []string{text}, func(text string) (err error) {
		*to, err = parse(text)
		return err
	})
}

func eachFlag(name string, texts []string, add func(string) error) error {
	for _, text := range texts {
		if err := add(text); err != nil {
			return fmt.Errorf("--%s: %s", name, plainly(err))
		}
	}
	return nil
}

func (r *reader) interfaceFlag(name string) error {
	if _, err := parseLinkName(name); err != nil {
		return err
	}
	if i := r.match(name); i != nil && !i.Enabled && !isPattern(name) {
		return errors.New("the config file turns " + name + " off; change one of the two")
	}
	i := r.defaults
	i.Names = []string{name}
	r.Interfaces = append(r.Interfaces, i)
	return nil
}

func (r *reader) rpFlag(text string) error {
	addr, groups, err := parseRP(text)
	if err != nil {
		return err
	}
	r.StaticRPs = append(r.StaticRPs, pim.StaticRP{Addr: addr, Groups: groups})
	return r.trial.rps(&r.Config)
}

func (r *reader) candidateBSRFlag(text string) error {
	addr, err := parseUnicast(text)
	if err != nil {
		return err
	}
	r.BSR.CandidateBSRs = append(r.BSR.CandidateBSRs, bsr.CandidateBSR{Addr: addr})
	return r.trial.bsr(&r.Config)
}

func (r *reader) candidateRPFlag(text string) error {
	addr, groups, err := parseRP(text)
	if err != nil {
		return err
	}
	candidate := bsr.CandidateRP{Addr: addr}
	if groups.IsValid() {
		candidate.Groups = []netip.Prefix{groups}
	}
	r.BSR.CandidateRPs = append(r.BSR.CandidateRPs, candidate)
	return r.trial.bsr(&r.Config)
}

// parseRP parses ADDR or ADDR=GROUPS.
func parseRP(text string) (addr netip.Addr, groups netip.Prefix, err error) {
	before, after, hasGroups := strings.Cut(text, "=")
	if addr, err = parseUnicast(before); err != nil || !hasGroups {
		return addr, groups, err
	}
	if groups, err = parseGroups(after); err == nil && groups.Addr().Is4() != addr.Is4() {
		err = fmt.Errorf("%q is not a range of groups in the family of %v", after, addr)
	}
	return addr, groups, err
}

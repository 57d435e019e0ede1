package config

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
)

// document is a file that is being read. Reading goes on after a problem, so that
// one run shows them all.
type document struct {
	lines    map[string]int
	tables   []*table
	problems []problem
	// survey gives every list of tables one empty element, so that each key is
	// asked for.
	survey bool
}

type problem struct {
	line      int
	key, text string
}

// maxProblems is how many are worth reading.
const maxProblems = 20

// report returns the problems as one error, with a line for each.
func report(file string, problems []problem) error {
	slices.SortStableFunc(problems, func(a, b problem) int { return cmp.Compare(a.line, b.line) })
	var errs []error
	for _, p := range problems[:min(len(problems), maxProblems)] {
		where := file
		if p.line > 0 {
			where += fmt.Sprint(":", p.line)
		}
		if p.key != "" {
			where += ": " + p.key
		}
		errs = append(errs, fmt.Errorf("%s: %s", where, p.text))
	}
	if more := len(problems) - maxProblems; more > 0 {
		errs = append(errs, fmt.Errorf("%s: and %d more", file, more))
	}
	return errors.Join(errs...)
}

// table is a TOML table, which may be absent. The keys that are asked for are the
// ones that it may have.
type table struct {
	doc    *document
	parent *table
	place  string
	values map[string]any
	known  []string
	failed bool // it has a problem, or a table in it has
}

func (d *document) table(parent *table, place string, values map[string]any) *table {
	t := &table{doc: d, parent: parent, place: place, values: values}
	d.tables = append(d.tables, t)
	return t
}

// line returns the line of a place, or else of the nearest that holds it.
func (d *document) line(place string) int {
	for place != "" && d.lines[place] == 0 {
		place = place[:strings.LastIndexAny(place, ".[")]
	}
	return d.lines[place]
}

func (t *table) failAt(place, text string) {
	name := nameOf(place)
	if strings.ContainsFunc(name, func(r rune) bool { return r <= ' ' || r > '~' }) {
		name = fmt.Sprintf("%q", name)
	}
	t.doc.problems = append(t.doc.problems, problem{t.doc.line(place), name, text})
	for ; t != nil; t = t.parent {
		t.failed = true
	}
}

func (t *table) fail(key, format string, args ...any) {
	t.failAt(keyPlace(t.place, key), fmt.Sprintf(format, args...))
}

func (t *table) get(key string) (any, bool) {
	t.known = append(t.known, key)
	v, ok := t.values[key]
	return v, ok
}

// read sets *to if the table has a good value for the key, and reports whether so.
func read[T any](t *table, key string, to *T, parse parser[T]) bool {
	v, ok := t.get(key)
	if !ok {
		return false
	}
	value, err := parse(v)
	if e, ok := errors.AsType[elementError](err); ok {
		t.failAt(elementPlace(keyPlace(t.place, key), e.index), e.Error())
	} else if err != nil {
		t.fail(key, "%v", err)
	} else {
		*to = value
	}
	return err == nil
}

// need is read for a key that must be there.
func need[T any](t *table, key string, to *T, parse parser[T]) bool {
	if _, ok := t.values[key]; !ok {
		t.fail(key, "this key is missing; every [[%s]] needs it", nameOf(t.place))
	}
	return read(t, key, to, parse)
}

// table returns the table under a key.
func (t *table) table(key string) *table {
	v, ok := t.get(key)
	place := keyPlace(t.place, key)
	values, isTable := v.(map[string]any)
	if ok && !isTable {
		t.fail(key, "this is one table; write [%s] on a line of its own, and its keys below", nameOf(place))
	}
	return t.doc.table(t, place, values)
}

// tables returns the list of tables under a key.
func (t *table) tables(key string) (all []*table) {
	v, ok := t.get(key)
	place := keyPlace(t.place, key)
	if t.doc.survey {
		return []*table{t.doc.table(t, place, nil)}
	}
	elements, isList := v.([]any)
	for i, e := range elements {
		if values, isTable := e.(map[string]any); isTable {
			all = append(all, t.doc.table(t, elementPlace(place, i), values))
		}
	}
	if ok && (!isList || len(all) < len(elements)) {
		t.fail(key, "this is a list of tables; write [[%s]], with two brackets, above the keys of each", nameOf(place))
	}
	return all
}

// refuseUnknown makes a problem of each key that nothing has asked for.
func (d *document) refuseUnknown() {
	for _, t := range d.tables {
		for _, key := range slices.Sorted(maps.Keys(t.values)) {
			switch {
			case slices.Contains(t.known, key):
			case len(d.problems) > 10*maxProblems: // advice is slow, and few of these are shown
				t.fail(key, "unknown key")
			default:
				t.fail(key, "unknown key; %s", t.advise(key))
			}
		}
	}
}

func (t *table) advise(key string) string {
	var homes []string
	for _, name := range Keys() {
		if home, ok := strings.CutSuffix("."+name, "."+key); ok && home == "" {
			homes = append(homes, "the top level")
		} else if ok {
			homes = append(homes, home[1:])
		}
	}
	near, edits := nearest(key, t.known)
	switch {
	case near != "" && (edits <= 1 || len(homes) == 0 || t.parent == nil):
		return fmt.Sprintf("did you mean %q?", near)
	case len(homes) > 0:
		return "it belongs in " + oneOf(homes)
	}
	return "the keys here are " + strings.Join(t.known, ", ")
}

// nearest returns the word that a wrong one was likely meant to be, or "".
func nearest(wrong string, words []string) (best string, edits int) {
	wrong = squeeze(wrong)
	edits = len(wrong)/3 + 1
	for _, w := range words {
		if d := distance(wrong, squeeze(w)); d < edits {
			best, edits = w, d
		}
	}
	if best != "" {
		return best, edits
	}
	for _, w := range words { // a short form, or a long one
		if s := squeeze(w); len(wrong) >= 2 && (strings.HasPrefix(s, wrong) || strings.HasSuffix(s, wrong) || strings.HasPrefix(wrong, s)) {
			return w, len(s)
		}
	}
	return "", 0
}

// squeeze makes hello_period, hello-period and HelloPeriod the same.
func squeeze(word string) string {
	return strings.ToLower(strings.ReplaceAll(strings.ReplaceAll(word, "_", ""), "-", ""))
}

// distance counts the insertions, deletions, changes and swaps between two words.
func distance(a, b string) int {
	if len(a) > 2*len(b) {
		return len(a)
	}
	d := make([][]int, len(a)+1)
	for i := range d {
		d[i] = make([]int, len(b)+1)
		for j := range d[i] {
			switch {
			case i == 0 || j == 0:
				d[i][j] = i + j
			case a[i-1] == b[j-1]:
				d[i][j] = d[i-1][j-1]
			case i > 1 && j > 1 && a[i-1] == b[j-2] && a[i-2] == b[j-1]:
				d[i][j] = 1 + min(d[i-2][j-2], d[i-1][j], d[i][j-1])
			default:
				d[i][j] = 1 + min(d[i-1][j-1], d[i-1][j], d[i][j-1])
			}
		}
	}
	return d[len(a)][len(b)]
}

func oneOf(words []string) string {
	last := len(words) - 1
	if last == 0 {
		return words[0]
	}
	return strings.Join(words[:last], ", ") + " or " + words[last]
}

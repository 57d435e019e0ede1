// Package scenario runs text files that describe a network, what happens in it
// and what its routers must do. docs/scenarios.md has the language.
package scenario

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/pimsm/pimsm/internal/deviation"
	"github.com/pimsm/pimsm/pim"
)

// Case is one run of statements on a new network.
type Case struct {
	// Name is the rest of the "case" line, with the choices of any "each" lines.
	Name string
	// Families are those that the case is meant for.
	Families []pim.Family
	// Off are the steps beyond the RFCs that every router starts without.
	Off deviation.Set

	file  string
	lines []line
}

type line struct {
	number int
	text   string
}

// Parse splits a file into its cases. Each starts with the lines that come before
// the first "case", and a file that has none is one case.
func Parse(file, text string) ([]Case, error) {
	sections := []Case{{file: file, Families: []pim.Family{pim.IPv4, pim.IPv6}}}
	for i, text := range strings.Split(text, "\n") {
		text, _, _ = strings.Cut(text, "#")
		text = strings.Join(strings.Fields(text), " ")
		c := &sections[len(sections)-1]
		switch verb, rest, _ := strings.Cut(text, " "); verb {
		case "":
		case "case":
			next := sections[0]
			next.Name, next.lines = rest, slices.Clone(next.lines)
			sections = append(sections, next)
		case "family":
			f, ok := map[string]pim.Family{"ipv4": pim.IPv4, "ipv6": pim.IPv6}[rest]
			if !ok {
				return nil, fmt.Errorf("%s:%d: the family is ipv4 or ipv6", file, i+1)
			}
			c.Families = []pim.Family{f}
		default:
			c.lines = append(c.lines, line{i + 1, text})
		}
	}
	if len(sections) > 1 {
		sections = sections[1:]
	}
	var cases []Case
	for _, c := range sections {
		if !slices.ContainsFunc(c.lines, line.asserts) {
			return nil, fmt.Errorf("%s: case %q has no expect, quiet or check", file, c.Name)
		}
		variants, err := c.variants()
		if err != nil {
			return nil, err
		}
		cases = append(cases, variants...)
	}
	return cases, nil
}

func (l line) asserts() bool {
	verb, _, _ := strings.Cut(l.text, " ")
	return verb == "expect" || verb == "quiet" || verb == "check"
}

var variable = regexp.MustCompile(`\$\w+`)

// variants makes a case for every choice of "each $A $B = a b | c d".
func (c Case) variants() ([]Case, error) {
	at := slices.IndexFunc(c.lines, func(l line) bool { return strings.HasPrefix(l.text, "each ") })
	if at < 0 {
		return []Case{c}, nil
	}
	left, right, _ := strings.Cut(strings.TrimPrefix(c.lines[at].text, "each "), "=")
	names := strings.Fields(left)
	var all []Case
	for choice := range strings.SplitSeq(right, "|") {
		values := strings.Fields(choice)
		if len(names) == 1 && len(values) > 1 {
			values = []string{strings.Join(values, " ")}
		}
		if len(values) != len(names) {
			return nil, fmt.Errorf("%s:%d: each choice needs %d values", c.file, c.lines[at].number, len(names))
		}
		v := c
		v.Name = strings.TrimSpace(c.Name + " " + strings.Join(values, " "))
		v.lines = slices.Delete(slices.Clone(c.lines), at, at+1)
		for i := range v.lines {
			v.lines[i].text = variable.ReplaceAllStringFunc(v.lines[i].text, func(name string) string {
				if j := slices.Index(names, name); j >= 0 {
					return values[j]
				}
				return name
			})
		}
		more, err := v.variants()
		if err != nil {
			return nil, err
		}
		all = append(all, more...)
	}
	return all, nil
}

// statement is a line taken apart. Whoever uses an option takes it out, so that
// one that is left over is a mistake.
type statement struct {
	words   []string
	options map[string]string
}

var (
	prepositions = []string{"on", "to", "from", "except", "via", "for", "after", "at"}
	braces       = regexp.MustCompile(`\{(\d{1,5})\.\.(\d{1,5})\}`)
)

// split reads "key=value" and "on L" as options, and the rest as words.
func split(text string) *statement {
	st := &statement{options: make(map[string]string)}
	for fields := strings.Fields(text); len(fields) > 0; fields = fields[1:] {
		key, value, isOption := strings.Cut(fields[0], "=")
		if slices.Contains(prepositions, fields[0]) && len(fields) > 1 {
			fields = fields[1:]
			value, isOption = fields[0], true
		}
		if !isOption {
			st.words = append(st.words, expand(key)...)
			continue
		}
		if _, twice := st.options[key]; twice {
			failf("%s is given twice", key)
		}
		st.options[key] = value
	}
	return st
}

// expand turns G{1..3} into G1, G2 and G3.
func expand(word string) []string {
	m := braces.FindStringSubmatch(word)
	if m == nil {
		return []string{word}
	}
	var words []string
	for i, last := number(m[1]), number(m[2]); i <= last; i++ {
		words = append(words, strings.Replace(word, m[0], strconv.Itoa(i), 1))
	}
	return words
}

// next takes the next word.
func (st *statement) next(what string) string {
	if len(st.words) == 0 {
		failf("%s is missing", what)
	}
	word := st.words[0]
	st.words = st.words[1:]
	return word
}

// rest takes all the words.
func (st *statement) rest() []string {
	words := st.words
	st.words = nil
	return words
}

// take takes an option, or returns otherwise.
func (st *statement) take(key, otherwise string) string {
	value, ok := st.options[key]
	if !ok {
		return otherwise
	}
	delete(st.options, key)
	return value
}

// with takes an option and, if it was there, passes f its value.
func (st *statement) with(key string, f func(string)) {
	if value := st.take(key, ""); value != "" {
		f(value)
	}
}

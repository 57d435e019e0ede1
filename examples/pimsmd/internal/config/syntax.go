package config

import (
	"bytes"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/pelletier/go-toml/v2"
	"github.com/pelletier/go-toml/v2/unstable"
)

// A place names a value in a document, as in ".interface[1].boundary[0]".

func keyPlace(table, key string) string      { return table + "." + key }
func elementPlace(list string, i int) string { return fmt.Sprintf("%s[%d]", list, i) }

var indexes = regexp.MustCompile(`\[\d+\]`)

// nameOf returns a place as the manual writes it, such as "interface.boundary".
func nameOf(place string) string {
	return strings.TrimPrefix(indexes.ReplaceAllString(place, ""), ".")
}

// No config comes near these bounds. Without them, the TOML decoder takes time by the
// square of the number of keys, and the index memory by the square of their depth.
const (
	maxNames = 2000 // different ones, as nameOf gives them
	maxPlace = 200
)

// lineIndex knows the line on which each place first appears.
type lineIndex struct {
	lines    map[string]int
	names    map[string]bool
	newlines []int // their offsets
	line     int   // of the latest place
	outgrown bool
}

// indexLines reads a document up to its first syntax error, if it has one. It refuses
// one that goes beyond the bounds.
func indexLines(text []byte) (map[string]int, *problem) {
	x := lineIndex{lines: map[string]int{}, names: map[string]bool{}}
	for i, c := range text {
		if c == '\n' {
			x.newlines = append(x.newlines, i)
		}
	}
	var p unstable.Parser
	p.Reset(text)
	table, lengths := "", map[string]int{} // of the arrays of tables so far
	for !x.outgrown && p.NextExpression() {
		e := p.Expression()
		if e.Kind == unstable.KeyValue {
			x.keyValue(table, e)
			continue
		}
		table = ""
		for keys := e.Key(); keys.Next(); {
			table = x.note(keyPlace(table, string(keys.Node().Data)), keys.Node())
			if keys.IsLast() && e.Kind == unstable.ArrayTable {
				lengths[table]++
			}
			if n := lengths[table]; n > 0 {
				table = x.note(elementPlace(table, n-1), keys.Node())
			}
		}
	}
	if x.outgrown {
		return nil, &problem{line: x.line, text: "no config has so many different keys, or such long ones; is it the right file?"}
	}
	return x.lines, nil
}

// note returns the place, or nothing once the document has outgrown the bounds.
func (x *lineIndex) note(place string, n *unstable.Node) string {
	if x.outgrown {
		return ""
	}
	if x.lines[place] == 0 && n.Raw.Length > 0 {
		before, _ := slices.BinarySearch(x.newlines, int(n.Raw.Offset))
		x.line = before + 1
		x.lines[place], x.names[nameOf(place)] = x.line, true
	}
	x.outgrown = len(x.names) > maxNames || len(place) > maxPlace
	return place
}

func (x *lineIndex) keyValue(place string, n *unstable.Node) {
	for keys := n.Key(); keys.Next(); {
		place = x.note(keyPlace(place, string(keys.Node().Data)), keys.Node())
	}
	x.value(place, n.Value())
}

func (x *lineIndex) value(place string, n *unstable.Node) {
	for i, children := 0, n.Children(); children.Next(); i++ {
		if child := children.Node(); n.Kind == unstable.Array {
			x.value(x.note(elementPlace(place, i), child), child)
		} else {
			x.keyValue(place, child)
		}
	}
}

var (
	assignment = regexp.MustCompile(`^\s*([\w.]+)\s*=\s*([^#]*?)\s*(#.*)?$`)
	bareValue  = regexp.MustCompile(`^[\w.:/*-]+$`)
	header     = regexp.MustCompile(`^\s*\[+\s*([\w.]+)`)
)

// syntaxProblem says what the TOML parser found, and guesses at the cause.
func syntaxProblem(text []byte, err error) problem {
	p := problem{text: strings.TrimPrefix(err.Error(), "toml: ")}
	e, ok := errors.AsType[*toml.DecodeError](err)
	if !ok {
		return p
	}
	p.line, _ = e.Position()
	var line, value string
	if lines := bytes.Split(text, []byte("\n")); p.line <= len(lines) {
		line = string(lines[p.line-1])
	}
	isHeader := header.MatchString(line)
	if m := assignment.FindStringSubmatch(line); m != nil {
		p.key, value = m[1], m[2]
	} else if isHeader {
		p.key = header.FindStringSubmatch(line)[1]
	}
	switch twice := strings.Contains(p.text, "already"); {
	case bytes.IndexByte(text, 0) >= 0:
		p.text = "this is not a text file"
	case twice && isHeader:
		p.text += "; a [table] may appear once, and a [[list]] always has two brackets"
	case twice:
		p.text += "; remove one, or put the values in one list"
	case strings.ContainsAny(line, "“”‘’„"):
		p.text = `typographic quotes are not TOML; use "`
	case strings.Contains(line, "\ufffd"):
		p.text = "this line is not UTF-8; save the file as UTF-8"
	case slices.Contains([]string{"true", "false", "yes", "no", "on", "off"}, strings.ToLower(value)):
		p.text = value + " is not a TOML value; write true or false"
	case bareValue.MatchString(value):
		p.text = fmt.Sprintf("%s is not a TOML value; put it in quotes: %q", value, value)
	case p.key == "" && !strings.ContainsAny(line, `="]`) && strings.TrimSpace(line) != "":
		p.text += "; a line is key = value, a [table] or a # comment"
	default:
		p.text += "; check the quotes, commas and brackets here and just above"
	}
	return p
}

package main

import (
	"bufio"
	"cmp"
	"fmt"
	"unicode/utf8"
)

// cell is a value with the heading of its column.
type cell struct{ heading, text string }

// table prints aligned columns without holding a long table in memory. The first
// rows set the widths, and a later one that needs more widens them from there on.
type table struct {
	out    *bufio.Writer // keeps the first error
	widths []int
	held   [][]string
	rows   int
}

const heldRows = 1000

func newTable(out *bufio.Writer, sample []cell) *table {
	t := &table{out: out, widths: make([]int, len(sample))}
	t.hold(sample, func(c cell) string { return c.heading })
	return t
}

func (t *table) hold(cells []cell, text func(cell) string) {
	row := make([]string, len(cells))
	for i, c := range cells {
		row[i] = text(c)
		t.widths[i] = max(t.widths[i], utf8.RuneCountInString(row[i]))
	}
	t.held = append(t.held, row)
}

func (t *table) add(cells []cell) error {
	t.hold(cells, func(c cell) string { return cmp.Or(c.text, "-") })
	if t.rows++; t.rows >= heldRows {
		t.flush()
	}
	_, err := t.out.Write(nil)
	return err
}

func (t *table) flush() {
	for _, row := range t.held {
		last := len(row) - 1
		for i, text := range row[:last] {
			fmt.Fprintf(t.out, "%-*s  ", t.widths[i], text)
		}
		fmt.Fprintln(t.out, row[last])
	}
	t.held = t.held[:0]
}

package main

import (
	"bufio"
	"errors"
	"io"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestTableAlignsAndStreams(t *testing.T) {
	var text strings.Builder
	out := bufio.NewWriter(&text)
	row := func(a, b string) []cell { return []cell{{"A", a}, {"B", b}} }
	table := newTable(out, row("", ""))
	require.NoError(t, table.add(row("é", "")))
	for range heldRows - 1 {
		require.NoError(t, table.add(row("abc", "1")))
	}
	require.NoError(t, table.add(row("x", "2")))
	require.NoError(t, table.add(row("longer", "3")))
	require.NoError(t, table.add(row("x", "4")))
	require.NoError(t, out.Flush()) // but not the table, whose end has not come
	assert.Equal(t, "A    B\né    -\n"+strings.Repeat("abc  1\n", heldRows-1)+"x    2\nlonger  3\nx       4\n", text.String())
}

func TestTableStopsWhenItsReaderHas(t *testing.T) {
	r, w := io.Pipe()
	gone := errors.New("gone")
	r.CloseWithError(gone)
	table := newTable(bufio.NewWriterSize(w, 16), []cell{{}})
	var err error
	for i := 0; i < 2*heldRows && err == nil; i++ {
		err = table.add([]cell{{"", "x"}})
	}
	assert.ErrorIs(t, err, gone)
}

func TestClock(t *testing.T) {
	assert.Equal(t, "01:02:03", clock(new(int64(3723))))
	assert.Equal(t, "100:00:00", clock(new(int64(360000))))
}

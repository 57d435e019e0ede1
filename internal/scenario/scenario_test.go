package scenario_test

import (
	"flag"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/internal/scenario"
)

var (
	trace = flag.Bool("wire", false, "print each statement and packet (with -v)")
	seeds = flag.Uint64("seeds", 2, "run each scenario with the seeds from 1 to this")
)

func TestScenarios(t *testing.T) {
	files, err := filepath.Glob("testdata/*.txt")
	require.NoError(t, err)
	require.NotEmpty(t, files)
	for _, file := range files {
		t.Run(strings.TrimSuffix(filepath.Base(file), ".txt"), func(t *testing.T) {
			if !*trace {
				t.Parallel()
			}
			text, err := os.ReadFile(file)
			require.NoError(t, err)
			cases, err := scenario.Parse(file, string(text))
			require.NoError(t, err)
			for _, c := range cases {
				t.Run(c.Name, func(t *testing.T) { runCase(t, c) })
			}
		})
	}
}

func runCase(t *testing.T, c scenario.Case) {
	t.Helper()
	var out io.Writer
	if *trace {
		out = t.Output()
	}
	for seed := range *seeds {
		for _, family := range c.Families {
			if err := c.Run(family, seed+1, out); err != nil {
				t.Fatal(err)
			}
		}
	}
}

package main

import (
	"os"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/pim"
)

// Nodes go by their names, so both families tell the same story.
func TestOutput(t *testing.T) {
	want, err := os.ReadFile("testdata/output.txt")
	require.NoError(t, err)
	for _, family := range []pim.Family{pim.IPv4, pim.IPv6} {
		var out strings.Builder
		require.NoError(t, run(&out, family))
		assert.Equal(t, strings.ReplaceAll(string(want), "\r\n", "\n"), out.String(), family)
	}
}

package main

import (
	"net/netip"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/pim"
)

type result struct {
	status         int
	stdout, stderr string
}

func pimsmd(t *testing.T, args ...string) result {
	var stdout, stderr strings.Builder
	status := execute(t.Context(), args, &stdout, &stderr)
	return result{status, stdout.String(), stderr.String()}
}

// assertFails checks for one line of error, and no other output.
func assertFails(t *testing.T, r result, status int, text string) {
	t.Helper()
	assert.Equal(t, status, r.status)
	assert.Empty(t, r.stdout)
	assert.Regexp(t, `^pimsmd: [^\n]*\n$`, r.stderr)
	assert.Contains(t, r.stderr, text)
}

func TestBadUsageGetsOneLine(t *testing.T) {
	for line, want := range map[string]string{
		"":                                      `expected one of "run", "show"`,
		"show":                                  `expected one of "neighbors", "routes"`,
		"show rotes":                            `did you mean "routes"?`,
		"run":                                   "pimsmd run -i eth0 -i eth1",
		"run -i":                                "--interface",
		"run -i 10.0.0.0/24":                    "cannot be an interface's name",
		"run -i e0 --forwading software":        `did you mean "--forwarding"?`,
		"run -i e0 --forwarding fast":           `must be one of "auto","kernel","software"`,
		"run -i e0 --rp router":                 `"router" is not a routable unicast address`,
		"run -i e0 --rp 239.1.1.1":              "not a routable unicast address",
		"run -i e0 --rp fe80::1":                "not a routable unicast address",
		"run -i e0 --rp 10.0.0.1=10.0.0.0/8":    "not a range of groups",
		"run -i e0 --rp 10.0.0.1=239.0.0.0/2":   "not a range of groups",
		"run -i e0 --rp 10.0.0.1=ff05::/16":     "not a range of groups in the family of 10.0.0.1",
		"run -i e0 --rp fd00::1 --log-level hi": `must be one of "debug"`,
	} {
		t.Run(line, func(t *testing.T) { assertFails(t, pimsmd(t, strings.Fields(line)...), exitUsage, want) })
	}
}

func TestHelp(t *testing.T) {
	r := pimsmd(t, "run", "--help")
	assert.Zero(t, r.status)
	assert.Empty(t, r.stderr)
	assert.Contains(t, r.stdout, "--rp=ADDR[=GROUPS]")
}

func TestEachFamilyGetsItsRPs(t *testing.T) {
	cmd := runCmd{Interfaces: []string{"e0"}, RPs: []string{"10.0.0.1", "FD00::1", "10.0.0.2=239.1.0.0/16"}, LogLevel: "info"}
	require.NoError(t, cmd.AfterApply())
	assert.Equal(t, []pim.StaticRP{
		{Addr: netip.MustParseAddr("10.0.0.1")},
		{Addr: netip.MustParseAddr("10.0.0.2"), Groups: netip.MustParsePrefix("239.1.0.0/16")},
	}, cmd.config.staticRPsOf(pim.IPv4))
	assert.Equal(t, []pim.StaticRP{{Addr: netip.MustParseAddr("fd00::1")}}, cmd.config.staticRPsOf(pim.IPv6))
}

package scenario_test

import (
	"os"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/internal/scenario"
	"github.com/pimsm/pimsm/pim"
)

// joined ends with R having just sent Join(*,G) to RP.
const joined = `router R
neighbor RP X
host S H
link RP R X
link S R H
rp RP
wait 10s
X sends Join(*,G) to R
`

func runText(text string, trace *strings.Builder) error {
	cases, err := scenario.Parse("file", text)
	if err != nil {
		return err
	}
	return cases[0].Run(pim.IPv4, 1, trace)
}

// A scenario shows something only if its statements can fail.
func TestStatementsFail(t *testing.T) {
	const seen = "expect R sends Join(*,G);"
	for text, want := range map[string]string{
		"expect R sends Join(*,G2)":                               "file:9: expect R sends Join(*,G2)",
		"expect R sends Prune(*,G)":                               "not sent",
		"expect R sends Join(*,G) Join(S,G)":                      "1 missing",
		"expect R sends Join(*,G) to X":                           "to is [10.0.1.1], not X",
		"expect R sends Join(*,G) holdtime=211s":                  "holdtime is 3m30s, not 211s",
		"expect R sends Join(*,G) messages=2":                     "sent in 1 messages",
		"expect R sends Join(*,G) after 60s":                      "unexpected Join",
		seen + "expect R sends Join(*,G) after 59.9s":             "not sent",
		seen + "expect R sends Join(*,G) after 60.1s..61s":        "not sent",
		"rp RP;expect R sends Join(*,G)":                          "not sent",
		"quiet 1s":                                                "RP-R R: Join/Prune to RP: Join(*,G)",
		seen + "quiet 61s":                                        "unexpected Join",
		seen + "watch Hello R R-X;quiet 31s":                      "unexpected Hello",
		"check R entries=1":                                       "(the end of the case)",
		"check R entries=2..9":                                    "entries is 1, not 2..9",
		"check R (*,G) join-timer=59.9s":                          "join-timer is",
		"check R (*,G) join-timer=off":                            "join-timer is",
		"check R (*,G) keepalive=0s":                              "keepalive is off",
		"check R (*,G) on R-X join=NoInfo":                        "join is Join, not NoInfo",
		"check R drops malformed=1":                               "malformed is 0",
		"check R drops malformd=0":                                "must be at least 1",
		"S sends G count=2;wait 3s;check H (S,G) lost=0":          "lost is 2",
		"S sends G count=2;wait 3s;check R-X (S,G) packets=0":     "packets is 2",
		"S sends G count=1;wait 3s;mark;check H (S,G) received=0": "no such packet",

		"check R entrees=1":                       `"entrees" is not one of`,
		"check R":                                 "nothing to compare",
		"set R spd=never;quiet 1s":                `"spd" means nothing here`,
		"set R register-probe=50s;quiet 1s":       "pim: ",
		"X sends Jion(*,G) to R;quiet 1s":         `"Jion" is not one of`,
		"X sends Join(*,G,rpt,x) to R;quiet 1s":   "is not (S,G)",
		"X sends Join(*,Q) to R;quiet 1s":         `nothing is called "Q"`,
		"X sends Join(*,G) to R on S-R;quiet 1s":  "X is not on S-R",
		"S sends G ttl=257;quiet 1s":              "out of range",
		"H joins G65537;quiet 1s":                 "out of range",
		"X dances;quiet 1s":                       `X has no event "dances"`,
		"Q sends Hello;quiet 1s":                  "no statement, node or link",
		"quiet soon":                              "invalid duration",
		"wait 1s":                                 "has no expect, quiet or check",
		"family ipx;quiet 1s":                     "file:9: the family is",
		"each $A $B = 1 2 | 3;quiet 1s":           "needs 2 values",
		"check R entries=1 entries=2":             "given twice",
		"R stops;check R entries=0":               "R is not running",
		"X sends Hello Hello;quiet 1s":            "only Joins and Prunes",
		"X sends Data(*,G);quiet 1s":              "data needs (S,G)",
		"X sends Join(*,G{1..200}) to R;quiet 1s": "exceeds the MTU",
	} {
		assert.ErrorContains(t, runText(joined+strings.ReplaceAll(text, ";", "\n"), new(strings.Builder)), want, text)
	}
}

func TestEachMakesEveryCombination(t *testing.T) {
	cases, err := scenario.Parse("file", "each $A = 1 | 2\ncase x\neach $AB = 3 | $A\nquiet 1s\ncase y\nfamily ipv6\nquiet 1s")
	require.NoError(t, err)
	var names []string
	for _, c := range cases {
		names = append(names, c.Name)
	}
	assert.Equal(t, []string{"x 1 3", "x 1 1", "x 2 3", "x 2 2", "y 1", "y 2"}, names)
	assert.Equal(t, []pim.Family{pim.IPv4, pim.IPv6}, cases[0].Families)
	assert.Equal(t, []pim.Family{pim.IPv6}, cases[4].Families)
}

func TestDocumentedExample(t *testing.T) {
	page, err := os.ReadFile("../../docs/scenarios.md")
	require.NoError(t, err)
	_, example, _ := strings.Cut(string(page), "```text\n")
	example, _, _ = strings.Cut(example, "```")
	var trace strings.Builder
	require.NoError(t, runText(example, &trace))
	assert.Contains(t, trace.String(), "L R: Join/Prune to R: Prune(*,G)")
}

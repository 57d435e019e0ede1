package layout

import (
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/internal/testenv"
)

var (
	testFunc  = regexp.MustCompile(`(?m)^func ((?:Test|Fuzz)\w*)\(`)
	citation  = regexp.MustCompile("`([^`]*\\b(?:Test|Fuzz)[A-Z][^`]*|[^`]*\\.txt)`")
	rfcHeader = regexp.MustCompile(`^(\d+(?:\.\d+)*)\.  +\S`)
	keyword   = regexp.MustCompile(`\b(MUST|SHOULD|RECOMMEND)`)
)

func readText(t *testing.T, path ...string) string {
	t.Helper()
	b, err := os.ReadFile(filepath.Join(path...))
	require.NoError(t, err)
	return string(b)
}

func conformancePage(t *testing.T) string {
	return readText(t, testenv.Root(t), "docs", "conformance.md")
}

// evidence returns what the page may cite: scenarios by file name, and Go tests, of
// any platform, as folder.TestName.
func evidence(t *testing.T) map[string]bool {
	root, names := testenv.Root(t), map[string]bool{}
	require.NoError(t, filepath.WalkDir(root, func(path string, d fs.DirEntry, err error) error {
		switch dir := filepath.Dir(path); {
		case err != nil:
			return err
		case d.Name() == ".git" && d.IsDir():
			return filepath.SkipDir
		case dir == filepath.Join(root, "internal", "scenario", "testdata"):
			names[d.Name()] = true
		case strings.HasSuffix(path, "_test.go"):
			for _, m := range testFunc.FindAllStringSubmatch(readText(t, path), -1) {
				names[filepath.Base(dir)+"."+m[1]] = true
			}
		}
		return nil
	}))
	return names
}

func unknownCitations(page string, known map[string]bool) (unknown []string) {
	for _, m := range citation.FindAllStringSubmatch(page, -1) {
		if !known[m[1]] {
			unknown = append(unknown, m[1])
		}
	}
	return unknown
}

// requirements returns a pair such as "4.3.1 MUST" for each key word in each section
// of an RFC. A line that quotes the words only defines them.
func requirements(rfc string) map[string]bool {
	found, section := map[string]bool{}, ""
	for line := range strings.Lines(rfc) {
		if m := rfcHeader.FindStringSubmatch(line); m != nil {
			section = m[1]
		}
		for _, at := range keyword.FindAllStringIndex(line, -1) {
			if !strings.HasSuffix(line[:at[0]], `"`) {
				found[section+" "+line[at[0]:at[1]]] = true
			}
		}
	}
	return found
}

// rows returns the same pairs for the table under a heading. A row counts only if
// its last cell, for the test or the reason, is filled in.
func rows(page, heading string) map[string]bool {
	_, table, _ := strings.Cut(page, "\n## "+heading+"\n")
	table, _, _ = strings.Cut(table, "\n#")
	found := map[string]bool{}
	for line := range strings.Lines(table) {
		cells := strings.Split(line, "|")
		if len(cells) != 6 || strings.TrimSpace(cells[4]) == "" {
			continue
		}
		for section := range strings.SplitSeq(cells[1], ",") {
			for _, level := range keyword.FindAllString(cells[2], -1) {
				found[strings.TrimSpace(section)+" "+level] = true
			}
		}
	}
	return found
}

func TestConformanceCitesOnlyWhatExists(t *testing.T) {
	page := conformancePage(t)
	require.Regexp(t, citation, page)
	assert.Empty(t, unknownCitations(page, evidence(t)))
}

func TestConformanceHasARowForEachRequirement(t *testing.T) {
	for number, heading := range map[string]string{"7761": "RFC 7761: PIM-SM", "5059": "RFC 5059: Bootstrap Router"} {
		t.Run(number, func(t *testing.T) {
			want := requirements(readText(t, testenv.Shared(t, "rfc/rfc"+number+".txt")))
			got := rows(conformancePage(t), heading)
			require.NotEmpty(t, want)
			assert.Equal(t, slices.Sorted(maps.Keys(want)), slices.Sorted(maps.Keys(got)))
		})
	}
}

func TestConformanceChecksFindFaults(t *testing.T) {
	known := map[string]bool{"pim.TestReal": true, "real.txt": true}
	assert.Equal(t, []string{"pim.TestGone", "TestReal", "gone.txt"},
		unknownCitations("`pim.TestReal`, `pim.TestGone`, `Policy`, `TestReal`, `real.txt`, `gone.txt`", known))

	assert.Equal(t, map[string]bool{"4.1 MUST": true, "4.2 SHOULD": true, "4.2 RECOMMEND": true},
		requirements("2.  Terms\n   \"MUST\"\n4.1.  One\n   MUST NOT\n   1.  Item\n4.2.  Two\n   SHOULD, we RECOMMEND\n"))

	assert.Equal(t, map[string]bool{"4.1 MUST": true, "4.2 MUST": true},
		rows("\n## A\n| 4.1, 4.2 | MUST NOT | x | y |\n| 4.3 | MUST | x | |\n## B\n| 4.4 | MUST | x | y |\n", "A"))
}

package layout

import (
	"os"
	"path"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/internal/testenv"
)

var (
	goBlock     = regexp.MustCompile("(?ms)^```go\n(.*?)^```")
	exampleName = regexp.MustCompile("`(\\w+)\\.(Example\\w*)`")
	localLink   = regexp.MustCompile(`\]\(([^):#]+)[^):]*\)`)
)

// Each Go block in the docs is a quotation from a test file, so go test compiles it.
func TestDocsQuoteRealCode(t *testing.T) {
	var all strings.Builder
	byPackage := map[string]string{}
	eachFile(t, "_test.go", func(name, text string) {
		all.WriteString(text)
		byPackage[path.Base(path.Dir(name))] += text
	})
	blocks := 0
	eachFile(t, ".md", func(name, text string) {
		for _, m := range goBlock.FindAllStringSubmatch(text, -1) {
			blocks++
			assert.True(t, strings.Contains(all.String(), m[1]), "%s has Go code that no test file has:\n%s", name, m[1])
		}
		for _, m := range exampleName.FindAllStringSubmatch(text, -1) {
			assert.True(t, strings.Contains(byPackage[m[1]], "\nfunc "+m[2]+"() {"), "%s names %s, which does not exist", name, m[0])
		}
	})
	require.Positive(t, blocks)
}

func TestDocsLinkToWhatExists(t *testing.T) {
	links := 0
	eachFile(t, ".md", func(name, text string) {
		for _, m := range localLink.FindAllStringSubmatch(text, -1) {
			links++
			_, err := os.Stat(filepath.Join(testenv.Root(t), filepath.FromSlash(path.Join(path.Dir(name), m[1]))))
			assert.NoError(t, err, "a link in %s", name)
		}
	})
	require.Positive(t, links)
}

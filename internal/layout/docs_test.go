package layout

import (
	"path"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

var (
	goBlock     = regexp.MustCompile("(?ms)^```go\n(.*?)^```")
	exampleName = regexp.MustCompile("`(\\w+)\\.(Example\\w*)`")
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

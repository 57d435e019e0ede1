package layout

import (
	"go/parser"
	"go/token"
	"io/fs"
	"os"
	"os/exec"
	"path"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/internal/testenv"
)

const module = "github.com/pimsm/pimsm/"

// layers is the table in docs/architecture.md.
var layers = []string{"wire", "hash", "fsm", "mfib", "bsr", "tib", "pim", "pim/", "examples"}

// layerOf returns -1 for a package that is in no layer.
func layerOf(pkg string) int {
	top, _, nested := strings.Cut(pkg, "/")
	if top == "pim" && nested {
		top = "pim/"
	}
	return slices.Index(layers, top)
}

// eachFile calls f with the name and text of each file that has the suffix.
func eachFile(t *testing.T, suffix string, f func(name, text string)) {
	root := os.DirFS(testenv.Root(t))
	require.NoError(t, fs.WalkDir(root, ".", func(name string, d fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case d.IsDir() && (d.Name() == ".git" || d.Name() == "testdata"):
			return fs.SkipDir
		case !strings.HasSuffix(name, suffix):
			return nil
		}
		text, err := fs.ReadFile(root, name)
		f(name, strings.ReplaceAll(string(text), "\r\n", "\n"))
		return err
	}))
}

func TestImportsRunOneWay(t *testing.T) {
	checked := 0
	eachFile(t, ".go", func(name, text string) {
		pkg := path.Dir(name)
		if strings.HasSuffix(name, "_test.go") || strings.HasPrefix(pkg, "internal/") {
			return
		}
		assert.GreaterOrEqual(t, layerOf(pkg), 0, "%s is in no layer", name)
		file, err := parser.ParseFile(token.NewFileSet(), name, text, parser.ImportsOnly)
		require.NoError(t, err)
		for _, spec := range file.Imports {
			if imported, ours := strings.CutPrefix(strings.Trim(spec.Path.Value, `"`), module); ours {
				checked++
				assert.LessOrEqual(t, layerOf(imported), layerOf(pkg), "%s imports %s", name, imported)
				if strings.HasPrefix(pkg, "examples/") {
					assert.GreaterOrEqual(t, layerOf(imported), 0, "%s imports %s, which is not public", name, imported)
				}
			}
		}
	})
	require.Greater(t, checked, 100)
}

// A layer's own package must not reach a later one through internal either.
func TestTheCoreDependsOnLittle(t *testing.T) {
	for _, pkg := range layers[:slices.Index(layers, "pim")+1] {
		cmd := exec.Command(testenv.Command(t, "go"), "list", "-deps", "-f",
			`{{if or (not .Standard) (eq .ImportPath "net" "os/exec" "flag")}}{{.ImportPath}}{{end}}`, module+pkg)
		out, err := cmd.Output()
		require.NoError(t, err)
		require.Contains(t, string(out), module+pkg)
		for dep := range strings.FieldsSeq(string(out)) {
			if ours, ok := strings.CutPrefix(dep, module); ok {
				assert.LessOrEqual(t, layerOf(ours), layerOf(pkg), "%s depends on %s", pkg, dep)
			} else {
				assert.True(t, strings.HasPrefix(dep, "github.com/gaissmai/bart"), "%s depends on %s", pkg, dep)
			}
		}
	}
}

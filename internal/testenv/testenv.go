// Package testenv lets tests ask for what a fresh machine may lack.
package testenv

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
)

// Skip ends a test that cannot run here, and says why. Where PIMSM_NO_SKIP is
// set, as in CI, that is a failure.
func Skip(t testing.TB, format string, args ...any) {
	t.Helper()
	why := fmt.Sprintf(format, args...)
	if os.Getenv("PIMSM_NO_SKIP") != "" {
		t.Fatalf("PIMSM_NO_SKIP is set, but %s", why)
	}
	t.Skip(why)
}

// Command returns the path of an installed program, or skips the test.
func Command(t testing.TB, name string) string {
	t.Helper()
	path, err := exec.LookPath(name)
	if err != nil {
		Skip(t, "%s is not installed", name)
	}
	return path
}

// Root returns the top folder of the repository.
func Root(t testing.TB) string {
	t.Helper()
	dir, err := os.Getwd()
	if err != nil {
		t.Fatal(err)
	}
	for {
		if _, err := os.Stat(filepath.Join(dir, "internal", "testenv")); err == nil {
			return dir
		}
		if dir == filepath.Dir(dir) {
			t.Fatal("the test does not run inside the repository")
		}
		dir = filepath.Dir(dir)
	}
}

// Shared returns a path in the folder "shared" beside the repository, which
// holds other projects' captures and the RFCs, or skips the test.
func Shared(t testing.TB, name string) string {
	t.Helper()
	path := filepath.Join(Root(t), "..", "shared", filepath.FromSlash(name))
	if _, err := os.Stat(path); err != nil {
		Skip(t, "../shared/%s is not there", name)
	}
	return path
}

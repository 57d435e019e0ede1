package e2e

import (
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/internal/netnstest"
	"github.com/pimsm/pimsm/internal/testenv"
)

var (
	pimsmdFlag = flag.String("pimsmd", "", "the daemon to test; by default it is built")
	forwarding = flag.String("forwarding", "software", "the daemon's forwarding plane")

	built struct {
		once sync.Once
		dir  string
		err  error
	}
)

func TestMain(m *testing.M) {
	// The tests mostly wait for the first Hellos, so by default all run at once.
	if err := flag.Set("test.parallel", "64"); err != nil {
		panic(err)
	}
	status := netnstest.Main(m)
	_ = os.RemoveAll(built.dir)
	os.Exit(status)
}

// pimsmd returns the daemon's path.
func pimsmd(t testing.TB) string {
	if *pimsmdFlag != "" {
		return *pimsmdFlag
	}
	goTool := testenv.Command(t, "go")
	built.once.Do(func() {
		if built.dir, built.err = os.MkdirTemp("", "pimsmd"); built.err != nil {
			return
		}
		args := []string{"build", "-buildvcs=false", "-o", built.dir}
		if info, ok := debug.ReadBuildInfo(); ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
			args = append(args, "-race")
		}
		if out, err := exec.Command(goTool, append(args, "../../examples/pimsmd")...).CombinedOutput(); err != nil {
			built.err = fmt.Errorf("building pimsmd: %w\n%s", err, out)
		}
	})
	require.NoError(t, built.err)
	return filepath.Join(built.dir, "pimsmd")
}

package kernel

import (
	"os"
	"testing"

	"github.com/pimsm/pimsm/internal/netnstest"
)

func TestMain(m *testing.M) { os.Exit(netnstest.Main(m)) }

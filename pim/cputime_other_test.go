//go:build !unix

package pim_test

import (
	"testing"
	"time"
)

func cpuTime(tb testing.TB) time.Duration {
	tb.Skip("processor time is measured on Unix only")
	return 0
}

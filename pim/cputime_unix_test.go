//go:build unix

package pim_test

import (
	"syscall"
	"testing"
	"time"
)

// cpuTime is what the process has used, garbage collector included. Unlike the
// wall clock, it leaves out what the machine spends on other programs.
func cpuTime(tb testing.TB) time.Duration {
	var u syscall.Rusage
	if err := syscall.Getrusage(syscall.RUSAGE_SELF, &u); err != nil {
		tb.Fatal(err)
	}
	return time.Duration(u.Utime.Nano() + u.Stime.Nano())
}

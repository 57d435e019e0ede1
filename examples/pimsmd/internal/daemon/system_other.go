//go:build !linux

package daemon

import (
	"errors"
	"os"
)

func notifyHangup(chan<- os.Signal) (stop func()) { return func() {} }

func vrfTable(string) (uint32, error) { return 0, errors.ErrUnsupported }

func strictRPFilter(string) string { return "" }

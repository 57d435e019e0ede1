//go:build !linux

package main

import (
	"errors"
	"syscall"
)

func ownerOnly(_, _ string, _ syscall.RawConn) error { return errors.ErrUnsupported }

func strictRPFilter(string) string { return "" }

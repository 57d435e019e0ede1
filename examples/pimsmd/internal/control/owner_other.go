//go:build !linux

package control

import (
	"errors"
	"syscall"
)

func ownerOnly(_, _ string, _ syscall.RawConn) error { return errors.ErrUnsupported }

package control

import (
	"errors"
	"syscall"
)

// ownerOnly sets the mode that a socket's file will be made with, so that there
// is no moment at which others may connect.
func ownerOnly(_, _ string, c syscall.RawConn) (err error) {
	closed := c.Control(func(fd uintptr) { err = syscall.Fchmod(int(fd), 0o600) })
	return errors.Join(closed, err)
}

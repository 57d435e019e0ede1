package epoll

import (
	"os"

	"golang.org/x/sys/unix"
)

// Open returns an empty set, and its descriptor, which the file owns. The file is
// readable while any member is ready.
func Open() (*os.File, int, error) {
	fd, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, 0, err
	}
	// NewFile gives the poller only the descriptors that are non-blocking.
	if err := unix.SetNonblock(fd, true); err != nil {
		_ = unix.Close(fd)
		return nil, 0, err
	}
	return os.NewFile(uintptr(fd), "epoll"), fd, nil
}

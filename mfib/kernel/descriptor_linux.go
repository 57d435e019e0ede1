package kernel

import (
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/mdlayher/socket"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"github.com/pimsm/pimsm/internal/interrupt"
)

// socketBuffer is room for some 10,000 reports or small packets. In a user
// namespace, net.core.rmem_max and wmem_max cap it.
const socketBuffer = 4 << 20

// descriptor is a non-blocking socket or device. fd may be used with the plane's
// lock held, or from the function given to whenReadable.
type descriptor struct {
	*socket.Conn
	fd int
}

func openSocket(domain, kind, protocol int) (descriptor, error) {
	fd, err := unix.Socket(domain, kind|unix.SOCK_CLOEXEC, protocol)
	if err != nil {
		return descriptor{}, explain("opening a raw socket", "CAP_NET_RAW", err)
	}
	return adopt(fd)
}

func adopt(fd int) (descriptor, error) {
	conn, err := socket.New(fd, "kernel")
	return descriptor{conn, fd}, err
}

// explain adds the way out to an error that privilege would have avoided.
func explain(what, capability string, err error) error {
	if errors.Is(err, os.ErrPermission) {
		return fmt.Errorf("%s: %w: run as root, or with %s", what, err, capability)
	}
	return fmt.Errorf("%s: %w", what, err)
}

func (d descriptor) close() error {
	if d.Conn == nil {
		return nil
	}
	return d.Close()
}

func (d descriptor) setFilter(program []bpf.Instruction) error {
	raw, err := bpf.Assemble(program)
	if err != nil {
		return err
	}
	return d.SetBPF(raw)
}

// whenReadable calls read until ctx ends or read fails. It waits for more
// whenever read returns EAGAIN.
func (d descriptor) whenReadable(ctx context.Context, read func() error) error {
	raw, err := d.SyscallConn()
	stop := interrupt.OnDone(ctx, d.SetReadDeadline)
	var failed error
	attempt := func(uintptr) bool {
		failed = read()
		return !errors.Is(failed, unix.EAGAIN)
	}
	for err == nil {
		if err = raw.Read(attempt); err == nil {
			err = failed
		}
	}
	if stop() {
		return nil
	}
	return err
}

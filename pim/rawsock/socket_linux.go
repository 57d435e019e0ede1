package rawsock

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"strconv"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/pimsm/pimsm/internal/interrupt"
	"github.com/pimsm/pimsm/pim"
)

const (
	// The kernel doubles these. The receive buffer holds some 7,000 full packets.
	receiveBuffer = 8 << 20
	sendBuffer    = 4 << 20

	batchSize = 32
	maxPacket = 1<<16 + 40
)

// An option sets one thing on a socket.
type option func(fd int) error

func intOption(level, name, value int) option {
	return func(fd int) error { return unix.SetsockoptInt(fd, level, name, value) }
}

func bytesOption(level, name int, value ...byte) option {
	return func(fd int) error { return unix.SetsockoptString(fd, level, name, string(value)) }
}

// buffer sizes a buffer, beyond the system's limit if the privilege allows.
func buffer(forced, plain, size int) option {
	return func(fd int) error {
		if unix.SetsockoptInt(fd, unix.SOL_SOCKET, forced, size) == nil {
			return nil
		}
		return unix.SetsockoptInt(fd, unix.SOL_SOCKET, plain, size)
	}
}

func filter(program []unix.SockFilter) option {
	return func(fd int) error {
		return unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER,
			&unix.SockFprog{Len: uint16(len(program)), Filter: &program[0]})
	}
}

// deaf makes a socket receive nothing.
func deaf(fd int) error { return filter([]unix.SockFilter{{Code: unix.BPF_RET | unix.BPF_K}})(fd) }

// control applies options to a socket, up to the first that fails.
func control(c syscall.Conn, options ...option) error {
	raw, err := c.SyscallConn()
	if err != nil {
		return err
	}
	closed := raw.Control(func(fd uintptr) {
		for i := 0; i < len(options) && err == nil; i++ {
			err = options[i](int(fd))
		}
	})
	return errors.Join(closed, err)
}

// openIP opens a raw socket for a protocol. It receives nothing.
func openIP(c Config, protocol int, options ...option) (*net.IPConn, error) {
	network := "ip4:"
	if c.Family == pim.IPv6 {
		network = "ip6:"
	}
	conn, err := net.ListenIP(network+strconv.Itoa(protocol), nil)
	if err != nil {
		return nil, openError(c.Family, err)
	}
	if err := setUp(conn, c, append(options, deaf)); err != nil {
		conn.Close()
		return nil, err
	}
	return conn, nil
}

// setUp puts a new socket in its VRF, and applies options.
func setUp(conn syscall.Conn, c Config, options []option) error {
	if c.VRF != "" {
		if err := control(conn, func(fd int) error { return unix.BindToDevice(fd, c.VRF) }); err != nil {
			return fmt.Errorf("rawsock: cannot use the VRF %q: %w", c.VRF, err)
		}
	}
	if err := control(conn, options...); err != nil {
		return openError(c.Family, err)
	}
	return nil
}

func receiveError(err error) error { return fmt.Errorf("rawsock: receiving: %w", err) }

func openError(f pim.Family, err error) error {
	if errors.Is(err, os.ErrPermission) {
		return fmt.Errorf("rawsock: %w: raw sockets need root or CAP_NET_RAW (use sudo, or setcap cap_net_raw,cap_net_admin+ep PROGRAM)", cause(err))
	}
	return fmt.Errorf("rawsock: opening an %v socket: %w", f, cause(err))
}

// cause strips the names of calls and addresses from a system error.
func cause(err error) error {
	if errno, ok := errors.AsType[syscall.Errno](err); ok {
		return errno
	}
	return err
}

// sockets are closed together.
type sockets []io.Closer

func (s sockets) close() (err error) {
	for _, c := range s {
		err = errors.Join(err, c.Close())
	}
	return err
}

// overflows returns how many packets the kernel dropped for want of room.
func overflows(c syscall.Conn) uint64 {
	var info [unix.SK_MEMINFO_VARS]uint32
	size := uint32(unsafe.Sizeof(info))
	_ = control(c, func(fd int) error { // a closed socket has no count
		_, _, _ = unix.Syscall6(unix.SYS_GETSOCKOPT, uintptr(fd), unix.SOL_SOCKET, unix.SO_MEMINFO,
			uintptr(unsafe.Pointer(&info)), uintptr(unsafe.Pointer(&size)), 0)
		return nil
	})
	return uint64(info[unix.SK_MEMINFO_DROPS])
}

// serve delivers what read appends to a batch, until ctx ends.
func serve(ctx context.Context, setDeadline func(time.Time) error,
	read func([]pim.Packet) ([]pim.Packet, error), deliver func([]pim.Packet),
) error {
	defer interrupt.OnDone(ctx, setDeadline)()
	batch := make([]pim.Packet, 0, batchSize)
	for {
		packets, err := read(batch)
		if ctx.Err() != nil {
			return nil
		}
		if err != nil {
			return receiveError(err)
		}
		if len(packets) > 0 {
			deliver(packets)
		}
	}
}

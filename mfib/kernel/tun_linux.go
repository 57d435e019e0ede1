package kernel

import (
	"errors"
	"fmt"
	"math"
	"os"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/pimsm/pimsm/wire"
)

// tunQueue is how many packets wait in the device.
const tunQueue = 8192

// tun is the device by which packets come up from the kernel. Nothing is ever
// written to it. It goes away with its descriptor.
type tun struct {
	descriptor
	name  string
	index int
}

// open makes the device. control is any socket.
func (t *tun) open(family wire.Family, control int) error {
	fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_CLOEXEC, 0)
	if errors.Is(err, os.ErrPermission) {
		return fmt.Errorf("the register tunnel needs /dev/net/tun: %w: give this process access to it", err)
	} else if err != nil {
		return fmt.Errorf("the register tunnel needs /dev/net/tun: %w (%w): load the tun module, "+
			"pass the device into the container, or use the software plane", err, errors.ErrUnsupported)
	}
	pattern := "pimsm4-%d"
	if family == wire.IPv6 {
		pattern = "pimsm6-%d"
	}
	req, _ := unix.NewIfreq(pattern) // it is short enough
	req.SetUint16(unix.IFF_TUN | unix.IFF_NO_PI)
	if err := unix.IoctlIfreq(fd, unix.TUNSETIFF, req); err != nil {
		_ = unix.Close(fd)
		return explain("making the register tunnel's device", "CAP_NET_ADMIN", err)
	}
	t.name = req.Name()
	if t.descriptor, err = adopt(fd); err != nil {
		return err
	}
	if err := t.setUp(family, control, req); err != nil {
		return fmt.Errorf("setting up %s: %w", t.name, err)
	}
	return nil
}

func (t *tun) setUp(family wire.Family, control int, req *unix.Ifreq) error {
	if family == wire.IPv6 {
		// Without IPv6 the device has no multicast route to be forwarded by.
		path := "/proc/sys/net/ipv6/conf/" + t.name + "/disable_ipv6"
		if value, _ := os.ReadFile(path); strings.TrimSpace(string(value)) == "1" {
			if err := os.WriteFile(path, []byte("0"), 0); err != nil {
				return fmt.Errorf("%w (%w): set net.ipv6.conf.default.disable_ipv6 to 0, or use the software plane", err, errors.ErrUnsupported)
			}
		}
	}
	req.SetUint32(tunQueue)
	_ = unix.IoctlIfreq(control, unix.SIOCSIFTXQLEN, req) // older kernels refuse this in a user namespace
	req.SetUint32(math.MaxUint16)                         // so that the kernel cuts up nothing
	if err := unix.IoctlIfreq(control, unix.SIOCSIFMTU, req); err != nil {
		return err
	}
	if err := unix.IoctlIfreq(control, unix.SIOCGIFINDEX, req); err != nil {
		return err
	}
	t.index = int(req.Uint32())
	req.SetUint16(unix.IFF_UP | unix.IFF_NOARP)
	return unix.IoctlIfreq(control, unix.SIOCSIFFLAGS, req)
}

// receive returns the next packet, in buf.
func (t *tun) receive(buf []byte) ([]byte, error) {
	n, err := unix.Read(t.fd, buf)
	if errors.Is(err, unix.EBADFD) {
		return nil, fmt.Errorf("%s has been deleted, and the register tunnel with it: %w", t.name, err)
	}
	return buf[:max(n, 0)], err
}

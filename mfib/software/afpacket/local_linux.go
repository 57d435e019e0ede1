package afpacket

import (
	"fmt"
	"net/netip"
	"os"

	"golang.org/x/sys/unix"

	"github.com/pimsm/pimsm/internal/mmsg"
	"github.com/pimsm/pimsm/mfib/internal/localjoin"
	"github.com/pimsm/pimsm/wire"
)

// localJoins knows the routable groups that programs on this machine have joined.
// Their packets are sent through a raw socket, because the kernel loops those
// back to its members, and a packet socket's it does not.
//
// The list is read again whenever the machine sends IGMP or MLD, as it does for
// every join. A group that has been left in silence only takes the slower way.
type localJoins struct {
	family wire.Family
	file   *os.File // stays in the namespace in which it was opened
	groups map[int]map[netip.Addr]bool

	msg   [1]mmsg.Header
	iovec unix.Iovec
	to4   unix.RawSockaddrInet4
	to6   unix.RawSockaddrInet6
}

func openLocalJoins(family wire.Family) (*localJoins, error) {
	file, err := localjoin.Open(family)
	if err != nil {
		return nil, err
	}
	return &localJoins{family: family, file: file}, nil
}

func (j *localJoins) read() error {
	groups, err := localjoin.Read(j.family, j.file)
	if err == nil {
		j.groups = groups
	}
	return err
}

// openRaw returns a socket that sends whole IP packets on one interface, or -1.
func openRaw(family wire.Family, ifIndex int) (int, error) {
	domain := unix.AF_INET
	if family == wire.IPv6 {
		domain = unix.AF_INET6
	}
	fd, err := unix.Socket(domain, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, unix.IPPROTO_RAW)
	if err != nil {
		return -1, os.NewSyscallError("socket", err)
	}
	if err = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_BINDTOIFINDEX, ifIndex); err != nil {
		err = fmt.Errorf("binding to the interface, which needs Linux 5.0: %w", err)
	} else if err = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_MARK, Mark); err != nil {
		err = fmt.Errorf("setting a mark, which before Linux 5.17 needs CAP_NET_ADMIN: %w", err)
	}
	if err != nil {
		_ = unix.Close(fd)
		return -1, err
	}
	growBuffers(fd)
	return fd, nil
}

func (j *localJoins) send(fd int, group netip.Addr, packet []byte) unix.Errno {
	m := &j.msg[0]
	if group.Is4() {
		j.to4 = unix.RawSockaddrInet4{Family: unix.AF_INET, Addr: group.As4()}
		mmsg.SetName(m, &j.to4)
	} else {
		j.to6 = unix.RawSockaddrInet6{Family: unix.AF_INET6, Addr: group.As16()}
		mmsg.SetName(m, &j.to6)
	}
	j.iovec = mmsg.Iovec(packet)
	m.Iov, m.Iovlen = &j.iovec, 1
	_, errno := mmsg.Send(fd, j.msg[:])
	return errno
}

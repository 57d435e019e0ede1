package afpacket

import (
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"io"
	"net/netip"
	"os"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/pimsm/pimsm/internal/inet"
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

	msg   [1]mmsghdr
	iovec unix.Iovec
	to4   unix.RawSockaddrInet4
	to6   unix.RawSockaddrInet6
}

func openLocalJoins(family wire.Family) (*localJoins, error) {
	path := "/proc/thread-self/net/igmp"
	if family == wire.IPv6 {
		path += "6"
	}
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	return &localJoins{family: family, file: file}, nil
}

func (j *localJoins) read() error {
	if _, err := j.file.Seek(0, io.SeekStart); err != nil {
		return err
	}
	text, err := io.ReadAll(j.file)
	if err != nil {
		return err
	}
	j.groups = parseJoins(j.family, string(text))
	return nil
}

// parseJoins reads /proc/net/igmp6, whose lines are "index name group ...", or
// /proc/net/igmp, where a line "index name ..." is followed by an indented one
// for each group.
func parseJoins(family wire.Family, text string) map[int]map[netip.Addr]bool {
	groups := make(map[int]map[netip.Addr]bool)
	index := 0
	for line := range strings.Lines(text) {
		fields := strings.Fields(line)
		if len(fields) < 3 {
			continue
		}
		var addr []byte
		if line[0] != '\t' {
			index, _ = strconv.Atoi(fields[0]) // zero for the heading
		}
		if family == wire.IPv6 {
			addr, _ = hex.DecodeString(fields[2])
		} else if n, err := strconv.ParseUint(fields[0], 16, 32); err == nil && line[0] == '\t' {
			addr = binary.NativeEndian.AppendUint32(nil, uint32(n))
		}
		if group, ok := netip.AddrFromSlice(addr); ok && inet.IsRoutableGroup(group) {
			if groups[index] == nil {
				groups[index] = make(map[netip.Addr]bool)
			}
			groups[index][group] = true
		}
	}
	return groups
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
		setName(m, &j.to4)
	} else {
		j.to6 = unix.RawSockaddrInet6{Family: unix.AF_INET6, Addr: group.As16()}
		setName(m, &j.to6)
	}
	j.iovec = iovec(packet)
	m.Iov, m.Iovlen = &j.iovec, 1
	_, errno := mmsg(unix.SYS_SENDMMSG, fd, j.msg[:])
	return errno
}

package rawsock

import (
	"fmt"
	"net"
	"net/netip"
	"os"
	"sync"

	"github.com/mdlayher/socket"
	"golang.org/x/sys/unix"
)

const threadNamespace = "/proc/thread-self/ns/net"

// groups keeps one group joined on any number of interfaces. A raw socket hears
// every group that the system has joined, so each membership is held by an idle
// socket of its own.
type groups struct {
	group netip.Addr
	home  *os.File // the network namespace, or nil without /proc

	mu      sync.Mutex
	holders map[int]*socket.Conn // nil once closed
}

func newGroups(group netip.Addr) *groups {
	home, _ := os.Open(threadNamespace)
	return &groups{group: group, home: home, holders: map[int]*socket.Conn{}}
}

func (g *groups) AddInterface(index int) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	holder, err := g.join(index)
	if err != nil {
		return fmt.Errorf("rawsock: joining %v on interface %d: %w", g.group, index, cause(err))
	}
	if old := g.holders[index]; old != nil {
		old.Close()
	}
	g.holders[index] = holder
	return nil
}

func (g *groups) join(index int) (*socket.Conn, error) {
	if g.holders == nil {
		return nil, net.ErrClosed
	}
	if index <= 0 {
		return nil, unix.ENODEV // zero would let the kernel choose
	}
	domain := unix.AF_INET6
	if g.group.Is4() {
		domain = unix.AF_INET
	}
	holder, err := socket.Socket(domain, unix.SOCK_DGRAM, 0, "group", &socket.Config{NetNS: g.wayHome()})
	if err != nil {
		return nil, err
	}
	err = control(holder, func(fd int) error {
		if g.group.Is4() {
			return unix.SetsockoptIPMreqn(fd, unix.SOL_IP, unix.IP_ADD_MEMBERSHIP,
				&unix.IPMreqn{Multiaddr: g.group.As4(), Ifindex: int32(index)})
		}
		return unix.SetsockoptIPv6Mreq(fd, unix.SOL_IPV6, unix.IPV6_JOIN_GROUP,
			&unix.IPv6Mreq{Multiaddr: g.group.As16(), Interface: uint32(index)})
	})
	if err != nil {
		holder.Close()
		return nil, err
	}
	return holder, nil
}

// wayHome returns the transport's namespace if this thread is in another, and
// otherwise zero: entering one takes a privilege that most hosts do not have.
func (g *groups) wayHome() int {
	home, err := g.home.Stat()
	if err != nil {
		return 0
	}
	if here, err := os.Stat(threadNamespace); err != nil || os.SameFile(home, here) {
		return 0
	}
	return int(g.home.Fd())
}

func (g *groups) RemoveInterface(index int) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	holder := g.holders[index]
	if holder == nil {
		return nil
	}
	delete(g.holders, index)
	return holder.Close()
}

func (g *groups) Close() error {
	g.mu.Lock()
	defer g.mu.Unlock()
	var all sockets
	if g.home != nil {
		all = append(all, g.home)
	}
	for _, holder := range g.holders {
		all = append(all, holder)
	}
	g.holders = nil
	return all.close()
}

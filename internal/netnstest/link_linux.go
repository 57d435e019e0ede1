package netnstest

import (
	"encoding/binary"
	"errors"
	"net"
	"net/netip"
	"os"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/pimsm/pimsm/internal/testenv"
)

const vethInfoPeer = 1 // VETH_INFO_PEER

type attrs = *netlink.AttributeEncoder

// Veth joins two namespaces, or one to itself, with a veth pair that has the
// default offloads. It returns once both ends run and have their link-local
// addresses. No index is used twice.
func Veth(a *Namespace, aName string, b *Namespace, bName string) {
	a.t.Helper()
	// The kernel delays carrier events by up to a second if both ends have the
	// same index.
	aIndex, bIndex := 100+2*a.lastIndex.Add(1), 101+2*b.lastIndex.Add(1)
	a.check(a.addLink(aName, "veth", int(aIndex), func(e attrs) {
		e.Do(vethInfoPeer, func() ([]byte, error) {
			return encode(linkHeader(int(bIndex), 0, 0), func(e attrs) {
				e.String(unix.IFLA_IFNAME, bName)
				e.Uint32(unix.IFLA_NET_NS_FD, uint32(b.file.Fd()))
			})
		})
	}), "adding "+aName)
	a.Up(aName)
	b.Up(bName)
	a.WaitRunning(aName)
	b.WaitRunning(bName)
}

// Bridge makes a bridge of links that exist. It floods all multicast.
func (n *Namespace) Bridge(name string, ports ...string) {
	n.t.Helper()
	n.check(n.addLink(name, "bridge", 0, func(e attrs) { e.Uint8(unix.IFLA_BR_MCAST_SNOOPING, 0) }), "adding "+name)
	n.enslave(name, ports)
	if len(ports) > 0 {
		n.WaitRunning(name)
	}
}

// VRF makes a VRF of links that exist, and reports whether the kernel has VRFs.
func (n *Namespace) VRF(name string, table uint32, ports ...string) bool {
	n.t.Helper()
	err := n.addLink(name, "vrf", 0, func(e attrs) { e.Uint32(unix.IFLA_VRF_TABLE, table) })
	if errors.Is(err, unix.EOPNOTSUPP) {
		return false
	}
	n.check(err, "adding "+name)
	n.enslave(name, ports)
	return true
}

func (n *Namespace) enslave(master string, ports []string) {
	n.t.Helper()
	n.Up(master)
	index := uint32(n.Index(master))
	for _, port := range ports {
		n.setLink(port, 0, 0, func(e attrs) { e.Uint32(unix.IFLA_MASTER, index) })
	}
}

// Tun makes a running tun device, whose bare IP packets the file reads and
// writes, or skips the test.
func (n *Namespace) Tun(name string) *os.File {
	n.t.Helper()
	var fd int
	var err error
	n.Do(func() { fd, err = unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_CLOEXEC|unix.O_NONBLOCK, 0) })
	if err != nil {
		testenv.Skip(n.t, "/dev/net/tun: %v", err)
	}
	req, err := unix.NewIfreq(name)
	if err == nil {
		req.SetUint16(unix.IFF_TUN | unix.IFF_NO_PI)
		err = unix.IoctlIfreq(fd, unix.TUNSETIFF, req)
	}
	file := os.NewFile(uintptr(fd), name) // it can be polled only once it is attached
	n.t.Cleanup(func() { file.Close() })
	n.check(err, "adding "+name)
	n.Up(name)
	n.WaitRunning(name)
	return file
}

// TunPair joins two namespaces with a point-to-point link that has no
// link-layer header, as a VPN does.
func TunPair(a *Namespace, aName string, b *Namespace, bName string) {
	a.t.Helper()
	x, y := a.Tun(aName), b.Tun(bName)
	relay := func(from, to *os.File) {
		buf := make([]byte, 1<<16)
		for {
			size, err := from.Read(buf)
			if err != nil {
				return
			}
			_, _ = to.Write(buf[:size]) // a link that is down loses the packet
		}
	}
	go relay(x, y)
	go relay(y, x)
}

// Up sets a link up.
func (n *Namespace) Up(name string) {
	n.t.Helper()
	n.setLink(name, unix.IFF_UP, unix.IFF_UP, nil)
}

// Down sets a link down. The other end of a veth pair loses its carrier.
func (n *Namespace) Down(name string) {
	n.t.Helper()
	n.setLink(name, 0, unix.IFF_UP, nil)
}

// SetMTU changes the MTU of one end of a link.
func (n *Namespace) SetMTU(name string, mtu int) {
	n.t.Helper()
	n.setLink(name, 0, 0, func(e attrs) { e.Uint32(unix.IFLA_MTU, uint32(mtu)) })
}

// DeleteLink deletes a link, and so both ends of a veth pair.
func (n *Namespace) DeleteLink(name string) {
	n.t.Helper()
	n.check(n.request(unix.RTM_DELLINK, 0, linkHeader(n.Index(name), 0, 0), nil), "deleting "+name)
}

// Interface describes a link. Its methods work only inside [Namespace.Do].
func (n *Namespace) Interface(name string) (ifi *net.Interface) {
	n.t.Helper()
	var err error
	n.Do(func() { ifi, err = net.InterfaceByName(name) })
	n.check(err, name)
	return ifi
}

// Index returns a link's index.
func (n *Namespace) Index(name string) int {
	n.t.Helper()
	return n.Interface(name).Index
}

// WaitRunning waits until a link has a carrier and, unless IPv6 is disabled on
// it, a link-local address.
func (n *Namespace) WaitRunning(name string) {
	n.t.Helper()
	Eventually(n.t, name+" runs", func() bool {
		var disabled []byte
		var err error
		n.Do(func() { disabled, err = os.ReadFile("/proc/sys/net/ipv6/conf/" + name + "/disable_ipv6") })
		return n.Interface(name).Flags&net.FlagRunning != 0 &&
			(err != nil || string(disabled) != "0\n" || n.LinkLocal(name).IsValid())
	})
}

// LinkLocal returns a link's first usable IPv6 link-local address, or zero.
func (n *Namespace) LinkLocal(name string) netip.Addr {
	n.t.Helper()
	for _, a := range n.usableIPv6(n.Index(name)) {
		if a.IsLinkLocalUnicast() {
			return a
		}
	}
	return netip.Addr{}
}

func (n *Namespace) addLink(name, kind string, index int, data func(attrs)) error {
	return n.request(unix.RTM_NEWLINK, netlink.Create|netlink.Excl, linkHeader(index, 0, 0), func(e attrs) {
		e.String(unix.IFLA_IFNAME, name)
		e.Nested(unix.IFLA_LINKINFO, func(e attrs) error {
			e.String(unix.IFLA_INFO_KIND, kind)
			e.Nested(unix.IFLA_INFO_DATA, func(e attrs) error { data(e); return nil })
			return nil
		})
	})
}

func (n *Namespace) setLink(name string, flags, change uint32, fill func(attrs)) {
	n.t.Helper()
	n.check(n.request(unix.RTM_SETLINK, 0, linkHeader(n.Index(name), flags, change), fill), "changing "+name)
}

// linkHeader returns a struct ifinfomsg.
func linkHeader(index int, flags, change uint32) []byte {
	b := binary.NativeEndian.AppendUint32(make([]byte, 4), uint32(index))
	return binary.NativeEndian.AppendUint32(binary.NativeEndian.AppendUint32(b, flags), change)
}

func (n *Namespace) request(kind netlink.HeaderType, flags netlink.HeaderFlags, header []byte, fill func(attrs)) error {
	data, err := encode(header, fill)
	if err != nil {
		return err
	}
	_, err = n.conn.Execute(netlink.Message{
		Header: netlink.Header{Type: kind, Flags: netlink.Request | netlink.Acknowledge | flags},
		Data:   data,
	})
	return err
}

func encode(header []byte, fill func(attrs)) ([]byte, error) {
	e := netlink.NewAttributeEncoder()
	if fill != nil {
		fill(e)
	}
	b, err := e.Encode()
	return append(header, b...), err
}

package demo

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"runtime"

	"github.com/jsimonetti/rtnetlink/v2"
	"github.com/jsimonetti/rtnetlink/v2/driver"
	"golang.org/x/sys/unix"
)

// node is a host or a router: a network namespace, and a thread that lives in it
// for as long as the process does.
type node struct {
	name    string
	id      byte // the last part of its addresses
	thread  int
	work    chan func()
	netlink *rtnetlink.Conn
}

func newNode(name string, id byte) (*node, error) {
	n := &node{name: name, id: id, work: make(chan func())}
	go func() {
		runtime.LockOSThread()
		for f := range n.work {
			f()
		}
	}()
	return n, n.do(func() (err error) {
		if err := unix.Unshare(unix.CLONE_NEWNET); err != nil {
			return forbidden(err)
		}
		// A new namespace inherits these from the machine. A container may not let us
		// set them, and the demo then usually works all the same.
		for _, conf := range []string{"all", "default"} {
			_ = os.WriteFile("/proc/sys/net/ipv4/conf/"+conf+"/rp_filter", []byte("0"), 0)
		}
		n.thread = unix.Gettid()
		n.netlink, err = rtnetlink.Dial(nil)
		return err
	})
}

// do calls f in the namespace. The sockets and processes that f makes stay there.
func (n *node) do(f func() error) error {
	result := make(chan error)
	n.work <- func() { result <- f() }
	return <-result
}

func (n *node) addr(subnet byte) netip.Addr { return netip.AddrFrom4([4]byte{10, 0, subnet, n.id}) }

// link returns the link to another node, which is named for that node.
func (n *node) link(to *node) (ifi *net.Interface, _ error) {
	err := n.do(func() (err error) {
		ifi, err = net.InterfaceByName("to-" + to.name)
		return err
	})
	return ifi, err
}

// connect joins two nodes by a veth pair, on the subnet 10.0.N.0/24.
func connect(a, b *node, subnet byte) error {
	err := a.netlink.Link.New(&rtnetlink.LinkMessage{Attributes: &rtnetlink.LinkAttributes{
		Name: "to-" + b.name,
		Info: &rtnetlink.LinkInfo{Kind: "veth", Data: &driver.Veth{PeerInfo: &rtnetlink.LinkMessage{
			Attributes: &rtnetlink.LinkAttributes{Name: "to-" + a.name, NetNS: rtnetlink.NetNSForPID(uint32(b.thread))},
		}}},
	}})
	if errors.Is(err, os.ErrPermission) || errors.Is(err, unix.EOPNOTSUPP) {
		return forbidden(fmt.Errorf("making a veth pair: %w", err))
	} else if err != nil {
		return fmt.Errorf("making a veth pair: %w", err)
	}
	return errors.Join(a.bringUp(b, subnet), b.bringUp(a, subnet))
}

func (n *node) bringUp(to *node, subnet byte) error {
	ifi, err := n.link(to)
	if err != nil {
		return err
	}
	index, ip := uint32(ifi.Index), net.IP(n.addr(subnet).AsSlice())
	return errors.Join(
		n.netlink.Address.New(&rtnetlink.AddressMessage{
			Family: unix.AF_INET, PrefixLength: 24, Index: index, Attributes: &rtnetlink.AddressAttributes{Address: ip, Local: ip},
		}),
		n.netlink.Link.Set(&rtnetlink.LinkMessage{Index: index, Flags: unix.IFF_UP, Change: unix.IFF_UP}),
	)
}

// route adds a route to 10.0.N.0/24.
func (n *node) route(subnet byte, via netip.Addr) error {
	return n.netlink.Route.Add(&rtnetlink.RouteMessage{
		Family: unix.AF_INET, DstLength: 24, Table: unix.RT_TABLE_MAIN, Protocol: unix.RTPROT_STATIC, Type: unix.RTN_UNICAST,
		Attributes: rtnetlink.RouteAttributes{Dst: net.IP{10, 0, subnet, 0}, Gateway: via.AsSlice()},
	})
}

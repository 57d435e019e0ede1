package daemon

import (
	"errors"
	"net"
	"os"
	"os/signal"
	"strings"

	"github.com/jsimonetti/rtnetlink/v2"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

func notifyHangup(c chan<- os.Signal) (stop func()) {
	signal.Notify(c, unix.SIGHUP)
	return func() { signal.Stop(c) }
}

// vrfTable returns the routing table of a VRF device.
func vrfTable(name string) (uint32, error) {
	ifi, err := net.InterfaceByName(name)
	if err != nil {
		return 0, err
	}
	conn, err := rtnetlink.Dial(nil)
	if err != nil {
		return 0, err
	}
	defer conn.Close()
	l, err := conn.Link.Get(uint32(ifi.Index))
	if err != nil {
		return 0, err
	}
	if info := l.Attributes.Info; info != nil && info.Kind == "vrf" {
		if data, ok := info.Data.(*rtnetlink.LinkData); ok {
			for attrs, err := netlink.NewAttributeDecoder(data.Data); err == nil && attrs.Next(); {
				if attrs.Type() == unix.IFLA_VRF_TABLE {
					return attrs.Uint32(), nil
				}
			}
		}
	}
	return 0, errors.New("the link is no VRF")
}

// strictRPFilter returns the name of the sysctl that makes the kernel drop IPv4
// packets that come in on a link by an asymmetric path, or "".
func strictRPFilter(link string) (name string) {
	for _, conf := range []string{link, "all"} { // the higher value counts
		value, _ := os.ReadFile("/proc/sys/net/ipv4/conf/" + conf + "/rp_filter")
		switch strings.TrimSpace(string(value)) {
		case "1":
			name = "net.ipv4.conf." + strings.ReplaceAll(conf, ".", "/") + ".rp_filter"
		case "2":
			return ""
		}
	}
	return name
}

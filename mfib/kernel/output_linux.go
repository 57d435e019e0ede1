package kernel

import (
	"errors"
	"log/slog"
	"net/netip"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pimsm/pimsm/internal/inet"
	"github.com/pimsm/pimsm/internal/timer"
	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/mfib/internal/localjoin"
	"github.com/pimsm/pimsm/wire"
)

// joinsMaxAge is how long a new member on the router may miss what we send.
const joinsMaxAge = 100 * time.Millisecond

// output is the raw socket by which the forwarder's packets leave, on links of
// any kind.
type output struct {
	descriptor
	family wire.Family
	looped bool
	to4    unix.SockaddrInet4
	to6    unix.SockaddrInet6

	joinList  *os.File // nil without /proc
	joins     map[int]map[netip.Addr]bool
	joinsRead timer.Time
}

func (o *output) open(family wire.Family) (err error) {
	domain := unix.AF_INET
	if family == wire.IPv6 {
		domain = unix.AF_INET6
	}
	if o.descriptor, err = openSocket(domain, unix.SOCK_RAW, unix.IPPROTO_RAW); err != nil {
		return err
	}
	o.family, o.looped = family, true
	return o.SetWriteBuffer(socketBuffer)
}

// linkControl returns the control message that makes a packet leave on a link.
func linkControl(family wire.Family, ifIndex int) []byte {
	if family == wire.IPv6 {
		return unix.PktInfo6(&unix.Inet6Pktinfo{Ifindex: uint32(ifIndex)})
	}
	return unix.PktInfo4(&unix.Inet4Pktinfo{Ifindex: int32(ifIndex)})
}

// send transmits a packet. With loop, programs on this machine get it too.
func (o *output) send(packet []byte, group netip.Addr, control []byte, loop bool) error {
	var to unix.Sockaddr
	level, option := unix.IPPROTO_IP, unix.IP_MULTICAST_LOOP
	if o.family == wire.IPv6 {
		level, option = unix.IPPROTO_IPV6, unix.IPV6_MULTICAST_LOOP
		o.to6.Addr, to = group.As16(), &o.to6
	} else {
		o.to4.Addr, to = group.As4(), &o.to4
	}
	if loop != o.looped {
		value := 0
		if loop {
			value = 1
		}
		if err := unix.SetsockoptInt(o.fd, level, option, value); err != nil {
			return err
		}
		o.looped = loop
	}
	return unix.Sendmsg(o.fd, packet, control, to, 0)
}

// ports is the plane as the forwarder sees it. The forwarder sends only when the
// plane calls it, so with the plane's lock held.
type ports Plane

func (ps *ports) Send(ifIndex int, packets [][]byte) (sent int) {
	p := (*Plane)(ps)
	l := p.links[ifIndex]
	if l == nil {
		return 0
	}
	for _, packet := range packets {
		h, _ := inet.Parse(packet)
		err := p.output.send(packet, h.Dst, l.control, p.wantedHere(mfib.Flow{Source: h.Src, Group: h.Dst}, ifIndex))
		if err == nil {
			sent++
		} else if !errors.Is(err, unix.EAGAIN) && !errors.Is(err, unix.ENOBUFS) { // congestion is no fault
			p.say(slog.LevelWarn, "cannot forward a packet", slog.String("interface", l.name), slog.Any("error", err))
		}
	}
	return sent
}

// wantedHere reports whether a packet that we send on a link is to be looped back.
// ipmr takes a looped packet for one that arrived on that link, so this is done
// only for a member, and never where the kernel's entry would accept it. A member
// there hears the flow itself.
func (p *Plane) wantedHere(f mfib.Flow, ifIndex int) bool {
	o := &p.output
	if now := p.now(); o.joinList != nil && (o.joinsRead == 0 || now.Sub(o.joinsRead) > joinsMaxAge) {
		var err error
		if o.joins, err = localjoin.Read(o.family, o.joinList); err != nil {
			p.say(slog.LevelWarn, noLocalDelivery, slog.Any("error", err))
		}
		o.joinsRead = now
	}
	if !o.joins[ifIndex][f.Group] {
		return false
	}
	m := p.moves[f]
	return m == nil || m.parent != ifIndex
}

const noLocalDelivery = "programs on this router will miss packets that are registered or changing paths"

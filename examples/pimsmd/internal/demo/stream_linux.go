package demo

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/net/ipv4"

	"github.com/pimsm/pimsm/examples/pimsmd/internal/control"
)

const (
	port = 5000
	pace = 10 * time.Millisecond
	// batch is how many packets are sent before each look at the tree.
	batch = 100
)

// stream sends a flow of ordinary UDP across the network, and shows its trees.
func (p *play) stream() error {
	to := net.UDPAddrFromAddrPort(netip.AddrPortFrom(group, port))
	in, out, err := p.sockets(to)
	if err != nil {
		return err
	}
	defer in.Close()
	defer out.Close()
	copies := make(chan map[uint32]int, 1)
	go func() { copies <- receive(in) }()

	err = await(p, p.rp, "routes", "the Join", func(routes []control.Route) bool { return len(routes) > 0 })
	if err != nil {
		return err
	}
	p.say("\n2. The receiver joins %v by IGMP, and its router joins the shared tree.", group)
	if err := errors.Join(p.command(p.rp, "show", "routes"), p.command(p.last, "explain", group.String())); err != nil {
		return err
	}

	p.say("\n3. The source sends UDP. Its first packets are registered with the RP and come down\n" +
		"   the shared tree. Then the flow moves to the direct link, and registering stops.")
	var sent uint32
	err = await(p, p.first, "routes", "the shortest-path tree", func(routes []control.Route) bool {
		settled := slices.ContainsFunc(routes, func(r control.Route) bool { return slices.Equal(r.Outgoing, []string{"to-last"}) })
		for i := 0; i < batch && !settled && p.sleep(pace) == nil; i++ {
			sent++
			_, _ = out.WriteTo(binary.BigEndian.AppendUint32(nil, sent), to) // what fails shows as lost
		}
		return settled
	})
	if err != nil {
		return err
	}
	for _, r := range p.routers() {
		if err := p.command(r, "show", "routes"); err != nil {
			return err
		}
	}
	if err := p.command(p.last, "explain", group.String()); err != nil {
		return err
	}

	if err := in.SetReadDeadline(time.Now().Add(500 * time.Millisecond)); err != nil {
		return err
	}
	got, twice := <-copies, 0
	for _, n := range got {
		twice += n - 1
	}
	p.say("\n4. The receiver got %d of %d packets, with %d duplicates.", len(got), sent, twice)
	if len(got) == 0 {
		return errors.New("no packet has arrived")
	}
	return nil
}

// sockets returns the receiver's socket, which has joined the group, and the source's.
func (p *play) sockets(to *net.UDPAddr) (in, out *net.UDPConn, _ error) {
	down, err := p.receiver.link(p.last)
	if err != nil {
		return nil, nil, err
	}
	err = steps(
		func() error {
			return p.receiver.do(func() (err error) { in, err = net.ListenMulticastUDP("udp4", down, to); return err })
		},
		func() error {
			// Linux sends multicast out of the link that has the socket's address.
			from := &net.UDPAddr{IP: p.source.addr(sourceNet).AsSlice()}
			return p.source.do(func() (err error) { out, err = net.ListenUDP("udp4", from); return err })
		},
		func() error { return ipv4.NewPacketConn(out).SetMulticastTTL(16) },
	)
	if err != nil {
		return nil, nil, fmt.Errorf("opening the hosts' sockets: %w", err)
	}
	return in, out, nil
}

// receive counts the copies of each packet, until reading fails.
func receive(in *net.UDPConn) map[uint32]int {
	copies, buf := map[uint32]int{}, make([]byte, 4)
	for {
		if _, err := in.Read(buf); err != nil {
			return copies
		}
		copies[binary.BigEndian.Uint32(buf)]++
	}
}

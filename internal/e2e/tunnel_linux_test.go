//go:build guest

package e2e

import (
	"crypto/ecdh"
	"crypto/rand"
	"encoding/binary"
	"fmt"
	"net/netip"
	"testing"

	"github.com/mdlayher/netlink"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/pimsm/pimsm/internal/netnstest"
)

// The routers of a triangle are joined by tunnels alone.
func TestTunnels(t *testing.T) {
	t.Parallel()
	for name, dig := range map[string]func(ends [2]tunnelEnd){"GRE": gre, "WireGuard": wireGuard} {
		t.Run(name, func(t *testing.T) {
			bothPlanes(t, func(_ *testing.T, n network, plane string) {
				c := n.openChain()
				tunnel(c.first, c.rp, upperNet, dig)
				tunnel(c.last, c.rp, lowerNet, dig)
				tunnel(c.first, c.last, shortNet, dig)
				c.first.route(everywhere, c.rp.node, upperNet)
				c.last.route(everywhere, c.rp.node, lowerNet)
				c.rp.route(sourceNet, c.first.node, upperNet)
				c.useShortLink()
				c.first.plane, c.rp.plane, c.last.plane = plane, plane, plane
				c.start()
				c.checkSwitch(n.group(1))
			})
		})
	}
}

type tunnelEnd struct {
	*node
	link  string
	outer netip.AddrPort
}

// tunnel joins two routers as connect does, by a tunnel over a link of its own.
func tunnel(a, b *router, subnet int, dig func([2]tunnelEnd)) {
	under := fmt.Sprint("under", subnet)
	netnstest.Veth(a.Namespace, under, b.Namespace, under)
	ends := [2]tunnelEnd{{node: a.node, link: b.name}, {node: b.node, link: a.name}}
	for i := range ends {
		e := &ends[i]
		e.outer = netip.AddrPortFrom(netip.AddrFrom4([4]byte{192, 168, byte(subnet), byte(e.id)}), uint16(50000+subnet))
		e.AddAddr(under, e.outer.Addr().String()+"/24")
	}
	dig(ends)
	for _, e := range ends {
		e.Up(e.link)
		e.AddAddr(e.link, fmt.Sprintf("fe80::%d/64", e.id)) // WireGuard makes none
		e.number(e.link, subnet, e.id)
	}
}

// ip runs commands of iproute2, in one process.
func (n *node) ip(commands ...string) {
	p := n.Start("ip", "-batch", n.writeLines(n.t.TempDir(), "commands", commands...))
	require.Zero(n.t, p.Wait(), "%q: %s", commands, p.Output())
}

// Without a TTL of its own, a tunnel inherits the 1 of a Hello.
func gre(ends [2]tunnelEnd) {
	for i, e := range ends {
		e.ip(fmt.Sprint("link add name ", e.link, " type gre ttl 64 local ", e.outer.Addr(), " remote ", ends[1-i].outer.Addr()))
	}
}

// wireGuard allows all addresses, since the peer must be allowed the groups too.
func wireGuard(ends [2]tunnelEnd) {
	var keys [2]*ecdh.PrivateKey
	for i := range keys {
		var err error
		keys[i], err = ecdh.X25519().GenerateKey(rand.Reader)
		require.NoError(ends[i].t, err)
	}
	type attrs = *netlink.AttributeEncoder
	nested := func(a attrs, kind uint16, fill func(attrs)) {
		a.Nested(kind, func(a attrs) error { fill(a); return nil })
	}
	for i, e := range ends {
		e.ip("link add name " + e.link + " type wireguard")
		peer := ends[1-i].outer
		endpoint := binary.BigEndian.AppendUint16(binary.NativeEndian.AppendUint16(nil, unix.AF_INET), peer.Port())
		endpoint = append(append(endpoint, peer.Addr().AsSlice()...), make([]byte, 8)...)
		e.genericNetlink(unix.WG_GENL_NAME, unix.WG_CMD_SET_DEVICE, func(a attrs) {
			a.String(unix.WGDEVICE_A_IFNAME, e.link)
			a.Bytes(unix.WGDEVICE_A_PRIVATE_KEY, keys[i].Bytes())
			a.Uint16(unix.WGDEVICE_A_LISTEN_PORT, e.outer.Port())
			nested(a, unix.WGDEVICE_A_PEERS, func(a attrs) {
				nested(a, 0, func(a attrs) {
					a.Bytes(unix.WGPEER_A_PUBLIC_KEY, keys[1-i].PublicKey().Bytes())
					a.Bytes(unix.WGPEER_A_ENDPOINT, endpoint)
					nested(a, unix.WGPEER_A_ALLOWEDIPS, func(a attrs) {
						for family, size := range map[uint16]int{unix.AF_INET: 4, unix.AF_INET6: 16} {
							nested(a, 0, func(a attrs) {
								a.Uint16(unix.WGALLOWEDIP_A_FAMILY, family)
								a.Bytes(unix.WGALLOWEDIP_A_IPADDR, make([]byte, size))
								a.Uint8(unix.WGALLOWEDIP_A_CIDR_MASK, 0)
							})
						}
					})
				})
			})
		})
	}
}

func (n *node) genericNetlink(family string, command byte, fill func(*netlink.AttributeEncoder)) {
	var conn *netlink.Conn
	var err error
	n.Do(func() { conn, err = netlink.Dial(unix.NETLINK_GENERIC, nil) })
	require.NoError(n.t, err)
	defer conn.Close()
	request := func(id uint16, flags netlink.HeaderFlags, command byte, fill func(*netlink.AttributeEncoder)) []byte {
		e := netlink.NewAttributeEncoder()
		fill(e)
		data, err := e.Encode()
		require.NoError(n.t, err)
		replies, err := conn.Execute(netlink.Message{
			Header: netlink.Header{Type: netlink.HeaderType(id), Flags: netlink.Request | flags},
			Data:   append([]byte{command, 1, 0, 0}, data...),
		})
		require.NoError(n.t, err)
		return replies[0].Data
	}
	reply := request(unix.GENL_ID_CTRL, 0, unix.CTRL_CMD_GETFAMILY, func(e *netlink.AttributeEncoder) { e.String(unix.CTRL_ATTR_FAMILY_NAME, family) })
	d, err := netlink.NewAttributeDecoder(reply[unix.GENL_HDRLEN:])
	require.NoError(n.t, err)
	for d.Next() {
		if d.Type() == unix.CTRL_ATTR_FAMILY_ID {
			request(d.Uint16(), netlink.Acknowledge, command, fill)
		}
	}
}

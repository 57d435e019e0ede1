package netnstest

import (
	"encoding/binary"
	"net/netip"
	"strconv"
	"strings"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

const rtaNexthopID = 30 // RTA_NH_ID

// Route changes routes, each by a command in this part of the syntax of
// "ip route":
//
//	add|append|prepend|replace|del [blackhole|unreachable|prohibit|throw|local] PREFIX
//	    [metric N] [table N] [proto N] [tos N] [src ADDR] [from PREFIX]
//	    nhid N | HOP | nexthop HOP nexthop HOP ...
//	HOP: [via ADDR] [dev NAME] [onlink]
func (n *Namespace) Route(commands ...string) {
	n.t.Helper()
	for _, text := range commands {
		n.check(n.TryRoute(text), "route "+text)
	}
}

// TryRoute is [Namespace.Route] for a command that the kernel may refuse.
func (n *Namespace) TryRoute(text string) error {
	c := &command{n: n, text: text, words: strings.Fields(text)}
	kind, flags := c.verb(unix.RTM_NEWROUTE, unix.RTM_DELROUTE)
	m := unix.RtMsg{Table: unix.RT_TABLE_MAIN, Protocol: unix.RTPROT_BOOT, Type: unix.RTN_UNICAST}
	if kind == unix.RTM_DELROUTE {
		m.Protocol, m.Type = 0, 0
	}
	word := c.next()
	if t, ok := map[string]uint8{
		"blackhole": unix.RTN_BLACKHOLE, "unreachable": unix.RTN_UNREACHABLE, "prohibit": unix.RTN_PROHIBIT,
		"throw": unix.RTN_THROW, "local": unix.RTN_LOCAL,
	}[word]; ok {
		m.Type, word = t, c.next()
	}
	dst := c.prefix(word)
	m.Family, m.Dst_len = family(dst.Addr()), uint8(dst.Bits())

	e := netlink.NewAttributeEncoder()
	e.Bytes(unix.RTA_DST, dst.Addr().AsSlice())
	numbers := map[string]uint16{"metric": unix.RTA_PRIORITY, "table": unix.RTA_TABLE, "nhid": rtaNexthopID}
	hops := make([]hop, 1)
	for len(c.words) > 0 {
		switch word := c.next(); word {
		case "metric", "table", "nhid":
			e.Uint32(numbers[word], c.number(c.next()))
		case "proto":
			m.Protocol = uint8(c.number(c.next()))
		case "tos":
			m.Tos = uint8(c.number(c.next()))
		case "src":
			e.Bytes(unix.RTA_PREFSRC, c.addr().AsSlice())
		case "from":
			from := c.prefix(c.next())
			m.Src_len = uint8(from.Bits())
			e.Bytes(unix.RTA_SRC, from.Addr().AsSlice())
		case "nexthop":
			hops = append(hops, hop{})
		default:
			c.hop(word, &hops[len(hops)-1])
		}
	}
	if h := hops[0]; len(hops) == 1 {
		m.Flags = uint32(h.flags)
		h.putGateway(e, m.Family)
		if h.index != 0 {
			e.Uint32(unix.RTA_OIF, h.index)
		}
	} else {
		e.Do(unix.RTA_MULTIPATH, func() ([]byte, error) { return multipath(hops[1:], m.Family) })
	}
	switch {
	case kind == unix.RTM_DELROUTE:
		m.Scope = unix.RT_SCOPE_NOWHERE
	case m.Type == unix.RTN_LOCAL:
		m.Scope = unix.RT_SCOPE_HOST
	case hops[0].index != 0 && !hops[0].via.IsValid():
		m.Scope = unix.RT_SCOPE_LINK
	}
	return n.send(kind, flags, m, e)
}

// Nexthop changes next-hop objects, each by a command in this part of the
// syntax of "ip nexthop":
//
//	add|replace|del id N [blackhole | group N/N/... | [via ADDR] dev NAME [onlink]]
func (n *Namespace) Nexthop(commands ...string) {
	n.t.Helper()
	for _, text := range commands {
		c := &command{n: n, text: text, words: strings.Fields(text)}
		kind, flags := c.verb(unix.RTM_NEWNEXTHOP, unix.RTM_DELNEXTHOP)
		var m unix.Nhmsg
		var h hop
		e := netlink.NewAttributeEncoder()
		for len(c.words) > 0 {
			switch word := c.next(); word {
			case "id":
				e.Uint32(unix.NHA_ID, c.number(c.next()))
			case "blackhole":
				m.Family = unix.AF_INET
				e.Flag(unix.NHA_BLACKHOLE, true)
			case "group":
				var members []byte
				for id := range strings.SplitSeq(c.next(), "/") {
					members = append(binary.NativeEndian.AppendUint32(members, c.number(id)), 0, 0, 0, 0)
				}
				e.Bytes(unix.NHA_GROUP, members)
			default:
				c.hop(word, &h)
			}
		}
		if h.index != 0 {
			m.Family, m.Flags = unix.AF_INET, uint32(h.flags)
			e.Uint32(unix.NHA_OIF, h.index)
		}
		if h.via.IsValid() {
			m.Family = family(h.via)
			e.Bytes(unix.NHA_GATEWAY, h.via.AsSlice())
		}
		n.check(n.send(kind, flags, m, e), "nexthop "+text)
	}
}

// send makes a request of a fixed-size kernel struct and its attributes.
func (n *Namespace) send(kind netlink.HeaderType, flags netlink.HeaderFlags, header any, e attrs) error {
	head, err := binary.Append(nil, binary.NativeEndian, header)
	if err != nil {
		return err
	}
	tail, err := e.Encode()
	if err != nil {
		return err
	}
	return n.request(kind, flags, append(head, tail...), nil)
}

type hop struct {
	via   netip.Addr
	index uint32
	flags uint8
}

func (h hop) putGateway(e attrs, routeFamily uint8) {
	switch {
	case !h.via.IsValid():
	case family(h.via) == routeFamily:
		e.Bytes(unix.RTA_GATEWAY, h.via.AsSlice())
	default:
		e.Bytes(unix.RTA_VIA, append(binary.NativeEndian.AppendUint16(nil, uint16(family(h.via))), h.via.AsSlice()...))
	}
}

// multipath returns a struct rtnexthop, with its attributes, for each hop.
func multipath(hops []hop, routeFamily uint8) (b []byte, err error) {
	for _, h := range hops {
		one, err := encode(binary.NativeEndian.AppendUint32([]byte{0, 0, h.flags, 0}, h.index),
			func(e attrs) { h.putGateway(e, routeFamily) })
		if err != nil {
			return nil, err
		}
		binary.NativeEndian.PutUint16(one, uint16(len(one)))
		b = append(b, one...)
	}
	return b, nil
}

// command reads the words of a command, and fails the test on a wrong one.
type command struct {
	n     *Namespace
	text  string
	words []string
}

func (c *command) next() (word string) {
	if len(c.words) == 0 {
		c.n.t.Fatalf("netnstest: %q ends early", c.text)
	}
	word, c.words = c.words[0], c.words[1:]
	return word
}

func (c *command) verb(add, del netlink.HeaderType) (netlink.HeaderType, netlink.HeaderFlags) {
	word := c.next()
	if word == "del" {
		return del, 0
	}
	flags, ok := map[string]netlink.HeaderFlags{
		"add": netlink.Excl, "append": netlink.Append, "prepend": 0, "replace": netlink.Replace,
	}[word]
	if !ok {
		c.n.t.Fatalf("netnstest: %q: unknown verb", c.text)
	}
	return add, netlink.Create | flags
}

func (c *command) hop(word string, h *hop) {
	switch word {
	case "via":
		h.via = c.addr()
	case "dev":
		h.index = uint32(c.n.Index(c.next()))
	case "onlink":
		h.flags = unix.RTNH_F_ONLINK
	default:
		c.n.t.Fatalf("netnstest: %q: unknown word %q", c.text, word)
	}
}

func (c *command) number(word string) uint32 {
	v, err := strconv.ParseUint(word, 0, 32)
	c.n.check(err, c.text)
	return uint32(v)
}

func (c *command) addr() netip.Addr {
	a, err := netip.ParseAddr(c.next())
	c.n.check(err, c.text)
	return a
}

func (c *command) prefix(word string) netip.Prefix {
	p, err := netip.ParsePrefix(word)
	c.n.check(err, c.text)
	return p
}

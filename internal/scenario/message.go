package scenario

import (
	"encoding/binary"
	"net/netip"
	"strings"

	"github.com/pimsm/pimsm/internal/inet"
	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/pim/pimtest"
	"github.com/pimsm/pimsm/wire"
	"github.com/pimsm/pimsm/wire/gmp"
	"github.com/pimsm/pimsm/wire/igmp"
)

// neighbor is a scripted router.
type neighbor struct {
	*pimtest.Neighbor
	silent   bool
	restarts uint32
	hellos   map[*pimtest.Link]*wire.Hello
}

func (x *neighbor) repeat(l *pimtest.Link, h *wire.Hello) {
	x.hellos[l] = h
	x.StartHellos(l, h)
}

func (r *run) neighborEvent(x *neighbor, verb string, st *statement) bool {
	switch verb {
	case "sends":
		r.send(x, st)
	case "repeats":
		if st.next(kindHello) != kindHello {
			failf("only a Hello can be repeated")
		}
		l := r.linkFor(x.Node, st, "")
		x.repeat(l, r.hello(x, l, st))
	case "stops", "leaves":
		for _, i := range x.Interfaces() {
			if x.StopHellos(i.Link()); verb == "leaves" {
				x.Send(i.Link(), &wire.Hello{HasHoldtime: true})
			}
		}
	case "restarts":
		x.restarts++
		for _, i := range x.Interfaces() {
			if h := x.hellos[i.Link()]; h != nil {
				h.GenerationID++
				x.repeat(i.Link(), h)
			}
		}
	default:
		return false
	}
	return true
}

func (r *run) send(x *neighbor, st *statement) {
	terms, to := r.terms(st), st.take("to", "")
	l := r.linkFor(x.Node, st, to)
	i := x.On(l)
	p := pim.Packet{IfIndex: i.Index(), Src: i.PrimaryAddr(), Dst: r.net.Family().AllPIMRouters()}
	unicast := func() { p = pim.Packet{Src: x.Addr(), Dst: r.addr(to)} }
	t := terms[0]
	if len(terms) > 1 && t.kind != kindJoin && t.kind != kindPrune {
		failf("only Joins and Prunes can share a message")
	}
	var m wire.Message
	switch t.kind {
	case kindData:
		x.SendIP(l, r.datagram(t.tree, st, "ttl", "tos"))
		return
	case kindReport:
		x.SendIP(l, report(p.Src, t.group, st))
		return
	case kindHello:
		m = r.hello(x, l, st)
	case kindJoin, kindPrune:
		m = r.joinPrune(r.addrOn(l, to), terms, st)
	case kindAssert, kindAssertCancel:
		m = r.assert(t, st)
	case kindBootstrap:
		m = r.bootstrap(st)
	case kindRegister, kindNullRegister:
		unicast()
		m = r.register(t, st)
	case kindRegisterStop:
		unicast()
		m = &wire.RegisterStop{Source: t.source, Group: t.group}
	case kindCandidateRP:
		unicast()
		groups := list(st.take("groups", "ALL"), func(g string) wire.GroupRange { return wire.GroupRange{Prefix: r.prefix(g)} })
		m = &wire.CandidateRPAdv{RP: x.Addr(), Holdtime: 150, Groups: groups}
	default:
		failf("a neighbor cannot send %s", t.kind)
	}
	st.with("src", func(v string) { p.Src = r.addr(v) })
	st.with("dst", func(v string) { p.IfIndex, p.Dst = i.Index(), r.addrOn(l, v) })
	p.TOS, p.TTL = fitting[uint8](st.take("tos", "0")), fitting[uint8](st.take("ttl", "0"))
	var err error
	p.Payload, err = wire.Append(nil, m, p.Src, p.Dst)
	must(err)
	distort(&p, st)
	x.SendPacket(p)
}

func holdtime(text string) wire.Holdtime {
	if text == "forever" {
		return wire.HoldForever
	}
	return wire.HoldtimeOf(duration(text))
}

func (r *run) hello(x *neighbor, l *pimtest.Link, st *statement) *wire.Hello {
	h := &wire.Hello{GenerationID: x.restarts + 1}
	option := func(key, otherwise string, set func(string)) bool {
		v := st.take(key, otherwise)
		if v != none {
			set(v)
		}
		return v != none
	}
	h.HasHoldtime = option("holdtime", "105s", func(v string) { h.Holdtime = holdtime(v) })
	h.HasDRPriority = option("dr-priority", "1", func(v string) { h.DRPriority = unsigned(v) })
	h.HasGenerationID = option("genid", "0", func(v string) { h.GenerationID += unsigned(v) })
	h.HasLANPruneDelay = option("propagation", "500ms", func(v string) {
		h.LANPruneDelay = wire.LANPruneDelay{
			PropagationDelay: duration(v), OverrideInterval: duration(st.take("override", "2.5s")),
			TrackingSupport: yes(st.take("t-bit", "no")),
		}
	})
	for _, p := range x.On(l).Addrs() {
		if p.Addr() != x.On(l).PrimaryAddr() {
			h.Addresses = append(h.Addresses, p.Addr())
		}
	}
	st.with("addresses", func(v string) { h.Addresses = list(v, func(a string) netip.Addr { return r.addrOn(l, a) }) })
	h.Unknown = list(st.take("options", none), func(v string) wire.HelloOption {
		kind, length, _ := strings.Cut(v, ":")
		return wire.HelloOption{Type: fitting[uint16](kind), Value: make([]byte, fitting[uint8](length))}
	})
	return h
}

func (r *run) joinPrune(upstream netip.Addr, terms []term, st *statement) *wire.JoinPrune {
	m := &wire.JoinPrune{Upstream: upstream, Holdtime: holdtime(st.take("holdtime", "210s"))}
	rp, bidir, rptBit := st.take("rp", ""), yes(st.take("bidir", "no")), yes(st.take("rpt-bit", "yes"))
	masklen := number(st.take("masklen", "0"))
	for _, t := range terms {
		group, s := netip.PrefixFrom(t.group, t.group.BitLen()), wire.Source{Addr: t.source}
		switch {
		case !t.group.IsValid():
			group, s.Flags = r.net.Family().AllGroups(), wire.WC|wire.RPT
		case !t.source.IsValid():
			if s.Addr, s.Flags = r.rpOf(t.group), wire.WC|wire.RPT; rp != "" {
				s.Addr = r.addr(rp)
			}
		case t.rpt:
			s.Flags = wire.RPT
		}
		if !rptBit {
			s.Flags &^= wire.RPT
		}
		if masklen > 0 {
			group = netip.PrefixFrom(t.group, masklen).Masked()
		}
		if n := len(m.Groups); n == 0 || m.Groups[n-1].Group != group {
			m.Groups = append(m.Groups, wire.GroupSet{Group: group, Bidir: bidir})
		}
		switch set := &m.Groups[len(m.Groups)-1]; t.kind {
		case kindJoin:
			set.Joins = append(set.Joins, s)
		case kindPrune:
			set.Prunes = append(set.Prunes, s)
		default:
			failf("%s cannot be in a Join/Prune", t.kind)
		}
	}
	return m
}

func (r *run) assert(t term, st *statement) *wire.Assert {
	m := &wire.Assert{Source: t.source, Group: t.group, RPT: true, Preference: wire.InfinitePreference, Metric: wire.InfiniteMetric}
	if t.kind == kindAssert {
		m.RPT = !t.source.IsValid()
		m.Preference, m.Metric = unsigned(st.take("preference", "1")), unsigned(st.take("metric", "1"))
		st.with("source", func(v string) { m.Source = r.addr(v) })
	}
	return m
}

func (r *run) bootstrap(st *statement) *wire.Bootstrap {
	return &wire.Bootstrap{
		BSR: r.addr(st.take("bsr", "")), NoForward: yes(st.take("no-forward", "no")), HashMaskLen: 30,
		Groups: []wire.BootstrapGroup{{
			GroupRange: wire.GroupRange{Prefix: r.prefix(st.take("groups", "ALL"))}, RPCount: 1,
			RPs: []wire.BootstrapRP{{Addr: r.addr(st.take("rp", "")), Holdtime: 150}},
		}},
	}
}

func (r *run) register(t term, st *statement) *wire.Register {
	m := &wire.Register{Null: t.kind == kindNullRegister, Source: t.source, Group: t.group, Border: yes(st.take("border", "no"))}
	switch {
	case !m.Null:
		m.Packet = r.datagram(t.tree, st, "inner-ttl", "inner-tos")
	case yes(st.take("bare", "no")): // a header with nothing but its version and addresses
		h := inet.AppendHeader(nil, inet.Header{Src: t.source, Dst: t.group}, 0)
		clear(h[1 : len(h)-2*len(t.group.AsSlice())])
		m.Packet = h
	}
	return m
}

// datagram makes a UDP packet. Its payload is the time, as a plane may take
// equal packets for copies.
func (r *run) datagram(t tree, st *statement, ttl, tos string) []byte {
	if !t.source.IsValid() || t.source.BitLen() != t.group.BitLen() {
		failf("data needs (S,G)")
	}
	h := inet.Header{Src: t.source, Dst: t.group, TTL: fitting[uint8](st.take(ttl, "64")), TOS: fitting[uint8](st.take(tos, "0"))}
	return inet.AppendUDP(nil, h, 9, 9, binary.BigEndian.AppendUint32(nil, uint32(r.now()/moment)))
}

// report makes an IGMPv2 report with no TOS and no Router Alert.
func report(src, group netip.Addr, st *statement) []byte {
	b, err := igmp.Append(nil, &gmp.Report{Version: 2, Group: group}, src, group)
	must(err)
	b = append(b, make([]byte, fitting[uint8](st.take("pad", "0")))...)
	return append(inet.AppendHeader(nil, inet.Header{Src: src, Dst: group, TTL: 1, Protocol: inet.ProtoIGMP}, len(b)), b...)
}

// distort changes an encoded message as other routers or a bad link might.
func distort(p *pim.Packet, st *statement) {
	b, checksum := p.Payload, ""
	edit := func(key string, f func(n uint8)) {
		st.with(key, func(v string) { f(fitting[uint8](v)); checksum = "whole" })
	}
	edit("pad", func(n uint8) { b = append(b, make([]byte, n)...) })
	edit("cut", func(n uint8) { b = b[:max(4, len(b)-int(n))] })
	edit("version", func(n uint8) { b[0] = n<<4 | b[0]&0x0f })
	edit("type", func(n uint8) { b[0] = b[0]&0xf0 | n })
	edit("reserved", func(n uint8) { b[1] = n })
	p.Payload = b
	length := len(b)
	switch checksum = st.take("checksum", checksum); checksum {
	case "":
		return
	case "bad":
		b[2] ^= 0x55
		return
	case "whole":
	case "whole-length-8":
		length = wire.RegisterHeaderLen
	default:
		failf("the checksum is bad, whole or whole-length-8")
	}
	clear(b[2:4])
	binary.BigEndian.PutUint16(b[2:], sum(p.Src, p.Dst, b, length))
}

// sum is the PIM checksum of b, with the given length in an IPv6 pseudo-header.
func sum(src, dst netip.Addr, b []byte, length int) uint16 {
	var s inet.Sum
	if src.Is6() {
		s = inet.PseudoHeader(src, dst, inet.ProtoPIM, length)
	}
	return s.Add(b).Checksum()
}

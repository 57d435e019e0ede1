package rawsock

import (
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"github.com/pimsm/pimsm/internal/inet"
	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/wire"
)

const (
	igmpQuery = 0x11
	mldQuery  = 130

	// IPv6 hop-by-hop options.
	optionPad1        = 0
	optionPadN        = 1
	optionRouterAlert = 5
)

// membershipFilter returns the program that picks IGMP or MLD from all that a
// packet socket sees. Offsets count from the IP header.
func membershipFilter(f pim.Family) ([]unix.SockFilter, error) {
	drop := bpf.RetConstant{}
	dropUnless := func(load bpf.Instruction, test bpf.JumpTest, value uint32) []bpf.Instruction {
		return []bpf.Instruction{load, bpf.JumpIf{Cond: test, Val: value, SkipTrue: 1}, drop}
	}
	byteAt := func(offset uint32) bpf.Instruction { return bpf.LoadAbsolute{Off: offset, Size: 1} }
	etherType := bpf.LoadExtension{Num: bpf.ExtProto}

	// A VLAN's packets are seen on its parent too, but belong to the VLAN's own
	// interface. The tag is stale unless it is marked as present.
	program := []bpf.Instruction{
		bpf.LoadExtension{Num: bpf.ExtVLANTagPresent},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: 0, SkipTrue: 3},
	}
	program = append(program, dropUnless(bpf.LoadExtension{Num: bpf.ExtVLANTag}, bpf.JumpBitsNotSet, 0xfff)...)
	program = append(program, dropUnless(bpf.LoadExtension{Num: bpf.ExtType}, bpf.JumpNotEqual, unix.PACKET_OTHERHOST)...)
	if f == pim.IPv4 {
		program = append(program, dropUnless(etherType, bpf.JumpEqual, unix.ETH_P_IP)...)
		program = append(program, dropUnless(byteAt(9), bpf.JumpEqual, inet.ProtoIGMP)...)
	} else {
		program = append(program, dropUnless(etherType, bpf.JumpEqual, unix.ETH_P_IPV6)...)
		program = append(program, dropUnless(byteAt(6), bpf.JumpEqual, unix.IPPROTO_HOPOPTS)...)
		program = append(program, dropUnless(byteAt(inet.IPv6HeaderLen), bpf.JumpEqual, inet.ProtoICMPv6)...)
	}
	raw, err := bpf.Assemble(append(program, bpf.RetConstant{Val: maxPacket}))
	filters := make([]unix.SockFilter, len(raw))
	for i, r := range raw {
		filters[i] = unix.SockFilter{Code: r.Op, Jt: r.Jt, Jf: r.Jf, K: r.K}
	}
	return filters, err
}

// parseMembership takes the message out of an IP packet that passed the filter,
// and that the kernel has not checked.
func parseMembership(f pim.Family, ip []byte) (pim.Packet, bool) {
	h, ok := inet.Parse(ip)
	if !ok || h.Fragment || wire.FamilyOf(h.Src) != f {
		return pim.Packet{}, false
	}
	message := ip[h.HeaderLen:h.TotalLen]
	if f == pim.IPv6 {
		if len(message) < 2 {
			return pim.Packet{}, false
		}
		size := 8 + 8*int(message[1])
		if size > len(message) || !hasRouterAlert(message[2:size]) {
			return pim.Packet{}, false
		}
		message = message[size:]
	}
	return packetOf(h, message), len(message) > 0
}

// hasRouterAlert looks among hop-by-hop options for the one that says MLD.
func hasRouterAlert(options []byte) bool {
	for len(options) >= 4 {
		switch {
		case [4]byte(options) == [4]byte{optionRouterAlert, 2, 0, 0}:
			return true
		case options[0] == optionPad1:
			options = options[1:]
		default:
			options = options[min(len(options), 2+int(options[1])):]
		}
	}
	return false
}

func isQuery(p pim.Packet) bool {
	if p.Src.Is4() {
		return p.Payload[0] == igmpQuery
	}
	return p.Payload[0] == mldQuery
}

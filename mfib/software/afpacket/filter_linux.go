package afpacket

import (
	"math"
	"slices"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"github.com/pimsm/pimsm/internal/inet"
	"github.com/pimsm/pimsm/wire"
)

// hopByHop is the IPv6 extension header that every MLD message has.
const hopByHop = 0

// icmpAfterRouterAlert is how that header begins in MLD: ICMPv6 follows, and the
// first option is a Router Alert (RFC 2711).
const icmpAfterRouterAlert = inet.ProtoICMPv6<<24 | 5<<8 | 2

// noticeLen is the length to which the filter cuts the IGMP and MLD that this
// machine sends, which say that its joins may have changed. That spares reading
// the direction of every frame.
const noticeLen = 1

// filter returns the program that passes a port its family's routable multicast,
// and notices.
func filter(p *port, family wire.Family) []bpf.Instruction {
	accept, reject := bpf.RetConstant{Val: math.MaxInt32}, bpf.RetConstant{}
	notice := bpf.RetConstant{Val: noticeLen}
	when := func(cond bpf.JumpTest, val uint32, then ...bpf.Instruction) []bpf.Instruction {
		return append([]bpf.Instruction{bpf.JumpIf{Cond: cond, Val: val, SkipFalse: uint8(len(then))}}, then...)
	}
	meta := func(e bpf.Extension) []bpf.Instruction { return []bpf.Instruction{bpf.LoadExtension{Num: e}} }
	field := func(offset, size int, mask uint32) []bpf.Instruction {
		return []bpf.Instruction{
			bpf.LoadAbsolute{Off: uint32(p.headerLen + offset), Size: size},
			bpf.ALUOpConstant{Op: bpf.ALUOpAnd, Val: mask},
		}
	}

	multicast := slices.Concat(field(16, 1, 0xf0), when(bpf.JumpNotEqual, 224, reject))
	membership := slices.Concat(field(9, 1, 0xff), when(bpf.JumpEqual, inet.ProtoIGMP, notice))
	routable := slices.Concat(field(16, 4, 0xffffff00), when(bpf.JumpEqual, 224<<24, reject))
	if family == wire.IPv6 {
		multicast = slices.Concat(field(24, 1, 0xff), when(bpf.JumpNotEqual, 0xff, reject))
		membership = slices.Concat(field(6, 1, 0xff), when(bpf.JumpEqual, hopByHop,
			slices.Concat(field(inet.IPv6HeaderLen, 4, math.MaxUint32), when(bpf.JumpEqual, icmpAfterRouterAlert, notice))...))
		routable = slices.Concat(field(25, 1, 0xf), when(bpf.JumpLessOrEqual, 2, reject))
	}
	direction := when(bpf.JumpEqual, unix.PACKET_OTHERHOST, reject)
	if p.loopback {
		// Each frame is shown going out and again coming in.
		direction = when(bpf.JumpNotEqual, unix.PACKET_OUTGOING, reject)
	}
	const vlanID = 0xfff // zero in a tag that only gives a priority
	return slices.Concat(
		meta(bpf.ExtProto), when(bpf.JumpNotEqual, uint32(etherType(family)), reject),
		multicast,
		// A VLAN's frames are shown on its parent too, with the tag set aside.
		meta(bpf.ExtVLANTagPresent), when(bpf.JumpNotEqual, 0,
			slices.Concat(meta(bpf.ExtVLANTag), when(bpf.JumpBitsSet, vlanID, reject))...),
		meta(bpf.ExtType), direction, when(bpf.JumpEqual, unix.PACKET_OUTGOING,
			slices.Concat(meta(bpf.ExtMark), when(bpf.JumpEqual, Mark, reject), membership)...),
		routable,
		[]bpf.Instruction{accept},
	)
}

func attachFilter(p *port, family wire.Family) error {
	raw, err := bpf.Assemble(filter(p, family))
	if err != nil {
		return err
	}
	program := make([]unix.SockFilter, len(raw))
	for i, r := range raw {
		program[i] = unix.SockFilter{Code: r.Op, Jt: r.Jt, Jf: r.Jf, K: r.K}
	}
	return unix.SetsockoptSockFprog(p.fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER,
		&unix.SockFprog{Len: uint16(len(program)), Filter: &program[0]})
}

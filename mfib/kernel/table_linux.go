package kernel

import (
	"errors"
	"fmt"
	"math"
	"math/bits"
	"net/netip"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/wire"
)

// A vif is an interface's number in the table.
type vif uint8

// vifSet has a bit for each vif.
type vifSet uint32

func (v vif) set() vifSet { return 1 << v }

// route is what the kernel does with a flow.
type route struct {
	oifs   vifSet
	parent vif
}

// table is the socket that owns a multicast routing table. It hides the
// differences between ipmr and ip6mr.
type table struct {
	descriptor
	ipv6  bool
	level int

	// Requests are kept here, so that they cost no allocation.
	mfc    mfcctl
	mfc6   mf6cctl
	count  siocSGReq
	count6 siocSGReq6
}

func (t *table) open(family wire.Family, id uint32) (err error) {
	option, pimOption := "CONFIG_IP_MROUTE", "CONFIG_IP_PIMSM_V2"
	if t.ipv6 = family == wire.IPv6; t.ipv6 {
		option, pimOption, t.level = "CONFIG_IPV6_MROUTE", "CONFIG_IPV6_PIMSM_V2", unix.IPPROTO_IPV6
		t.descriptor, err = openSocket(unix.AF_INET6, unix.SOCK_RAW, unix.IPPROTO_ICMPV6)
	} else {
		t.descriptor, err = openSocket(unix.AF_INET, unix.SOCK_RAW, unix.IPPROTO_IGMP)
	}
	if err != nil {
		return err
	}
	if err := errors.Join(t.hearOnlyTheKernel(), t.SetReadBuffer(socketBuffer)); err != nil {
		return err
	}
	set := func(option, value int) error { return unix.SetsockoptInt(t.fd, t.level, option, value) }
	refused := func(what, option string, err error) error {
		if errors.Is(err, unix.ENOPROTOOPT) {
			return fmt.Errorf("%s: %w: use a kernel with %s, or the software plane", what, errors.ErrUnsupported, option)
		}
		return explain(what, "CAP_NET_ADMIN", err)
	}
	// This tells a kernel without multicast routing from one without tables.
	if _, err := unix.GetsockoptInt(t.fd, t.level, mrtAssert); err != nil {
		return refused(family.String()+" multicast routing", option, err)
	}
	if id != 0 && id != unix.RT_TABLE_MAIN {
		if err := set(mrtTable, int(id)); err != nil {
			return refused(fmt.Sprint("multicast routing table ", id), option+"_MULTIPLE_TABLES", err)
		}
	}
	if err := set(mrtInit, 1); errors.Is(err, unix.EADDRINUSE) {
		return fmt.Errorf("%v: %w: stop it (look for pimsmd, pimd, smcroute, igmpproxy or mrouted), or use another table", family, ErrTableInUse)
	} else if err != nil {
		return refused("taking the multicast routing table", option, err)
	}
	// Both outlive a table's owner. MRT_PIM extends wrong-interface reports to the
	// links that are not outgoing, and only a change resets its other modes.
	for _, o := range [...][2]int{{mrtPIM, 0}, {mrtPIM, 1}, {mrtAssert, 1}} {
		if err := set(o[0], o[1]); err != nil {
			return refused("PIM", pimOption, err)
		}
	}
	return nil
}

// hearOnlyTheKernel keeps out IGMP and ICMPv6, which could crowd out reports or
// pass for them.
func (t *table) hearOnlyTheKernel() error {
	if t.ipv6 {
		var blocked unix.ICMPv6Filter
		for i := range blocked.Data {
			blocked.Data[i] = math.MaxUint32
		}
		return unix.SetsockoptICMPv6Filter(t.fd, unix.IPPROTO_ICMPV6, unix.ICMPV6_FILTER, &blocked)
	}
	const protocolField = 9 // zero in a report
	return t.setFilter([]bpf.Instruction{
		bpf.LoadAbsolute{Off: protocolField, Size: 1},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: 0, SkipTrue: 1},
		bpf.RetConstant{},
		bpf.RetConstant{Val: math.MaxInt32},
	})
}

func (t *table) addVIF(v vif, ifIndex int) error {
	if t.ipv6 && ifIndex > math.MaxUint16 {
		return fmt.Errorf("its index %d is beyond the 65535 that ip6mr can name: "+
			"make the link with a lower one (ip link add ... index N), or use the software plane", ifIndex)
	}
	return t.changeVIF(mrtAddVIF, v, ifIndex)
}

// deleteVIF succeeds too if the kernel has done it, as it does when a link goes.
func (t *table) deleteVIF(v vif) error {
	if err := t.changeVIF(mrtDelVIF, v, 0); !errors.Is(err, unix.EADDRNOTAVAIL) {
		return err
	}
	return nil
}

func (t *table) changeVIF(option int, v vif, ifIndex int) error {
	if t.ipv6 { // MRT6_DEL_MIF reads only the first field
		return setsockopt(t.fd, t.level, option, bytesOf(&mif6ctl{mifi: uint16(v), threshold: 1, pifi: uint16(ifIndex)}))
	}
	return setsockopt(t.fd, t.level, option, bytesOf(&vifctl{vifi: uint16(v), flags: viffUseIfindex, threshold: 1, ifindex: int32(ifIndex)}))
}

// set adds or replaces an entry. The kernel then forwards the packets that it
// held for the flow, before it returns.
func (t *table) set(f mfib.Flow, r route) error { return t.changeMFC(mrtAddMFC, f, r) }

func (t *table) delete(f mfib.Flow) error {
	if err := t.changeMFC(mrtDelMFC, f, route{}); !errors.Is(err, unix.ENOENT) {
		return err
	}
	return nil
}

func (t *table) changeMFC(option int, f mfib.Flow, r route) error {
	if t.ipv6 {
		t.mfc6 = mf6cctl{origin: sockaddr6(f.Source), group: sockaddr6(f.Group), parent: uint16(r.parent), ifset: [8]uint32{uint32(r.oifs)}}
		return setsockopt(t.fd, t.level, option, bytesOf(&t.mfc6))
	}
	t.mfc = mfcctl{origin: f.Source.As4(), group: f.Group.As4(), parent: uint16(r.parent)}
	for rest := uint32(r.oifs); rest != 0; rest &= rest - 1 {
		t.mfc.ttls[bits.TrailingZeros32(rest)] = 1 // a packet's TTL must be above this
	}
	return setsockopt(t.fd, t.level, option, bytesOf(&t.mfc))
}

func sockaddr6(a netip.Addr) unix.RawSockaddrInet6 {
	return unix.RawSockaddrInet6{Family: unix.AF_INET6, Addr: a.As16()}
}

// counts looks up one entry's counters, at a cost that does not grow with the
// table. It fails with EADDRNOTAVAIL if there is no entry.
func (t *table) counts(f mfib.Flow) (sgCounts, error) {
	if t.ipv6 {
		t.count6 = siocSGReq6{source: sockaddr6(f.Source), group: sockaddr6(f.Group)}
		err := ioctl(t.fd, siocGetSGCount, bytesOf(&t.count6))
		return t.count6.sgCounts, err
	}
	t.count = siocSGReq{source: f.Source.As4(), group: f.Group.As4()}
	err := ioctl(t.fd, siocGetSGCount, bytesOf(&t.count))
	return t.count.sgCounts, err
}

// upcall is a message from the kernel.
type upcall struct {
	mfib.Flow
	kind uint8
	vif  vif
}

// receive returns the next upcall. It is zero for a packet that came from the
// network before the filter was set.
func (t *table) receive() (upcall, error) {
	if t.ipv6 {
		var m mrt6msg
		if _, err := unix.Read(t.fd, bytesOf(&m)); err != nil || m.mbz != 0 {
			return upcall{}, err
		}
		return upcall{mfib.Flow{Source: netip.AddrFrom16(m.source), Group: netip.AddrFrom16(m.group)}, m.msgtype, vif(m.mif)}, nil
	}
	var m igmpmsg
	if _, err := unix.Read(t.fd, bytesOf(&m)); err != nil || m.mbz != 0 {
		return upcall{}, err
	}
	return upcall{mfib.Flow{Source: netip.AddrFrom4(m.source), Group: netip.AddrFrom4(m.group)}, m.msgtype, vif(m.vif)}, nil
}

package pimtest

import (
	"encoding/binary"
	"net/netip"
	"slices"

	"github.com/pimsm/pimsm/internal/inet"
	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/wire"
)

// Host is an end system with one interface. It sends UDP to groups, and joins
// them by IGMP or MLD: it repeats its reports, answers queries, and falls back to
// the version of an older querier.
type Host struct {
	*Node
	member    member
	streamsTo map[netip.Addr]uint16
	onReceive func(Packet)
}

// AddHost adds a host, which is on no link yet.
func (n *Network) AddHost(name string) *Host {
	h := &Host{streamsTo: make(map[netip.Addr]uint16)}
	h.Node = n.addNode(name, h)
	h.member.init(h)
	return h
}

// Join asks for a group from the given sources or, with none, from any source.
// Like [Host.Exclude] and [Host.Leave], it replaces what the host wanted of that
// group.
func (h *Host) Join(group netip.Addr, sources ...netip.Addr) {
	h.setFilter(group, len(sources) == 0, sources)
}

// Exclude asks for a group from every source but the given ones.
func (h *Host) Exclude(group netip.Addr, sources ...netip.Addr) { h.setFilter(group, true, sources) }

// Leave asks for nothing more of a group.
func (h *Host) Leave(group netip.Addr) { h.setFilter(group, false, nil) }

func (h *Host) setFilter(group netip.Addr, exclude bool, sources []netip.Addr) {
	family := h.net.Family()
	if !group.IsMulticast() || wire.FamilyOf(group) != family || group.Zone() != "" {
		h.net.failf("%s: %v is not an %v group", h, group, family)
		return
	}
	for _, s := range sources {
		if wire.FamilyOf(s) != family || s.IsMulticast() || s.Zone() != "" {
			h.net.failf("%s: %v is not an %v source", h, s, family)
			return
		}
	}
	h.member.setFilter(group, filter{exclude, sortedSet(sources)})
}

// Wants reports whether the host's filter lets a flow in.
func (h *Host) Wants(flow mfib.Flow) bool {
	g := h.member.groups[flow.Group]
	return g != nil && g.wants(flow.Source)
}

// SetVersion sets the newest version that the host speaks: 1 to 3 for IGMP, and 1
// or 2 for MLD. Before IGMPv3 and MLDv2 a host reports only the group, and
// filters sources by itself.
func (h *Host) SetVersion(version int) {
	v := version
	if h.net.Family() == pim.IPv6 {
		v++
	}
	if version < 1 || v > v3 {
		h.net.failf("%s: %v has no membership protocol of version %d", h, h.net.Family(), version)
		return
	}
	h.member.newest = v
	h.member.updateVersion()
}

// OnReceive passes f each data packet that the host's filter lets in, once it is
// reassembled. Nil stops that.
func (h *Host) OnReceive(f func(Packet)) { h.onReceive = f }

// iface returns the host's interface if that is up, or else nil.
func (h *Host) iface() *Interface {
	if len(h.ifaces) == 0 || !h.ifaces[0].Up() {
		return nil
	}
	return h.ifaces[0]
}

func (h *Host) interfaceChanged(*Interface) { h.member.setAttachment(h.iface()) }

func (h *Host) receive(_ *Interface, p *ipPacket) {
	if p.isMembership() {
		h.member.receive(p)
		return
	}
	if !h.Wants(mfib.Flow{Source: p.Src, Group: p.Dst}) {
		return
	}
	if p = h.fragments.add(p, h.net.clock.Elapsed()); p == nil || p.Protocol == inet.ProtoUDP && !soundUDP(p) {
		return
	}
	if s, number := h.net.identify(p); s != nil {
		s.record(h, number)
	}
	if h.onReceive != nil {
		h.onReceive(h.net.packet(p))
	}
}

func soundUDP(p *ipPacket) bool {
	if len(p.payload) < inet.UDPHeaderLen {
		return false
	}
	unchecked := p.Src.Is4() && binary.BigEndian.Uint16(p.payload[6:]) == 0
	return unchecked || inet.PseudoHeader(p.Src, p.Dst, inet.ProtoUDP, len(p.payload)).Add(p.payload).Checksum() == 0
}

// filter is a source filter, whose sources are sorted.
type filter struct {
	exclude bool
	sources []netip.Addr
}

func (f *filter) joined() bool { return f.exclude || len(f.sources) > 0 }

func (f *filter) lists(source netip.Addr) bool {
	_, found := slices.BinarySearchFunc(f.sources, source, netip.Addr.Compare)
	return found
}

func (f *filter) wants(source netip.Addr) bool { return f.lists(source) != f.exclude }

func sortedSet(addrs []netip.Addr) []netip.Addr {
	return slices.Compact(slices.SortedFunc(slices.Values(addrs), netip.Addr.Compare))
}

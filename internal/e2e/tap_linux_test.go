package e2e

import (
	"net/netip"
	"slices"
	"testing"

	"github.com/pimsm/pimsm/internal/inet"
	"github.com/pimsm/pimsm/internal/netnstest"
	"github.com/pimsm/pimsm/internal/tshark"
	"github.com/pimsm/pimsm/wire"
)

// tap shows what a router sends, without taking its word for it.
type tap struct {
	*router
	capture *netnstest.Capture
}

func (r *router) tap() tap { return tap{r, r.Capture()} }

// sentTo returns the IP packets that have left on a link.
func (t tap) sentTo(link string) (packets [][]byte) {
	index := t.Index(link)
	for _, f := range t.capture.Frames() {
		if f.Outgoing && f.IfIndex == index {
			packets = append(packets, f.IP)
		}
	}
	return packets
}

// messagesTo returns the PIM messages of one type that have left on a link.
func messagesTo[M wire.Message](t tap, link string) (messages []M) {
	for _, p := range t.sentTo(link) {
		if h, ok := inet.Parse(p); ok && h.Protocol == inet.ProtoPIM && !h.Fragment {
			m, _ := new(wire.Decoder).Decode(p[h.HeaderLen:h.TotalLen], h.Src, h.Dst)
			if m, ok := m.(M); ok {
				messages = append(messages, m)
			}
		}
	}
	return messages
}

// newest returns the highest number among a flow's packets, or zero.
func newest(s *sender, packets [][]byte) (highest int) {
	const udpHeaderLen = 8
	for _, p := range packets {
		if h, ok := inet.Parse(p); ok && h.Protocol == inet.ProtoUDP && h.Src == s.source && h.Dst == s.group {
			_, number := readPayload(p[h.HeaderLen+udpHeaderLen:])
			highest = max(highest, number)
		}
	}
	return highest
}

// forwarded returns the number of a flow's newest packet on a link.
func (t tap) forwarded(s *sender, link string) int { return newest(s, t.sentTo(link)) }

// registered returns the number of a flow's newest packet in a Register.
func (t tap) registered(s *sender, link string) int {
	var packets [][]byte
	for _, m := range messagesTo[*wire.Register](t, link) {
		packets = append(packets, m.Packet)
	}
	return newest(s, packets)
}

// pruned reports whether a Prune for a source or RP, with just these flags, has
// left on a link.
func (t tap) pruned(link string, addr, group netip.Addr, flags wire.SourceFlags) bool {
	for _, m := range messagesTo[*wire.JoinPrune](t, link) {
		for _, set := range m.Groups {
			if set.Group.Addr() == group && slices.Contains(set.Prunes, wire.Source{Addr: addr, Flags: flags}) {
				return true
			}
		}
	}
	return false
}

// dissect has tshark check all that the routers have sent.
func dissect(t *testing.T, taps ...tap) []tshark.Frame {
	var packets [][]byte
	for _, tap := range taps {
		for _, f := range tap.capture.Frames() {
			if f.Outgoing {
				packets = append(packets, f.IP)
			}
		}
	}
	return tshark.Check(t, packets)
}

package pimtest

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/pimsm/pimsm/internal/inet"
	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/wire"
)

// Traffic describes the UDP packets of a [Stream].
type Traffic struct {
	Group netip.Addr
	// Count is how many packets to send. Zero sends until [Stream.Stop].
	Count int
	// Interval is the time between packets. Zero means a second, except that with a
	// Count it sends them all at once.
	Interval time.Duration
	// Size is the length of each IP packet. Zero means 100. A packet that is too
	// long for the host's link leaves in fragments.
	Size int
	// Payload, if not nil, is sent instead of a numbered payload of Size, in
	// packets that are equal to the last bit.
	Payload []byte
	// TTL is the TTL or hop limit. Zero means 64.
	TTL uint8
	// TOS is the IPv4 type of service or IPv6 traffic class.
	TOS uint8
	// DontFragment sets IPv4's DF bit.
	DontFragment bool
}

// Stream is a run of packets from one host to one group, numbered from 1.
// Receivers keep a separate [Tally] of each stream.
type Stream struct {
	host    *Host
	traffic Traffic
	key     streamKey
	id      uint16 // of its packets, if they are all equal
	payload []byte
	sent    int
	timer   *clockTimer
	records map[*Host]*reception
}

// streamKey is how a receiver tells which stream a packet belongs to.
type streamKey struct {
	flow mfib.Flow
	port uint16
}

const (
	numberLen   = 4
	discardPort = 9
	firstPort   = 49152
)

// Send sends one packet to a group, now.
func (h *Host) Send(group netip.Addr) *Stream { return h.Stream(Traffic{Group: group, Count: 1}) }

// Stream sends the first packet of some traffic now, and the rest as time
// passes. All come from the address that the host has now. Those that fall due
// while its interface is down count as sent.
func (h *Host) Stream(t Traffic) *Stream {
	n, src := h.net, h.Addr()
	t.Size, t.TTL = cmp.Or(t.Size, 100), cmp.Or(t.TTL, defaultTTL)
	if t.Count == 0 {
		t.Interval = cmp.Or(t.Interval, time.Second)
	}
	s := &Stream{host: h, traffic: t, id: h.nextID(), records: make(map[*Host]*reception)}
	s.key.flow = mfib.Flow{Source: src, Group: t.Group}
	s.timer = n.clock.newTimer(s.tick)

	headers := headerLen(src) + inet.UDPHeaderLen
	least := headers + numberLen
	if t.Payload != nil {
		t.Size, least = headers+len(t.Payload), headers
	}
	switch {
	case !src.IsValid():
		n.failf("%s has no address to send from", h)
	case !t.Group.IsMulticast() || wire.FamilyOf(t.Group) != n.Family():
		n.failf("%s: %v is not an %v group", h, t.Group, n.Family())
	case t.Count < 0 || t.Interval < 0:
		n.failf("%s: negative count or interval", h)
	case t.Size < least || t.Size > maxPacketLen:
		n.failf("%s: packet size %d is not from %d to %d", h, t.Size, least, maxPacketLen)
	default:
		s.payload = make([]byte, t.Size-headers)
		copy(s.payload, t.Payload)
		// A port comes round again after 16,384 streams to one group.
		s.key.port = firstPort + h.streamsTo[t.Group]%(1<<16-firstPort)
		h.streamsTo[t.Group]++
		n.streams[s.key] = s
		s.tick()
	}
	return s
}

// Flow returns the stream's source and group.
func (s *Stream) Flow() mfib.Flow { return s.key.flow }

// Sent returns how many packets have been sent so far.
func (s *Stream) Sent() int { return s.sent }

// Stop sends no more packets.
func (s *Stream) Stop() { s.timer.Stop() }

func (s *Stream) numbered() bool { return s.traffic.Payload == nil }

func (s *Stream) tick() {
	for s.sendNext(); s.sent != s.traffic.Count; s.sendNext() {
		if s.traffic.Interval > 0 {
			s.timer.Reset(s.traffic.Interval)
			return
		}
	}
}

func (s *Stream) sendNext() {
	s.sent++
	h, t := s.host, &s.traffic
	i := h.iface()
	if i == nil {
		return
	}
	ip := inet.Header{
		Src: s.key.flow.Source, Dst: t.Group, TOS: t.TOS, TTL: t.TTL,
		ID: s.id, DontFragment: t.DontFragment,
	}
	if s.numbered() {
		ip.ID = h.nextID()
		binary.BigEndian.PutUint32(s.payload, uint32(s.sent))
	}
	h.buf = inet.AppendUDP(h.buf[:0], ip, s.key.port, discardPort, s.payload)
	if t.DontFragment && ip.Src.Is4() {
		_ = i.transmit(nil, h.buf) // the network has noted any error
	} else {
		_ = i.originate(nil, h.buf, i.link.mtu)
	}
}

// identify returns the stream that a packet belongs to, or nil, and its number,
// or zero.
func (n *Network) identify(p *ipPacket) (s *Stream, number int) {
	if p.Protocol != inet.ProtoUDP || p.offset != 0 || len(p.payload) < inet.UDPHeaderLen {
		return nil, 0
	}
	s = n.streams[streamKey{mfib.Flow{Source: p.Src, Group: p.Dst}, binary.BigEndian.Uint16(p.payload)}]
	if s != nil && s.numbered() && len(p.payload) >= inet.UDPHeaderLen+numberLen {
		if v := binary.BigEndian.Uint32(p.payload[inet.UDPHeaderLen:]); uint64(v) <= uint64(s.sent) {
			number = int(v)
		}
	}
	return s, number
}

// Tally is what one host has received of one stream. Packets that are still on
// their way count as lost.
//
// Packets with a [Traffic.Payload] cannot be told apart, so Lost and Duplicated
// are then just the shortfall and the excess.
type Tally struct {
	Sent int
	// Received and Lost add up to Sent. Duplicated counts the further copies.
	Received, Lost, Duplicated int
}

// String returns a phrase such as "9 of 10 packets, 1 lost, 0 duplicated".
func (t Tally) String() string {
	return fmt.Sprintf("%d of %d packets, %d lost, %d duplicated", t.Received, t.Sent, t.Lost, t.Duplicated)
}

// Exact reports whether packets were sent, and each was received once.
func (t Tally) Exact() bool { return t.Sent > 0 && t.Lost == 0 && t.Duplicated == 0 }

// reception is one host's record of one stream.
type reception struct {
	seen             []bool // by number
	copies, distinct int
}

func (s *Stream) record(h *Host, number int) {
	r := s.records[h]
	if r == nil {
		r = new(reception)
		s.records[h] = r
	}
	r.copies++
	if number >= len(r.seen) {
		r.seen = slices.Grow(r.seen, number+1-len(r.seen))[:number+1]
	}
	if number > 0 && !r.seen[number] {
		r.seen[number] = true
		r.distinct++
	}
}

// Received returns what the host has received of a stream: the packets that
// reached it intact while its filter let them in. A host does not receive its
// own.
func (h *Host) Received(s *Stream) Tally {
	t := Tally{Sent: s.sent}
	if r := s.records[h]; r != nil {
		if t.Received = r.distinct; !s.numbered() {
			t.Received = min(r.copies, s.sent)
		}
		t.Duplicated = r.copies - t.Received
	}
	t.Lost = t.Sent - t.Received
	return t
}

// Missing returns the numbers of the packets of a stream that the host has not
// received. It is nil for a stream with a [Traffic.Payload].
func (h *Host) Missing(s *Stream) []int {
	var missing []int
	r := cmp.Or(s.records[h], new(reception))
	for number := 1; number <= s.sent && s.numbered(); number++ {
		if number >= len(r.seen) || !r.seen[number] {
			missing = append(missing, number)
		}
	}
	return missing
}

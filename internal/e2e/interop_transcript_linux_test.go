//go:build guest

package e2e

import (
	"flag"
	"fmt"
	"net/netip"
	"strings"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/pimsm/pimsm/internal/inet"
	"github.com/pimsm/pimsm/internal/netnstest"
	"github.com/pimsm/pimsm/wire"
)

// transcript is what has crossed a router's links, in IPv4. Unlike a tap it reads
// each packet once, which counts on an emulated machine.
type transcript struct {
	*node
	capture  *netnstest.Capture
	indexes  map[string]int
	read     int // frames
	messages []remark
	queries  []netip.Addr // the senders of general IGMP queries
	newest   map[passage]int
}

// remark is a PIM message that a router has sent or received.
type remark struct {
	wire.Message
	from, to netip.Addr
	seen     time.Time
}

// passage is a way for a flow to leave a router.
type passage struct {
	source, group netip.Addr
	ifIndex       int
	registered    bool
}

// transcribe starts a transcript, which is logged if the test fails.
func (r *router) transcribe() *transcript {
	t := &transcript{node: r.node, capture: r.Capture(), indexes: map[string]int{}, newest: map[passage]int{}}
	for _, link := range r.links {
		t.indexes[link] = r.Index(link)
	}
	r.t.Cleanup(func() {
		if r.t.Failed() || *logTranscripts {
			r.t.Logf("PIM at %s:\n%v", r.name, t)
		}
	})
	return t
}

var logTranscripts = flag.Bool("transcripts", false, "log the PIM messages of interop tests that pass, too")

// all returns the messages so far. Its length marks a point in time.
func (t *transcript) all() []remark {
	frames := t.capture.Frames()
	for _, f := range frames[t.read:] {
		h, ok := inet.Parse(f.IP)
		if !ok || h.Fragment || !h.Src.Is4() {
			continue
		}
		switch body := f.IP[h.HeaderLen:h.TotalLen]; h.Protocol {
		case inet.ProtoUDP:
			t.noteData(f, f.IP, false)
		case inet.ProtoIGMP:
			if h.Dst == netip.AddrFrom4([4]byte{224, 0, 0, 1}) {
				t.queries = append(t.queries, h.Src)
			}
		case inet.ProtoPIM:
			m, err := new(wire.Decoder).Decode(body, h.Src, h.Dst)
			if !assert.NoError(t.t, err, "at %s: %x", t.name, f.IP) {
				continue
			}
			t.messages = append(t.messages, remark{m, h.Src, h.Dst, f.Time})
			if register, ok := m.(*wire.Register); ok {
				t.noteData(f, register.Packet, true)
			}
		}
	}
	t.read = len(frames)
	return t.messages
}

func (t *transcript) noteData(f netnstest.Frame, packet []byte, registered bool) {
	if h, ok := inet.Parse(packet); ok && f.Outgoing {
		p := passage{h.Src, h.Dst, f.IfIndex, registered}
		t.newest[p] = max(t.newest[p], newest(&sender{source: h.Src, group: h.Dst}, [][]byte{packet}))
	}
}

// forwarded returns the number of a flow's newest packet on any of some links.
func (t *transcript) forwarded(s *sender, links ...string) (number int) {
	t.all()
	for _, link := range links {
		number = max(number, t.newest[passage{s.source, s.group, t.indexes[link], false}])
	}
	return number
}

// registered returns the number of a flow's newest packet in a Register.
func (t *transcript) registered(s *sender) (number int) {
	t.all()
	for _, index := range t.indexes {
		number = max(number, t.newest[passage{s.source, s.group, index, true}])
	}
	return number
}

func (t *transcript) String() string {
	var lines []string
	previous := map[string]bool{}
	for _, m := range t.all() {
		// Registers come in floods, so a line stands for all of its kind in a second.
		line := fmt.Sprintf("%s %v > %v %.200v", m.seen.Format(time.TimeOnly), m.from, m.to, m.Message)
		if !previous[line] || m.Type() != wire.TypeRegister {
			lines, previous[line] = append(lines, line), true
		}
	}
	return strings.Join(lines[max(0, len(lines)-200):], "\n")
}

// said returns the messages of one type that came from an address.
func said[M wire.Message](remarks []remark, from netip.Addr) (messages []M) {
	for _, r := range remarks {
		if m, ok := r.Message.(M); ok && r.from == from {
			messages = append(messages, m)
		}
	}
	return messages
}

// joins returns the entries that a router has joined for a group.
func joins(remarks []remark, from, group netip.Addr) (entries []wire.Source) {
	for _, m := range said[*wire.JoinPrune](remarks, from) {
		for _, set := range m.Groups {
			if set.Group.Addr() == group {
				entries = append(entries, set.Joins...)
			}
		}
	}
	return entries
}

// awaitSteady waits for a run of packets that each arrive once, and of which none
// takes a wrong path. That function returns the newest packet that has.
func (l *listener) awaitSteady(s *sender, what string, wrongPath func() int) {
	l.t.Helper()
	first := s.sent() + 1
	l.await(fmt.Sprintf("(%v,%v) %s", s.source, s.group, what), func() bool {
		first = max(first, wrongPath()+1)
		if l.count(s, first+2*aWhile, streamLen) == 0 {
			return false
		}
		if got := l.tally(s, first, first+aWhile); len(got.lost)+got.duplicated > 0 {
			first = s.sent() + 1
			return false
		}
		return wrongPath() < first
	})
}

// awaitPruned waits until a flow goes on and has no new packet, by that function.
func (s *sender) awaitPruned(newest func() int) {
	s.t.Helper()
	first := s.sent()
	s.await(fmt.Sprintf("(%v,%v) is pruned", s.source, s.group), func() bool { return s.sent() > max(first, newest())+2*aWhile })
}

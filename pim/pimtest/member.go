package pimtest

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/wire/gmp"
	"github.com/pimsm/pimsm/wire/igmp"
	"github.com/pimsm/pimsm/wire/mld"
)

// Versions count as IGMP's do. MLDv1 behaves as v2, and MLDv2 as v3.
const (
	v1 = 1 + iota
	v2
	v3
)

const (
	defaultRobustness = 2
	// Unsolicited Report Intervals (RFC 3376 §8.11, RFC 2236 §8.10).
	repeatInterval, olderRepeatInterval = time.Second, 10 * time.Second
	// olderQuerierTimeout is RFC 3376 §8.12 with the default intervals.
	olderQuerierTimeout = 260 * time.Second
)

// member is the host's side of IGMP (RFC 3376 §5 and §7.2, RFC 2236 §3) and of
// MLD, which differs only in its encoding.
type member struct {
	host   *Host
	iface  *Interface // nil while down
	groups map[netip.Addr]*memberGroup

	newest, version int
	olderQuerier    [v3]time.Duration // until when one of each version is present
	robustness      int
	general         response

	decoder membershipDecoder
	buf     []byte
}

type memberGroup struct {
	filter
	addr netip.Addr

	// What is still to be repeated, and how often.
	modeRepeats   int
	sourceRepeats map[netip.Addr]int
	repeat        *clockTimer

	response     response
	queried      []netip.Addr
	lastReporter bool
}

// response is the timer for the answer to a query.
type response struct {
	timer   *clockTimer
	pending bool
}

func (r *response) init(c *Clock, answer func()) {
	r.timer = c.newTimer(func() {
		r.pending = false
		answer()
	})
}

func (r *response) dueWithin(d time.Duration) bool {
	return r.pending && r.timer.deadline <= r.timer.clock.after(d)
}

// lower has the answer sent in d, unless it is due sooner.
func (r *response) lower(d time.Duration) {
	if !r.dueWithin(d) {
		r.pending = true
		r.timer.Reset(d)
	}
}

func (r *response) cancel() {
	r.pending = false
	r.timer.Stop()
}

func (m *member) init(h *Host) {
	*m = member{host: h, groups: make(map[netip.Addr]*memberGroup), newest: v3, version: v3, robustness: defaultRobustness}
	m.general.init(h.net.clock, m.answerGeneralQuery)
}

func (m *member) sortedGroups() []*memberGroup {
	return slices.SortedFunc(maps.Values(m.groups), func(a, b *memberGroup) int { return a.addr.Compare(b.addr) })
}

// setAttachment reports every group anew when the interface comes up.
func (m *member) setAttachment(i *Interface) {
	if i == m.iface {
		return
	}
	m.iface, m.olderQuerier = i, [v3]time.Duration{}
	m.updateVersion()
	m.cancelAll()
	for _, g := range m.sortedGroups() {
		m.announce(g, filter{})
	}
}

// updateVersion sets the Host Compatibility Mode (RFC 3376 §7.2.1).
func (m *member) updateVersion() {
	v := v1
	for v < m.newest && m.olderQuerier[v] <= m.host.net.clock.Elapsed() {
		v++
	}
	if v != m.version {
		m.version = v
		m.cancelAll()
	}
}

func (m *member) cancelAll() {
	m.general.cancel()
	for _, g := range m.groups {
		g.cancel()
		m.forgetIfDone(g)
	}
}

func (g *memberGroup) cancel() {
	g.response.cancel()
	g.repeat.Stop()
	g.modeRepeats, g.sourceRepeats, g.queried = 0, nil, nil
}

func (g *memberGroup) repeating() bool { return g.modeRepeats > 0 || len(g.sourceRepeats) > 0 }

func (m *member) forgetIfDone(g *memberGroup) {
	if !g.joined() && !g.repeating() {
		g.cancel()
		delete(m.groups, g.addr)
	}
}

func (m *member) setFilter(addr netip.Addr, f filter) {
	m.updateVersion()
	g := m.groups[addr]
	if g == nil {
		g = &memberGroup{addr: addr}
		g.repeat = m.host.net.clock.newTimer(func() { m.reportChange(g) })
		g.response.init(m.host.net.clock, func() { m.answerGroupQuery(g) })
		m.groups[addr] = g
	}
	old := g.filter
	g.filter = f
	m.announce(g, old)
	m.forgetIfDone(g)
}

// announce reports how a group's filter differs from old (RFC 3376 §5.1).
func (m *member) announce(g *memberGroup, old filter) {
	switch {
	case m.version < v3:
		m.announceOlder(g, old)
	case g.exclude != old.exclude:
		g.modeRepeats, g.sourceRepeats = m.robustness, nil
		m.reportChange(g)
	case !slices.Equal(g.sources, old.sources):
		if g.sourceRepeats == nil {
			g.sourceRepeats = make(map[netip.Addr]int)
		}
		for _, s := range slices.Concat(g.sources, old.sources) {
			if g.lists(s) != old.lists(s) {
				g.sourceRepeats[s] = m.robustness
			}
		}
		m.reportChange(g)
	}
}

func (m *member) announceOlder(g *memberGroup, old filter) {
	switch {
	case g.joined() && !old.joined():
		m.answerGroupQuery(g)
		g.response.lower(upTo(m.host.rand, olderRepeatInterval))
	case old.joined() && !g.joined() && g.lastReporter && m.version == v2:
		m.send(&gmp.Leave{Group: g.addr})
	}
}

// reportChange sends one State-Change Report.
func (m *member) reportChange(g *memberGroup) {
	var records []gmp.Record
	if g.modeRepeats > 0 {
		g.modeRepeats--
		records = append(records, g.record(gmp.ChangeToInclude, gmp.ChangeToExclude))
	} else {
		allow := gmp.Record{Type: gmp.AllowNewSources, Group: g.addr}
		block := gmp.Record{Type: gmp.BlockOldSources, Group: g.addr}
		for _, s := range slices.SortedFunc(maps.Keys(g.sourceRepeats), netip.Addr.Compare) {
			if g.wants(s) {
				allow.Sources = append(allow.Sources, s)
			} else {
				block.Sources = append(block.Sources, s)
			}
			if g.sourceRepeats[s]--; g.sourceRepeats[s] == 0 {
				delete(g.sourceRepeats, s)
			}
		}
		records = slices.DeleteFunc([]gmp.Record{allow, block}, func(r gmp.Record) bool { return r.Sources == nil })
	}
	m.sendRecords(records)
	if g.repeating() {
		g.repeat.Reset(upTo(m.host.rand, repeatInterval))
	} else {
		g.repeat.Stop()
	}
	m.forgetIfDone(g)
}

// record returns the whole filter, with the type that suits its mode.
func (g *memberGroup) record(include, exclude gmp.RecordType) gmp.Record {
	r := gmp.Record{Type: include, Group: g.addr, Sources: g.sources}
	if g.exclude {
		r.Type = exclude
	}
	return r
}

func (m *member) receive(p *ipPacket) {
	message, err := m.decoder.decode(p)
	if err != nil {
		return
	}
	m.updateVersion()
	switch message := message.(type) {
	case *gmp.Query:
		m.handleQuery(message)
	case *gmp.Report:
		// Another host's report stands for an older host's own.
		if g := m.groups[message.Group]; g != nil && m.version < v3 && g.response.pending {
			g.response.cancel()
			g.lastReporter = false
		}
	}
}

// handleQuery schedules the answer to a query (RFC 3376 §5.2).
func (m *member) handleQuery(q *gmp.Query) {
	if v := q.Version + m.versionShift(); v < v3 && q.General() {
		m.olderQuerier[v] = m.host.net.clock.after(olderQuerierTimeout)
		m.updateVersion()
	} else if q.Robustness > 0 {
		m.robustness = q.Robustness
	}
	if len(m.groups) == 0 {
		return
	}
	if m.version < v3 {
		m.handleQueryAsOlder(q)
		return
	}
	delay := upTo(m.host.rand, q.MaxResponse)
	switch g := m.groups[q.Group]; {
	case m.general.dueWithin(delay):
	case q.General():
		m.general.lower(delay)
	case g != nil:
		if len(q.Sources) == 0 || g.response.pending && len(g.queried) == 0 {
			g.queried = nil
		} else {
			g.queried = append(g.queried, q.Sources...)
		}
		g.response.lower(delay)
	}
}

func (m *member) handleQueryAsOlder(q *gmp.Query) {
	limit := q.MaxResponse
	if m.version == v1 {
		limit = olderRepeatInterval // version 1 has no field for it
	}
	for _, g := range m.sortedGroups() {
		if (q.General() || q.Group == g.addr) && !g.response.dueWithin(limit) {
			g.response.lower(upTo(m.host.rand, limit))
		}
	}
}

func (m *member) answerGeneralQuery() {
	var records []gmp.Record
	for _, g := range m.sortedGroups() {
		if g.joined() {
			records = append(records, g.record(gmp.ModeIsInclude, gmp.ModeIsExclude))
		}
	}
	m.sendRecords(records)
}

func (m *member) answerGroupQuery(g *memberGroup) {
	queried := g.queried
	g.queried = nil
	switch {
	case !g.joined():
	case m.version < v3:
		g.lastReporter = true
		m.send(&gmp.Report{Version: m.version - m.versionShift(), Group: g.addr})
	case len(queried) == 0:
		m.sendRecords([]gmp.Record{g.record(gmp.ModeIsInclude, gmp.ModeIsExclude)})
	default:
		wanted := slices.DeleteFunc(sortedSet(queried), func(s netip.Addr) bool { return !g.wants(s) })
		if len(wanted) > 0 {
			m.sendRecords([]gmp.Record{{Type: gmp.ModeIsInclude, Group: g.addr, Sources: wanted}})
		}
	}
}

// versionShift is what the protocol's own version numbers fall short by.
func (m *member) versionShift() int {
	if m.host.net.Family() == pim.IPv6 {
		return 1
	}
	return 0
}

// sendRecords packs records into reports that fit the link. A record that fits
// none is split or, if it excludes, cut short (RFC 3376 §4.2.16).
func (m *member) sendRecords(records []gmp.Record) {
	if m.iface == nil {
		return
	}
	// A record's header is four bytes and a group.
	most, addrLen := igmp.MaxRecordSources(m.iface.link.mtu), 4
	if m.host.net.Family() == pim.IPv6 {
		most, addrLen = mld.MaxRecordSources(m.iface.link.mtu), 16
	}
	size := func(sources int) int { return 4 + addrLen*(1+sources) }

	report, used := &gmp.Report{Version: v3 - m.versionShift()}, 0
	for _, r := range records {
		excludes := r.Type == gmp.ModeIsExclude || r.Type == gmp.ChangeToExclude
		for rest, first := r.Sources, true; first || len(rest) > 0 && !excludes; first = false {
			n := min(len(rest), most)
			r.Sources, rest = rest[:n], rest[n:]
			if used+size(n) > size(most) {
				m.send(report)
				report.Records, used = report.Records[:0], 0
			}
			report.Records, used = append(report.Records, r), used+size(n)
		}
	}
	if used > 0 {
		m.send(report)
	}
}

func (m *member) send(message gmp.Message) {
	if m.iface == nil {
		return
	}
	h, src := m.host, m.iface.primary
	destination, encode := igmp.Destination, igmp.Append
	if src.Is6() {
		destination, encode = mld.Destination, mld.Append
	}
	dst := destination(message)
	var err error
	if m.buf, err = encode(m.buf[:0], message, src, dst); err != nil {
		h.net.failf("%s: %w", h, err)
		return
	}
	h.buf = appendMembership(h.buf[:0], src, dst, m.buf)
	_ = m.iface.transmit(nil, h.buf) // the network has noted any error
}

package wire_test

import (
	"encoding/hex"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/pimsm/pimsm/internal/tshark"
	"github.com/pimsm/pimsm/wire"
	"github.com/pimsm/pimsm/wire/gmp"
)

// fields is a message in tshark's terms: the values of each field, in order.
// Names that differ by family alone are joined by a space.
type fields map[string][]string

// expect names fields that must be absent unless they are added.
func (f fields) expect(names ...string) {
	for _, name := range names {
		f[name] = nil
	}
}

func (f fields) add(name string, values ...any) {
	for _, v := range values {
		text := fmt.Sprint(v)
		if h, ok := v.(wire.Holdtime); ok {
			text = strconv.Itoa(int(h))
		}
		f[name] = append(f[name], normalize(text))
	}
}

// normalize hides how a number or a flag is written.
func normalize(s string) string {
	if n, err := strconv.ParseUint(s, 0, 64); err == nil {
		return strconv.FormatUint(n, 10)
	}
	if set, err := strconv.ParseBool(s); err == nil {
		return map[bool]string{false: "0", true: "1"}[set]
	}
	return s
}

// compare checks every field of m against what tshark shows.
func compare(t *testing.T, m fmt.Stringer, frame tshark.Frame, name string) {
	t.Helper()
	protocol, shown := controlProtocol(frame)
	ours, theirs := fields{}, fields{}
	if pim, ok := m.(wire.Message); ok {
		ours.addPIM(pim)
	} else {
		ours.addMembership(m, protocol)
	}
	for key := range ours {
		theirs[key] = shownValues(key, frame, shown)
	}
	assert.Equal(t, theirs, ours, name)
}

// Keys that are more than the text of tshark's fields.
const (
	groupPrefixes = "group prefixes"
	flagBits      = "flag bits"
	innerAddrs    = "inner addresses"
	innerLength   = "inner length"
	unknownTypes  = "unknown options"
	attributes    = "join attributes"
	igmpInterval  = "query interval"
)

func shownValues(key string, frame tshark.Frame, shown tshark.Field) []string {
	f := fields{}
	switch key {
	case groupPrefixes:
		for _, g := range shown.Find("pim.group", "pim.group_ip6") {
			if bits := g.Value("pim.mask_len"); bits != "" {
				f.add(key, prefix(g.Show+"/"+bits).Masked())
			}
		}
	case flagBits:
		f.add(key, shown.Value("pim.res_bytes"))
	case innerAddrs:
		return frame.Values("ip.src", "ip.dst", "ipv6.src", "ipv6.dst")[2:]
	case innerLength:
		return frame.Values("ip.len", "ipv6.plen")[1:]
	case unknownTypes:
		for _, o := range shown.Find("") { // an option's node has no name
			if typ := o.Value("pim.optiontype"); !slices.Contains([]string{"", "1", "2", "19", "20", "24"}, typ) {
				f.add(key, typ+"="+o.Hex[8:])
			}
		}
	case attributes:
		for _, set := range shown.Find("pim.group_set") {
			for i, entry := range set.Find("pim.join_ip", "pim.join_ip6", "pim.prune_ip", "pim.prune_ip6") {
				for _, a := range entry.Find("pim.source_ja") {
					value := strings.ReplaceAll(a.Value("pim.source_ja.value"), ":", "")
					f.add(key, i, a.Value("pim.source_ja.flags.f"), a.Value("pim.source_ja.flags.attr_type"), "="+value)
				}
			}
		}
	case igmpInterval:
		// tshark shows this code raw. RFC 9776 §4.1.7 gives its value.
		code, _ := strconv.Atoi(shown.Value("igmp.qqic"))
		if code >= 128 {
			code = (code&0xf | 0x10) << (code>>4&7 + 3)
		}
		f.add(key, code)
	default:
		for _, v := range shown.Values(strings.Fields(key)...) {
			f.add(key, v)
		}
	}
	return f[key]
}

func (f fields) addPIM(m wire.Message) {
	const unicast = "pim.unicast pim.unicast_ipv6"
	single := func(g netip.Addr) netip.Prefix { return netip.PrefixFrom(g, g.BitLen()) }
	addRange := func(g wire.GroupRange) {
		f.add(groupPrefixes, g.Prefix)
		f.add("pim.group_addr.flags.b", g.Bidir)
		f.add("pim.group_addr.flags.z", g.AdminScope)
	}
	f["pim.type"] = []string{strconv.Itoa(int(m.Type()))}
	f.expect(groupPrefixes, unicast)
	switch m := m.(type) {
	case *wire.Hello:
		f.addHello(m)
		for _, a := range m.Addresses {
			f.add(unicast, a)
		}
	case *wire.Register:
		f.add("pim.register_flag.border", m.Border)
		f.add("pim.register_flag.null_register", m.Null)
		f.add(innerAddrs, m.Source, m.Group)
		if !m.Null && m.Group.Is4() {
			f.add(innerLength, len(m.Packet))
		} else if !m.Null {
			f.add(innerLength, len(m.Packet)-40)
		}
	case *wire.RegisterStop:
		f.add(groupPrefixes, single(m.Group))
		f.add(unicast, m.Source)
	case *wire.Assert:
		f.add(groupPrefixes, single(m.Group))
		f.add(unicast, m.Source)
		f.add("pim.rpt", m.RPT)
		f.add("pim.metric_pref", m.Preference)
		f.add("pim.metric", m.Metric)
	case *wire.JoinPrune:
		f.add(unicast, m.Upstream)
		f.addJoinPrune(m)
	case *wire.Bootstrap:
		f.add("pim.fragment_tag", m.FragmentTag)
		f.add("pim.hash_mask_len", m.HashMaskLen)
		f.add("pim.bsr_priority", m.Priority)
		f.add(unicast, m.BSR)
		f.add(flagBits, map[bool]string{false: "00", true: "80"}[m.NoForward])
		for _, g := range m.Groups {
			addRange(g.GroupRange)
			f.add("pim.rp_count", g.RPCount)
			f.add("pim.frp_count", len(g.RPs))
			for _, rp := range g.RPs {
				f.add(unicast, rp.Addr)
				f.add("pim.holdtime", rp.Holdtime)
				f.add("pim.priority", rp.Priority)
			}
		}
	case *wire.CandidateRPAdv:
		f.add("pim.prefix_count", len(m.Groups))
		f.add("pim.priority", m.Priority)
		f.add("pim.holdtime", m.Holdtime)
		f.add(unicast, m.RP)
		for _, g := range m.Groups {
			addRange(g)
		}
	}
}

func (f fields) addHello(m *wire.Hello) {
	f.expect("pim.holdtime", "pim.t", "pim.dr_priority", "pim.generation_id", unknownTypes)
	if m.HasHoldtime {
		f.add("pim.holdtime", m.Holdtime)
	}
	if d := m.LANPruneDelay; m.HasLANPruneDelay {
		f.add("pim.t", d.TrackingSupport)
		f.add("pim.propagation_delay", d.PropagationDelay.Milliseconds())
		f.add("pim.override_interval", d.OverrideInterval.Milliseconds())
	}
	if m.HasDRPriority {
		f.add("pim.dr_priority", m.DRPriority)
	}
	if m.HasGenerationID {
		f.add("pim.generation_id", m.GenerationID)
	}
	// tshark does not take these two apart.
	if m.HasJoinAttribute {
		f.add(unknownTypes, "26=")
	}
	if m.HasInterfaceID {
		f.add(unknownTypes, fmt.Sprintf("31=%08x%08x", m.InterfaceID.RouterID, m.InterfaceID.LocalID))
	}
	for _, o := range m.Unknown {
		f.add(unknownTypes, fmt.Sprintf("%d=%x", o.Type, o.Value))
	}
}

func (f fields) addJoinPrune(m *wire.JoinPrune) {
	f.expect(attributes)
	f.add("pim.holdtime", m.Holdtime)
	f.add("pim.numgroups", len(m.Groups))
	for _, g := range m.Groups {
		f.add(groupPrefixes, g.Group)
		f.add("pim.group_addr.flags.b", g.Bidir)
		f.add("pim.numjoins", len(g.Joins))
		f.add("pim.numprunes", len(g.Prunes))
		for _, s := range slices.Concat(g.Joins, g.Prunes) {
			f.add("pim.join_ip pim.join_ip6 pim.prune_ip pim.prune_ip6", s.Addr)
			f.add("pim.source_addr.flags.w", s.Flags&wire.WC != 0)
			f.add("pim.source_addr.flags.r", s.Flags&wire.RPT != 0)
		}
		for _, a := range g.Attributes {
			f.add(attributes, a.Entry, a.Transitive, a.Type, "="+hex.EncodeToString(a.Value))
		}
	}
}

func kindOf(m fmt.Stringer) string {
	switch m := m.(type) {
	case *gmp.Query:
		return fmt.Sprint("query ", m.Version)
	case *gmp.Report:
		return fmt.Sprint("report ", m.Version)
	case wire.Message:
		return m.Type().String()
	}
	return "leave"
}

func (f fields) addMembership(m fmt.Stringer, protocol string) {
	const (
		group       = "igmp.maddr icmpv6.mld.multicast_address icmpv6.mldr.mar.multicast_address"
		source      = "igmp.saddr icmpv6.mld.source_address icmpv6.mldr.mar.source_address"
		maxResponse = "igmp.max_resp icmpv6.mld.maximum_response_delay icmpv6.mld.maximum_response_code"
		suppress    = "igmp.s icmpv6.mld.flag.s"
	)
	typ, latest, unit, interval := "igmp.type", 3, time.Second/10, igmpInterval
	numbers := map[string]int{"query 1": 0x11, "query 2": 0x11, "query 3": 0x11, "report 1": 0x12, "report 2": 0x16, "report 3": 0x22, "leave": 0x17}
	if protocol == "mld" {
		typ, latest, unit, interval = "icmpv6.type", 2, time.Millisecond, "icmpv6.mld.qqi"
		numbers = map[string]int{"query 1": 130, "query 2": 130, "report 1": 131, "report 2": 143, "leave": 132}
	}
	addSources := func(sources []netip.Addr) {
		f.add("igmp.num_src icmpv6.mld.nb_sources icmpv6.mldr.mar.nb_sources", len(sources))
		for _, s := range sources {
			f.add(source, s)
		}
	}
	f.add(typ, numbers[kindOf(m)])
	f.expect(group, source, suppress)
	switch m := m.(type) {
	case *gmp.Leave:
		f.add(group, m.Group)
	case *gmp.Report:
		if m.Version < latest {
			f.add(group, m.Group)
		}
		for _, r := range m.Records {
			f.add("igmp.record_type icmpv6.mldr.mar.record_type", uint8(r.Type))
			f.add(group, r.Group)
			addSources(r.Sources)
		}
	case *gmp.Query:
		f.add(group, m.Group)
		if protocol == "igmp" {
			f.add("igmp.version", m.Version)
		}
		if m.Version >= latest-1 {
			f.add(maxResponse, int64(m.MaxResponse/unit))
		}
		if m.Version == latest {
			f.add(suppress, m.Suppress)
			f.add("igmp.qrv icmpv6.mld.flag.qrv", m.Robustness)
			f.add(interval, int64(m.Interval/time.Second))
			addSources(m.Sources)
		}
	}
}

package config

import (
	"encoding/binary"
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"
	"unicode/utf16"

	"github.com/pelletier/go-toml/v2"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/bsr"
	"github.com/pimsm/pimsm/mfib/software"
	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/pim/querier"
)

var addr, prefix = netip.MustParseAddr, netip.MustParsePrefix

func mustParse(t *testing.T, text string) *Config {
	t.Helper()
	c, err := parse("f", []byte(text), Flags{})
	require.NoError(t, err)
	return c
}

func contents(t testing.TB, name string) string {
	data, err := os.ReadFile(name)
	require.NoError(t, err)
	return string(data)
}

func permit(text string) Filter { return Filter{{true, [3]netip.Prefix{prefix(text)}}} }

// TestVersion1 holds every later release to what a file of version 1 means.
func TestVersion1(t *testing.T) {
	const s = time.Second
	igmp := Querier{true, querier.InterfaceConfig{
		Version: 2, MinVersion: 2, FastLeave: true, AllowOffLink: true, Limits: querier.Limits{Groups: 61, Sources: 62, SourcesPerGroup: 63},
		Timers: querier.Timers{
			Robustness: 3, QueryInterval: 64 * s, QueryResponseInterval: 4 * s, StartupQueryInterval: 5 * s, StartupQueryCount: 6,
			LastMemberQueryInterval: 7 * s, LastMemberQueryCount: 8,
		},
	}}
	mld := Querier{false, querier.InterfaceConfig{
		Version: 1, MinVersion: 1, FastLeave: true, Limits: querier.Limits{Groups: 71, Sources: 72, SourcesPerGroup: 73},
		Timers: querier.Timers{
			Robustness: 4, QueryInterval: 74 * s, QueryResponseInterval: 5 * s, StartupQueryInterval: 6 * s, StartupQueryCount: 7,
			LastMemberQueryInterval: 8 * s, LastMemberQueryCount: 9,
		},
	}}
	plain := Interface{
		Names: []string{"eth*"}, Families: bothFamilies, IGMP: igmp, MLD: mld,
		PIM: pim.InterfaceConfig{ListIPv6Addrs: true, Timers: pim.LinkTimers{
			HelloPeriod: 11 * s, HelloHoldtime: 12 * s, TriggeredHelloDelay: 13 * s, JoinPrunePeriod: 14 * s, JoinPruneHoldtime: 15 * s,
			PropagationDelay: 16 * s, OverrideInterval: 17 * s,
		}},
		Filters: LinkFilters{permit("10.1.0.0/16"), permit("239.2.0.0/16"), permit("239.3.0.0/16"), permit("10.4.0.0/16")},
	}
	own := plain
	own.Names, own.Enabled, own.Families = []string{"eth0", "vlan?"}, true, []pim.Family{pim.IPv6}
	own.PIM = pim.InterfaceConfig{
		DRPriority: new(uint32(0)), Passive: true, DisableJoinSuppression: true, BSRBorder: true, External: true, WildcardReceiver: true,
		Boundary: []netip.Prefix{prefix("239.255.0.0/16")}, ScopeZones: []netip.Prefix{prefix("ff05::/16")}, Timers: plain.PIM.Timers,
	}
	own.PIM.Timers.HelloPeriod, own.PIM.Timers.HelloHoldtime = 40*s, 0
	own.StaticNeighbors = []netip.Addr{addr("10.0.0.2"), addr("fe80::2")}
	own.IGMP.Version, own.MLD.Enabled, own.Filters.Members = 3, true, Filter{}
	own.StaticMembers = map[netip.Addr][]netip.Addr{addr("232.1.1.1"): {addr("10.0.1.10")}, addr("ff05::9"): nil}

	counted := func(enabled bool, version, n int) Querier { // the file counts up from n
		d := time.Duration(n) * s
		return Querier{enabled, querier.InterfaceConfig{
			Version: version, MinVersion: version, Limits: querier.Limits{Groups: n + 7, Sources: n + 8, SourcesPerGroup: n},
			Timers: querier.Timers{
				Robustness: n + 1, QueryInterval: d + 9*s, QueryResponseInterval: d + 2*s, StartupQueryInterval: d + 3*s,
				StartupQueryCount: n + 4, LastMemberQueryInterval: d + 5*s, LastMemberQueryCount: n + 6,
			},
		}}
	}
	inheritsNothing := Interface{
		Names: []string{"lo"}, Enabled: true, Families: bothFamilies, IGMP: counted(false, 3, 10), MLD: counted(true, 2, 30),
		PIM: pim.InterfaceConfig{ListIPv6Addrs: true, Timers: pim.LinkTimers{
			HelloPeriod: 21 * s, HelloHoldtime: 22 * s, TriggeredHelloDelay: 23 * s, JoinPrunePeriod: 24 * s, JoinPruneHoldtime: 25 * s,
			PropagationDelay: 26 * s, OverrideInterval: 27 * s,
		}},
		Filters: LinkFilters{permit("10.11.0.0/16"), permit("239.12.0.0/16"), permit("239.13.0.0/16"), permit("10.14.0.0/16")},
	}

	assert.Equal(t, &Config{
		LogLevel: slog.LevelWarn,
		Startup: Startup{
			LogFormat: "json", MetricsListen: netip.MustParseAddrPort("[::1]:9000"),
			Routing: Routing{Families: []pim.Family{pim.IPv6}, VRF: "blue", Table: 100, Preferences: map[uint8]uint32{
				2: 1, 3: 2, 4: 3, 9: 4, 11: 5, 12: 6, 16: 7, 42: 8, 186: 9, 187: 10, 188: 11, 189: 12, 192: 13, 196: 14,
			}},
			Forwarding: Forwarding{Plane: "kernel", PathSkew: s / 4, Table: 101, PlainHandOver: true, Software: software.Limits{
				Entries: 1, UnresolvedFlows: 2, HeldPerFlow: 3, HeldBytes: 4, HoldTime: 5 * s, RegisterBytes: 6, HandOverPackets: 7,
			}},
		},
		Timers: pim.Timers{
			AssertTime: 90 * s, AssertOverrideInterval: 19 * s, KeepalivePeriod: 20 * s, RPKeepalivePeriod: 21 * s,
			RegisterSuppressionTime: 50 * s, RegisterProbeTime: 23 * s, RateInterval: 24 * s,
		},
		Limits: pim.Limits{
			Neighbors: 31, SecondaryAddrs: 32, Entries: 33, Flows: 34, QueuedJoinPrunes: 35,
			JoinPrunesPerSecond: 36, AssertsPerSecond: 37, RegisterStopsPerSecond: 38,
		},
		Policy: Policy{
			SSMRanges: []netip.Prefix{prefix("232.0.0.0/7")}, RegisterSources: []netip.Addr{addr("10.0.0.1"), addr("fd00::1")}, StarStarRP: true,
			SPT: []pim.SPTRule{
				{Groups: prefix("239.0.0.0/8"), LastHop: pim.SPTSwitch{AboveBitsPerSecond: 1_500_000}, RP: pim.SPTSwitch{Never: true}}, {},
			},
			Registers: permit("239.5.0.0/16"), Mappings: permit("239.6.0.0/16"), CandidateRPs: permit("239.7.0.0/16"),
		},
		StaticRPs: []pim.StaticRP{
			{Addr: addr("10.0.0.9"), Groups: prefix("239.0.0.0/8"), Override: true},
			{Addr: addr("10.0.0.9"), Groups: prefix("225.1.1.1/32"), Override: true},
			{Addr: addr("fd00::9")},
		},
		AnycastRPs: []pim.AnycastRP{{Addr: addr("10.0.0.9"), Members: []netip.Addr{addr("10.0.0.1"), addr("10.0.0.2")}}},
		BSR: bsr.Config{
			SendUnicast: true, RejectUnicast: true, Limits: bsr.Limits{Zones: 51, RPSet: 52},
			Timers: bsr.Timers{
				Period: 41 * s, Timeout: 42 * s, MinInterval: 3 * s, Override: 4 * s, ZoneTimeout: 45 * s,
				AdvPeriod: 46 * s, AdvHoldtime: 47 * s, AdvBackoff: 8 * s,
			},
			CandidateBSRs: []bsr.CandidateBSR{{Addr: addr("10.0.0.1"), Zone: prefix("239.192.0.0/14"), Priority: new(uint8(0)), HashMaskLen: new(uint8(24))}},
			CandidateRPs:  []bsr.CandidateRP{{Addr: addr("fd00::1"), Groups: []netip.Prefix{prefix("ff05::/16")}, Priority: new(uint8(9)), SkipInnerZones: true}},
		},
		Interfaces: []Interface{own, plain, inheritsNothing},
	}, mustParse(t, contents(t, "testdata/version1.toml")))
}

// TestEveryKeyIsFrozen makes a new key join a file in testdata before it is released.
func TestEveryKeyIsFrozen(t *testing.T) {
	files, err := filepath.Glob("testdata/*.toml")
	require.NoError(t, err)
	var have []string
	for _, file := range files {
		lines, _ := indexLines([]byte(contents(t, file)))
		for place := range lines {
			have = append(have, nameOf(place))
		}
	}
	assert.Subset(t, have, Keys())
}

func TestTheExampleWithEverySettingOn(t *testing.T) {
	example := contents(t, "../../pimsmd.toml")
	all := regexp.MustCompile(`(?m)^#([a-z[])`).ReplaceAllString(example, "$1")
	assert.Len(t, mustParse(t, example).Interfaces, 2)
	assert.Len(t, mustParse(t, all).Interfaces[0].StaticMembers, 1)
}

func TestFilesAsEditorsSaveThem(t *testing.T) {
	clean := "# Zürich 🚆\n" + contents(t, "testdata/version1.toml")
	wide := func(order binary.AppendByteOrder, text string) string {
		var b []byte
		for _, unit := range utf16.Encode([]rune(text)) {
			b = order.AppendUint16(b, unit)
		}
		return string(b)
	}
	for name, save := range map[string]func(string) string{
		"byte-order mark": func(s string) string { return "\ufeff" + s },
		"CRLF":            func(s string) string { return strings.ReplaceAll(s, "\n", "\r\n") },
		"CR":              func(s string) string { return strings.ReplaceAll(s, "\n", "\r") },
		"Notepad":         func(s string) string { return wide(binary.LittleEndian, "\ufeff"+strings.ReplaceAll(s, "\n", "\r\n")) },
		"UTF-16BE":        func(s string) string { return wide(binary.BigEndian, "\ufeff"+s) },
		"unmarked LE":     func(s string) string { return wide(binary.LittleEndian, s) },
		"unmarked BE":     func(s string) string { return wide(binary.BigEndian, s) },
		"UTF-32": func(s string) string {
			b, err := binary.Append(nil, binary.LittleEndian, []rune("\ufeff"+s))
			require.NoError(t, err)
			return string(b)
		},
		"Latin-1":         func(s string) string { return strings.ReplaceAll(s, "ü", "\xfc") },
		"no-break spaces": func(s string) string { return strings.ReplaceAll(s, " = ", "\u00a0=\u00a0") },
		"upper case":      strings.NewReplacer("fd00", "FD00", "ff05", "FF05", "fe80", "FE80", "permit", "PERMIT", "ipv6\"", "IPv6\"").Replace,
	} {
		t.Run(name, func(t *testing.T) {
			assert.Equal(t, mustParse(t, clean), mustParse(t, save(clean)))
			_, err := parse("f", []byte(save("# ü\n\nverson = 1\n")), Flags{})
			assert.EqualError(t, err, `f:3: verson: unknown key; did you mean "version"?`)
		})
	}
}

func TestALegacyCodePageInAValueIsNamed(t *testing.T) {
	_, err := parse("f", []byte("routing.vrf = 'gr\xfcn'"), Flags{})
	assert.ErrorContains(t, err, "is not UTF-8; save the file as UTF-8")
}

func repeated(n int, format string) string {
	var text strings.Builder
	for i := range n {
		fmt.Fprintf(&text, format, i)
	}
	return text.String()
}

func TestWhatIsNoConfigIsRefusedEarly(t *testing.T) {
	for name, c := range map[string]struct {
		text string
		line int
	}{
		"keys":         {repeated(100_000, "k%d=1\n"), maxNames + 1},
		"tables":       {repeated(100_000, "[k%d]\n"), maxNames + 1},
		"inline table": {"\nk = {" + repeated(90_000, "k%d=1,") + "k=1}", 2},
		"deep keys":    {strings.Repeat("a.", 100_000) + "a = 1", 1},
		"deep lists":   {"a = " + strings.Repeat("[", 1000) + strings.Repeat("]", 1000), 1},
	} {
		_, err := parse("f", []byte(c.text), Flags{})
		assert.EqualError(t, err, fmt.Sprintf("f:%d: no config has so many different keys, or such long ones; is it the right file?", c.line), name)
	}
}

func TestALongConfigIsWithinTheBounds(t *testing.T) {
	assert.Less(t, len(Keys())+256, maxNames/2, "the format, with every routing protocol's number")
	assert.Len(t, mustParse(t, repeated(4094, "[[interface]]\nname = 'vlan%d'\npassive = true\n")).Interfaces, 4094)
}

func TestSizeLimit(t *testing.T) {
	file := filepath.Join(t.TempDir(), "f")
	require.NoError(t, os.WriteFile(file, []byte(strings.Repeat("#", MaxSize)), 0o600))
	_, err := Load(file, Flags{})
	require.NoError(t, err)
	require.NoError(t, os.Truncate(file, MaxSize+1))
	_, err = Load(file, Flags{})
	assert.ErrorContains(t, err, "1 MiB at most")
}

// TestProblems reads testdata/problems.txt.
func TestProblems(t *testing.T) {
	for _, c := range strings.Split(contents(t, "testdata/problems.txt"), "\n\n")[1:] {
		text, want, _ := strings.Cut(c, "=> ")
		_, err := parse("f", []byte(text), Flags{})
		assert.EqualError(t, err, strings.TrimSpace(want), text)
	}
}

func TestManyProblemsAreCutShort(t *testing.T) {
	_, err := parse("f", []byte(strings.Repeat("[[static_rp]]\n", 25)), Flags{})
	lines := strings.Split(err.Error(), "\n")
	assert.Equal(t, []string{"f:20: static_rp.address: this key is missing; every [[static_rp]] needs it", "f: and 5 more"}, lines[19:])
}

func TestFlagsAddToAFileAndOverrideIt(t *testing.T) {
	text := []byte(`
		log = {level = "debug", format = "json"}
		igmp.version = 2
		static_rp = [{address = "10.0.0.1"}]
		spt = [{groups = "239.0.0.0/8"}, {last_hop = "never"}]
		interface = [{name = "eth0", passive = true}, {name = "eth9", enabled = false}]`)
	c, err := parse("f", text, Flags{Interfaces: []string{"eth0", "eth1"}, RPs: []string{"FD00::1=ff05::/16"}, LogLevel: "error", SPTSwitch: "8 kbps"})
	require.NoError(t, err)
	assert.Equal(t, slog.LevelError, c.LogLevel)
	assert.Equal(t, "json", c.LogFormat)
	assert.True(t, c.Link("eth0").PIM.Passive)
	assert.Equal(t, 2, c.Link("eth1").IGMP.Version)
	assert.Equal(t, []pim.StaticRP{{Addr: addr("10.0.0.1")}}, c.StaticRPsOf(pim.IPv4))
	assert.Equal(t, []pim.StaticRP{{Addr: addr("fd00::1"), Groups: prefix("ff05::/16")}}, c.StaticRPsOf(pim.IPv6))
	rate := pim.SPTSwitch{AboveBitsPerSecond: 8000}
	assert.Equal(t, []pim.SPTRule{{Groups: prefix("239.0.0.0/8")}, {LastHop: rate, RP: rate}}, c.Policy.SPT)

	_, err = parse("f", text, Flags{Interfaces: []string{"eth9"}})
	assert.EqualError(t, err, "--interface: the config file turns eth9 off; change one of the two")
}

func TestPatterns(t *testing.T) {
	c := mustParse(t, `interface = [{name = "eth[0-1]", enabled = false}, {name = "*"}]`)
	for link, used := range map[string]bool{"eth0": false, "eth2": true, "eth0.5": true, "lo": false, "lo0": true, "pimsm4-0": false, "pimreg": false} {
		assert.Equal(t, used, c.Link(link) != nil, link)
	}
	assert.NotNil(t, mustParse(t, `interface = [{name = "*"}, {name = "lo"}]`).Link("lo"))
}

func TestChanges(t *testing.T) {
	a := mustParse(t, `interface = [{name = ["a", "b"]}, {name = "e*"}, {name = "*0", passive = true}]`)
	assert.Empty(t, a.Changes(mustParse(t, `interface = [{name = "b"}, {name = "a"}, {name = "e*"}, {name = "*0", passive = true}]`)))
	assert.Equal(t, []string{"interface order"}, a.Changes(mustParse(t, `interface = [{name = "*0", passive = true}, {name = ["a", "b", "e*"]}]`)))

	all, none := mustParse(t, contents(t, "testdata/version1.toml")), mustParse(t, "")
	assert.Equal(t, []string{"log.format", "metrics", "routing", "forwarding"}, none.RestartNeeded(all))
	assert.Equal(t, []string{
		"log.level", "timers", "limits", "pim", "spt", "filter", "static_rp", "anycast_rp", "bsr", "candidate_bsr", "candidate_rp",
		"interface eth0 (removed)", "interface vlan? (removed)", "interface eth* (removed)", "interface lo (removed)",
	}, all.Changes(none))
}

func FuzzParse(f *testing.F) {
	f.Add([]byte(contents(f, "testdata/version1.toml")))
	for c := range strings.SplitSeq(contents(f, "testdata/problems.txt"), "\n\n") {
		text, _, _ := strings.Cut(c, "=> ")
		f.Add([]byte(text))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if _, err := parse("f", data, Flags{}); err != nil && toml.Unmarshal(plainText(data), new(map[string]any)) == nil {
			assert.Regexp(t, `^f:[1-9]\d*: `, err.Error())
		}
	})
}

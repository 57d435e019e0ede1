package wire_test

import (
	"net/netip"
	"time"

	"github.com/pimsm/pimsm/wire"
	"github.com/pimsm/pimsm/wire/internal/wiretest"
)

var (
	addr   = netip.MustParseAddr
	prefix = netip.MustParsePrefix

	families = []wire.Family{wire.IPv4, wire.IPv6}
	types    = []wire.Type{
		wire.TypeHello, wire.TypeRegister, wire.TypeRegisterStop, wire.TypeJoinPrune,
		wire.TypeBootstrap, wire.TypeAssert, wire.TypeCandidateRPAdv,
	}

	s4, g4, rp4 = addr("10.0.1.2"), addr("239.1.1.1"), addr("10.0.12.2")
	s6, g6, rp6 = addr("fd00:1::2"), addr("ff0e::101"), addr("fd00:12::2")
)

// Those addresses as bytes, and a UDP packet from each source to its group.
const (
	hexS6  = " fd000001 00000000 00000000 00000002 "
	hexG6  = " ff0e0000 00000000 00000000 00000101 "
	hexRP6 = " fd000012 00000000 00000000 00000002 "

	packet4 = " 4500 001d 0000 0000 0f 11 b0cc 0a000102 ef010101  9c40 9c40 0009 0000 78 "
	packet6 = " 60000000 0009 11 0f" + hexS6 + hexG6 + "9c40 9c40 0009 5247 78 "
)

// A vector is a message in a packet between wiretest.Endpoints.
type vector struct {
	name   string
	family wire.Family
	hex    string
	m      wire.Message
	text   string
}

// vectors hold in both directions. The bytes follow the RFCs' diagrams.
var vectors = []vector{
	{"Hello without options", wire.IPv4, "20 00 dfff", &wire.Hello{}, "Hello"},
	{
		"Hello whose options are zero", wire.IPv4,
		"20 00 dfc7  0001 0002 0000  0002 0004 0000 0000  0013 0004 00000000  0014 0004 00000000",
		&wire.Hello{HasHoldtime: true, HasLANPruneDelay: true, HasDRPriority: true, HasGenerationID: true},
		"Hello holdtime=0s prune-delay=0s/0s dr-priority=0 genid=00000000",
	},
	{
		"Hello with every option", wire.IPv4,
		`20 00 5bea  0001 0002 0069  0002 0004 81f4 09c4  0013 0004 00000007  0014 0004 deadbeef
		 0018 000c 01 00 0a000102 01 00 0a000c02  001a 0000  001f 0008 c0000201 00000003  fde9 0003 aabbcc`,
		&wire.Hello{
			HasHoldtime: true, Holdtime: 105,
			HasLANPruneDelay: true, LANPruneDelay: wire.LANPruneDelay{
				TrackingSupport: true, PropagationDelay: 500 * time.Millisecond, OverrideInterval: 2500 * time.Millisecond,
			},
			HasDRPriority: true, DRPriority: 7, HasGenerationID: true, GenerationID: 0xdeadbeef,
			Addresses: []netip.Addr{s4, rp4}, HasJoinAttribute: true,
			HasInterfaceID: true, InterfaceID: wire.InterfaceID{RouterID: 0xc0000201, LocalID: 3},
			Unknown: []wire.HelloOption{{Type: 65001, Value: []byte{0xaa, 0xbb, 0xcc}}},
		},
		"Hello holdtime=105s prune-delay=500ms/2.5s,T dr-priority=7 genid=deadbeef addresses=[10.0.1.2 10.0.12.2]" +
			" join-attribute interface-id=192.0.2.1/3 option-65001=aabbcc",
	},
	{
		"Hello with State Refresh, an empty private option and no DR priority", wire.IPv4,
		"20 00 e08d  0001 0002 0069  0015 0004 01000000  fdec 0000",
		&wire.Hello{HasHoldtime: true, Holdtime: 105, Unknown: []wire.HelloOption{{Type: 21, Value: []byte{1, 0, 0, 0}}, {Type: 65004}}},
		"Hello holdtime=105s option-21=01000000 option-65004",
	},
	{
		"Hello with a list of each family", wire.IPv4,
		"20 00 d4b1  0018 0006 01 00 0a000102  0018 0012 02 00" + hexS6,
		&wire.Hello{Addresses: []netip.Addr{s4, s6}}, "Hello addresses=[10.0.1.2 fd00:1::2]",
	},
	{
		"Hello", wire.IPv6, "20 00 e37c  0001 0002 ffff  0018 0024 02 00" + hexS6 + "02 00" + hexRP6,
		&wire.Hello{HasHoldtime: true, Holdtime: wire.HoldForever, Addresses: []netip.Addr{s6, rp6}},
		"Hello holdtime=65535s addresses=[fd00:1::2 fd00:12::2]",
	},

	{
		"Register", wire.IPv4, "21 00 deff  00000000" + packet4,
		&wire.Register{Source: s4, Group: g4, Packet: wiretest.Hex(packet4)}, "Register(10.0.1.2,239.1.1.1)",
	},
	{
		"Register from a border router", wire.IPv6, "21 00 60fe  80000000" + packet6,
		&wire.Register{Border: true, Source: s6, Group: g6, Packet: wiretest.Hex(packet6)}, "Register(fd00:1::2,ff0e::101) border",
	},
	{
		"Null-Register", wire.IPv4, "21 00 9eff  40000000  4500 0014 0000 0000 ff 67 c07e 0a000102 ef010101",
		&wire.Register{Null: true, Source: s4, Group: g4}, "Null-Register(10.0.1.2,239.1.1.1)",
	},
	{
		"Null-Register", wire.IPv6, "21 00 a0fe  40000000  60000000 0004 67 ff" + hexS6 + hexG6 + "00 00 0281",
		&wire.Register{Null: true, Source: s6, Group: g6}, "Null-Register(fd00:1::2,ff0e::101)",
	},

	{
		"Register-Stop", wire.IPv4, "22 00 e0da  01 00 00 20 ef010101  01 00 0a000102",
		&wire.RegisterStop{Source: s4, Group: g4}, "Register-Stop(10.0.1.2,239.1.1.1)",
	},
	{
		"Register-Stop for any source", wire.IPv6, "22 00 db4c  02 00 00 80" + hexG6 + "02 00 00000000 00000000 00000000 00000000",
		&wire.RegisterStop{Source: addr("::"), Group: g6}, "Register-Stop(*,ff0e::101)",
	},

	{
		"Join/Prune without groups", wire.IPv4, "23 00 c52b  01 00 0a000c02  00 00 00d2",
		&wire.JoinPrune{Upstream: rp4, Holdtime: 210}, "Join/Prune to 10.0.12.2: empty",
	},
	{
		"Join/Prune", wire.IPv4,
		`23 00 ab7b  01 00 0a000c02  00 02 00d2
		 01 00 00 20 ef010101  0001 0001  01 00 07 20 0a000c02  01 00 05 20 0a000102
		 01 00 00 20 e8000001  0000 0001  01 00 04 20 0a000102`,
		&wire.JoinPrune{Upstream: rp4, Holdtime: 210, Groups: []wire.GroupSet{
			{
				Group: prefix("239.1.1.1/32"),
				Joins: []wire.Source{{Addr: rp4, Flags: wire.WC | wire.RPT}}, Prunes: []wire.Source{{Addr: s4, Flags: wire.RPT}},
			},
			{Group: prefix("232.0.0.1/32"), Prunes: []wire.Source{{Addr: s4}}},
		}},
		"Join/Prune to 10.0.12.2: Join(*,239.1.1.1) Prune(10.0.1.2,239.1.1.1,rpt) Prune(10.0.1.2,232.0.0.1)",
	},
	{
		"Join(*,*,RP)", wire.IPv4, "23 00 c6d4  01 00 0a000c02  00 01 ffff  01 00 00 04 e0000000  0001 0000  01 00 07 20 0a000c02",
		&wire.JoinPrune{Upstream: rp4, Holdtime: wire.HoldForever, Groups: []wire.GroupSet{
			{Group: prefix("224.0.0.0/4"), Joins: []wire.Source{{Addr: rp4, Flags: wire.WC | wire.RPT}}},
		}},
		"Join/Prune to 10.0.12.2: Join(*,*,10.0.12.2)",
	},
	{
		"Join/Prune with attributes", wire.IPv4,
		`23 00 5793  01 00 0a000c02  00 01 00d2  01 00 00 20 ef010101  0002 0001
		 01 00 04 20 0a000101
		 01 01 04 20 0a000102  80 04 c0000201  7f 00
		 01 01 04 20 0a000103  e1 01 aa`,
		&wire.JoinPrune{Upstream: rp4, Holdtime: 210, Groups: []wire.GroupSet{{
			Group: prefix("239.1.1.1/32"),
			Joins: []wire.Source{{Addr: addr("10.0.1.1")}, {Addr: s4}}, Prunes: []wire.Source{{Addr: addr("10.0.1.3")}},
			Attributes: []wire.JoinAttribute{
				{Entry: 1, Transitive: true, Type: 0, Value: []byte{192, 0, 2, 1}},
				{Entry: 1, Type: 63},
				{Entry: 2, Transitive: true, Type: 33, Value: []byte{0xaa}},
			},
		}}},
		"Join/Prune to 10.0.12.2: Join(10.0.1.1,239.1.1.1) Join(10.0.1.2,239.1.1.1)[attribute-0=c0000201][attribute-63=]" +
			" Prune(10.0.1.3,239.1.1.1)[attribute-33=aa]",
	},
	{
		"Join/Prune that PIM-SM has no use for", wire.IPv4,
		"23 00 42fe  01 00 0a000c02  00 01 00d2  01 00 80 08 ef000000  0001 0000  01 00 06 20 0a000102",
		&wire.JoinPrune{Upstream: rp4, Holdtime: 210, Groups: []wire.GroupSet{
			{Group: prefix("239.0.0.0/8"), Bidir: true, Joins: []wire.Source{{Addr: s4, Flags: wire.WC}}},
		}},
		"Join/Prune to 10.0.12.2: Join(10.0.1.2,239.0.0.0/8,wc,bidir)",
	},
	{
		"Join/Prune", wire.IPv6,
		"23 00 d0f7  02 00" + hexRP6 + "00 02 00d2" +
			"02 00 00 80" + hexG6 + "0001 0000  02 00 04 80" + hexS6 +
			"02 00 00 08 ff000000 00000000 00000000 00000000  0000 0001  02 00 07 80" + hexRP6,
		&wire.JoinPrune{Upstream: rp6, Holdtime: 210, Groups: []wire.GroupSet{
			{Group: prefix("ff0e::101/128"), Joins: []wire.Source{{Addr: s6}}},
			{Group: prefix("ff00::/8"), Prunes: []wire.Source{{Addr: rp6, Flags: wire.WC | wire.RPT}}},
		}},
		"Join/Prune to fd00:12::2: Join(fd00:1::2,ff0e::101) Prune(*,*,fd00:12::2)",
	},
	{
		"Join/Prune of the other family", wire.IPv6,
		"23 00 c5c9  01 00 0a000c02  00 01 00d2  01 00 00 20 ef010101  0001 0000  01 00 04 20 0a000102",
		&wire.JoinPrune{Upstream: rp4, Holdtime: 210, Groups: []wire.GroupSet{{Group: prefix("239.1.1.1/32"), Joins: []wire.Source{{Addr: s4}}}}},
		"Join/Prune to 10.0.12.2: Join(10.0.1.2,239.1.1.1)",
	},

	{
		"Assert(S,G)", wire.IPv4, "25 00 dd58  01 00 00 20 ef010101  01 00 0a000102  0000006e 00000014",
		&wire.Assert{Source: s4, Group: g4, Preference: 110, Metric: 20}, "Assert(10.0.1.2,239.1.1.1) preference=110 metric=20",
	},
	{
		"Assert(*,G)", wire.IPv4, "25 00 68d9  01 00 00 20 ef010101  01 00 00000000  80000001 00000002",
		&wire.Assert{Source: addr("0.0.0.0"), Group: g4, RPT: true, Preference: 1, Metric: 2}, "Assert(*,239.1.1.1) rpt preference=1 metric=2",
	},
	{
		"AssertCancel", wire.IPv6, "25 00 db40  02 00 00 80" + hexG6 + "02 00" + hexS6 + "ffffffff ffffffff",
		&wire.Assert{Source: s6, Group: g6, RPT: true, Preference: wire.InfinitePreference, Metric: wire.InfiniteMetric},
		"AssertCancel(fd00:1::2,ff0e::101)",
	},

	{
		"Bootstrap without groups", wire.IPv4, "24 80 9409  1234 1e 40  01 00 0a000c02",
		&wire.Bootstrap{NoForward: true, FragmentTag: 0x1234, HashMaskLen: 30, Priority: 64, BSR: rp4},
		"Bootstrap BSR 10.0.12.2 priority=64 hash-mask=30 tag=1234 no-forward",
	},
	{
		"Bootstrap fragment of a scope zone", wire.IPv4,
		`24 00 4c86  1234 1e 40  01 00 0a000c02
		 01 00 01 08 ef000000  00 00 0000
		 01 00 80 10 ef010000  03 02 0000  01 00 0a000c02 0096 c0 00  01 00 0a000102 004b 00 00`,
		&wire.Bootstrap{FragmentTag: 0x1234, HashMaskLen: 30, Priority: 64, BSR: rp4, Groups: []wire.BootstrapGroup{
			{GroupRange: wire.GroupRange{Prefix: prefix("239.0.0.0/8"), AdminScope: true}},
			{
				GroupRange: wire.GroupRange{Prefix: prefix("239.1.0.0/16"), Bidir: true}, RPCount: 3,
				RPs: []wire.BootstrapRP{{Addr: rp4, Holdtime: 150, Priority: 192}, {Addr: s4, Holdtime: 75}},
			},
		}},
		"Bootstrap BSR 10.0.12.2 priority=64 hash-mask=30 tag=1234: 239.0.0.0/8,Z; 239.1.0.0/16,B" +
			" RP(10.0.12.2 priority=192 holdtime=150s) RP(10.0.1.2 priority=0 holdtime=75s) (2 of 3)",
	},
	{
		"Bootstrap", wire.IPv6,
		"24 00 9e04  0001 7e ff  02 00" + hexS6 + "02 00 00 08 ff000000 00000000 00000000 00000000  01 01 0000  02 00" + hexRP6 + "0096 c0 00",
		&wire.Bootstrap{FragmentTag: 1, HashMaskLen: 126, Priority: 255, BSR: s6, Groups: []wire.BootstrapGroup{{
			GroupRange: wire.GroupRange{Prefix: prefix("ff00::/8")}, RPCount: 1,
			RPs: []wire.BootstrapRP{{Addr: rp6, Holdtime: 150, Priority: 192}},
		}}},
		"Bootstrap BSR fd00:1::2 priority=255 hash-mask=126 tag=0001: ff00::/8 RP(fd00:12::2 priority=192 holdtime=150s)",
	},

	{
		"C-RP-Adv", wire.IPv4, "28 00 eb99  02 c0 0096  01 00 0a000c02  01 00 00 04 e0000000  01 00 01 08 ef000000",
		&wire.CandidateRPAdv{Priority: 192, Holdtime: 150, RP: rp4, Groups: []wire.GroupRange{
			{Prefix: prefix("224.0.0.0/4")}, {Prefix: prefix("239.0.0.0/8"), AdminScope: true},
		}},
		"C-RP-Adv RP 10.0.12.2 priority=192 holdtime=150s: 224.0.0.0/4 239.0.0.0/8,Z",
	},
	{
		"C-RP-Adv without prefixes", wire.IPv6, "28 00 dad6  00 01 0000  02 00" + hexRP6,
		&wire.CandidateRPAdv{Priority: 1, RP: rp6}, "C-RP-Adv RP fd00:12::2 priority=1 holdtime=0s: all groups",
	},
}

// A reception is what we never send but may receive: a message that is still
// good, or else the kind of error. Its checksum is made right, over all of it.
type reception struct {
	name   string
	family wire.Family
	hex    string
	m      wire.Message
	err    wire.Error
}

const (
	flow4       = " 01 00 00 20 ef010101  01 00 0a000102 "
	joinPrune4  = "23 00 0000  01 00 0a000c02  00 01 00d2 "
	oneJoin4    = joinPrune4 + "01 00 00 20 ef010101  0001 0000 "
	bootstrap4  = "24 00 0000  1234 1e 40  01 00 0a000c02 "
	nullHeader  = "21 00 0000  40000000 "
	dummyAddrs4 = " 0a000102 ef010101 "
)

var (
	null4 = &wire.Register{Null: true, Source: s4, Group: g4}
	null6 = &wire.Register{Null: true, Source: s6, Group: g6}
	join4 = &wire.JoinPrune{Upstream: rp4, Holdtime: 210, Groups: []wire.GroupSet{
		{Group: prefix("239.1.1.1/32"), Joins: []wire.Source{{Addr: s4}}},
	}}
)

var receptions = []reception{
	{"nothing", wire.IPv4, "", nil, wire.ErrMalformed},
	{"version 1", wire.IPv4, "10 00 0000", nil, wire.ErrVersion},
	{"version 3", wire.IPv6, "31 00 0000", nil, wire.ErrVersion},
	{"Graft", wire.IPv4, "26 00 0000  01 00 0a000c02  00 00 0000", nil, wire.ErrUnsupported},
	{"Packed Null-Register", wire.IPv4, "2d 00 0000" + flow4, nil, wire.ErrUnsupported},
	{"Packed Register-Stop", wire.IPv4, "2d 10 0000" + flow4, nil, wire.ErrUnsupported},
	{"type 15.15", wire.IPv6, "2f f0 0000", nil, wire.ErrUnsupported},

	{"Hello with flag bits", wire.IPv4, "20 ff 0000", &wire.Hello{}, 0},
	{"Hello that repeats an option", wire.IPv4, "20 00 0000  0001 0002 0001  0001 0002 0002", &wire.Hello{HasHoldtime: true, Holdtime: 2}, 0},
	{"Hello with an empty list", wire.IPv4, "20 00 0000  0018 0000", &wire.Hello{}, 0},
	{"Hello with a mixed list", wire.IPv6, "20 00 0000  0018 0018 02 00" + hexS6 + "01 00 0a000102", &wire.Hello{Addresses: []netip.Addr{s6, s4}}, 0},
	{
		"Hello that lists an unknown family", wire.IPv4, "20 00 0000  0018 000b 01 00 0a000102 63 00 aabbcc  0001 0002 0069",
		&wire.Hello{Addresses: []netip.Addr{s4}, HasHoldtime: true, Holdtime: 105}, 0,
	},
	{"Hello with a short holdtime", wire.IPv4, "20 00 0000  0001 0001 69", nil, wire.ErrMalformed},
	{"Hello with a long DR priority", wire.IPv4, "20 00 0000  0013 0005 0000000001", nil, wire.ErrMalformed},
	{"Hello with half an address", wire.IPv4, "20 00 0000  0018 0004 01 00 0a00", nil, wire.ErrMalformed},

	{
		"Register with reserved bits and padding", wire.IPv4, "21 ff 0000  3fffffff" + packet4 + "00",
		&wire.Register{Source: s4, Group: g4, Packet: wiretest.Hex(packet4)}, 0,
	},
	{"Register with IPv6 in IPv4", wire.IPv4, "21 00 0000  00000000" + packet6, nil, wire.ErrMalformed},
	{"Register with IPv4 in IPv6", wire.IPv6, "21 00 0000  00000000" + packet4, nil, wire.ErrMalformed},
	{"Register with a corrupt header", wire.IPv4, "21 00 0000  00000000  4500 0014 0000 0000 ff 67 c07f" + dummyAddrs4, nil, wire.ErrMalformed},
	{"Null-Register with no TTL, checksum or length", wire.IPv4, nullHeader + "4500 0000 0000 0000 00 67 0000" + dummyAddrs4, null4, 0},
	{"Null-Register with nothing but addresses", wire.IPv4, nullHeader + "0000 0000 0000 0000 00 00 0000" + dummyAddrs4, null4, 0},
	{"Null-Register with a wild length", wire.IPv4, nullHeader + "4f00 ffff 0000 0000 00 00 b5fa" + dummyAddrs4, null4, 0},
	{"Null-Register with IP options", wire.IPv4, nullHeader + "4600 0018 0000 0000 ff 67 2b76" + dummyAddrs4 + "94040000", null4, 0},
	{"Null-Register with a bad inner checksum", wire.IPv4, nullHeader + "4500 0014 0000 0000 ff 67 c07f" + dummyAddrs4, nil, wire.ErrChecksum},
	{"Null-Register of the other family", wire.IPv4, nullHeader + packet6, nil, wire.ErrMalformed},
	{"Null-Register without a dummy PIM header", wire.IPv6, nullHeader + "60000000 ffff 67 00" + hexS6 + hexG6, null6, 0},
	{"Null-Register with no inner checksum", wire.IPv6, nullHeader + "60000000 0000 67 00" + hexS6 + hexG6 + "00000000", null6, 0},
	{"Null-Register with a data packet", wire.IPv6, nullHeader + packet6, null6, 0},
	{"Null-Register with a bad inner checksum", wire.IPv6, nullHeader + "60000000 0004 67 ff" + hexS6 + hexG6 + "00000282", nil, wire.ErrChecksum},

	{"Register-Stop with flag bits", wire.IPv4, "22 ff 0000  01 00 ff 20 ef010101  01 00 0a000102", &wire.RegisterStop{Source: s4, Group: g4}, 0},
	{"Register-Stop for a range", wire.IPv4, "22 00 0000  01 00 00 08 ef000000  01 00 0a000102", nil, wire.ErrUnsupported},
	{"Register-Stop of the other family", wire.IPv6, "22 00 0000" + flow4, nil, wire.ErrMalformed},
	{"Register-Stop of two families", wire.IPv4, "22 00 0000  01 00 00 20 ef010101  02 00" + hexS6, nil, wire.ErrMalformed},

	{"Assert with padding", wire.IPv4, "25 00 0000" + flow4 + "00000001 00000002 0000", &wire.Assert{Source: s4, Group: g4, Preference: 1, Metric: 2}, 0},
	{"Assert with every flag but Packed", wire.IPv4, "25 fe 0000" + flow4 + "00000000 00000000", &wire.Assert{Source: s4, Group: g4}, 0},
	{"simple PackedAssert", wire.IPv4, "25 01 0000  00000000" + flow4 + "00000001 00000002", nil, wire.ErrUnsupported},
	{"aggregated PackedAssert that reads as an Assert", wire.IPv4, "25 03 0000" + flow4 + "00000001 00000002", nil, wire.ErrUnsupported},

	{"Join with reserved bits and padding", wire.IPv4, "23 ff 0000  01 00 0a000c02  ff 01 00d2  01 00 7f 20 ef010101  0001 0000  01 00 fc 20 0a000102  0000", join4, 0},
	{"Join without the Sparse bit", wire.IPv4, oneJoin4 + "01 00 00 20 0a000102", join4, 0},
	{
		"Join/Prune of mixed families", wire.IPv4,
		"23 00 0000  01 00 0a000c02  00 02 00d2" +
			"02 00 00 80" + hexG6 + "0002 0000  02 00 04 80" + hexS6 + "01 01 04 20 0a000109 41 00" +
			"01 00 00 20 ef010101  0002 0002  02 01 04 80" + hexS6 + "42 01 aa  01 00 04 20 0a000102" +
			"02 00 04 40" + hexS6 + "01 01 05 20 0a000c02 43 00",
		&wire.JoinPrune{Upstream: rp4, Holdtime: 210, Groups: []wire.GroupSet{{
			Group: prefix("239.1.1.1/32"), Joins: []wire.Source{{Addr: s4}}, Prunes: []wire.Source{{Addr: rp4, Flags: wire.RPT}},
			Attributes: []wire.JoinAttribute{{Entry: 1, Type: 3}},
		}}}, 0,
	},
	{"Join of a source prefix", wire.IPv4, oneJoin4 + "01 00 04 18 0a000100", nil, wire.ErrMalformed},
	{"Join whose attributes do not end", wire.IPv4, oneJoin4 + "01 01 04 20 0a000102  01 00", nil, wire.ErrMalformed},
	{"Join with a long group mask", wire.IPv4, joinPrune4 + "01 00 00 21 ef010101  0000 0000", nil, wire.ErrMalformed},
	{"Join that overstates its counts", wire.IPv4, joinPrune4 + "01 00 00 20 ef010101  ffff ffff  01 00 04 20 0a000102", nil, wire.ErrMalformed},
	{"source of an unknown family", wire.IPv4, oneJoin4 + "03 00 04 20 0a000102", nil, wire.ErrUnsupported},
	{"source in an unknown encoding", wire.IPv4, oneJoin4 + "01 02 04 20 0a000102", nil, wire.ErrUnsupported},
	{"group in another encoding", wire.IPv4, joinPrune4 + "01 01 00 20 ef010101 41 00  0000 0000", nil, wire.ErrUnsupported},
	{"neighbor in another encoding", wire.IPv4, "23 00 0000  01 01 0a000c02 41 00  00 00 00d2", nil, wire.ErrUnsupported},

	{
		"Bootstrap with reserved bits, and bits beyond a mask", wire.IPv4, "24 7f 0000  1234 1e 40  01 00 0a000c02  01 00 7e 08 ef010101  00 00 ffff",
		&wire.Bootstrap{FragmentTag: 0x1234, HashMaskLen: 30, Priority: 64, BSR: rp4, Groups: []wire.BootstrapGroup{
			{GroupRange: wire.GroupRange{Prefix: prefix("239.0.0.0/8")}},
		}}, 0,
	},
	{"Bootstrap of the other family", wire.IPv6, bootstrap4, nil, wire.ErrMalformed},
	{"Bootstrap with such a group", wire.IPv4, bootstrap4 + "02 00 00 80" + hexG6 + "00 00 0000", nil, wire.ErrMalformed},
	{"Bootstrap with such an RP", wire.IPv4, bootstrap4 + "01 00 00 04 e0000000  01 01 0000  02 00" + hexRP6 + "0096 c0 00", nil, wire.ErrMalformed},
	{"C-RP-Adv of the other family", wire.IPv6, "28 00 0000  00 c0 0096  01 00 0a000c02", nil, wire.ErrMalformed},
	{"C-RP-Adv with such a group", wire.IPv4, "28 00 0000  01 c0 0096  01 00 0a000c02  02 00 00 80" + hexG6, nil, wire.ErrMalformed},
}

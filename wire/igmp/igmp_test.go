package igmp_test

import (
	"math"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/pimsm/pimsm/internal/inet"
	"github.com/pimsm/pimsm/wire"
	"github.com/pimsm/pimsm/wire/gmp"
	"github.com/pimsm/pimsm/wire/igmp"
	"github.com/pimsm/pimsm/wire/internal/wiretest"
)

const ms, s = time.Millisecond, time.Second

var (
	all     = netip.IPv4Unspecified()
	group   = netip.MustParseAddr("239.1.1.1")
	sources = wiretest.Addrs("10.0.1.2", "10.0.1.3")
	ipv6    = wiretest.Addrs("ff0e::1")
)

// The bytes follow the diagrams of RFC 2236 §2 and RFC 9776 §4.
var codec = wiretest.Codec{
	Protocol: inet.ProtoIGMP, Src: sources[0], Dst: group,
	Append: igmp.Append, Destination: igmp.Destination, NewDecoder: func() wiretest.Decoder { return new(igmp.Decoder) },
	Vectors: []wiretest.Vector{
		{
			Hex:     "11 00 eeff  00000000",
			Message: &gmp.Query{Version: 1, Group: all, MaxResponse: 10 * s},
			Text:    "Query v1 (general) max-response=10s", Destination: "224.0.0.1",
		},
		{
			Hex:     "11 c8 fe34  ef010101",
			Message: &gmp.Query{Version: 2, Group: group, MaxResponse: 20 * s},
			Text:    "Query v2 (239.1.1.1) max-response=20s", Destination: "239.1.1.1",
		},
		{
			Hex:     "11 64 ec1e  00000000  02 7d 0000",
			Message: &gmp.Query{Version: 3, Group: all, MaxResponse: 10 * s, Robustness: 2, Interval: 125 * s},
			Text:    "Query v3 (general) max-response=10s qrv=2 qqi=2m5s", Destination: "224.0.0.1",
		},
		// 0xc8 is 24<<7 here, and 0xff is 31<<10.
		{
			Hex:     "11 c8 d82e  ef010101  0f ff 0002  0a000102 0a000103",
			Message: &gmp.Query{Version: 3, Group: group, MaxResponse: 307200 * ms, Suppress: true, Robustness: 7, Interval: 31744 * s, Sources: sources},
			Text:    "Query v3 (239.1.1.1,{10.0.1.2,10.0.1.3}) max-response=5m7.2s qrv=7 qqi=8h49m4s suppress", Destination: "239.1.1.1",
		},
		{
			Hex:     "12 00 fdfc  ef010101",
			Message: &gmp.Report{Version: 1, Group: group},
			Text:    "Report v1 (239.1.1.1)", Destination: "239.1.1.1",
		},
		{
			Hex:     "16 00 f9fc  ef010101",
			Message: &gmp.Report{Version: 2, Group: group},
			Text:    "Report v2 (239.1.1.1)", Destination: "239.1.1.1",
		},
		{
			Hex:     "17 00 f8fc  ef010101",
			Message: &gmp.Leave{Group: group},
			Text:    "Leave (239.1.1.1)", Destination: "224.0.0.2",
		},
		{
			Hex: `22 00 10d9  0000 0007
			 01 00 0002 ef010101 0a000102 0a000103  02 00 0000 ef010101  03 00 0000 ef010101  04 00 0000 ef010101
			 05 00 0001 ef010101 0a000103  06 00 0000 ef010101  07 00 0000 ef010101`,
			Message: &gmp.Report{Version: 3, Records: []gmp.Record{
				{Type: gmp.ModeIsInclude, Group: group, Sources: sources},
				{Type: gmp.ModeIsExclude, Group: group},
				{Type: gmp.ChangeToInclude, Group: group},
				{Type: gmp.ChangeToExclude, Group: group},
				{Type: gmp.AllowNewSources, Group: group, Sources: sources[1:]},
				{Type: gmp.BlockOldSources, Group: group},
				{Type: 7, Group: group},
			}},
			Text: "Report v3 IS_IN(239.1.1.1,{10.0.1.2,10.0.1.3}) IS_EX(239.1.1.1,{}) TO_IN(239.1.1.1,{}) TO_EX(239.1.1.1,{})" +
				" ALLOW(239.1.1.1,{10.0.1.3}) BLOCK(239.1.1.1,{}) type-7(239.1.1.1,{})", Destination: "224.0.0.22",
		},
		{
			Hex:     "22 00 ddff  0000 0000",
			Message: &gmp.Report{Version: 3},
			Text:    "Report v3", Destination: "224.0.0.22",
		},
	},
	Receptions: []wiretest.Reception{
		{
			Name: "12-byte version 2 report", Hex: "16 05 0000  ef010101 01020304",
			Message: &gmp.Report{Version: 2, Group: group},
		},
		{
			Name: "version 1 query with a group", Hex: "11 00 0000  ef010101",
			Message: &gmp.Query{Version: 1, Group: all, MaxResponse: 10 * s},
		},
		{
			Name: "flags and additional data", Hex: "11 00 0000  00000000  f0 00 0000  aa",
			Message: &gmp.Query{Version: 3, Group: all},
		},
		{
			Name: "auxiliary and additional data", Hex: "22 ff 0000  ffff 0002  02 02 0000 ef010101 aaaaaaaa bbbbbbbb  05 00 0001 ef010101 0a000102  cccc",
			Message: &gmp.Report{Version: 3, Records: []gmp.Record{
				{Type: gmp.ModeIsExclude, Group: group}, {Type: gmp.AllowNewSources, Group: group, Sources: sources[:1]},
			}},
		},
		{Name: "missing auxiliary data", Hex: "22 00 0000  0000 0001  02 01 0000 ef010101", Err: wire.ErrMalformed},
		{Name: "10-byte query", Hex: "11 64 0000  00000000 0000", Err: wire.ErrMalformed},
		{Name: "DVMRP", Hex: "13 01 0000  00000000", Err: wire.ErrUnsupported},
		{Name: "PIM version 1", Hex: "14 00 0000  10000000", Err: wire.ErrUnsupported},
	},
	Roundings: []wiretest.Rounding{
		{
			Sent:     gmp.Query{Version: 1, Robustness: 2},
			Received: gmp.Query{Version: 1, Group: all, MaxResponse: 10 * s},
		},
		{
			Sent:     gmp.Query{Version: 2, MaxResponse: 50 * ms, Suppress: true},
			Received: gmp.Query{Version: 2, Group: all, MaxResponse: 100 * ms},
		},
		{
			Sent:     gmp.Query{Version: 2, MaxResponse: time.Minute},
			Received: gmp.Query{Version: 2, Group: all, MaxResponse: 25500 * ms},
		},
		{
			Sent:     gmp.Query{Version: 3, MaxResponse: 13500 * ms, Interval: 129 * s},
			Received: gmp.Query{Version: 3, Group: all, MaxResponse: 12800 * ms, Interval: 136 * s},
		},
		{
			Sent:     gmp.Query{Version: 3, Robustness: 8, Interval: 500 * ms},
			Received: gmp.Query{Version: 3, Group: all, Interval: s},
		},
		{
			Sent:     gmp.Query{Version: 3, MaxResponse: -s, Robustness: -1, Interval: -s},
			Received: gmp.Query{Version: 3, Group: all},
		},
		{
			Sent:     gmp.Query{Version: 3, MaxResponse: math.MaxInt64, Interval: math.MaxInt64},
			Received: gmp.Query{Version: 3, Group: all, MaxResponse: 3174400 * ms, Interval: 31744 * s},
		},
	},
	Refused: map[string]gmp.Message{
		"nil":                     nil,
		"query without a version": &gmp.Query{},
		"version 4 query":         &gmp.Query{Version: 4},
		"version 1 group query":   &gmp.Query{Version: 1, Group: group},
		"version 2 source query":  &gmp.Query{Version: 2, Group: group, Sources: sources},
		"IPv6 group":              &gmp.Query{Version: 3, Group: ipv6[0]},
		"IPv6 source":             &gmp.Query{Version: 3, Group: group, Sources: ipv6},
		"65536 sources":           &gmp.Query{Version: 3, Group: group, Sources: slices.Repeat(sources, 1<<15)},
		"report without version":  &gmp.Report{Group: group},
		"version 2 records":       &gmp.Report{Version: 2, Group: group, Records: []gmp.Record{{Group: group}}},
		"version 3 single group":  &gmp.Report{Version: 3, Group: group},
		"record without a group":  &gmp.Report{Version: 3, Records: []gmp.Record{{}}},
		"record with IPv6 source": &gmp.Report{Version: 3, Records: []gmp.Record{{Group: group, Sources: ipv6}}},
		"leave without a group":   &gmp.Leave{},
	},
}

func TestCodec(t *testing.T) { codec.Test(t) }

func FuzzDecode(f *testing.F) { codec.Fuzz(f) }

func TestMaxSources(t *testing.T) {
	assert.Equal(t, 366, igmp.MaxQuerySources(1500)) // RFC 9776 §4.1.8
	assert.Equal(t, 365, igmp.MaxRecordSources(1500))
	assert.Equal(t, 0, igmp.MaxQuerySources(20))
	assert.Equal(t, (65535-24-12)/4, igmp.MaxQuerySources(1<<16))
}

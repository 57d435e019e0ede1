package mld_test

import (
	"math"
	"net/netip"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/pimsm/pimsm/internal/inet"
	"github.com/pimsm/pimsm/wire"
	"github.com/pimsm/pimsm/wire/gmp"
	"github.com/pimsm/pimsm/wire/internal/wiretest"
	"github.com/pimsm/pimsm/wire/mld"
)

const (
	ms, s = time.Millisecond, time.Second

	hexAll    = " 00000000 00000000 00000000 00000000 "
	hexGroup  = " ff0e0000 00000000 00000000 00000101 "
	hexSource = " fd000001 00000000 00000000 00000002 "
)

var (
	all     = netip.IPv6Unspecified()
	group   = netip.MustParseAddr("ff0e::101")
	sources = wiretest.Addrs("fd00:1::2")
)

// The bytes follow the diagrams of RFC 2710 §3 and RFC 9777 §5.
var codec = wiretest.Codec{
	Protocol: inet.ProtoICMPv6, Src: netip.MustParseAddr("fe80::1"), Dst: group,
	Append: mld.Append, Destination: mld.Destination, NewDecoder: func() wiretest.Decoder { return new(mld.Decoder) },
	Vectors: []wiretest.Vector{
		{
			Hex:     "82 00 7f1b  0000 0000" + hexAll,
			Message: &gmp.Query{Version: 1, Group: all},
			Text:    "Query v1 (general) max-response=0s", Destination: "ff02::1",
		},
		{
			Hex:     "82 00 94aa  ea60 0000" + hexGroup,
			Message: &gmp.Query{Version: 1, Group: group, MaxResponse: 60 * s},
			Text:    "Query v1 (ff0e::101) max-response=1m0s", Destination: "ff0e::101",
		},
		{
			Hex:     "82 00 558a  2710 0000" + hexAll + "02 7d 0000",
			Message: &gmp.Query{Version: 2, Group: all, MaxResponse: 10 * s, Robustness: 2, Interval: 125 * s},
			Text:    "Query v2 (general) max-response=10s qrv=2 qqi=2m5s", Destination: "ff02::1",
		},
		// 0xea60 is 0x1a60<<9 here, and 0x80 is 16<<3.
		{
			Hex:     "82 00 8e11  ea60 0000" + hexGroup + "09 80 0001" + hexSource,
			Message: &gmp.Query{Version: 2, Group: group, MaxResponse: 3457024 * ms, Suppress: true, Robustness: 1, Interval: 128 * s, Sources: sources},
			Text:    "Query v2 (ff0e::101,{fd00:1::2}) max-response=57m37.024s qrv=1 qqi=2m8s suppress", Destination: "ff0e::101",
		},
		{
			Hex:     "83 00 7e0b  0000 0000" + hexGroup,
			Message: &gmp.Report{Version: 1, Group: group},
			Text:    "Report v1 (ff0e::101)", Destination: "ff0e::101",
		},
		{
			Hex:     "84 00 7d0b  0000 0000" + hexGroup,
			Message: &gmp.Leave{Group: group},
			Text:    "Done (ff0e::101)", Destination: "ff02::2",
		},
		{
			Hex: "8f 00 6bcc  0000 0002  05 00 0001" + hexGroup + hexSource + "04 00 0000" + hexGroup,
			Message: &gmp.Report{Version: 2, Records: []gmp.Record{
				{Type: gmp.AllowNewSources, Group: group, Sources: sources}, {Type: gmp.ChangeToExclude, Group: group},
			}},
			Text: "Report v2 ALLOW(ff0e::101,{fd00:1::2}) TO_EX(ff0e::101,{})", Destination: "ff02::16",
		},
	},
	Receptions: []wiretest.Reception{
		{
			Name: "long version 1 report", Hex: "83 ff 0000  ffff ffff" + hexGroup + "01020304",
			Message: &gmp.Report{Version: 1, Group: group},
		},
		{
			Name: "code, flags and additional data", Hex: "82 ff 0000  0000 ffff" + hexAll + "f0 00 0000  aa",
			Message: &gmp.Query{Version: 2, Group: all},
		},
		{
			Name: "auxiliary data", Hex: "8f 00 0000  0000 0002  02 01 0000" + hexGroup + "aaaaaaaa  03 00 0000" + hexGroup,
			Message: &gmp.Report{Version: 2, Records: []gmp.Record{
				{Type: gmp.ModeIsExclude, Group: group}, {Type: gmp.ChangeToInclude, Group: group},
			}},
		},
		{Name: "26-byte query", Hex: "82 00 0000  2710 0000" + hexAll + "0000", Err: wire.ErrMalformed},
		{Name: "echo request", Hex: "80 00 0000  0001 0001", Err: wire.ErrUnsupported},
	},
	Roundings: []wiretest.Rounding{
		{
			Sent:     gmp.Query{Version: 1, MaxResponse: time.Hour},
			Received: gmp.Query{Version: 1, Group: all, MaxResponse: 65535 * ms},
		},
		{
			Sent:     gmp.Query{Version: 2, MaxResponse: 32775 * ms},
			Received: gmp.Query{Version: 2, Group: all, MaxResponse: 32768 * ms},
		},
		{
			Sent:     gmp.Query{Version: 2, MaxResponse: math.MaxInt64},
			Received: gmp.Query{Version: 2, Group: all, MaxResponse: 8387584 * ms},
		},
	},
	Refused: map[string]gmp.Message{
		"query without a version": &gmp.Query{},
		"version 3 query":         &gmp.Query{Version: 3},
		"version 3 report":        &gmp.Report{Version: 3},
		"version 1 source query":  &gmp.Query{Version: 1, Sources: sources},
		"version 2 single group":  &gmp.Report{Version: 2, Group: group},
		"IPv4 group":              &gmp.Leave{Group: netip.MustParseAddr("239.1.1.1")},
	},
}

func TestCodec(t *testing.T) { codec.Test(t) }

func FuzzDecode(f *testing.F) { codec.Fuzz(f) }

func TestMaxSources(t *testing.T) {
	assert.Equal(t, 89, mld.MaxQuerySources(1500)) // RFC 9777 §5.1.10
	assert.Equal(t, 89, mld.MaxRecordSources(1500))
	assert.Equal(t, 88, mld.MaxRecordSources(1499))
}

func TestPacketAddresses(t *testing.T) {
	var d mld.Decoder
	done := &gmp.Leave{Group: group}
	b, err := mld.Append(nil, done, all, group)
	assert.NoError(t, err)
	_, err = d.Decode(b, all, group)
	assert.NoError(t, err)
	_, err = d.Decode(b, codec.Src, group)
	assert.ErrorIs(t, err, wire.ErrChecksum)

	_, err = d.Decode(b, netip.Addr{}, group)
	assert.ErrorIs(t, err, wire.ErrInvalid)
	_, err = mld.Append(nil, done, all, netip.IPv4Unspecified())
	assert.ErrorIs(t, err, wire.ErrInvalid)
}

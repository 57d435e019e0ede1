package wire_test

import (
	"net/netip"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/wire"
	"github.com/pimsm/pimsm/wire/internal/wiretest"
)

// fullJoinPrune fills 1,460 bytes with (S,G) joins: one for each group, or all
// for one.
func fullJoinPrune(f wire.Family, oneGroup bool) (m *wire.JoinPrune, entries int) {
	source, group := wiretest.Endpoints(f)
	m = &wire.JoinPrune{Upstream: source, Holdtime: 210}
	for room := 1460 - f.JoinPruneHeaderLen(); room >= f.GroupSetLen()+f.SourceLen(); room -= f.SourceLen() {
		if entries == 0 || !oneGroup {
			group, room = group.Next(), room-f.GroupSetLen()
			m.Groups = append(m.Groups, wire.GroupSet{Group: netip.PrefixFrom(group, group.BitLen())})
		}
		set := &m.Groups[len(m.Groups)-1]
		source, entries = source.Next(), entries+1
		set.Joins = append(set.Joins, wire.Source{Addr: source})
	}
	return m, entries
}

func BenchmarkJoinPrune(b *testing.B) {
	for _, f := range families {
		for _, shape := range []string{"one-group", "many-groups"} {
			src, dst := wiretest.Endpoints(f)
			m, entries := fullJoinPrune(f, shape == "one-group")
			encoded, err := encode(f, m)
			require.NoError(b, err)
			run := func(name string, step func() error) {
				b.Run(name+"/"+f.String()+"/"+shape, func(b *testing.B) {
					b.ReportAllocs()
					for b.Loop() {
						if err := step(); err != nil {
							b.Fatal(err)
						}
					}
					b.ReportMetric(float64(b.Elapsed())/float64(b.N)/float64(entries), "ns/entry")
				})
			}
			var d wire.Decoder
			run("decode", func() error { _, err := d.Decode(encoded, src, dst); return err })
			run("encode", func() error { _, err := wire.Append(encoded[:0], m, src, dst); return err })
		}
	}
}

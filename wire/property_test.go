package wire_test

import (
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/pimsm/pimsm/wire"
	"github.com/pimsm/pimsm/wire/internal/wiretest"
)

func TestRoundTrip(t *testing.T) {
	var d wire.Decoder
	for _, f := range families {
		for _, typ := range types {
			t.Run(typ.String()+"/"+f.String(), func(t *testing.T) {
				wiretest.Check(t, func(t *rapid.T) {
					want := wiretest.PIM(f, typ).Draw(t, "message")
					b, err := encode(f, want)
					require.NoError(t, err)
					got, err := decode(&d, f, b)
					require.NoError(t, err)
					require.Equal(t, want, got)
					if n, ok := predictedLen(f, want); ok {
						require.Len(t, b, n)
					}
				})
			})
		}
	}
}

// predictedLen adds up a message as a packer would.
func predictedLen(f wire.Family, m wire.Message) (n int, ok bool) {
	switch m := m.(type) {
	case *wire.JoinPrune:
		n = f.JoinPruneHeaderLen()
		for _, g := range m.Groups {
			n += f.GroupSetLen() + (len(g.Joins)+len(g.Prunes))*f.SourceLen()
			for _, a := range g.Attributes {
				n += 2 + len(a.Value)
			}
		}
		return n, true
	case *wire.Bootstrap:
		n = f.BootstrapHeaderLen()
		for _, g := range m.Groups {
			n += f.BootstrapGroupLen() + len(g.RPs)*f.BootstrapRPLen()
		}
		return n, true
	case *wire.CandidateRPAdv:
		return f.CandidateRPAdvLen(len(m.Groups)), true
	case *wire.Register:
		return wire.RegisterHeaderLen + len(m.Packet), !m.Null
	}
	return 0, false
}

// FuzzDecode checks that any input gives an error of a known kind or a message
// that survives a round trip, whatever the decoder saw before.
func FuzzDecode(f *testing.F) {
	for _, v := range vectors {
		f.Add(wiretest.Hex(v.hex), v.family == wire.IPv6)
	}
	for _, r := range receptions {
		f.Add(wiretest.Hex(r.hex), r.family == wire.IPv6)
	}
	var used wire.Decoder
	f.Fuzz(func(t *testing.T, raw []byte, ipv6 bool) {
		if len(raw) > 1<<14 {
			return // re-encoding may lengthen it beyond an IP packet
		}
		family := wire.IPv4
		if ipv6 {
			family = wire.IPv6
		}
		// Hardly any raw input gets past the checksum.
		for _, b := range [][]byte{raw, seal(family, raw)} {
			before := slices.Clone(b)
			m, err := decode(new(wire.Decoder), family, b)
			same, sameErr := decode(&used, family, b)
			require.Equal(t, err, sameErr)
			require.Equal(t, m, same)
			require.Equal(t, before, b)
			if err != nil {
				wiretest.RequireBadInput(t, err)
				require.Nil(t, m)
				continue
			}
			require.NotContains(t, m.String(), "\n")
			encoded, err := encode(family, m)
			require.NoError(t, err)
			again, err := decode(&used, family, encoded)
			require.NoError(t, err)
			require.Equal(t, m, again)
		}
	})
}

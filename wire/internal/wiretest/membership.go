package wiretest

import (
	"net/netip"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/pimsm/pimsm/wire"
	"github.com/pimsm/pimsm/wire/gmp"
)

// Decoder is an igmp.Decoder or an mld.Decoder.
type Decoder interface {
	Decode(b []byte, src, dst netip.Addr) (gmp.Message, error)
}

// Codec is package igmp or mld, with the tables to try it on.
type Codec struct {
	Protocol    byte
	Src, Dst    netip.Addr
	Append      func(b []byte, m gmp.Message, src, dst netip.Addr) ([]byte, error)
	NewDecoder  func() Decoder
	Destination func(gmp.Message) netip.Addr

	Vectors    []Vector
	Receptions []Reception
	Roundings  []Rounding
	Refused    map[string]gmp.Message
}

// Vector holds in both directions.
type Vector struct {
	Hex               string
	Message           gmp.Message
	Text, Destination string
}

// Reception is what is never sent but may be received: a message that is still
// good, or else the kind of error. Its checksum is made right.
type Reception struct {
	Name, Hex string
	Message   gmp.Message
	Err       wire.Error
}

// Rounding is a query that the format cannot carry exactly.
type Rounding struct{ Sent, Received gmp.Query }

func (c Codec) seal(b []byte) []byte { return Seal(b, c.Protocol, c.Src, c.Dst) }

// Test runs the tables and the round-trip property.
func (c Codec) Test(t *testing.T) {
	d := c.NewDecoder() // shared, so that leftovers would show
	for _, v := range c.Vectors {
		t.Run("vector/"+v.Text, func(t *testing.T) { c.testVector(t, d, v) })
	}
	for _, r := range c.Receptions {
		t.Run("reception/"+r.Name, func(t *testing.T) {
			b := c.seal(Hex(r.Hex))
			m, err := d.Decode(b, c.Src, c.Dst)
			RequireKind(t, r.Err, err)
			assert.Equal(t, r.Message, m)
			assert.Zero(t, testing.AllocsPerRun(5, func() { _, _ = d.Decode(b, c.Src, c.Dst) }))
		})
	}
	for _, r := range c.Roundings {
		t.Run("rounding/"+r.Sent.String(), func(t *testing.T) { assert.Equal(t, &r.Received, c.roundTrip(t, d, &r.Sent)) })
	}
	for name, m := range c.Refused {
		t.Run("refused/"+name, func(t *testing.T) {
			b, err := c.Append([]byte{0xee}, m, c.Src, c.Dst)
			RequireKind(t, wire.ErrInvalid, err)
			assert.Equal(t, []byte{0xee}, b)
		})
	}
	t.Run("round trip", func(t *testing.T) {
		Check(t, func(t *rapid.T) {
			m := Membership(wire.FamilyOf(c.Dst)).Draw(t, "message")
			require.Equal(t, m, c.roundTrip(t, d, m))
		})
	})
}

func (c Codec) testVector(t *testing.T, d Decoder, v Vector) {
	b := Hex(v.Hex)
	m, err := d.Decode(b, c.Src, c.Dst)
	require.NoError(t, err)
	assert.Equal(t, v.Message, m)
	assert.Equal(t, v.Text, v.Message.String())
	assert.Equal(t, v.Destination, c.Destination(v.Message).String())

	encoded, err := c.Append([]byte{0xee}, v.Message, c.Src, c.Dst)
	require.NoError(t, err)
	assert.Equal(t, append([]byte{0xee}, b...), encoded)

	assert.Zero(t, testing.AllocsPerRun(5, func() {
		_, _ = d.Decode(b, c.Src, c.Dst)
		_, _ = d.Decode(b[:len(b)-1], c.Src, c.Dst)
		_, _ = c.Append(encoded[:0], v.Message, c.Src, c.Dst)
	}))

	for i := range b {
		// Only a query may be cut short, and then it is one of an older version.
		if m, err := d.Decode(c.seal(b[:i]), c.Src, c.Dst); err != nil {
			require.ErrorIs(t, err, wire.ErrMalformed, "cut at %d", i)
		} else {
			require.IsType(t, &gmp.Query{}, m, "cut at %d", i)
			require.Less(t, m.(*gmp.Query).Version, v.Message.(*gmp.Query).Version)
		}
		b[i] ^= 8
		_, err := d.Decode(b, c.Src, c.Dst)
		require.ErrorIs(t, err, wire.ErrChecksum, "byte %d", i)
		b[i] ^= 8
	}
}

func (c Codec) roundTrip(t require.TestingT, d Decoder, m gmp.Message) gmp.Message {
	b, err := c.Append(nil, m, c.Src, c.Dst)
	require.NoError(t, err)
	m, err = d.Decode(b, c.Src, c.Dst)
	require.NoError(t, err)
	return m
}

// Fuzz checks that any input gives an error of a known kind or a message that
// survives a round trip through a decoder that has seen others.
func (c Codec) Fuzz(f *testing.F) {
	for _, v := range c.Vectors {
		f.Add(Hex(v.Hex))
	}
	for _, r := range c.Receptions {
		f.Add(Hex(r.Hex))
	}
	used := c.NewDecoder()
	f.Fuzz(func(t *testing.T, raw []byte) {
		// Hardly any raw input gets past the checksum.
		for _, b := range [][]byte{raw, c.seal(raw[:min(len(raw), 1<<15)])} {
			m, err := c.NewDecoder().Decode(b, c.Src, c.Dst)
			if err != nil {
				RequireBadInput(t, err)
				require.Nil(t, m)
				continue
			}
			require.NotContains(t, m.String(), "\n")
			require.Equal(t, m, c.roundTrip(t, used, m))
		}
	})
}

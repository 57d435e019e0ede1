// Package wiretest holds what the tests of the codecs share.
package wiretest

import (
	"encoding/binary"
	"encoding/hex"
	"flag"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/pimsm/pimsm/wire"
)

// Hex decodes hexadecimal digits with any white space among them.
func Hex(s string) []byte {
	b, err := hex.DecodeString(strings.Join(strings.Fields(s), ""))
	if err != nil {
		panic(err)
	}
	return b
}

// Addrs parses addresses.
func Addrs(texts ...string) []netip.Addr {
	var addrs []netip.Addr
	for _, s := range texts {
		addrs = append(addrs, netip.MustParseAddr(s))
	}
	return addrs
}

// Seal returns a copy of a PIM, IGMP or MLD message with a checksum over all of
// it. It shares no code with the codecs.
func Seal(b []byte, protocol byte, src, dst netip.Addr) []byte {
	if b = slices.Clone(b); len(b) < 4 {
		return b
	}
	b[2], b[3] = 0, 0
	summed := b
	if dst.Is6() {
		summed = slices.Concat(src.AsSlice(), dst.AsSlice(), []byte{byte(len(b) >> 8), byte(len(b)), 0, protocol}, b)
	}
	var sum uint64
	for i, v := range summed {
		sum += uint64(v) << (8 * (1 - i%2))
	}
	for sum > 0xffff {
		sum -= 0xffff
	}
	binary.BigEndian.PutUint16(b[2:], ^uint16(sum))
	return b
}

// Check is rapid.Check with a fixed seed, unless -rapid.seed gives another.
func Check(t *testing.T, property func(*rapid.T)) {
	t.Helper()
	if seed := flag.Lookup("rapid.seed").Value; seed.String() == "0" {
		require.NoError(t, seed.Set("7761"))
	}
	rapid.Check(t, property)
}

// RequireKind checks that err is of the kind wanted, where zero means no error.
func RequireKind(t require.TestingT, want wire.Error, err error) {
	if want == 0 {
		require.NoError(t, err)
		return
	}
	var got wire.Error
	require.ErrorAs(t, err, &got)
	require.Equal(t, want, got, "%v", err)
}

// RequireBadInput checks that err is of a kind that blames the message.
func RequireBadInput(t require.TestingT, err error) {
	var kind wire.Error
	require.ErrorAs(t, err, &kind)
	require.NotEqual(t, wire.ErrInvalid, kind, "%v", err)
}

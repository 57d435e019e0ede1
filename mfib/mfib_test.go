package mfib_test

import (
	"net/netip"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/mfib"
)

func TestFlowString(t *testing.T) {
	source, group := netip.MustParseAddr("2001:db8::1"), netip.MustParseAddr("ff0e::1")
	require.Equal(t, "(2001:db8::1,ff0e::1)", mfib.Flow{Source: source, Group: group}.String())
	require.Equal(t, "(*,ff0e::1)", mfib.Flow{Group: group}.String())
	require.Equal(t, "(*,*)", mfib.Flow{}.String())
}

func TestReportKindString(t *testing.T) {
	for kind, want := range map[mfib.ReportKind]string{
		0:                   "report kind 0",
		mfib.NoEntry:        "no entry",
		mfib.WrongInterface: "wrong interface",
		mfib.Register:       "register",
		mfib.Arrived:        "arrived",
	} {
		require.Equal(t, want, kind.String())
	}
}

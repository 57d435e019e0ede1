package scenario_test

import (
	"math/bits"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/internal/deviation"
	"github.com/pimsm/pimsm/internal/scenario"
)

// Each of these files must fail without its step, or it would not be a test of it.
func TestScenariosNeedTheirSteps(t *testing.T) {
	for _, c := range []struct {
		step deviation.Set
		file string
	}{
		{deviation.AssertAgainOnData, "4.6.1-4.6.2-assert-downstream"},
		{deviation.AssertNewMetric, "recovery-join-loop"},
		{deviation.DistrustFartherWinner, "recovery-join-loop"},
		{deviation.YieldWithoutData, "recovery-join-loop"},
		{deviation.YieldWithoutUpstream, "recovery-assert-winner"},
		{deviation.AssertAheadOfReports, "recovery-late-assert"},
		{deviation.LeaveDeadSourceTree, "recovery-dead-source-tree"},
		{deviation.HoldEarlyJoin, "recovery-early-join"},
		{deviation.HoldEarlyJoin, "recovery-bsr"},
		{deviation.HoldEarlyJoin, "recovery-rp"},
		{deviation.ExpectSources, "recovery-rp"},
		{deviation.ProbeOnNewPath, "recovery-rp"},
		{deviation.ProbeOnNewPath, "recovery-anycast"},
		{deviation.AnycastJoinsWhenCutOff, "recovery-anycast"},
		{deviation.CheckWinnerOnJoin, "recovery-star-star-rp"},
		{deviation.CheckWinnerOnJoin, "recovery-forgetful-join"},
		{deviation.TestForEcho, "recovery-echo"},
		{deviation.AdvertiseOnAddressChange, "recovery-bsr"},
		{deviation.TestForEcho, "recovery-probation"},
		{deviation.ExpectSources, "recovery-rp-turns-anycast"},
		{deviation.HoldBootstrap, "recovery-bsr"},
		{deviation.AssertStartsKeepalive, "flow-unreported"},
		{deviation.RememberSeenPrunes, "recovery-star-star-rp"},
		{deviation.ResendBootstrap, "recovery-bsr"},
	} {
		file := filepath.Join("testdata", c.file+".txt")
		text, err := os.ReadFile(file)
		require.NoError(t, err)
		cases, err := scenario.Parse(file, string(text))
		require.NoError(t, err)
		fails := slices.ContainsFunc(cases, func(s scenario.Case) bool {
			s.Off = c.step
			return s.Run(s.Families[0], 1, nil) != nil
		})
		if !fails {
			t.Errorf("%s passes without step %d", c.file, bits.TrailingZeros64(uint64(c.step)))
		}
	}
}

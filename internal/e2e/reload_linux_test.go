package e2e

import (
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/internal/netnstest"
)

// TestReloadLosesNothing gives the last hop a new interface and new filters while a
// flow passes through it, and takes them away again.
func TestReloadLosesNothing(t *testing.T) {
	bothFamilies(t, func(t *testing.T, n network) {
		c := n.chain()
		late := n.host("late", 30)
		attach(late, c.last, 4)

		file := filepath.Join(t.TempDir(), "pimsmd.toml")
		write := func(text string) {
			require.NoError(t, os.WriteFile(file, []byte("igmp.query_response_interval = '1s'\nmld.query_response_interval = '1s'\n"+text), 0o600))
		}
		write("")
		rp := rpFlags(c.rpNet, c.rpID)
		c.first.start(rp...)
		c.rp.start(rp...)
		c.last.start(append(rp, "--config", file)...)
		meet(c.first, c.rp)
		meet(c.rp, c.last)

		member, unwanted := c.join(n.group(1)), n.group(2)
		c.join(unwanted)
		s := c.source.sender("first", c.sourceAddr(), n.group(1)).stream()
		c.first.awaitRegisterStop(s)
		member.awaitMore(s)
		lateMember := late.listen("last", netip.Addr{}, s.group)
		first := s.sent() + 1

		write(fmt.Sprintf(`
			filter.members = ["deny %v", "permit any"]
			filter.neighbors = ["deny 10.9.0.0/16", "permit any"]
			interface = [{name = "late"}]`, unwanted))
		out, err := exec.Command(pimsmd(t), "reload", "--socket", c.last.socket).CombinedOutput()
		require.NoError(t, err, "%s", out)
		assert.Contains(t, string(out), "interface late (added)")
		assert.Empty(t, c.last.entry(netip.Addr{}, unwanted).Outgoing, "the filter is in force")
		lateMember.awaitMore(s)

		write("")
		c.last.process.Signal(syscall.SIGHUP)
		netnstest.Eventually(t, "the new interface is gone", func() bool { return len(c.last.entry(s.source, s.group).Outgoing) == 1 })
		member.awaitMore(s)

		s.stop()
		member.awaitPacket(s, s.sent())
		assert.Zero(t, member.tally(s, first, s.sent()))
	})
}

//go:build guest

package e2e

import (
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/internal/netnstest"
)

// pimdProgram is where .ci/peers puts it.
const pimdProgram = "/opt/pimsm-peers/usr/sbin/pimd"

// pimdPriority is that of all its offers as an RP, as it has only one.
const pimdPriority = 192

// pimd is the daemon of that name from USC, not FRR's.
type pimd struct {
	*node
	dir     string
	process *netnstest.Process
}

func startPimd(r *router, s settings) *pimd {
	p := &pimd{node: r.node, dir: r.peerFolder(pimdProgram)}
	config := []string{"spt-threshold packets 0 interval 5"}
	if s.staticRP.IsValid() {
		config = append(config, fmt.Sprint("rp-address ", s.staticRP, " 224.0.0.0/4"))
	}
	if s.candidateBSR.IsValid() {
		config = append(config, fmt.Sprint("bsr-candidate ", s.candidateBSR, " priority 64"))
	}
	if s.candidateRP.IsValid() {
		config = append(config, fmt.Sprint("rp-candidate ", s.candidateRP, " priority ", pimdPriority))
		for groups := range s.offers {
			config = append(config, fmt.Sprint("group-prefix ", groups))
		}
	}
	p.writeLines(p.dir, "pimd.conf", config...)
	// Its files have fixed names, so each gets a /run of its own.
	p.process = p.Start("unshare", "--mount", "sh", "-c",
		`mount --bind "$0" /run && exec "$1" --foreground --config=/run/pimd.conf`, p.dir, pimdProgram)
	p.await("pimd is ready", func() bool {
		require.False(p.t, p.process.Exited(), "pimd has ended")
		_, err := os.Stat(filepath.Join(p.dir, "pimd.pid"))
		return err == nil
	})
	p.t.Cleanup(func() {
		if p.t.Failed() {
			p.dump()
			time.Sleep(time.Second)
			state := p.dump()
			p.t.Logf("state of %s:\n%s", p.name, state[:min(len(state), 6000)])
		}
	})
	return p
}

// dump asks for the daemon's state, and returns the latest that it has written.
func (p *pimd) dump() string {
	text, _ := os.ReadFile(filepath.Join(p.dir, "pimd", "pimd.dump")) // at first there is none
	p.process.Signal(syscall.SIGUSR1)
	return string(text)
}

func (p *pimd) hasNeighbor(addr netip.Addr) bool {
	interfaces, _, _ := strings.Cut(p.dump(), "Multicast Routing Table")
	return slices.Contains(strings.Fields(interfaces), addr.String())
}

func (p *pimd) kill() {
	p.process.Signal(syscall.SIGKILL)
	p.process.Wait()
}

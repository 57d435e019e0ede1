//go:build guest

package e2e

import (
	"cmp"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/internal/netnstest"
	"github.com/pimsm/pimsm/internal/testenv"
	"github.com/pimsm/pimsm/pim"
)

// brand is whose PIM a router runs.
type brand string

const (
	ours      brand = "pimsmd"
	frrBrand  brand = "FRR"
	pimdBrand brand = "pimd"
)

// settings are what the tests ask of every brand.
type settings struct {
	staticRP, candidateBSR, candidateRP netip.Addr
	// offers are the candidate RP's ranges, with its priorities. None means all groups.
	offers map[netip.Prefix]int
	// defaultTimers keeps the timers that tests otherwise shorten. Our Hellos and
	// Joins always have their usual periods, so that a repeat hides no missing message.
	defaultTimers bool
	// These are in seconds, and zero is the default.
	queryInterval, frrJoinPeriod int
	// drPriority is for the link named "lan". Zero is the default.
	drPriority int
}

// program is a running PIM daemon.
type program interface {
	hasNeighbor(netip.Addr) bool
	kill()
}

// speaker is a router of any brand. The peers speak IPv4 only.
type speaker struct {
	*router
	program
	settings
	brand brand
	log   *transcript
}

func newSpeaker(r *router, b brand, s settings) *speaker {
	return &speaker{router: r, brand: b, settings: s}
}

func (s *speaker) String() string { return fmt.Sprintf("%s (%s)", s.name, s.brand) }

func (s *speaker) launch() {
	switch s.brand {
	case ours:
		s.program = startOurs(s.router, s.settings)
	case frrBrand:
		s.program = startFRR(s.router, s.settings)
	case pimdBrand:
		s.program = startPimd(s.router, s.settings)
	}
}

// launchAll starts routers, and records all that they say.
func launchAll(speakers ...*speaker) {
	for _, s := range speakers {
		s.log = s.transcribe()
	}
	for _, s := range speakers {
		s.launch()
	}
}

func (s *speaker) addrOn(subnet int) netip.Addr { return address(pim.IPv4, subnet, s.id) }

// acquaint waits until the routers on a subnet are all each other's neighbors.
func acquaint(subnet int, speakers ...*speaker) {
	for _, a := range speakers {
		for _, b := range speakers {
			a.t.Helper()
			a.await(fmt.Sprint(a, " knows ", b), func() bool { return a == b || a.hasNeighbor(b.addrOn(subnet)) })
		}
	}
}

// await polls, and seldom enough to leave the processor to the routers.
func (n network) await(what string, done func() bool) {
	n.t.Helper()
	start := time.Now()
	for ; !done(); time.Sleep(250 * time.Millisecond) {
		if time.Since(start) > netnstest.Timeout {
			n.t.Fatalf("waited %v in vain: %s", netnstest.Timeout, what)
		}
	}
	if took := time.Since(start); took > 10*time.Second {
		n.t.Logf("%s: after %v", what, took.Round(time.Second))
	}
}

// propagationDelay is what we ask of a LAN. It leaves a router on a busy machine the
// time to override a Prune.
const propagationDelay = 3 * time.Second

// ourDaemon is pimsmd.
type ourDaemon struct{ *router }

func startOurs(r *router, s settings) ourDaemon {
	var flags, config []string
	for groups, priority := range s.offers {
		config = append(config, "[[candidate_rp]]", fmt.Sprintf("address = %q", s.candidateRP),
			fmt.Sprintf("groups = [%q]", groups), fmt.Sprint("priority = ", priority))
	}
	if s.drPriority != 0 {
		config = append(config, "[[interface]]", `name = "lan"`, fmt.Sprint("dr_priority = ", s.drPriority))
	}
	if s.offers != nil {
		s.candidateRP = netip.Addr{}
	}
	for flag, addr := range map[string]netip.Addr{"--rp": s.staticRP, "--candidate-bsr": s.candidateBSR, "--candidate-rp": s.candidateRP} {
		if addr.IsValid() {
			flags = append(flags, flag, addr.String())
		}
	}
	if !s.defaultTimers {
		config = append(config,
			"[timers]", `triggered_hello_delay = "1s"`, `register_suppression_time = "11s"`, `register_probe_time = "2s"`,
			fmt.Sprintf("propagation_delay = %q", propagationDelay),
			"[igmp]", `query_response_interval = "1s"`, fmt.Sprintf(`query_interval = "%ds"`, cmp.Or(s.queryInterval, 125)))
	}
	r.start(append(flags, "--config", r.writeLines(r.t.TempDir(), "pimsmd.toml", config...))...)
	return ourDaemon{r}
}

func (r *router) neighborRow(addr netip.Addr) (neighbor, bool) {
	for _, row := range table[neighbor](r, "neighbors") {
		if row.Address == addr {
			return row, true
		}
	}
	return neighbor{}, false
}

func (d ourDaemon) hasNeighbor(addr netip.Addr) bool {
	_, ok := d.neighborRow(addr)
	return ok
}

func (d ourDaemon) kill() { d.stop(syscall.SIGKILL) }

// peerFolder returns a new folder that a peer can write to after it has given up
// root. It skips the test if the peer is not installed.
func (n network) peerFolder(program string) string {
	if _, err := os.Stat(program); err != nil {
		testenv.Skip(n.t, "%s is not there: run .ci/peers", program)
	}
	dir, err := os.MkdirTemp("", "peer")
	require.NoError(n.t, err)
	n.t.Cleanup(func() { assert.NoError(n.t, os.RemoveAll(dir)) })
	require.NoError(n.t, os.Chmod(dir, 0o777))
	return dir
}

func (n network) writeLines(dir, name string, lines ...string) string {
	path := filepath.Join(dir, name)
	require.NoError(n.t, os.WriteFile(path, []byte(strings.Join(lines, "\n")+"\n"), 0o644))
	return path
}

// mixedChain is a chain whose routers are of any brands.
type mixedChain struct {
	*chain
	first, rp, last *speaker
}

// mix gives brands to the routers of a chain that has not started. Its RP is static.
func (c *chain) mix(brands [3]brand) *mixedChain {
	s := settings{staticRP: address(pim.IPv4, c.rpNet, c.rpID)}
	return &mixedChain{c, newSpeaker(c.first, brands[0], s), newSpeaker(c.rp, brands[1], s), newSpeaker(c.last, brands[2], s)}
}

func (c *mixedChain) start() {
	launchAll(c.first, c.rp, c.last)
	c.acquaint()
}

func (c *mixedChain) acquaint() {
	c.t.Helper()
	acquaint(upperNet, c.first, c.rp)
	acquaint(lowerNet, c.rp, c.last)
	if slices.Contains(c.first.links, "last") {
		acquaint(shortNet, c.first, c.last)
	}
}

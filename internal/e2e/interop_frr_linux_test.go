//go:build guest

package e2e

import (
	"bytes"
	"cmp"
	"fmt"
	"net"
	"net/netip"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/internal/netnstest"
)

const frrPrograms = "/usr/lib/frr/"

// frr is FRR's pimd, with the zebra that tells it of links and routes.
type frr struct {
	*node
	dir       string
	processes []*netnstest.Process
}

func startFRR(r *router, s settings) *frr {
	f := &frr{node: r.node, dir: r.peerFolder(frrPrograms + "pimd")}
	f.run("zebra", "ip nht resolve-via-default")
	f.run("pimd")
	// Commands, unlike the lines of a file, fail the test if FRR refuses them.
	var commands []string
	if s.staticRP.IsValid() {
		commands = append(commands, fmt.Sprint("ip pim rp ", s.staticRP, " 224.0.0.0/4"))
	}
	if s.frrJoinPeriod != 0 {
		commands = append(commands, fmt.Sprint("ip pim join-prune-interval ", s.frrJoinPeriod))
	}
	if !s.defaultTimers {
		commands = append(commands, "ip pim register-suppress-time 11")
	}
	for _, link := range r.links {
		commands = append(commands, "interface "+link, "ip pim")
		if !s.defaultTimers {
			commands = append(commands, "ip igmp query-max-response-time 10", fmt.Sprint("ip igmp query-interval ", cmp.Or(s.queryInterval, 125)))
		}
		commands = append(commands, "ip igmp", "exit")
	}
	if s.drPriority != 0 {
		commands = append(commands, "interface lan", fmt.Sprint("ip pim drpriority ", s.drPriority))
	}
	f.configure(commands...)
	f.t.Cleanup(func() {
		if f.t.Failed() && !f.processes[1].Exited() {
			state := f.vty("show ip pim neighbor", "show ip pim rp-info", "show ip pim upstream", "show ip pim join", "show ip pim assert", "show ip mroute")
			f.t.Logf("state of %s:\n%s", f.name, state[:min(len(state), 6000)])
		}
	})
	return f
}

func (f *frr) run(daemon string, config ...string) {
	p := f.Start(frrPrograms+daemon, "--config_file", f.writeLines(f.dir, daemon+".conf", config...),
		"--pid_file", filepath.Join(f.dir, daemon+".pid"), "--socket", filepath.Join(f.dir, "zserv"),
		"--vty_socket", f.dir, "--vty_port", "0", "--log", "stdout", "--log-level", "warnings")
	f.processes = append(f.processes, p)
	f.await(daemon+" answers", func() bool {
		require.False(f.t, p.Exited(), "%s has ended", daemon)
		conn, err := net.Dial("unix", f.vtyPath(daemon))
		return err == nil && conn.Close() == nil
	})
}

func (f *frr) vtyPath(daemon string) string { return filepath.Join(f.dir, daemon+".vty") }

// vty gives commands to pimd, as vtysh would if it did not take seconds to start.
// A command ends in a zero byte, and an answer in three and a status.
func (f *frr) vty(commands ...string) string {
	conn, err := net.Dial("unix", f.vtyPath("pimd"))
	require.NoError(f.t, err)
	defer conn.Close()
	require.NoError(f.t, conn.SetDeadline(time.Now().Add(netnstest.Timeout)))
	var all strings.Builder
	buf := make([]byte, 1<<14)
	for _, command := range slices.Concat([]string{"enable"}, commands) {
		_, err := conn.Write(append([]byte(command), 0))
		require.NoError(f.t, err)
		var text, status []byte
		for answer := []byte{}; len(status) == 0; {
			n, err := conn.Read(buf)
			require.NoError(f.t, err, command)
			answer = append(answer, buf[:n]...)
			text, status, _ = bytes.Cut(answer, []byte{0, 0, 0})
		}
		require.Zero(f.t, status[0], "%s: %s", command, text)
		all.Write(text)
	}
	return all.String()
}

func (f *frr) configure(commands ...string) {
	f.vty(slices.Concat([]string{"configure terminal"}, commands, []string{"end"})...)
}

// row returns the first line of a command's output that has all these words.
func (f *frr) row(command string, words ...any) []string {
	for line := range strings.Lines(f.vty(command)) {
		fields := strings.Fields(line)
		if !slices.ContainsFunc(words, func(w any) bool { return !slices.Contains(fields, fmt.Sprint(w)) }) {
			return fields
		}
	}
	return nil
}

func (f *frr) hasNeighbor(addr netip.Addr) bool { return f.row("show ip pim neighbor", addr) != nil }

func (f *frr) kill() {
	for _, p := range slices.Backward(f.processes) {
		p.Signal(syscall.SIGKILL)
		p.Wait()
	}
}

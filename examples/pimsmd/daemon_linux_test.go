package main

import (
	"context"
	"net"
	"net/http"
	"net/netip"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/pimsm/pimsm/internal/netnstest"
)

func TestMain(m *testing.M) { os.Exit(netnstest.Main(m)) }

func socketPath(t *testing.T) string {
	dir, err := os.MkdirTemp("", "pimsmd") // a test's own folder can be too long for a socket
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, os.RemoveAll(dir)) })
	return filepath.Join(dir, "control")
}

func TestControlSocket(t *testing.T) {
	path := socketPath(t)
	assertFails(t, pimsmd(t, "show", "routes", "--socket", path), exitFailure, "no daemon listens on "+path)

	defer unix.Umask(unix.Umask(0))
	l, err := listenControl(path)
	require.NoError(t, err)
	info, err := os.Stat(path)
	require.NoError(t, err)
	assert.EqualValues(t, 0o600, info.Mode().Perm())
	_, err = listenControl(path)
	assert.ErrorContains(t, err, "a daemon already listens")

	l.(*net.UnixListener).SetUnlinkOnClose(false) // as if killed
	require.NoError(t, l.Close())
	assertFails(t, pimsmd(t, "show", "routes", "--socket", path), exitFailure, "no daemon listens")
	l, err = listenControl(path)
	require.NoError(t, err)
	require.NoError(t, l.Close())

	require.NoError(t, os.WriteFile(path, []byte("precious"), 0o600))
	_, err = listenControl(path)
	assert.ErrorContains(t, err, "is not a socket")
	assert.FileExists(t, path)
	_, err = listenControl(filepath.Join(path+"s", "control"))
	assert.ErrorContains(t, err, "does not exist: make it")
	for _, bad := range []string{"", "@abstract", path + strings.Repeat("x", 108)} {
		_, err = listenControl(bad)
		assert.ErrorContains(t, err, "--socket must be")
	}
}

func TestShow(t *testing.T) {
	addr := netip.MustParseAddr
	mux := http.NewServeMux()
	mux.Handle("/neighbors", rowsHandler(slices.Values([]neighborRow{
		{Interface: "e0", Address: addr("10.0.0.2"), Uptime: 3723, Expires: new(int64(104)), DRPriority: new(uint32(0)), DR: true},
		{Interface: "uplink1234", Address: addr("fe80::1:2:3"), Uptime: 360000},
	})))
	mux.Handle("/routes", rowsHandler(slices.Values([]routeRow{
		{Group: addr("239.1.1.1"), RP: addr("10.0.0.2"), Incoming: "e0", Upstream: addr("10.0.0.2"), Outgoing: []string{"e1", "e2"}, Joined: true},
		{Source: addr("10.0.1.9"), Group: addr("239.1.1.1"), RP: addr("10.0.0.2"), Incoming: "e1", SPT: true, Register: "prune", Packets: 12},
		{Group: addr("ff05::1"), Outgoing: []string{"e1"}},
	})))
	path := socketPath(t)
	l, err := listenControl(path)
	require.NoError(t, err)
	defer l.Close()
	go func() { _ = http.Serve(l, mux) }()

	assert.Equal(t, result{stdout: "" +
		"Interface   Neighbor     Uptime     Expires   Priority  DR\n" +
		"e0          10.0.0.2     01:02:03   00:01:44  0         yes\n" +
		"uplink1234  fe80::1:2:3  100:00:00  never     -         no\n",
	}, pimsmd(t, "show", "neighbors", "--socket", path))
	assert.Equal(t, result{stdout: "" +
		"Source    Group      Incoming  Upstream  Outgoing  Packets  Uptime    State\n" +
		"*         239.1.1.1  e0        10.0.0.2  e1,e2     -        00:00:00  joined\n" +
		"10.0.1.9  239.1.1.1  e1        -         -         12       00:00:00  spt,register-stopped\n" +
		"*         ff05::1    -         -         e1        -        00:00:00  no-rp\n",
	}, pimsmd(t, "--socket", path, "show", "routes"))
	assert.JSONEq(t, `[
		{"interface": "e0", "address": "10.0.0.2", "uptime_seconds": 3723, "expires_seconds": 104, "dr_priority": 0, "dr": true},
		{"interface": "uplink1234", "address": "fe80::1:2:3", "uptime_seconds": 360000, "dr": false}
	]`, pimsmd(t, "show", "neighbors", "--json", "--socket", path).stdout)
}

func TestRunUntilCanceled(t *testing.T) {
	n, path := netnstest.New(t), socketPath(t)
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	var log strings.Builder
	status := make(chan int, 1)
	go n.Do(func() { status <- execute(ctx, []string{"run", "-i", "later", "--socket", path}, &log, &log) })
	netnstest.Eventually(t, "the daemon answers", func() bool {
		return pimsmd(t, "show", "routes", "--json", "--socket", path) == result{stdout: "[]\n"}
	})
	n.Do(func() {
		assertFails(t, pimsmd(t, "run", "-i", "later", "--forwarding", "software", "--socket", path), exitFailure, "a daemon already listens")
	})
	cancel()
	assert.Zero(t, <-status)
	assert.Contains(t, log.String(), "interface=later")
	assert.Regexp(t, `family=IPv4 plane=(kernel reason=|software reason="kernel: )`, log.String())
	assert.NoFileExists(t, path)
}

func TestMissingPrivilegeGetsOneLine(t *testing.T) {
	n, path := netnstest.New(t), socketPath(t)
	done := make(chan result)
	go func() {
		runtime.LockOSThread() // for good: the thread loses CAP_NET_RAW
		n.Do(func() {
			header, caps := unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, [2]unix.CapUserData{}
			assert.NoError(t, unix.Capget(&header, &caps[0]))
			caps[0].Effective &^= 1 << unix.CAP_NET_RAW
			assert.NoError(t, unix.Capset(&header, &caps[0]))
			done <- pimsmd(t, "run", "-i", "e0", "--socket", path)
		})
	}()
	assertFails(t, <-done, exitFailure, "need root or CAP_NET_RAW (use sudo")
}

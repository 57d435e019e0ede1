package e2e

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"syscall"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/internal/netnstest"
	"github.com/pimsm/pimsm/pim"
)

// router is a node that runs pimsmd.
type router struct {
	*node
	links   []string
	plane   string // if not that of the -forwarding flag
	socket  string
	process *netnstest.Process
}

// neighbor and route are the parts of the daemon's JSON that the tests read.
type neighbor struct {
	Interface string
	Address   netip.Addr
	Uptime    int64 `json:"uptime_seconds"`
	DR        bool
}

type route struct {
	Source, Group netip.Addr
	Incoming      string
	Outgoing      []string
	Register      string
}

// start runs the daemon. When the test ends, it must stop cleanly.
func (r *router) start(flags ...string) {
	if r.socket == "" {
		dir, err := os.MkdirTemp("", "e2e") // a test's own folder can be too long for a socket
		require.NoError(r.t, err)
		r.t.Cleanup(func() { assert.NoError(r.t, os.RemoveAll(dir)) })
		r.socket = filepath.Join(dir, r.name+".sock")
	}
	args := []string{"run"}
	for _, link := range r.links {
		args = append(args, "-i", link)
	}
	p := r.Start(pimsmd(r.t), slices.Concat(args, flags, []string{"--forwarding", cmp.Or(r.plane, *forwarding), "--socket", r.socket})...)
	r.process = p
	r.t.Cleanup(func() {
		if r.process != p { // the test has ended it
			return
		}
		if r.t.Failed() && !p.Exited() {
			routes := r.show("routes")
			r.t.Logf("state of %s:\n%s%s", r.name, r.show("neighbors"), routes[:min(len(routes), 2000)])
		}
		r.stop(syscall.SIGTERM)
	})
	netnstest.Eventually(r.t, r.name+" answers", func() bool {
		require.False(r.t, p.Exited(), "%s has ended", r.name)
		conn, err := net.Dial("unix", r.socket)
		return err == nil && conn.Close() == nil
	})
}

func (r *router) stop(signal syscall.Signal) {
	p := r.process
	r.process = nil
	p.Signal(signal)
	if status := p.Wait(); signal != syscall.SIGKILL {
		assert.Zero(r.t, status, "exit status of %s", r.name)
		assert.NoFileExists(r.t, r.socket)
	}
}

// show returns what "pimsmd show" prints.
func (r *router) show(args ...string) string {
	out, err := exec.Command(pimsmd(r.t), slices.Concat([]string{"show"}, args, []string{"--socket", r.socket})...).CombinedOutput()
	assert.NoError(r.t, err, "%s", out)
	return string(out)
}

// table reads the control socket itself, as polling with a process is too slow.
func table[Row any](r *router, name string) (rows []Row) {
	client := http.Client{Timeout: netnstest.Timeout, Transport: &http.Transport{
		DisableKeepAlives: true,
		DialContext:       func(context.Context, string, string) (net.Conn, error) { return net.Dial("unix", r.socket) },
	}}
	response, err := client.Get("http://pimsmd/" + name)
	require.NoError(r.t, err)
	defer response.Body.Close()
	for decoder := json.NewDecoder(response.Body); ; {
		var row Row
		err := decoder.Decode(&row)
		if err == io.EOF {
			return rows
		}
		require.NoError(r.t, err)
		rows = append(rows, row)
	}
}

// neighborOn returns the neighbor of the test's family on a link.
func (r *router) neighborOn(link string) (neighbor, bool) {
	for _, n := range table[neighbor](r, "neighbors") {
		if n.Interface == link && n.Address.Is4() == (r.family == pim.IPv4) {
			return n, true
		}
	}
	return neighbor{}, false
}

// neighborsOn counts the neighbors of the test's family on a link.
func (r *router) neighborsOn(link string) (count int) {
	for _, n := range table[neighbor](r, "neighbors") {
		if n.Interface == link && n.Address.Is4() == (r.family == pim.IPv4) {
			count++
		}
	}
	return count
}

func (r *router) knows(other *router) bool {
	_, ok := r.neighborOn(other.name)
	return ok
}

// meet waits until two routers are each other's neighbors.
func meet(a, b *router) {
	a.t.Helper()
	netnstest.Eventually(a.t, a.name+" and "+b.name+" are neighbors", func() bool { return a.knows(b) && b.knows(a) })
}

// entry returns the route of a flow. A zero source means (*,G).
func (r *router) entry(source, group netip.Addr) route {
	for _, row := range table[route](r, "routes") {
		if row.Source == source && row.Group == group {
			return row
		}
	}
	return route{}
}

func (r *router) awaitOutgoing(source, group netip.Addr, link string) {
	r.t.Helper()
	netnstest.Eventually(r.t, fmt.Sprintf("%s sends %v to %s", r.name, group, link), func() bool {
		return slices.Contains(r.entry(source, group).Outgoing, link)
	})
}

func (r *router) awaitRegisterStop(s *sender) {
	r.t.Helper()
	netnstest.Eventually(r.t, r.name+" stops registering", func() bool { return r.entry(s.source, s.group).Register == "prune" })
}

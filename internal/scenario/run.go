package scenario

import (
	"fmt"
	"io"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/pimsm/pimsm/internal/deviation"
	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/pim/pimtest"
)

// moment is how long an event takes: enough for a message and its answer.
const moment = 4 * time.Millisecond

// shown is how many packets a failure lists.
const shown = 25

// run is a case under way.
type run struct {
	net   *pimtest.Network
	trace io.Writer
	off   deviation.Set

	nodes     map[string]*pimtest.Node
	routers   map[string]*router
	hosts     map[string]*pimtest.Host
	neighbors map[string]*neighbor
	links     map[string]*pimtest.Link
	names     map[string]netip.Prefix
	loopbacks map[*pimtest.Node][]netip.Addr
	rps       []pim.StaticRP
	streams   []*stream

	recent    []pimtest.Packet
	pending   []*item
	watched   filter
	greeted   map[netip.Addr]time.Duration // when a Hello last came from each address
	violation string                       // the first rule of form that a router broke
	// marked is the time of the last "mark", and lastEvent that of the last event.
	marked, lastEvent time.Duration
}

// A failure unwinds from wherever a statement goes wrong to [Case.Run].
type failure string

func failf(format string, args ...any) { panic(failure(fmt.Sprintf(format, args...))) }

func must(err error) {
	if err != nil {
		failf("%v", err)
	}
}

// Run runs the case. An error gives the file, the line and the last packets. If
// trace is not nil, it gets every statement and packet.
func (c Case) Run(family pim.Family, seed uint64, trace io.Writer) (err error) {
	r := &run{
		net: pimtest.NewNetwork(pimtest.Config{Family: family, Seed: seed}), trace: trace, off: c.Off,
		nodes: map[string]*pimtest.Node{}, routers: map[string]*router{}, hosts: map[string]*pimtest.Host{},
		neighbors: map[string]*neighbor{}, links: map[string]*pimtest.Link{}, names: map[string]netip.Prefix{},
		loopbacks: map[*pimtest.Node][]netip.Addr{}, greeted: map[netip.Addr]time.Duration{},
	}
	r.net.Tap(r.record)
	var at line
	defer func() {
		switch p := recover().(type) {
		case nil:
		case failure:
			err = fmt.Errorf("%s:%d: %s\nat %.3fs in %v with seed %d: %s\nlast on the wire:\n%s",
				c.file, at.number, at.text, r.now().Seconds(), family, seed, p, r.lastPackets())
		default:
			panic(p)
		}
	}()
	for _, at = range c.lines {
		r.tracef("%d: %s", at.number, at.text)
		r.execute(split(at.text))
	}
	at.text = "(the end of the case)"
	r.nothingElse(r.now())
	return nil
}

var statements = map[string]func(*run, *statement){
	"router": (*run).addRouters, "host": (*run).addHosts, "neighbor": (*run).addNeighbors,
	"link": (*run).addLinks, "lan": (*run).addLAN, "name": (*run).addName,
	"wait": (*run).wait, "mark": (*run).mark, "watch": (*run).watch,
	"expect": (*run).expect, "quiet": (*run).quiet, "check": (*run).check,
}

func (r *run) execute(st *statement) {
	first := st.next("a statement")
	if f := statements[first]; f != nil {
		f(r, st)
	} else {
		r.lastEvent = r.now()
		r.event(first, st)
		r.net.Run(moment)
	}
	if extra := slices.Concat(st.words, slices.Sorted(maps.Keys(st.options))); len(extra) > 0 {
		failf("%q means nothing here", extra[0])
	}
	must(r.net.Err())
	if r.violation != "" {
		failf("%s", r.violation)
	}
}

func (r *run) now() time.Duration { return r.net.Clock().Elapsed() }

func (r *run) tracef(format string, args ...any) {
	if r.trace != nil {
		_, _ = fmt.Fprintf(r.trace, format+"\n", args...)
	}
}

func (r *run) lastPackets() string {
	var b strings.Builder
	for _, p := range r.recent[max(0, len(r.recent)-shown):] {
		fmt.Fprintf(&b, "  %.200s\n", p)
	}
	return b.String()
}

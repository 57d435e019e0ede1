package demo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"
	"os/exec"
	"strings"
	"time"

	"github.com/pimsm/pimsm/examples/pimsmd/internal/control"
)

const picture = `Three pimsmd routers and two hosts, each in a network namespace of its own:

    source ------- first ---------------- last ------- receiver
  10.0.1.10           \                  /             10.0.3.20
                       '------ rp ------'
                           10.0.12.2
`

// routerConfig has the first Hellos sent sooner than the RFC's 5 s.
const routerConfig = `[[interface]]
name = "to-*"

[[static_rp]]
address = "10.0.12.2"

[routing]
families = ["ipv4"]

[forwarding]
plane = "software"

[timers]
triggered_hello_delay = "200ms"
`

// The subnets, each 10.0.N.0/24.
const (
	sourceNet   = 1
	receiverNet = 3
	firstRPNet  = 12
	shortNet    = 13
	lastRPNet   = 23
)

// patience bounds every wait. Only a failure reaches it.
const patience = time.Minute

var group = netip.AddrFrom4([4]byte{239, 1, 1, 1})

type play struct {
	ctx                               context.Context
	out                               io.Writer
	source, first, rp, last, receiver *node
	daemons                           []*exec.Cmd
}

// Play builds the network and tells the story. It must be root of a user namespace,
// and keeps its files in dir.
func Play(ctx context.Context, dir string, out io.Writer) error {
	// The sockets' paths are relative, as the folder's may be too long for one.
	if err := os.Chdir(dir); err != nil {
		return err
	}
	if files, _ := os.ReadDir("."); len(files) > 0 {
		return fmt.Errorf("%s is not empty; run pimsmd demo without flags", dir)
	}
	ctx, stop := context.WithCancel(ctx)
	p := &play{ctx: ctx, out: out}
	err := steps(p.build, p.startRouters, p.stream)
	stop()
	for _, cmd := range p.daemons {
		_ = cmd.Wait()
		if log := cmd.Stderr.(*strings.Builder).String(); err != nil && !errors.Is(err, context.Canceled) {
			err = fmt.Errorf("%w\n%s", err, strings.TrimSpace(log))
		}
	}
	if err == nil {
		p.say("\nThe routers have stopped, and the namespaces end with this program.")
	}
	return err
}

func steps(all ...func() error) error {
	for _, step := range all {
		if err := step(); err != nil {
			return err
		}
	}
	return nil
}

func (p *play) say(format string, args ...any) { fmt.Fprintf(p.out, format+"\n", args...) }

func (p *play) routers() []*node { return []*node{p.first, p.rp, p.last} }

func (p *play) build() error {
	add := func(n **node, name string, id byte) func() error {
		return func() (err error) { *n, err = newNode(name, id); return err }
	}
	wire := func(a, b **node, subnet byte) func() error {
		return func() error { return connect(*a, *b, subnet) }
	}
	err := steps(
		add(&p.source, "source", 10), add(&p.first, "first", 1), add(&p.rp, "rp", 2), add(&p.last, "last", 3), add(&p.receiver, "receiver", 20),
		wire(&p.source, &p.first, sourceNet), wire(&p.first, &p.rp, firstRPNet), wire(&p.rp, &p.last, lastRPNet),
		wire(&p.first, &p.last, shortNet), wire(&p.last, &p.receiver, receiverNet),
	)
	if err != nil {
		return err
	}
	p.say("%s", picture)
	return errors.Join(
		p.rp.route(sourceNet, p.first.addr(firstRPNet)),
		p.last.route(sourceNet, p.first.addr(shortNet)),
		p.last.route(firstRPNet, p.rp.addr(lastRPNet)),
		p.receiver.route(sourceNet, p.last.addr(receiverNet)),
	)
}

func socket(r *node) string { return r.name + ".sock" }

func (p *play) startRouters() error {
	if err := os.WriteFile("pimsmd.toml", []byte(routerConfig), 0o600); err != nil {
		return err
	}
	for _, r := range p.routers() {
		cmd := self(p.ctx, "run", "--config", "pimsmd.toml", "--log-level", "warn", "--socket", socket(r))
		cmd.Stderr = new(strings.Builder)
		if err := r.do(cmd.Start); err != nil {
			return err
		}
		p.daemons = append(p.daemons, cmd)
	}
	for _, r := range p.routers() {
		err := await(p, r, "interfaces", "its neighbors", func(links []control.Interface) bool {
			neighbors := 0
			for _, l := range links {
				if neighbors += l.Neighbors; l.State != "up" {
					return false
				}
			}
			return neighbors == 2 && len(links) == map[*node]int{p.first: 3, p.rp: 2, p.last: 3}[r]
		})
		if err != nil {
			return err
		}
	}
	p.say("1. The routers have found each other.")
	return p.command(p.last, "show", "neighbors")
}

// await polls one of a router's tables.
func await[Row any](p *play, r *node, table, what string, done func([]Row) bool) error {
	for start := time.Now(); time.Since(start) < patience; {
		var rows []Row
		answer, err := control.Ask(p.ctx, socket(r), "GET /"+table, control.Query{})
		if err == nil {
			err = control.Read(answer, func(row Row) error { rows = append(rows, row); return nil })
		}
		if err == nil && done(rows) {
			return nil
		}
		if err := p.sleep(20 * time.Millisecond); err != nil {
			return err
		}
	}
	return fmt.Errorf("router %s has waited for %s in vain", r.name, what)
}

func (p *play) sleep(d time.Duration) error {
	select {
	case <-time.After(d):
	case <-p.ctx.Done():
	}
	return p.ctx.Err()
}

// command runs pimsmd as an operator would at a router, and prints the result.
func (p *play) command(r *node, args ...string) error {
	text, err := self(p.ctx, append(args, "--socket", socket(r))...).CombinedOutput()
	p.say("\n   %s# pimsmd %s", r.name, strings.Join(args, " "))
	for line := range strings.Lines(string(text)) {
		fmt.Fprint(p.out, "   ", line)
	}
	return err
}

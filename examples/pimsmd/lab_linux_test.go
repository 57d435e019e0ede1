package main

import (
	"context"
	"encoding/hex"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/net/ipv4"
	"golang.org/x/sys/unix"

	"github.com/pimsm/pimsm/internal/netnstest"
	"github.com/pimsm/pimsm/internal/testenv"
)

// lab is one script's network and processes.
type lab struct {
	t         testing.TB
	ts        *testscript.TestScript
	sockets   string
	nodes     map[string]*netnstest.Namespace
	processes map[string]*netnstest.Process
}

type labKey struct{}

// fastConfig spares a script the wait for the first Hellos.
const fastConfig = "[timers]\ntriggered_hello_delay = '50ms'\n"

func setUpLab(e *testscript.Env) error {
	t := e.T().(testing.TB)
	sockets, err := os.MkdirTemp("", "pimsmd") // a script's own folder can be too long for a socket
	if err != nil {
		return err
	}
	t.Cleanup(func() { assert.NoError(t, os.RemoveAll(sockets)) })
	e.Values[labKey{}] = &lab{t: t, sockets: sockets, nodes: map[string]*netnstest.Namespace{}, processes: map[string]*netnstest.Process{}}
	e.Setenv("SOCKETS", sockets)
	e.Setenv("PIMSMD_SOCKET", filepath.Join(sockets, "none"))
	e.Setenv("ROOT", testenv.Root(t))
	return os.WriteFile(filepath.Join(e.WorkDir, "fast.toml"), []byte(fastConfig), 0o600)
}

func command(run func(*lab, []string)) func(*testscript.TestScript, bool, []string) {
	return func(ts *testscript.TestScript, negated bool, args []string) {
		if negated {
			ts.Fatalf("this command cannot be negated")
		}
		l := ts.Value(labKey{}).(*lab)
		l.ts = ts
		run(l, args)
	}
}

var labCommands = map[string]func(*testscript.TestScript, bool, []string){
	// net N NODE=ID... joins nodes by links named ethN, with 10.0.N.ID and fd00:N::ID.
	"net": command((*lab).net),
	// addr NODE LINK PREFIX, route NODE PREFIX via ADDR and down NODE LINK are as in ip(8).
	"addr":  command(func(l *lab, a []string) { l.node(a[0]).AddAddr(a[1], a[2]) }),
	"route": command(func(l *lab, a []string) { l.node(a[0]).Route("add " + strings.Join(a[1:], " ")) }),
	"down":  command(func(l *lab, a []string) { l.node(a[0]).Down(a[1]) }),
	// userns skips the script unless user namespaces may be made.
	"userns": command((*lab).userns),

	// start NODE FLAG... runs a daemon, and on NODE makes the commands ask that one.
	"start": command((*lab).start),
	"on":    command(func(l *lab, a []string) { l.ts.Setenv("PIMSMD_SOCKET", filepath.Join(l.sockets, a[0])) }),
	// spawn NODE NAME ARG... runs another pimsmd command in the background.
	"spawn": command(func(l *lab, a []string) { l.spawn(a[0], a[1], a[2:]) }),
	// printed NAME REGEXP waits for a daemon's or a command's output.
	"printed": command(func(l *lab, a []string) { l.poll(a[1], l.processes[a[0]].Output) }),
	// signal NAME SIGNAL sends one, and ends NAME STATUS waits for the exit.
	"signal": command(func(l *lab, a []string) { l.processes[a[0]].Signal(unix.SignalNum("SIG" + a[1])) }),
	"ends":   command((*lab).ends),
	// await REGEXP ARG... runs pimsmd until its output matches.
	"await": command((*lab).await),
	// fails STATUS REGEXP ARG... wants one line of error from pimsmd, and no output.
	"fails": command((*lab).fails),

	// join NODE LINK GROUP [SOURCE] makes a member.
	"join": command((*lab).join),
	// send NODE LINK SOURCE GROUP TTL streams UDP.
	"send": command((*lab).send),
	// scrape NODE ADDR:PORT prints the metrics.
	"scrape": command((*lab).scrape),

	"empty":  command((*lab).empty),
	"unhex":  command((*lab).unhex),
	"manual": command((*lab).manual),
}

func (l *lab) node(name string) *netnstest.Namespace {
	if l.nodes[name] == nil {
		l.nodes[name] = netnstest.NewRouter(l.t)
	}
	return l.nodes[name]
}

func (l *lab) net(args []string) {
	subnet, link, ids := args[0], "eth"+args[0], []string{}
	var nodes []*netnstest.Namespace
	for _, arg := range args[1:] {
		name, id, _ := strings.Cut(arg, "=")
		nodes, ids = append(nodes, l.node(name)), append(ids, id)
	}
	if len(nodes) == 2 {
		netnstest.Veth(nodes[0], link, nodes[1], link)
	} else {
		lan, ports := netnstest.New(l.t), []string{}
		for i, n := range nodes {
			ports = append(ports, fmt.Sprint("port", i))
			netnstest.Veth(n, link, lan, ports[i])
		}
		lan.Bridge("lan", ports...)
	}
	for i, n := range nodes {
		n.AddAddr(link, "10.0."+subnet+"."+ids[i]+"/24", "fd00:"+subnet+"::"+ids[i]+"/64")
	}
}

func (l *lab) userns([]string) {
	if out, err := exec.Command("confined", "no-namespaces", "pimsmd", "--version").CombinedOutput(); err != nil {
		testenv.Skip(l.t, "no user namespaces: %s", out)
	}
}

func (l *lab) spawn(node, name string, args []string) *netnstest.Process {
	for i, arg := range args {
		if strings.HasSuffix(arg, ".toml") {
			args[i] = l.ts.MkAbs(arg)
		}
	}
	p := l.node(node).Start("pimsmd", append(args, "--socket", filepath.Join(l.sockets, node))...)
	l.processes[name] = p
	return p
}

func (l *lab) start(args []string) {
	name := args[0]
	p := l.spawn(name, name, append([]string{"run", "--forwarding", "software"}, args[1:]...))
	l.t.Cleanup(func() {
		if l.processes[name] == p {
			p.Signal(unix.SIGTERM)
			assert.Zero(l.t, p.Wait(), "exit status of %s", name)
		}
	})
	l.ts.Setenv("PIMSMD_SOCKET", filepath.Join(l.sockets, name))
	l.poll("^Family", func() string {
		if p.Exited() {
			l.ts.Fatalf("%s has ended:\n%s", name, p.Output())
		}
		return l.quickly("show", "bsr")
	})
}

func (l *lab) ends(args []string) {
	p := l.processes[args[0]]
	delete(l.processes, args[0])
	if status := p.Wait(); fmt.Sprint(status) != args[1] {
		l.ts.Fatalf("exit status %d:\n%s", status, p.Output())
	}
	fmt.Fprint(l.ts.Stdout(), p.Output())
}

// quickly runs a command in this process, as polling with new ones is too slow.
func (l *lab) quickly(args ...string) string {
	var out strings.Builder
	execute(env{ctx: context.Background(), stdout: &out, stderr: &out}, append(args, "--socket", l.ts.Getenv("PIMSMD_SOCKET")))
	return out.String()
}

func (l *lab) poll(pattern string, get func() string) {
	want := regexp.MustCompile("(?m)" + pattern)
	for start := time.Now(); ; time.Sleep(25 * time.Millisecond) {
		if got := get(); want.MatchString(got) {
			return
		} else if time.Since(start) > netnstest.Timeout {
			l.ts.Fatalf("no match for %#q in:\n%s", pattern, got)
		}
	}
}

func (l *lab) await(args []string) {
	l.poll(args[0], func() string { return l.quickly(args[1:]...) })
	l.poll(args[0], func() string {
		l.ts.Check(l.ts.Exec("pimsmd", args[1:]...))
		return l.ts.ReadFile("stdout")
	})
}

func (l *lab) fails(args []string) {
	err := l.ts.Exec("pimsmd", args[2:]...)
	stdout, stderr := l.ts.ReadFile("stdout"), l.ts.ReadFile("stderr")
	if fmt.Sprint(err) != "exit status "+args[0] || stdout != "" || !regexp.MustCompile(`^pimsmd: .*`+args[1]+`.*\n$`).MatchString(stderr) {
		l.ts.Fatalf("got %v, and want exit status %s with one line that matches %#q", err, args[0], args[1])
	}
}

func (l *lab) udp(node, local string) *ipv4.PacketConn {
	var conn net.PacketConn
	var err error
	l.node(node).Do(func() { conn, err = net.ListenPacket("udp4", local+":0") })
	l.ts.Check(err)
	l.t.Cleanup(func() { conn.Close() })
	return ipv4.NewPacketConn(conn)
}

func udpAddr(text string) *net.UDPAddr { return &net.UDPAddr{IP: net.ParseIP(text), Port: 40404} }

func (l *lab) join(args []string) {
	conn, link := l.udp(args[0], ""), l.node(args[0]).Interface(args[1])
	if len(args) > 3 {
		l.ts.Check(conn.JoinSourceSpecificGroup(link, udpAddr(args[2]), udpAddr(args[3])))
	} else {
		l.ts.Check(conn.JoinGroup(link, udpAddr(args[2])))
	}
}

func (l *lab) send(args []string) {
	const pace = 25 * time.Millisecond
	conn := l.udp(args[0], args[2])
	ttl, err := strconv.Atoi(args[4])
	l.ts.Check(err)
	l.ts.Check(conn.SetMulticastTTL(ttl))
	l.ts.Check(conn.SetMulticastInterface(l.node(args[0]).Interface(args[1])))
	ctx, stop := context.WithTimeout(context.Background(), 3*netnstest.Timeout)
	var wg sync.WaitGroup
	l.t.Cleanup(func() { stop(); wg.Wait() })
	wg.Go(func() {
		for i := 0; ctx.Err() == nil; i++ {
			_, err := conn.WriteTo(fmt.Append(nil, i), nil, udpAddr(args[3]))
			assert.NoError(l.t, err)
			time.Sleep(pace)
		}
	})
}

func (l *lab) scrape(args []string) {
	var conn net.Conn
	var err error
	l.node(args[0]).Do(func() { conn, err = net.Dial("tcp", args[1]) })
	l.ts.Check(err)
	client := http.Client{Timeout: netnstest.Timeout, Transport: &http.Transport{
		DisableKeepAlives: true,
		DialContext:       func(context.Context, string, string) (net.Conn, error) { return conn, nil },
	}}
	response, err := client.Get("http://" + args[1] + "/metrics")
	l.ts.Check(err)
	defer response.Body.Close()
	require.Equal(l.t, http.StatusOK, response.StatusCode)
	_, err = io.Copy(l.ts.Stdout(), response.Body)
	l.ts.Check(err)
}

// unhex FROM TO writes a binary file. # starts a comment.
func (l *lab) unhex(args []string) {
	data, err := hex.DecodeString(regexp.MustCompile(`#.*|\s`).ReplaceAllString(l.ts.ReadFile(args[0]), ""))
	l.ts.Check(err)
	l.ts.Check(os.WriteFile(l.ts.MkAbs(args[1]), data, 0o600))
}

// empty DIR wants a folder to be so.
func (l *lab) empty(args []string) {
	if files, err := os.ReadDir(l.ts.MkAbs(args[0])); err != nil || len(files) > 0 {
		l.ts.Fatalf("%s has %v (%v)", args[0], files, err)
	}
}

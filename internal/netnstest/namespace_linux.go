package netnstest

import (
	"errors"
	"os"
	"os/exec"
	"runtime"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/pimsm/pimsm/internal/testenv"
)

const (
	insideEnv = "PIMSM_IN_USER_NAMESPACE"
	threadNet = "/proc/thread-self/ns/net"
)

// Main runs the tests and returns their exit status. Without the privilege to
// make namespaces, it runs the test binary again as root of a user namespace.
// Where that is forbidden too, [New] skips.
func Main(m *testing.M) int {
	f, err := unshare()
	if err == nil {
		f.Close()
		return m.Run()
	}
	if os.Getenv(insideEnv) != "" {
		return m.Run()
	}
	cmd := exec.Command("/proc/self/exe")
	cmd.Args = os.Args
	cmd.Env = append(os.Environ(), insideEnv+"=1")
	cmd.Stdin, cmd.Stdout, cmd.Stderr = os.Stdin, os.Stdout, os.Stderr
	cmd.SysProcAttr = &syscall.SysProcAttr{
		// A thread can return only to a network namespace that its user
		// namespace owns, so the child starts in a new one.
		Cloneflags:  unix.CLONE_NEWUSER | unix.CLONE_NEWNET,
		UidMappings: []syscall.SysProcIDMap{{HostID: os.Geteuid(), Size: 1}},
		GidMappings: []syscall.SysProcIDMap{{HostID: os.Getegid(), Size: 1}},
		Pdeathsig:   unix.SIGKILL,
	}
	if cmd.Start() != nil {
		return m.Run()
	}
	if cmd.Wait() != nil {
		return max(1, cmd.ProcessState.ExitCode())
	}
	return 0
}

// Namespace is one host or router.
type Namespace struct {
	t         testing.TB
	file      *os.File
	conn      *netlink.Conn
	lastIndex atomic.Int32
}

// New makes a namespace whose loopback is up, or skips the test. Its sysctls are
// the kernel's defaults, whatever the machine has set, but that IPv6 addresses
// need no duplicate address detection.
func New(t testing.TB) *Namespace {
	t.Helper()
	file, err := unshare()
	if err != nil {
		testenv.Skip(t, "making a network namespace needs root or user namespaces: %v", err)
	}
	t.Cleanup(func() { file.Close() })
	n := &Namespace{t: t, file: file}
	n.Do(func() { n.conn, err = netlink.Dial(unix.NETLINK_ROUTE, &netlink.Config{Strict: true}) })
	n.check(err, "netlink")
	t.Cleanup(func() { n.conn.Close() })
	if err := n.TrySysctl("net/ipv6/conf/all/accept_dad", "0"); err != nil {
		testenv.Skip(t, "the tests need IPv6 and writable network sysctls: %v", err)
	}
	n.Sysctl("net/ipv6/conf/default/accept_dad", "0")
	// A new namespace inherits its IPv4 settings from the machine.
	n.Sysctl("net/ipv4/ip_forward", "0")
	for _, conf := range []string{"all", "default", "lo"} {
		n.Sysctl("net/ipv4/conf/"+conf+"/rp_filter", "0")
	}
	n.Up("lo")
	return n
}

// NewRouter is [New] with unicast forwarding on.
func NewRouter(t testing.TB) *Namespace {
	t.Helper()
	n := New(t)
	n.Sysctl("net/ipv4/ip_forward", "1")
	n.Sysctl("net/ipv6/conf/all/forwarding", "1")
	return n
}

// Do calls f inside the namespace. Sockets that f opens stay there, and may be
// used from anywhere. Goroutines that it starts are outside.
func (n *Namespace) Do(f func()) {
	n.t.Helper()
	n.check(away(func() error { return setns(n.file) }, f), "entering a namespace")
}

// Sysctl sets a value by its path under /proc/sys, such as
// "net/ipv4/conf/all/rp_filter".
func (n *Namespace) Sysctl(path, value string) {
	n.t.Helper()
	n.check(n.TrySysctl(path, value), "sysctl")
}

// TrySysctl is [Namespace.Sysctl] for a value that may be missing, as some are in
// a user namespace.
func (n *Namespace) TrySysctl(path, value string) (err error) {
	n.Do(func() { err = os.WriteFile("/proc/sys/"+path, []byte(value), 0) })
	return err
}

func (n *Namespace) check(err error, what string) {
	n.t.Helper()
	if err != nil {
		n.t.Fatalf("netnstest: %s: %v", what, err)
	}
}

// Eventually polls until done returns true, and fails the test after [Timeout].
func Eventually(t testing.TB, what string, done func() bool) {
	t.Helper()
	deadline := time.Now().Add(Timeout)
	for pause := time.Millisecond; !done(); pause = min(2*pause, 50*time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("waited %v in vain: %s", Timeout, what)
		}
		time.Sleep(pause)
	}
}

// unshare returns a new network namespace, which lasts while the file is open.
func unshare() (file *os.File, err error) {
	enter := func() error { return unix.Unshare(unix.CLONE_NEWNET) }
	failed := away(enter, func() { file, err = os.Open(threadNet) })
	return file, errors.Join(failed, err)
}

// away calls f on this goroutine, between enter and a return to the thread's
// namespace. So f may end the test.
func away(enter func() error, f func()) (err error) {
	runtime.LockOSThread()
	home, err := os.Open(threadNet)
	if err == nil {
		defer home.Close()
		err = enter()
	}
	if err != nil {
		runtime.UnlockOSThread()
		return err
	}
	defer func() {
		// A thread that cannot return stays locked, and ends with its goroutine.
		if err = setns(home); err == nil {
			runtime.UnlockOSThread()
		}
	}()
	f()
	return nil
}

func setns(f *os.File) error { return unix.Setns(int(f.Fd()), unix.CLONE_NEWNET) }

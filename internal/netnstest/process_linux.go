package netnstest

import (
	"bytes"
	"os"
	"os/exec"
	"sync"
	"syscall"
	"testing"
	"time"
)

// Process is a program that runs in a namespace.
type Process struct {
	t      testing.TB
	cmd    *exec.Cmd
	output lockedBuffer
	done   chan struct{}
}

// Start runs a program. It is killed when the test ends, or the test binary
// does. A test that fails logs its output.
func (n *Namespace) Start(program string, args ...string) *Process {
	n.t.Helper()
	p := &Process{t: n.t, cmd: exec.Command(program, args...), done: make(chan struct{})}
	p.cmd.Stdout, p.cmd.Stderr = &p.output, &p.output
	p.cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	p.cmd.WaitDelay = time.Second // its children may hold the output open
	n.Do(func() { n.check(p.cmd.Start(), "starting "+program) })
	go func() {
		_ = p.cmd.Wait() // Process.Wait reads the status
		close(p.done)
	}()
	n.t.Cleanup(func() {
		p.Signal(syscall.SIGKILL)
		<-p.done
		if n.t.Failed() {
			n.t.Logf("output of %v:\n%s", p.cmd.Args, p.Output())
		}
	})
	return p
}

// Output returns what the process has written to standard output and error.
func (p *Process) Output() string {
	p.output.mu.Lock()
	defer p.output.mu.Unlock()
	return p.output.buf.String()
}

// Signal sends a signal, unless the process has ended.
func (p *Process) Signal(sig os.Signal) { _ = p.cmd.Process.Signal(sig) }

// Exited reports whether the process has ended.
func (p *Process) Exited() bool {
	select {
	case <-p.done:
		return true
	default:
		return false
	}
}

// Wait waits for the process to end, and returns its exit status, or -1 if a
// signal ended it.
func (p *Process) Wait() int {
	p.t.Helper()
	Eventually(p.t, p.cmd.Path+" ends", p.Exited)
	return p.cmd.ProcessState.ExitCode()
}

type lockedBuffer struct {
	mu  sync.Mutex
	buf bytes.Buffer
}

func (b *lockedBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.buf.Write(p)
}

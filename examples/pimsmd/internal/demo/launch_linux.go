package demo

import (
	"context"
	"errors"
	"io"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"syscall"
	"time"
)

// self returns a command that runs this program again, and ends with the thread
// that starts it.
func self(ctx context.Context, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, "/proc/self/exe", args...)
	cmd.Args[0] = os.Args[0]
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	cmd.Cancel = func() error { return cmd.Process.Signal(syscall.SIGTERM) }
	cmd.WaitDelay = 10 * time.Second
	return cmd
}

// Launch runs "pimsmd demo --inside", and so [Play], as root of a new user
// namespace. A program with threads cannot enter one itself.
func Launch(ctx context.Context, out io.Writer) error {
	dir, err := os.MkdirTemp("", "pimsmd-demo")
	if err != nil {
		return err
	}
	defer func() { _ = os.RemoveAll(dir) }()

	var complaint strings.Builder
	cmd := self(ctx, "demo", "--inside", dir)
	cmd.Stdout, cmd.Stderr = out, &complaint
	cmd.SysProcAttr.Cloneflags = syscall.CLONE_NEWUSER | syscall.CLONE_NEWNET
	cmd.SysProcAttr.UidMappings = []syscall.SysProcIDMap{{HostID: os.Geteuid(), Size: 1}}
	cmd.SysProcAttr.GidMappings = []syscall.SysProcIDMap{{HostID: os.Getegid(), Size: 1}}
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	if err := cmd.Start(); err != nil {
		if errno, ok := errors.AsType[syscall.Errno](err); ok {
			return forbidden(errno)
		}
		return err
	}
	switch err := cmd.Wait(); {
	case ctx.Err() != nil:
		return errors.New("interrupted")
	case err != nil && complaint.Len() > 0:
		return errors.New(strings.TrimSpace(strings.ReplaceAll("\n"+complaint.String(), "\npimsmd: ", "\n")))
	default:
		return err
	}
}

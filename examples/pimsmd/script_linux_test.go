package main

import (
	"flag"
	"fmt"
	"os"
	"os/exec"
	"syscall"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"
	"golang.org/x/sys/unix"

	"github.com/pimsm/pimsm/internal/netnstest"
)

type inNamespaces struct{ *testing.M }

func (m inNamespaces) Run() int {
	// The scripts mostly wait, so by default many run at once.
	if err := flag.Set("test.parallel", "16"); err != nil {
		panic(err)
	}
	return netnstest.Main(m.M)
}

func TestMain(m *testing.M) {
	if os.Getenv("GORACE") == "" {
		_ = os.Setenv("GORACE", "atexit_sleep_ms=0") // else every command takes a second
	}
	testscript.Main(inNamespaces{m}, map[string]func(){"pimsmd": main, "confined": confined})
}

// TestScripts runs the files in testdata. Their network commands are in
// lab_linux_test.go.
func TestScripts(t *testing.T) {
	testscript.Run(t, testscript.Params{
		Dir: "testdata", RequireExplicitExec: true, RequireUniqueNames: true, Setup: setUpLab, Cmds: labCommands,
	})
}

// confined runs a program in new user and network namespaces:
//
//	confined no-privilege PROGRAM ARG...    as a user without capabilities
//	confined no-namespaces PROGRAM ARG...   where no user namespace may be made
func confined() {
	check := func(err error) {
		if err != nil {
			fmt.Fprintln(os.Stderr, "confined:", err)
			os.Exit(99)
		}
	}
	mode, args, id := os.Args[1], os.Args[2:], 1000
	switch mode {
	case "inside": // the limit is that of our own user namespace alone
		check(os.WriteFile("/proc/sys/user/max_user_namespaces", []byte("0"), 0))
		program, err := exec.LookPath(args[0])
		check(err)
		check(unix.Exec(program, args, os.Environ()))
	case "no-namespaces":
		args, id = append([]string{"confined", "inside"}, args...), 0
	}
	cmd := exec.Command(args[0], args[1:]...)
	cmd.Stdout, cmd.Stderr = os.Stdout, os.Stderr
	cmd.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags:  unix.CLONE_NEWUSER | unix.CLONE_NEWNET,
		UidMappings: []syscall.SysProcIDMap{{ContainerID: id, HostID: os.Geteuid(), Size: 1}},
		GidMappings: []syscall.SysProcIDMap{{ContainerID: id, HostID: os.Getegid(), Size: 1}},
	}
	check(cmd.Start())
	_ = cmd.Wait()
	os.Exit(cmd.ProcessState.ExitCode())
}

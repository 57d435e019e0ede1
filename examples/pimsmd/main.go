// Pimsmd is a PIM-SM router for Linux, built on the library's public API alone.
// It serves IPv4 and IPv6, with IGMP and MLD, and takes unicast routes from the
// kernel. Its manual is docs/pimsmd.md.
//
//	pimsmd demo
//	pimsmd run -i eth0 -i eth1 --rp 10.0.12.2 --rp fd00:12::2
//	pimsmd show routes
//	pimsmd explain 239.1.1.1
//
// This package is the command line. The router itself is in internal/daemon.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"runtime/debug"
	"strings"
	"syscall"

	"github.com/alecthomas/kong"

	"github.com/pimsm/pimsm/examples/pimsmd/internal/control"
)

// Exit statuses.
const (
	exitFailure = 1
	exitUsage   = 2
)

type cli struct {
	Socket  string           `help:"The control socket. The default is ${socket}." default:"${socket}" env:"PIMSMD_SOCKET" placeholder:"PATH"`
	Version kong.VersionFlag `help:"Print the version."`

	Run     runCmd     `cmd:"" help:"Route multicast until interrupted."`
	Check   checkCmd   `cmd:"" help:"Check a config file."`
	Reload  reloadCmd  `cmd:"" help:"Make the running router read its config file again."`
	Show    showCmd    `cmd:"" help:"Show the state of the running router."`
	Explain explainCmd `cmd:"" help:"Say what the running router does with a flow, or why it does not forward it."`
	Watch   watchCmd   `cmd:"" help:"Follow the running router's events."`
	Decode  decodeCmd  `cmd:"" help:"Print the PIM, IGMP and MLD messages in a capture file."`
	Demo    demoCmd    `cmd:"" help:"Send multicast through three routers in a private network. Needs no root."`
}

func (cli) Help() string {
	return `Examples:

	pimsmd demo
	sudo pimsmd run -i eth0 -i eth1 --rp 10.0.12.2
	sudo pimsmd show routes
	sudo pimsmd explain 239.1.1.1`
}

// env is what every command is run with.
type env struct {
	ctx            context.Context
	socket         string
	stdin          io.Reader
	stdout, stderr io.Writer
}

// usageError is a mistake on the command line.
type usageError struct{ error }

func usagef(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal ends the process at once
	os.Exit(execute(env{ctx: ctx, stdin: os.Stdin, stdout: os.Stdout, stderr: os.Stderr}, os.Args[1:]))
}

// execute runs a command line, and returns the exit status.
func execute(e env, args []string) int {
	command, err := parse(&e, args)
	if command != nil {
		err = command.Run(e)
	}
	if err == nil {
		return 0
	}
	if _, ok := errors.AsType[usageError](err); ok {
		fmt.Fprintf(e.stderr, "pimsmd: %v (see pimsmd --help)\n", err)
		return exitUsage
	}
	for line := range strings.SplitSeq(err.Error(), "\n") {
		fmt.Fprintln(e.stderr, "pimsmd:", line)
	}
	return exitFailure
}

// parse returns no command if it has printed the help or the version.
func parse(e *env, args []string) (*kong.Context, error) {
	if len(args) == 0 {
		args = []string{"--help"}
	} else if args[0] == "help" {
		args = append(args[1:len(args):len(args)], "--help")
	}
	var c cli
	done := false
	parser := kong.Must(&c, kong.Name("pimsmd"), kong.Description("A PIM Sparse Mode router for IPv4 and IPv6."),
		kong.Vars{"version": "pimsmd " + version(), "socket": control.DefaultSocket},
		kong.ConfigureHelp(kong.HelpOptions{Compact: true, NoExpandSubcommands: true}),
		kong.Writers(e.stdout, e.stderr), kong.Exit(func(int) { done = true }))
	command, err := parser.Parse(args)
	if done {
		return nil, nil
	} else if err != nil {
		return nil, usageError{err}
	}
	e.socket = c.Socket
	return command, nil
}

// version is the module's, which the go command takes from a tag or a commit.
func version() string {
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" {
		return info.Main.Version
	}
	return "(devel)"
}

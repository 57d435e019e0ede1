// Pimsmd is a PIM-SM router for Linux, built on the library's public API alone.
// It serves IPv4 and IPv6, with IGMP and MLD, and takes unicast routes from the
// kernel.
//
//	pimsmd run -i eth0 -i eth1 --rp 10.0.12.2 --rp fd00:12::2
//	pimsmd show neighbors
//	pimsmd show routes
package main

import (
	"context"
	"fmt"
	"io"
	"os"
	"os/signal"
	"syscall"

	"github.com/alecthomas/kong"
)

// Exit statuses.
const (
	exitFailure = 1
	exitUsage   = 2
)

type cli struct {
	Socket string `help:"The control socket." default:"/run/pimsmd.sock" placeholder:"PATH"`

	Run  runCmd  `cmd:"" help:"Route multicast until interrupted."`
	Show showCmd `cmd:"" help:"Show the state of a running router."`
}

// env is what every command is run with.
type env struct {
	ctx            context.Context
	socket         string
	stdout, stderr io.Writer
}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal ends the process at once
	os.Exit(execute(ctx, os.Args[1:], os.Stdout, os.Stderr))
}

// execute runs a command line, and returns the exit status.
func execute(ctx context.Context, args []string, stdout, stderr io.Writer) int {
	var c cli
	helped := false
	parser := kong.Must(&c, kong.Name("pimsmd"), kong.Description("A PIM Sparse Mode router for IPv4 and IPv6."),
		kong.Writers(stdout, stderr), kong.Exit(func(int) { helped = true }))
	command, err := parser.Parse(args)
	if helped {
		return 0
	}
	if err != nil {
		fmt.Fprintf(stderr, "pimsmd: %v (see pimsmd --help)\n", err)
		return exitUsage
	}
	if err := command.Run(env{ctx, c.Socket, stdout, stderr}); err != nil {
		fmt.Fprintf(stderr, "pimsmd: %v\n", err)
		return exitFailure
	}
	return 0
}

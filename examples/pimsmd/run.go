package main

import (
	"errors"
	"fmt"
	"strings"

	"github.com/pimsm/pimsm/examples/pimsmd/internal/config"
	"github.com/pimsm/pimsm/examples/pimsmd/internal/control"
	"github.com/pimsm/pimsm/examples/pimsmd/internal/daemon"
	"github.com/pimsm/pimsm/examples/pimsmd/internal/demo"
)

type runCmd struct {
	Config string   `short:"c" placeholder:"FILE" help:"A config file in TOML. Flags add to its lists, and override its other values."`
	Flags  runFlags `embed:""`
}

// runFlags is a [config.Flags].
type runFlags struct {
	Interfaces    []string `name:"interface" short:"i" placeholder:"NAME" help:"Run PIM, IGMP and MLD on this interface, which may be a pattern and may appear later. Repeat for each."`
	RPs           []string `name:"rp" placeholder:"ADDR[=GROUPS]" help:"A static RP, for all groups of its family or for a range such as 239.0.0.0/8. Repeat for each."`
	CandidateBSRs []string `name:"candidate-bsr" placeholder:"ADDR" help:"Stand for election as the BSR, with this address of the router's. Repeat for the other family."`
	CandidateRPs  []string `name:"candidate-rp" placeholder:"ADDR[=GROUPS]" help:"Offer this address of the router's to the BSR as an RP. Repeat for each."`
	Forwarding    string   `placeholder:"PLANE" help:"auto, kernel or software. The default is auto, which prefers the kernel."`
	SPTSwitch     string   `name:"spt-switch" placeholder:"WHEN" help:"When flows move to their shortest-path trees: immediate (the default), never, or above a rate such as 64kbit/s."`
	LogLevel      string   `placeholder:"LEVEL" help:"debug, info (the default), warn or error."`
	LogFormat     string   `placeholder:"FORMAT" help:"text (the default) or json."`
	Metrics       string   `placeholder:"ADDR:PORT" help:"Serve Prometheus metrics at /metrics on this address. Off by default."`
}

func (runCmd) Help() string {
	return `It needs root, or CAP_NET_RAW and CAP_NET_ADMIN. SIGHUP reads the config file again.

Examples:

	pimsmd run -i eth0 -i eth1 --rp 10.0.12.2 --rp fd00:12::2
	pimsmd run -i 'eth*' --candidate-bsr 10.0.12.2 --candidate-rp 10.0.12.2
	pimsmd run --config /etc/pimsmd.toml`
}

func (c *runCmd) Run(e env) error {
	if c.Config == "" && len(c.Flags.Interfaces) == 0 {
		return usagef("name the interfaces to route between, as in: pimsmd run -i eth0 -i eth1, or give --config FILE")
	}
	err := daemon.Run(e.ctx, daemon.Options{File: c.Config, Flags: config.Flags(c.Flags), Socket: e.socket, Version: version(), Log: e.stderr})
	if _, ok := errors.AsType[config.FlagError](err); ok {
		return usageError{err}
	}
	return err
}

type checkCmd struct {
	File string `arg:"" help:"The config file."`
}

func (checkCmd) Help() string {
	return `It needs no privilege, and does not look at this machine's interfaces.

Example:

	pimsmd check /etc/pimsmd.toml`
}

func (c *checkCmd) Run(e env) error {
	if c.File == "" {
		return usagef("name the file to check")
	}
	loaded, err := config.Load(c.File, config.Flags{})
	if err != nil {
		return err
	}
	note := ""
	if len(loaded.Interfaces) == 0 {
		note = ", but it names no interface, so pimsmd run needs -i as well"
	}
	_, err = fmt.Fprintf(e.stdout, "%s: ok%s\n", c.File, note)
	return err
}

type reloadCmd struct {
	JSON bool `help:"Print a JSON object."`
}

func (reloadCmd) Help() string {
	return `Only what differs is applied, and a bad file changes nothing. SIGHUP does the same.

Example:

	pimsmd reload`
}

func (c *reloadCmd) Run(e env) error {
	r, err := askOne(e, "POST /reload", control.Query{}, c.JSON, func(r control.Reload) (text string) {
		if len(r.Changed) > 0 {
			text += "Applied: " + strings.Join(r.Changed, ", ") + "\n"
		}
		if len(r.RestartNeeded) > 0 {
			text += "Needs a restart: " + strings.Join(r.RestartNeeded, ", ") + "\n"
		}
		if text == "" {
			text = "No change in " + r.File + "\n"
		}
		return text
	})
	if err == nil && len(r.Errors) > 0 {
		return errors.New(strings.Join(r.Errors, "\n") + "\nthe rest is in force, and the daemon goes on trying")
	}
	return err
}

type demoCmd struct {
	Inside string `hidden:"" help:"The demo's folder, in the process that runs inside its namespaces."`
}

func (demoCmd) Help() string {
	return `The network is made in user and network namespaces, which end with the demo. It touches no interface of this machine.

Example:

	pimsmd demo`
}

func (c *demoCmd) Run(e env) error {
	if c.Inside != "" {
		return demo.Play(e.ctx, c.Inside, e.stdout)
	}
	return demo.Launch(e.ctx, e.stdout)
}

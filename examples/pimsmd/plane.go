package main

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"

	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/mfib/kernel"
	"github.com/pimsm/pimsm/mfib/software/afpacket"
	"github.com/pimsm/pimsm/pim"
)

// plane is an open forwarding plane, and why it is of its kind.
type plane struct {
	mfib.ForwardingPlane
	io.Closer
	kind, reason string
}

// openPlane opens the forwarding plane that the config names, or the best that
// works.
func openPlane(c *config, family pim.Family, log *slog.Logger) (plane, error) {
	why := "as configured"
	switch {
	case c.forwarding == "software":
	case c.forwarding == "auto" && len(c.interfaces) > kernel.MaxInterfaces:
		why = fmt.Sprintf("the kernel takes %d interfaces, and %d are configured", kernel.MaxInterfaces, len(c.interfaces))
	default:
		p, err := kernel.New(kernel.Config{Family: family, Logger: log})
		if err == nil {
			if c.forwarding == "auto" {
				why = "the kernel routes multicast"
			}
			return plane{p, p, "kernel", why}, nil
		}
		// Beside another daemon that owns the table, we would forward packets twice.
		if c.forwarding == "kernel" || !errors.Is(err, errors.ErrUnsupported) && !errors.Is(err, os.ErrPermission) {
			return plane{}, err
		}
		why = err.Error()
	}
	p, err := afpacket.New(afpacket.Config{Family: family, Logger: log})
	if err != nil {
		return plane{}, err
	}
	return plane{p, p, "software", why}, nil
}

package daemon

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"

	"github.com/pimsm/pimsm/examples/pimsmd/internal/config"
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
func openPlane(family pim.Family, all *config.Config, links []pim.Link, log *slog.Logger) (plane, error) {
	c, count := all.Forwarding, len(all.Unmatched(links))
	for _, l := range links {
		if all.Link(l.Name) != nil {
			count++
		}
	}
	why := "as configured"
	switch {
	case c.Plane == "software":
	case c.Plane == "auto" && count > kernel.MaxInterfaces:
		why = fmt.Sprintf("the kernel takes %d interfaces, and %d are configured", kernel.MaxInterfaces, count)
	default:
		p, err := openKernel(family, all, log)
		if err == nil {
			if c.Plane == "auto" {
				why = "the kernel routes multicast"
			}
			return plane{p, p, "kernel", why}, nil
		}
		// Beside another daemon that owns the table, we would forward packets twice.
		if c.Plane == "kernel" || !errors.Is(err, errors.ErrUnsupported) && !errors.Is(err, os.ErrPermission) {
			return plane{}, err
		}
		why = err.Error()
	}
	p, err := afpacket.New(afpacket.Config{Family: family, PathSkew: c.PathSkew, Limits: c.Software, Logger: log})
	if err != nil {
		return plane{}, err
	}
	return plane{p, p, "software", why}, nil
}

func openKernel(family pim.Family, all *config.Config, log *slog.Logger) (_ *kernel.Plane, err error) {
	c := all.Forwarding
	if vrf := all.Routing.VRF; vrf != "" && c.Table == 0 {
		if c.Table, err = vrfTable(vrf); err != nil {
			return nil, fmt.Errorf("finding the table of VRF %s: %w", vrf, err)
		}
	}
	return kernel.New(kernel.Config{Family: family, Table: c.Table, PathSkew: c.PathSkew, PlainHandOver: c.PlainHandOver, Logger: log})
}

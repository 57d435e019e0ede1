package main

import (
	"fmt"
	"io"
	"log/slog"

	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/mfib/software/afpacket"
	"github.com/pimsm/pimsm/pim"
)

type plane interface {
	mfib.ForwardingPlane
	io.Closer
}

// openPlane opens the forwarding plane that --forwarding names.
func openPlane(name string, family pim.Family, log *slog.Logger) (plane, error) {
	if name != "software" {
		return nil, fmt.Errorf("there is no forwarding plane %q", name)
	}
	return afpacket.New(afpacket.Config{Family: family, Logger: log})
}

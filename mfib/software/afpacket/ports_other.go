//go:build !linux

package afpacket

import (
	"context"
	"errors"
	"fmt"

	"github.com/pimsm/pimsm/mfib"
	"github.com/pimsm/pimsm/mfib/software"
)

// ports is never made here.
type ports struct{ software.Ports }

func newPorts(Config) (*ports, error) {
	return nil, fmt.Errorf("afpacket: packet sockets need Linux: %w", errors.ErrUnsupported)
}

func (*ports) open(mfib.Interface) (bool, error)               { return false, errors.ErrUnsupported }
func (*ports) read(context.Context, *software.Forwarder) error { return errors.ErrUnsupported }
func (*ports) remove(int)                                      {}
func (*ports) counters() Counters                              { return Counters{} }
func (*ports) close() error                                    { return nil }

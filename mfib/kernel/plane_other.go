//go:build !linux

package kernel

import (
	"context"
	"errors"
	"fmt"

	"github.com/pimsm/pimsm/mfib"
)

// Plane exists on Linux only. Here [New] always fails.
type Plane struct{}

func open(Config) (*Plane, error) {
	return nil, fmt.Errorf("this plane needs Linux: %w", errors.ErrUnsupported)
}

// Close fails.
func (*Plane) Close() error { return errors.ErrUnsupported }

// SetInterface fails.
func (*Plane) SetInterface(mfib.Interface) error { return errors.ErrUnsupported }

// RemoveInterface fails.
func (*Plane) RemoveInterface(int) error { return errors.ErrUnsupported }

// Write fails.
func (*Plane) Write(updates []mfib.Update) {
	for i := range updates {
		updates[i].Err = errors.ErrUnsupported
	}
}

// ReadActivity fails.
func (*Plane) ReadActivity([]mfib.Activity) error { return errors.ErrUnsupported }

// Inject fails.
func (*Plane) Inject([]byte) error { return errors.ErrUnsupported }

// Counters returns zeros.
func (*Plane) Counters() Counters { return Counters{} }

// Serve fails.
func (*Plane) Serve(context.Context, func([]mfib.Report)) error { return errors.ErrUnsupported }

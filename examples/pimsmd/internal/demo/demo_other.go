//go:build !linux

package demo

import (
	"context"
	"errors"
	"io"
)

// Launch fails, as only Linux has the namespaces.
func Launch(context.Context, io.Writer) error { return forbidden(errors.ErrUnsupported) }

// Play fails as Launch does.
func Play(context.Context, string, io.Writer) error { return forbidden(errors.ErrUnsupported) }

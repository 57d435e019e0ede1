//go:build !linux

package netwatch

import (
	"errors"
	"fmt"
)

func open(Config, *Watcher) (source, error) {
	return nil, fmt.Errorf("netwatch: netlink needs Linux: %w", errors.ErrUnsupported)
}

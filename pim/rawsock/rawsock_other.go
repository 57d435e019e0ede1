//go:build !linux

package rawsock

import (
	"errors"
	"fmt"
)

func openPIM(Config) (pimConn, error) {
	return nil, fmt.Errorf("rawsock: this transport needs Linux: %w", errors.ErrUnsupported)
}

func openMembership(c Config) (conn, error) { return openPIM(c) }

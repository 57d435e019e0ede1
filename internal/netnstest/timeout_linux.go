//go:build !guest

package netnstest

import "time"

// Timeout bounds every wait. It is long because only a failing test reaches it.
const Timeout = 60 * time.Second

//go:build guest

package netnstest

import "time"

// Timeout bounds every wait. An emulated machine on a busy host is very slow.
const Timeout = 5 * time.Minute

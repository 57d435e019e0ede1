// Package interrupt makes a context end a read that is waiting on a socket.
package interrupt

import (
	"context"
	"time"
)

// OnDone moves a deadline into the past when ctx ends. The caller must call stop,
// which reports whether that happened, and then leaves no deadline behind.
func OnDone(ctx context.Context, setDeadline func(time.Time) error) (stop func() (interrupted bool)) {
	// Setting a deadline fails only on a closed socket, which ends the read too.
	moved := make(chan struct{})
	cancel := context.AfterFunc(ctx, func() {
		_ = setDeadline(time.Unix(1, 0))
		close(moved)
	})
	return func() bool {
		if cancel() {
			return false
		}
		<-moved
		_ = setDeadline(time.Time{})
		return true
	}
}

package pim

import "time"

// Clock is the router's only source of time.
type Clock interface {
	// Now returns the current time, which must never go back. It is called from
	// any goroutine.
	Now() time.Time
	// AfterFunc arranges for f to be called once d has passed. A router makes
	// one timer, and resets it ever after. f takes the router's lock and does
	// its timed work, on any goroutine that the clock likes, but never from
	// inside AfterFunc or [Timer.Reset].
	AfterFunc(d time.Duration, f func()) Timer
}

// Timer is a pending call made by [Clock.AfterFunc]. A [*time.Timer] is one.
// Its methods are called one at a time, from any goroutine, and must not block.
// A call that comes early, or after Stop, does no harm.
type Timer interface {
	// Reset moves the call to d from now, whether or not it has been made.
	Reset(d time.Duration) bool
	// Stop cancels the call.
	Stop() bool
}

// SystemClock is the [Clock] of package time.
type SystemClock struct{}

// Now returns [time.Now].
func (SystemClock) Now() time.Time { return time.Now() }

// AfterFunc calls [time.AfterFunc].
func (SystemClock) AfterFunc(d time.Duration, f func()) Timer { return time.AfterFunc(d, f) }

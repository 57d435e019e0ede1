// Package limit bounds how often the network can make a router act.
package limit

import (
	"context"
	"log/slog"
	"time"

	"github.com/pimsm/pimsm/internal/timer"
)

// Rate is a token bucket. It starts full.
type Rate struct {
	// Interval is the time for one token to come back, and Burst the most that
	// are held.
	Interval time.Duration
	Burst    int

	full timer.Time // when every token will be back
}

// Next returns the time from which Allow succeeds. It is above zero.
func (r *Rate) Next() timer.Time {
	return max(r.full.Add(-time.Duration(r.Burst-1)*r.Interval), 1)
}

// Allow takes a token if there is one.
func (r *Rate) Allow(now timer.Time) bool {
	if now < r.Next() {
		return false
	}
	r.full = max(r.full, now).Add(r.Interval)
	return true
}

// Log limits each kind of line on its own, so that a flood of one hides no
// other.
type Log struct {
	logger *slog.Logger
	lines  map[string]*line
}

type line struct {
	rate       Rate
	suppressed int
}

// NewLog returns a limiter for logger, which may be nil.
func NewLog(logger *slog.Logger) *Log {
	return &Log{logger: logger, lines: make(map[string]*line)}
}

// Log writes a line, unless ten with the same message came in a burst, after
// which one passes every ten seconds. Messages must come from a fixed set.
func (l *Log) Log(now timer.Time, level slog.Level, msg string, attrs ...slog.Attr) {
	if !l.Enabled(level) {
		return
	}
	ln := l.lines[msg]
	if ln == nil {
		ln = &line{rate: Rate{Interval: 10 * time.Second, Burst: 10}}
		l.lines[msg] = ln
	}
	if !ln.rate.Allow(now) {
		ln.suppressed++
		return
	}
	if ln.suppressed > 0 {
		attrs = append(attrs, slog.Int("suppressed", ln.suppressed))
		ln.suppressed = 0
	}
	l.logger.LogAttrs(context.Background(), level, msg, attrs...)
}

// Enabled reports whether lines of a level are wanted at all.
func (l *Log) Enabled(level slog.Level) bool {
	return l.logger != nil && l.logger.Enabled(context.Background(), level)
}

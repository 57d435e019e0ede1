package limit

import (
	"bytes"
	"log/slog"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/internal/timer"
)

const start = timer.Time(time.Minute)

func TestRate(t *testing.T) {
	r := Rate{Interval: time.Second, Burst: 3}
	allowed := func(after time.Duration) (n int) {
		for range 10 {
			if r.Allow(start.Add(after)) {
				n++
			}
		}
		return n
	}
	require.Equal(t, 3, allowed(0))
	require.Equal(t, start.Add(time.Second), r.Next())
	require.Equal(t, 0, allowed(999*time.Millisecond))
	require.Equal(t, 2, allowed(2*time.Second))
	require.Equal(t, 3, allowed(time.Hour))
}

func TestLogLimitsEachMessageAlone(t *testing.T) {
	var out bytes.Buffer
	l := NewLog(slog.New(slog.NewTextHandler(&out, nil)))
	for range 100 {
		l.Log(start, slog.LevelWarn, "flood")
	}
	l.Log(start, slog.LevelWarn, "other")
	require.Equal(t, 10, strings.Count(out.String(), "flood"))
	require.Contains(t, out.String(), "other")
	l.Log(start.Add(10*time.Second), slog.LevelWarn, "flood")
	require.Contains(t, out.String(), "suppressed=90")
}

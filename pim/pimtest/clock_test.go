package pimtest_test

import (
	"fmt"
	"math"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/pimsm/pimsm/pim/pimtest"
)

func TestClockFiresByDeadlineThenCreation(t *testing.T) {
	c := pimtest.NewClock()
	start := c.Now()
	var fired []string
	note := func(name string) func() {
		return func() { fired = append(fired, fmt.Sprint(name, " ", c.Now().Sub(start))) }
	}
	first := c.AfterFunc(time.Hour, note("first"))
	c.AfterFunc(2*time.Second, note("second"))
	c.AfterFunc(time.Second, func() { c.AfterFunc(0, note("nested")) })
	c.AfterFunc(4*time.Second, note("late"))
	assert.True(t, first.Reset(2*time.Second))

	c.Advance(3 * time.Second)
	assert.Equal(t, []string{"nested 1s", "first 2s", "second 2s"}, fired)
	assert.Equal(t, 3*time.Second, c.Elapsed())
	next, armed := c.Next()
	assert.True(t, armed)
	assert.Equal(t, time.Second, next)
}

func TestClockResetAndStop(t *testing.T) {
	c := pimtest.NewClock()
	calls := 0
	timer := c.AfterFunc(-time.Second, func() { calls++ })
	assert.Zero(t, calls)
	c.Advance(-time.Second)
	assert.Equal(t, 1, calls)
	assert.Zero(t, c.Elapsed(), "time never goes back")

	assert.False(t, timer.Reset(0))
	assert.True(t, timer.Stop())
	assert.False(t, timer.Stop())
	_, armed := c.Next()
	assert.False(t, armed)

	c.Advance(time.Second)
	timer.Reset(math.MaxInt64)
	c.Advance(time.Hour)
	assert.Equal(t, 1, calls)
}

func TestClockFromManyGoroutines(t *testing.T) {
	c := pimtest.NewClock()
	var calls atomic.Int32
	var wg sync.WaitGroup
	for range 8 {
		wg.Go(func() {
			for range 100 {
				c.AfterFunc(time.Millisecond, func() { calls.Add(1) })
				c.Advance(time.Millisecond)
			}
		})
	}
	wg.Wait()
	assert.EqualValues(t, 800, calls.Load())
	assert.Equal(t, 800*time.Millisecond, c.Elapsed())
}

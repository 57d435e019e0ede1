package timer

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"
)

func TestQueueAgainstMap(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var q Queue[*Func]
		timers := make([]Func, 12)
		model := map[*Func]Time{}
		pick := func(t *rapid.T) *Func { return &timers[rapid.IntRange(0, len(timers)-1).Draw(t, "timer")] }
		instant := func(t *rapid.T) Time { return Time(rapid.IntRange(1, 5).Draw(t, "ms")) * resolution }
		earliest := func() (first Time) {
			for _, d := range model {
				first = Earlier(first, d)
			}
			return first
		}
		t.Repeat(map[string]func(*rapid.T){
			"set": func(t *rapid.T) {
				f, d := pick(t), instant(t)
				q.Set(f, d-1) // rounded up
				model[f] = d
			},
			"lower": func(t *rapid.T) {
				f, d := pick(t), instant(t)
				q.Lower(f, d)
				if old, ok := model[f]; !ok || d < old {
					model[f] = d
				}
			},
			"stop": func(t *rapid.T) {
				f := pick(t)
				q.Set(f, rapid.SampledFrom([]Time{0, Never}).Draw(t, "deadline"))
				delete(model, f)
			},
			"pop": func(t *rapid.T) {
				now, first := instant(t), earliest()
				f, ok := q.Pop(now)
				require.Equal(t, first != 0 && first <= now, ok)
				if ok {
					require.Equal(t, first, model[f])
					delete(model, f)
				}
			},
			"": func(t *rapid.T) {
				require.Equal(t, len(model), q.Len())
				require.Equal(t, earliest(), q.Next())
				for i := range timers {
					require.Equal(t, model[&timers[i]], timers[i].Deadline())
				}
			},
		})
	})
}

func TestMoreTimersAtOneDeadlineThanABucketHolds(t *testing.T) {
	var q Queue[*Func]
	const at = 5 * resolution
	timers := make([]Func, 2*maxBucket+10)
	for i := range timers {
		q.Set(&timers[i], at)
	}
	require.Equal(t, len(timers), q.LenAt(at))
	for i := range maxBucket { // which empties the first bucket, and must leave the others
		q.Set(&timers[i], at+resolution)
	}
	require.Positive(t, q.LenAt(at))

	popped := 0
	for _, ok := q.Pop(at); ok; _, ok = q.Pop(at) {
		popped++
	}
	require.Equal(t, maxBucket+10, popped)
	require.Zero(t, q.LenAt(at))
	require.Equal(t, maxBucket, q.Len())
	require.Equal(t, at+resolution, q.Next())
}

func TestPeriodicTimerAllocatesNothing(t *testing.T) {
	var q Queue[*Func]
	now := resolution
	q.Set(new(Func), now)
	require.Zero(t, testing.AllocsPerRun(100, func() {
		f, _ := q.Pop(now)
		now = now.Add(time.Second)
		q.Set(f, now)
	}))
}

func TestEpoch(t *testing.T) {
	start := time.Unix(1000, 0)
	e := NewEpoch(start)
	require.Positive(t, e.Time(start))
	require.Equal(t, start.Add(time.Hour), e.Clock(e.Time(start).Add(time.Hour)))
	require.Zero(t, e.Clock(e.Time(start).Add(1<<63-1)))
}

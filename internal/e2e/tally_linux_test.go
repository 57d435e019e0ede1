package e2e

import (
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/internal/netnstest"
)

// tally is what became of some of a flow's packets.
type tally struct {
	lost       []int
	duplicated int
}

func (l *listener) tally(s *sender, first, last int) (t tally) {
	l.mu.Lock()
	defer l.mu.Unlock()
	copies := map[int]int{}
	for _, d := range l.got[s.source] {
		copies[d.number]++
	}
	for number := first; number <= last; number++ {
		if copies[number] == 0 {
			t.lost = append(t.lost, number)
		}
		t.duplicated += max(0, copies[number]-1)
	}
	return t
}

// The load under which a hand-over is measured.
const (
	fastFlows   = 20
	fastPackets = 2000
	fastPace    = time.Millisecond
)

// fastRate returns the packets a second of a flow that took so long to send.
func fastRate(took time.Duration) float64 { return fastPackets / took.Seconds() }

// sendFast sends a new flow to a member, and also returns how long that took.
func (s *sender) sendFast(l *listener) (tally, time.Duration) {
	require.NoError(s.t, l.conn.SetReadBuffer(4<<20))
	start := time.Now()
	for next := start; s.sent() < fastPackets; time.Sleep(time.Until(next)) {
		s.send()
		// A sender that has stalled makes up for it with no more than a short burst.
		if next = next.Add(fastPace); time.Since(next) > 4*fastPace {
			next = time.Now()
		}
	}
	took := time.Since(start)
	netnstest.Eventually(s.t, "packets after the flow's end", func() bool {
		s.send()
		return l.count(s, fastPackets+1, streamLen) >= 10
	})
	return l.tally(s, 1, fastPackets), took
}

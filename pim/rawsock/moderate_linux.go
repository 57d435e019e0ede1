package rawsock

import (
	"time"

	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/wire"
)

// A moderator has a flood of Joins read in batches, as a network card moderates
// its interrupts: waking up for a message costs as much as handling it.
type moderator struct {
	// lastBulk is when a batch of nothing but bulk last came, and lastUrgent when
	// anything else did.
	lastBulk, lastUrgent time.Time
}

const (
	// bulkLen is the least length of a Join/Prune that counts as bulk: some tens of
	// entries, so that it is a refresh or a mass change.
	bulkLen = 512
	// bulkPause is the wait between reads in a flood.
	bulkPause = 25 * time.Millisecond
	// urgentHold is how long one other message keeps the waits off. A stream of
	// Registers is thus delayed once at most.
	urgentHold = time.Second
)

// pause returns how long to wait before reading on, after a batch that came at now.
func (m *moderator) pause(packets []pim.Packet, now time.Time) time.Duration {
	bulk := true
	for i := range packets {
		switch t, _ := wire.TypeOf(packets[i].Payload); {
		case t == wire.TypeHello: // periodic, so no sign of more to come
			bulk = false
		case t != wire.TypeJoinPrune || len(packets[i].Payload) < bulkLen:
			bulk, m.lastUrgent = false, now
		}
	}
	if !bulk {
		return 0
	}
	flood := now.Sub(m.lastBulk) <= 2*bulkPause && now.Sub(m.lastUrgent) >= urgentHold
	if m.lastBulk = now; !flood || len(packets) == batchSize { // a full batch has left more behind
		return 0
	}
	return bulkPause
}

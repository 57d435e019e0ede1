package rawsock

import (
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/wire"
)

func TestOnlyAFloodOfLongJoinsIsReadInBatches(t *testing.T) {
	message := func(kind wire.Type, length int) []pim.Packet {
		payload := make([]byte, length)
		payload[0] = 2<<4 | byte(kind) // RFC 7761 §4.9
		return []pim.Packet{{Payload: payload}}
	}
	long, short := message(wire.TypeJoinPrune, 1400), message(wire.TypeJoinPrune, 34)
	const ms = time.Millisecond
	var m moderator
	now := time.Unix(1e9, 0)
	for _, step := range []struct {
		what    string
		after   time.Duration
		packets []pim.Packet
		want    time.Duration
	}{
		{"one long message is no flood", 0, long, 0},
		{"nor is another, later", 60 * ms, long, 0},
		{"a second soon after is", 10 * ms, long, 25 * ms},
		{"and the flood goes on over the pause", 35 * ms, slices.Repeat(long, 3), 25 * ms},
		{"a full batch is followed up at once", 30 * ms, slices.Repeat(long, batchSize), 0},
		{"a Hello", ms, message(wire.TypeHello, 26), 0},
		{"does not end the flood", ms, long, 25 * ms},
		{"a Register among the Joins", 30 * ms, slices.Concat(long, message(wire.TypeRegister, 1400)), 0},
		{"stops the pauses", ms, long, 0},
		{"for", 980 * ms, long, 0},
		{"a whole", 10 * ms, long, 0},
		{"second", 10 * ms, long, 25 * ms},
		{"a single Join", 30 * ms, short, 0},
		{"does the same", ms, long, 0},
	} {
		now = now.Add(step.after)
		assert.Equal(t, step.want, m.pause(step.packets, now), step.what)
	}
}

package wire

import (
	"strconv"
	"time"
)

// Holdtime is how long a receiver keeps what a message tells it, in seconds.
type Holdtime uint16

// HoldForever asks, in a Hello or a Join/Prune, for state that never times out.
const HoldForever Holdtime = 0xffff

// HoldtimeOf rounds d up to a holdtime. It stops one short of [HoldForever].
func HoldtimeOf(d time.Duration) Holdtime {
	d = min(max(d, 0), (HoldForever - 1).Duration())
	return Holdtime((d + time.Second - 1) / time.Second)
}

// Duration returns h seconds. [HoldForever] gets no special treatment.
func (h Holdtime) Duration() time.Duration { return time.Duration(h) * time.Second }

// String returns the seconds, as in "105s".
func (h Holdtime) String() string { return strconv.Itoa(int(h)) + "s" }
